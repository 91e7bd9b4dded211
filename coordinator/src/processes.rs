//! The statements that are running, and the last ones that ended.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tally_exec::QueryContext;
use tally_types::{Error, Result, bail};

use crate::request::Statistics;

/// How long a statement waits for a place before it is refused.
const LONGEST_QUEUEING: Duration = Duration::from_secs(5);
const CANCEL_CHECK: Duration = Duration::from_millis(50);
/// Places beyond the limit, kept for the statements that find and stop the others.
const SPARE_PLACES: usize = 8;
const LOG_ENTRIES: usize = 2000;

/// What is known of a statement when it starts.
#[derive(Clone)]
pub(crate) struct Identity {
    pub query_id: String,
    pub user: String,
    pub database: String,
    /// Without an INSERT's data, and cut short if long.
    pub text: String,
    pub kind: &'static str,
    pub started_ms: u64,
}

/// A running statement.
pub(crate) struct Process {
    pub identity: Identity,
    pub ctx: Arc<QueryContext>,
    pub shard_memory_bytes: Arc<AtomicU64>,
}

impl Process {
    /// Here and on the shards.
    pub fn memory_bytes(&self) -> u64 {
        self.ctx.memory.used_bytes() as u64 + self.shard_memory_bytes.load(Relaxed)
    }
}

/// A statement that has ended.
pub(crate) struct LogEntry {
    pub identity: Identity,
    pub statistics: Statistics,
    pub error: Option<Error>,
}

/// The process list and the query log of one coordinator.
#[derive(Default)]
pub(crate) struct Processes {
    /// By user and query id, so that one user's ids cannot block another's.
    running: Mutex<BTreeMap<(String, String), Arc<Process>>>,
    one_ended: Condvar,
    log: Mutex<VecDeque<Arc<LogEntry>>>,
}

/// A statement's place in the list, which it leaves when this is dropped.
pub(crate) struct Admission<'a> {
    processes: &'a Processes,
    key: (String, String),
}

impl Processes {
    /// Lists a statement, once fewer than `limit` others are running. An urgent one may take a spare place.
    pub fn admit(&self, process: &Arc<Process>, limit: usize, is_urgent: bool) -> Result<Admission<'_>> {
        let key = (process.identity.user.clone(), process.identity.query_id.clone());
        let deadline = Instant::now() + LONGEST_QUEUEING;

        let mut running = self.running.lock();
        while running.len() >= limit.saturating_add(if is_urgent { SPARE_PLACES } else { 0 }) {
            process.ctx.check()?;
            if Instant::now() >= deadline {
                bail!(TOO_MANY_SIMULTANEOUS_QUERIES, "{limit} queries are running already: try again later");
            }
            self.one_ended.wait_for(&mut running, CANCEL_CHECK);
        }

        if running.contains_key(&key) {
            bail!(QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING, "A query with id '{}' is already running", key.1);
        }
        running.insert(key.clone(), process.clone());
        metrics::gauge!("tallyhouse_queries_running").increment(1);
        Ok(Admission { processes: self, key })
    }

    pub fn running(&self) -> Vec<Arc<Process>> {
        self.running.lock().values().cloned().collect()
    }

    /// Waits until `process` has ended, or the waiter's own query is stopped.
    pub fn await_end(&self, process: &Arc<Process>, waiter: &QueryContext) -> Result<()> {
        let mut running = self.running.lock();
        while running.values().any(|other| Arc::ptr_eq(other, process)) {
            waiter.check()?;
            self.one_ended.wait_for(&mut running, CANCEL_CHECK);
        }
        Ok(())
    }

    /// Adds to the log, in place of its oldest entry if it is full.
    pub fn record(&self, entry: LogEntry) {
        let mut log = self.log.lock();
        if log.len() == LOG_ENTRIES {
            log.pop_front();
        }
        log.push_back(Arc::new(entry));
    }

    pub fn log(&self) -> Vec<Arc<LogEntry>> {
        self.log.lock().iter().cloned().collect()
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.processes.running.lock().remove(&self.key);
        self.processes.one_ended.notify_all();
        metrics::gauge!("tallyhouse_queries_running").decrement(1);
    }
}
