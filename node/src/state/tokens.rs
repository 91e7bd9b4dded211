//! The two memories that make an insert count once: users' tokens, and the ids of recent requests.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tally_cluster::{TokenUse, UniqueId};

/// Each shard remembers this many tokens for each table, and this many requests.
pub const TOKEN_WINDOW: usize = 100_000;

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

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Stored,
    Duplicate,
    Refused,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Requests {
    verdicts: BTreeMap<UniqueId, Verdict>,
}

impl Requests {
    pub fn find(&self, id: UniqueId) -> Option<Verdict> {
        self.verdicts.get(&id).copied()
    }

    /// Whether a request this old may have been seen and forgotten.
    pub fn may_have_forgotten(&self, id: UniqueId) -> bool {
        self.verdicts.len() >= TOKEN_WINDOW && self.verdicts.first_key_value().is_some_and(|(oldest, _)| id < *oldest)
    }

    pub fn record(&mut self, id: UniqueId, verdict: Verdict) {
        self.verdicts.entry(id).or_insert(verdict);
        if self.verdicts.len() > TOKEN_WINDOW {
            self.verdicts.pop_first();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_windows_hold_exactly_the_latest() {
        let (mut tokens, mut requests) = (Tokens::default(), Requests::default());
        for number in 0..=TOKEN_WINDOW as u64 {
            tokens.record(&number.to_string(), TokenUse::default(), BTreeSet::new());
            requests.record(UniqueId(number, 0), Verdict::Stored);
        }
        assert!(tokens.find("0").is_none() && tokens.find("1").is_some());
        assert!(requests.may_have_forgotten(UniqueId(0, 0)));
        assert_eq!(requests.find(UniqueId(1, 0)), Some(Verdict::Stored));
    }
}
