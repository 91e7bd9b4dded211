//! This node's view of the shard's time, and the entries that a leader writes for the sake of time alone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::now_ms;

use crate::Node;
use crate::state::{COMMANDS_VERSION, Command, LogClock, Time};

const ROUND: Duration = Duration::from_secs(1);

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

impl Node {
    /// The state must not be locked.
    pub(crate) fn now(&self) -> Time {
        self.clock.read(self.shard.state.read().clock_ms)
    }

    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            let now = self.now();
            if self.group.is_leader() {
                let (needs_tick, needs_rewind) = {
                    let state = self.shard.state.read();
                    (state.needs_tick(now), state.needs_rewind(now))
                };
                // Whatever fails is still needed in the next round.
                if needs_rewind && self.do_members_know_every_command().await {
                    let _ = self.propose(Command::RewindRequests).await;
                } else if needs_tick {
                    let _ = self.propose(Command::Tick).await;
                }
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    /// A member of an earlier release would stop at a command that it does not know.
    async fn do_members_know_every_command(&self) -> bool {
        let answers = self.statuses(&self.other_members()).await;
        answers.iter().all(|answer| answer.as_ref().is_ok_and(|status| status.commands_version >= COMMANDS_VERSION))
    }
}
