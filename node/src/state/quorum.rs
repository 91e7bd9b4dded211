//! The decisions that keep a part on a majority: when it is safe to commit, and when a voter is safe to remove.
//!
//! Copies are counted by Raft id, which belongs to a disk, so a copy on a disk that was since replaced counts for
//! nothing. While a voter is on its way out, a part needs a majority of those that stay as well.

use std::collections::BTreeSet;

use tally_cluster::StatusReport;
use tally_consensus::Member;

/// Counts the replicas that have synced a staged part.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quorum {
    voters: Vec<u64>,
    /// The voters that the catalog still lists.
    staying: Vec<u64>,
    listed_count: usize,
    synced: BTreeSet<u64>,
    failed: BTreeSet<u64>,
}

impl Quorum {
    /// Over the voters among `members`. Learners get parts too, but do not count. `listed` are the addresses that the
    /// catalog gives the shard, or none before it is known.
    pub fn of(members: &[Member], listed: &[String]) -> Self {
        let voters = || members.iter().filter(|member| member.is_voter);
        let staying = voters().filter(|member| listed.contains(&member.address));
        Quorum {
            voters: voters().map(|member| member.id).collect(),
            staying: staying.map(|member| member.id).collect(),
            listed_count: listed.len(),
            synced: BTreeSet::new(),
            failed: BTreeSet::new(),
        }
    }

    pub fn record(&mut self, raft_id: u64, has_synced: bool) {
        if has_synced {
            self.synced.insert(raft_id);
        } else {
            self.failed.insert(raft_id);
        }
    }

    /// True once a majority has synced, and false once none can.
    pub fn outcome(&self) -> Option<bool> {
        if self.is_met_by(&self.synced) {
            return Some(true);
        }
        let hopeful = self.voters.iter().copied().filter(|id| !self.failed.contains(id)).collect();
        if self.is_met_by(&hopeful) { None } else { Some(false) }
    }

    /// The Raft ids of the replicas that have synced.
    pub fn holders(&self) -> &BTreeSet<u64> {
        &self.synced
    }

    /// Whether copies on these disks are enough, whichever members there were when they were made.
    pub fn is_met_by(&self, holders: &BTreeSet<u64>) -> bool {
        is_majority(holders, &self.voters) && (self.staying.is_empty() || is_majority(holders, &self.staying))
    }

    /// Whether the catalog no longer lists one of the voters.
    pub fn has_leavers(&self) -> bool {
        !self.staying.is_empty() && self.staying.len() < self.voters.len()
    }

    /// Whether the leavers may go: a majority of the listed replicas vote, and hold every part that may have counted on
    /// the leavers. Those are the parts committed up to `barrier`, an entry that was proposed under this very quorum.
    pub fn can_spare_leavers(&self, barrier: Barrier, reports: &[StatusReport]) -> bool {
        let holds_all = |report: &&StatusReport| {
            report.applied_index >= barrier.index
                && report.detached_changes_done >= barrier.last_detached_change
                && report.missing_parts == 0
                && report.missing_bytes == 0
        };
        let holders: BTreeSet<_> = reports.iter().filter(holds_all).map(|report| report.raft_id).collect();
        self.staying.iter().filter(|id| holders.contains(id)).count() > self.listed_count / 2
    }
}

/// A place in the log, with the last change to `detached` by then.
#[derive(Clone, Copy, Debug)]
pub struct Barrier {
    pub index: u64,
    pub last_detached_change: u64,
}

fn is_majority(holders: &BTreeSet<u64>, voters: &[u64]) -> bool {
    voters.iter().filter(|id| holders.contains(id)).count() > voters.len() / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each member's address is its id. Member 9 is a learner.
    fn quorum(members: &[u64], listed: &[u64]) -> Quorum {
        let member = |&id: &u64| Member { id, address: id.to_string(), is_voter: id != 9 };
        let listed: Vec<_> = listed.iter().map(u64::to_string).collect();
        Quorum::of(&members.iter().map(member).collect::<Vec<_>>(), &listed)
    }

    #[test]
    fn neither_learners_nor_repeats_make_a_majority() {
        let mut quorum = quorum(&[1, 2, 3, 9], &[1, 2, 3, 9]);
        for id in [1, 1, 9] {
            quorum.record(id, true);
        }
        quorum.record(2, false);
        assert_eq!(quorum.outcome(), None);
        quorum.record(3, false);
        assert_eq!(quorum.outcome(), Some(false));
    }

    #[test]
    fn copies_are_counted_against_the_members_of_the_moment() {
        let holders = BTreeSet::from([1, 2]);
        assert!(quorum(&[1, 2, 3], &[]).is_met_by(&holders));
        assert!(!quorum(&[1, 4, 3], &[1, 4, 3]).is_met_by(&holders), "a holder was replaced");
        assert!(!quorum(&[1, 2, 3, 4], &[1, 2, 3, 4]).is_met_by(&holders), "a voter was added");
        assert!(!quorum(&[1, 2, 3], &[1, 3]).is_met_by(&holders), "a holder is leaving");
    }

    #[test]
    fn a_voter_stays_until_the_others_hold_its_parts() {
        let quorum = quorum(&[1, 2, 3], &[1, 3]);
        let barrier = Barrier { index: 10, last_detached_change: 0 };
        let report = |raft_id, applied_index, missing_bytes| StatusReport {
            raft_id,
            applied_index,
            missing_bytes,
            ..Default::default()
        };

        assert!(!quorum.can_spare_leavers(barrier, &[report(1, 10, 0), report(2, 10, 0), report(3, 10, 5)]));
        assert!(!quorum.can_spare_leavers(barrier, &[report(1, 10, 0), report(3, 9, 0)]));
        assert!(quorum.can_spare_leavers(barrier, &[report(1, 10, 0), report(3, 11, 0)]));
    }
}
