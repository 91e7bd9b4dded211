//! The two memories that make an insert count once: users' tokens, and the ids of recent requests.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tally_cluster::{InsertCommit, TokenUse, UniqueId};

use super::Time;

/// Each shard remembers this many tokens for each table, and this many requests.
pub const TOKEN_WINDOW: usize = 100_000;
/// Longer than a coordinator goes on repeating a request.
const RETRY_MS: u64 = 60_000;

/// A 128-bit hash of a token's text.
type Key = (u64, u64);

fn key(text: &str) -> Key {
    let hash = twox_hash::XxHash3_128::oneshot(text.as_bytes());
    ((hash >> 64) as u64, hash as u64)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tokens {
    /// Each with the partitions that its rows may be in.
    uses: BTreeMap<Key, (TokenUse, BTreeSet<String>)>,
    oldest_first: std::collections::VecDeque<Key>,
}

impl Tokens {
    pub fn find(&self, text: &str) -> Option<&TokenUse> {
        self.uses.get(&key(text)).map(|(used, _)| used)
    }

    pub fn record(&mut self, text: &str, used: TokenUse, partitions: BTreeSet<String>) {
        if self.uses.insert(key(text), (used, partitions)).is_none() {
            self.oldest_first.push_back(key(text));
        }
        if self.oldest_first.len() > TOKEN_WINDOW {
            self.oldest_first.pop_front().and_then(|oldest| self.uses.remove(&oldest));
        }
    }

    /// Forgets the inserts whose rows are all gone with these partitions, so that they can be loaded again.
    pub fn forget(&mut self, dropped: &BTreeSet<String>) {
        self.uses.retain(|_, (_, partitions)| {
            let was_stored = !partitions.is_empty();
            partitions.retain(|partition| !dropped.contains(partition));
            !(was_stored && partitions.is_empty())
        });
        self.oldest_first.retain(|key| self.uses.contains_key(key));
    }
}

/// Whether an insert may be grouped only with inserts into the very same partitions.
///
/// A token is remembered with the partitions of its whole entry. Were those more than its own, it would outlive a DROP
/// PARTITION of its rows, and loading them again would be taken for a repeat. That matters for a user's token or a hash
/// of the content, and not for an id that the coordinator made up.
pub fn needs_own_partitions(commit: &InsertCommit) -> bool {
    let is_made_up = |text: &str| text.parse().is_ok_and(|id: UniqueId| id.to_string() == text);
    commit.token.as_ref().is_some_and(|token| !is_made_up(&token.text))
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Stored,
    Duplicate,
    Refused,
}

/// The requests with the latest ids. An id begins with its coordinator's wall time, so those from a clock that was ahead
/// would keep their places for good, and in the end leave none to the present. A rewind sets them aside.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Requests {
    verdicts: BTreeMap<UniqueId, Verdict>,
    #[serde(default)]
    last_rewind: Option<Rewind>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Rewind {
    /// In log time.
    at_ms: u64,
    /// Ids from here on were taken to be of the future.
    horizon: UniqueId,
    set_aside: BTreeMap<UniqueId, Verdict>,
    /// Lower ids may have been forgotten by then.
    forgotten_below: UniqueId,
}

impl Requests {
    pub fn find(&self, id: UniqueId) -> Option<Verdict> {
        let set_aside = || self.last_rewind.as_ref()?.set_aside.get(&id);
        self.verdicts.get(&id).or_else(set_aside).copied()
    }

    /// Whether a request this old may have been seen and forgotten.
    pub fn may_have_forgotten(&self, id: UniqueId, log_ms: u64) -> bool {
        id < self.forgotten_below(log_ms)
    }

    /// Whether the last rewind has run its course since the log's time `logged_ms`, so that the log must be told.
    pub fn has_rewind_ended(&self, logged_ms: u64, now: Time) -> bool {
        self.last_rewind.as_ref().is_some_and(|rewind| rewind.is_recent(logged_ms) && !rewind.is_recent(now.log_ms))
    }

    fn forgotten_below(&self, log_ms: u64) -> UniqueId {
        let by_window = match self.verdicts.first_key_value() {
            Some((&oldest, _)) if self.verdicts.len() >= TOKEN_WINDOW => oldest,
            _ => UniqueId::default(),
        };
        let by_rewind = match &self.last_rewind {
            None => UniqueId::default(),
            // A coordinator may still be repeating a request that was forgotten before the rewind.
            Some(rewind) if rewind.is_recent(log_ms) => rewind.forgotten_below,
            Some(rewind) => rewind.forgotten_below.min(rewind.horizon),
        };
        by_window.max(by_rewind)
    }

    pub fn record(&mut self, id: UniqueId, verdict: Verdict) {
        if self.find(id).is_none() {
            self.verdicts.insert(id, verdict);
        }
        if self.verdicts.len() > TOKEN_WINDOW {
            self.verdicts.pop_first();
        }
    }

    /// Whether ids from the future take half of the window, or make the present look forgotten.
    pub fn needs_rewind(&self, now: Time) -> bool {
        if self.last_rewind.as_ref().is_some_and(|rewind| rewind.is_recent(now.log_ms)) {
            return false;
        }
        let horizon = horizon(now);
        self.forgotten_below(now.log_ms) > horizon || self.verdicts.range(horizon..).nth(TOKEN_WINDOW / 2).is_some()
    }

    pub fn rewind(&mut self, now: Time) {
        // A second leader may have proposed the same, and must not discard what the first set aside.
        if !self.needs_rewind(now) {
            return;
        }
        let forgotten_below = self.forgotten_below(now.log_ms);
        let horizon = horizon(now);
        let set_aside = self.verdicts.split_off(&horizon);
        self.last_rewind = Some(Rewind { at_ms: now.log_ms, horizon, set_aside, forgotten_below });
    }
}

impl Rewind {
    fn is_recent(&self, log_ms: u64) -> bool {
        log_ms < self.at_ms.saturating_add(RETRY_MS)
    }
}

fn horizon(now: Time) -> UniqueId {
    UniqueId(now.wall_ms.saturating_add(RETRY_MS), 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_windows_hold_exactly_the_latest() {
        let mut tokens = Tokens::default();
        let mut requests = Requests::default();
        for number in 0..=TOKEN_WINDOW as u64 {
            tokens.record(&number.to_string(), TokenUse::default(), BTreeSet::new());
            requests.record(UniqueId(number, 0), Verdict::Stored);
        }
        assert!(tokens.find("0").is_none() && tokens.find("1").is_some());
        assert!(requests.may_have_forgotten(UniqueId(0, 0), 0));
        assert_eq!(requests.find(UniqueId(1, 0)), Some(Verdict::Stored));
    }

    #[test]
    fn a_window_full_of_the_future_comes_back_to_the_present() {
        const NOON: u64 = 1_700_000_000_000;
        let future = |number| UniqueId(2 * NOON, number);
        let mut requests = Requests::default();
        for number in 0..=TOKEN_WINDOW as u64 {
            requests.record(future(number), Verdict::Stored);
        }
        assert!(!requests.needs_rewind(Time { log_ms: 0, wall_ms: 2 * NOON }));

        let now = Time { log_ms: 0, wall_ms: NOON };
        let present = UniqueId(NOON + RETRY_MS, 1);
        assert!(requests.may_have_forgotten(present, RETRY_MS) && requests.needs_rewind(now));
        requests.rewind(now);
        requests.rewind(now);

        assert!(requests.may_have_forgotten(future(0), RETRY_MS - 1), "its coordinator may still be repeating it");
        assert!(requests.has_rewind_ended(0, Time { log_ms: RETRY_MS, ..now }));
        assert!(!requests.may_have_forgotten(present, RETRY_MS));
        assert!(requests.may_have_forgotten(UniqueId(NOON - 1, 0), RETRY_MS));
        assert_eq!(requests.find(future(1)), Some(Verdict::Stored));
    }
}
