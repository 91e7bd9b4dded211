//! The decision that a part is safe to commit.

/// Counts the replicas that have synced a staged part.
pub struct Quorum {
    waiting: Vec<String>,
    needed: usize,
}

impl Quorum {
    /// Over the addresses of the voters. Learners get parts too, but do not count.
    pub fn of(voters: Vec<String>) -> Self {
        Quorum { needed: voters.len() / 2 + 1, waiting: voters }
    }

    pub fn record(&mut self, address: &str, has_synced: bool) {
        let Some(position) = self.waiting.iter().position(|voter| voter == address) else { return };
        self.waiting.swap_remove(position);
        self.needed = self.needed.saturating_sub(has_synced.into());
    }

    /// True once a majority has synced, and false once none can.
    pub fn outcome(&self) -> Option<bool> {
        (self.needed == 0 || self.needed > self.waiting.len()).then_some(self.needed == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_learners_nor_repeats_make_a_majority() {
        let mut quorum = Quorum::of(["a", "b", "c"].map(String::from).to_vec());
        for address in ["a", "a", "learner"] {
            quorum.record(address, true);
        }
        quorum.record("b", false);
        assert_eq!(quorum.outcome(), None);
        quorum.record("c", false);
        assert_eq!(quorum.outcome(), Some(false));
    }
}
