//! What a replica does as time passes: it stands for election, retries reads, and looks after its membership.

use raft::StateRole;

use super::{Effect, HEARTBEAT_TICKS, Replica, no_leader};
use crate::{Disk, StateMachine};

/// A replica that may not lead stands after all when this many election timeouts have passed without a leader.
const RELUCTANT_TIMEOUTS: usize = 3;
/// How soon a replica stands again when its election has stalled.
const STAND_AGAIN_TICKS: usize = 3;
/// How often a replica repeats its request to join.
const JOIN_TICKS: u64 = 4;

impl<M: StateMachine, D: Disk> Replica<M, D> {
    /// Lets one unit of time pass.
    pub fn tick(&mut self) {
        self.ticks += 1;
        let raft = &mut self.node.raft;
        let is_holding_back = !self.may_lead
            && raft.state != StateRole::Leader
            && raft.election_elapsed < RELUCTANT_TIMEOUTS * self.config.election_ticks.end;
        if is_holding_back {
            // Time still passes, or it would refuse its vote to others for the sake of a dead leader.
            raft.election_elapsed += 1;
        } else {
            self.node.tick();
            self.revive_election();
        }

        let overdue = self.reads.tick();
        for ticket in overdue.failed {
            self.waiting.push(Effect::Readable(ticket, Err(no_leader())));
        }
        for context in overdue.retries {
            self.node.read_index(context);
        }

        if self.node.raft.state == StateRole::Leader {
            self.shed_members();
        } else if self.ticks % JOIN_TICKS == 1 && (!self.node.raft.promotable() || self.misses_leader()) {
            // A voter with no leader may have been removed unawares, and since be wanted again. And a silent leader
            // may be back with an empty disk, and must hear of this group before it founds another.
            self.ask_to_join();
        }
    }

    /// Raft would wait a whole election timeout in two cases. A pre-vote is ignored by a peer whose own timeout is a tick
    /// away, and may be repeated without harm. And when two candidates split the votes, one of them can go again at once.
    fn revive_election(&mut self) {
        let raft = &mut self.node.raft;
        let is_stalled = match raft.state {
            StateRole::PreCandidate => true,
            StateRole::Candidate => self.outranked_rival_in == raft.term,
            StateRole::Follower | StateRole::Leader => false,
        };
        if is_stalled && raft.promotable() && raft.election_elapsed >= STAND_AGAIN_TICKS {
            raft.election_elapsed = 0;
            // If this is refused, the ordinary timeout still comes.
            let _ = self.node.campaign();
        }
    }

    /// Whether it knows no leader, or has missed its heartbeats.
    fn misses_leader(&self) -> bool {
        let raft = &self.node.raft;
        raft.leader_id == raft::INVALID_ID || raft.election_elapsed > 2 * HEARTBEAT_TICKS
    }
}
