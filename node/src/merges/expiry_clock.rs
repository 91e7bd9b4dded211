//! The time by which rows expire.
//!
//! Deadlines are dates in the calendar, so log time will not do: it falls behind whenever the shard is down. But one
//! wall clock may jump ahead, and deleted rows do not come back. So a leader uses the latest time that the clocks of a
//! majority have reached. A node alone has only its monotonic clock for a witness, and ignores the jumps ahead that it
//! sees while it runs. Every doubt makes rows expire later.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::NodeConfig;
use crate::raft::shard::Shard;

const ROUND: Duration = Duration::from_secs(1);
/// An older reading is still safe, but would make MATERIALIZE TTL spare rows that have expired.
const READING_LIFE: Duration = Duration::from_secs(10);
/// How far a lone node's wall clock may step ahead of its monotonic one. It may also gain a thousandth.
const STEP_ALLOWANCE_MS: u64 = 2_000;

pub(crate) struct ExpiryClock {
    config: Arc<NodeConfig>,
    shard: Arc<Shard>,

    started: Instant,
    started_wall_ms: u64,
    has_warned: AtomicBool,
    /// The last time that a majority had reached, and when that was learnt.
    agreed: Mutex<Option<(u64, Instant)>>,
}

impl ExpiryClock {
    pub fn new(config: &Arc<NodeConfig>, shard: &Arc<Shard>) -> ExpiryClock {
        ExpiryClock {
            config: config.clone(),
            shard: shard.clone(),
            started: Instant::now(),
            started_wall_ms: (config.wall_clock)(),
            has_warned: AtomicBool::new(false),
            agreed: Mutex::default(),
        }
    }

    /// In seconds since 1970. Nothing while no majority has told its time.
    pub fn now(&self) -> Option<i64> {
        let (agreed_ms, _) = self.agreed.lock().filter(|(_, learnt)| learnt.elapsed() < READING_LIFE)?;
        Some((agreed_ms / 1000) as i64)
    }

    /// As the leader of a shard that has a TTL, keeps the reading fresh.
    pub async fn keep_fresh(&self) {
        loop {
            self.refresh().await;
            tokio::time::sleep(ROUND).await;
        }
    }

    /// Asks the voters for their times, if any table needs them. The state must not be locked.
    pub async fn refresh(&self) {
        let has_ttl = self.shard.state().tables.values().any(|table| table.schema.ttl.is_some());
        if !has_ttl || !self.shard.group.is_leader() {
            return;
        }

        let voters = self.shard.group.status().members.into_iter().filter(|member| member.is_voter);
        let others: Vec<_> = voters.map(|voter| voter.address).filter(|other| *other != self.config.address).collect();
        let agreed_ms = if others.is_empty() {
            Some(self.time_alone())
        } else {
            let answers = self.shard.statuses(&others).await;
            let mut times: Vec<u64> = answers.into_iter().filter_map(|answer| answer.ok()?.wall_ms).collect();
            times.push((self.config.wall_clock)());
            reached_by_majority(times, others.len() + 1)
        };

        if let Some(agreed_ms) = agreed_ms {
            *self.agreed.lock() = Some((agreed_ms, Instant::now()));
        }
    }

    fn time_alone(&self) -> u64 {
        // Log time helps a node that started before its clock was set.
        let elapsed_ms = self.started.elapsed().as_millis() as u64;
        let counted_ms = (self.started_wall_ms + elapsed_ms).max(self.shard.now().log_ms);
        let latest_credible_ms = counted_ms + elapsed_ms / 1000 + STEP_ALLOWANCE_MS;

        let wall_ms = (self.config.wall_clock)();
        if wall_ms > latest_credible_ms && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!("the clock has jumped ahead: rows expire by the time before the jump until a restart");
        }
        wall_ms.min(latest_credible_ms)
    }
}

/// The latest time that more than half of the voters' clocks have reached. Some voters may not have answered.
fn reached_by_majority(mut times: Vec<u64>, voter_count: usize) -> Option<u64> {
    times.sort_unstable_by(|first, second| second.cmp(first));
    times.get(voter_count / 2).copied()
}

#[cfg(test)]
mod tests {
    use super::reached_by_majority;

    #[test]
    fn one_clock_never_decides() {
        assert_eq!(reached_by_majority(vec![900, 10, 11], 3), Some(11));
        assert_eq!(reached_by_majority(vec![0, 10, 11], 3), Some(10));
        assert_eq!(reached_by_majority(vec![900, 10], 3), Some(10));
        assert_eq!(reached_by_majority(vec![900, 10], 2), Some(10));
        assert_eq!(reached_by_majority(vec![900], 3), None);
    }
}
