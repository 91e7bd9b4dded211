//! A shard's two kinds of time.
//!
//! **Log time** decides: when a staged part expires, how old a part is, when a guard lapses. It never goes back, which
//! is what makes an expired part safe to delete. So it must not follow a wall clock, whose jumps it could never undo:
//! it starts at the wall time of the shard's first entry, and then runs at the pace of the replicas' monotonic clocks.
//! It stands still while the whole shard is down.
//!
//! **Wall time** is shown to users, and is only ever as wrong as the leader's clock is at that moment.

/// How far a replica's estimate may run ahead of an entry that has just been applied, which was stamped a commit ago.
const COMMIT_ALLOWANCE_MS: u64 = 2_000;

/// One moment on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time {
    pub log_ms: u64,
    pub wall_ms: u64,
}

/// One replica's estimate of log time between entries.
#[derive(Debug, Default)]
pub struct LogClock {
    /// The log's own time at the last reading.
    logged_ms: u64,
    estimate_ms: u64,
    /// When `estimate_ms` held, by the monotonic clock.
    monotonic_ms: u64,
}

impl LogClock {
    /// `logged_ms` is the applied state's [`clock_ms`](super::ShardState::clock_ms).
    pub fn read(&mut self, logged_ms: u64, monotonic_ms: u64, wall_ms: u64) -> Time {
        if logged_ms == 0 {
            return Time { log_ms: wall_ms, wall_ms };
        }

        let elapsed_ms = monotonic_ms.saturating_sub(self.monotonic_ms);
        self.estimate_ms = self.estimate_ms.saturating_add(elapsed_ms);
        self.monotonic_ms = monotonic_ms;

        // A new entry corrects the estimate, so that the replicas' clocks cannot drift apart.
        if logged_ms != self.logged_ms {
            let agrees = (logged_ms..=logged_ms.saturating_add(COMMIT_ALLOWANCE_MS)).contains(&self.estimate_ms);
            if !agrees {
                self.estimate_ms = logged_ms;
            }
            self.logged_ms = logged_ms;
        }
        Time { log_ms: self.estimate_ms, wall_ms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_700_000_000_000;
    const YEAR_MS: u64 = 365 * 86_400_000;

    #[test]
    fn a_jump_of_the_wall_clock_does_not_move_log_time() {
        let mut clock = LogClock::default();
        assert_eq!(clock.read(0, 0, NOON).log_ms, NOON);
        assert_eq!(clock.read(NOON, 10, NOON + 10).log_ms, NOON);
        assert_eq!(clock.read(NOON, 510, NOON + YEAR_MS).log_ms, NOON + 500);
        assert_eq!(clock.read(NOON + 500, 1010, NOON - YEAR_MS).log_ms, NOON + 1000);
    }

    #[test]
    fn a_log_that_is_ahead_of_every_clock_keeps_running() {
        let mut clock = LogClock::default();
        clock.read(NOON + YEAR_MS, 0, NOON);
        assert_eq!(clock.read(NOON + YEAR_MS, 700, NOON + 700).log_ms, NOON + YEAR_MS + 700);
    }

    #[test]
    fn a_replica_that_ran_ahead_goes_back_to_the_log() {
        let mut clock = LogClock::default();
        clock.read(NOON, 0, NOON);
        assert_eq!(clock.read(NOON + 50_000, 60_000, NOON).log_ms, NOON + 50_000);
    }
}
