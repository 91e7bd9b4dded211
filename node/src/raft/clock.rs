//! This node's view of the shard's time.

use std::time::Instant;

use parking_lot::Mutex;
use tally_cluster::now_ms;

use crate::state::{LogClock, Time};

pub(crate) struct Clock {
    started: Instant,
    log_clock: Mutex<LogClock>,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { started: Instant::now(), log_clock: Mutex::default() }
    }

    /// Given the applied state's `clock_ms`.
    pub fn read(&self, logged_ms: u64) -> Time {
        let mut log_clock = self.log_clock.lock();
        log_clock.read(logged_ms, self.started.elapsed().as_millis() as u64, now_ms())
    }
}
