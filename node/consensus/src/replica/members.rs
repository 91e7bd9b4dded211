//! Joining a group, removing members, and handing over leadership.
//!
//! Any of these steps may be lost. None is remembered: whatever called for it calls for it again on a later tick.

use prost::Message as _;
use raft::StateRole;
use raft::eraftpb::{ConfChange, ConfChangeType};

use super::{Effect, Replica};
use crate::membership::{self, JoinAnswer};
use crate::wire::MemberChange;
use crate::{Disk, Member, Packet, StateMachine};

/// A learner this near to the commit index has caught up.
const CURRENT_WITHIN_ENTRIES: u64 = 256;

impl<M: StateMachine, D: Disk> Replica<M, D> {
    /// Answers a request to join, if this replica leads. `unseats` is the successor that the asker has been told of.
    pub(super) fn consider_join(&mut self, asker: &Member, unseats: u64) {
        let raft = &self.node.raft;
        if raft.state != StateRole::Leader || !self.machine().admits(&asker.address) {
            return;
        }

        let matched = raft.prs().get(asker.id).map_or(0, |progress| progress.matched);
        let is_current = matched > 0 && matched + CURRENT_WITHIN_ENTRIES >= raft.raft_log.committed;
        match membership::on_join(&self.node.store().applied, asker, unseats, is_current) {
            JoinAnswer::Nothing => {}
            JoinAnswer::Propose(change) => self.propose_change(&change),
            JoinAnswer::NameSuccessor(successor) => {
                let packet = Box::new(Packet { successor, ..self.packet() });
                self.waiting.push(Effect::Send { address: asker.address.clone(), packet });
            }
        }
    }

    /// Asks everyone that it knows of for membership, or for a vote once it may have one.
    pub(super) fn ask_to_join(&mut self) {
        let is_voter = self.may_vote && self.node.store().applied.group_id != 0;
        let join = Some(Member { id: self.config.id, address: self.config.address.clone(), is_voter });
        let packet = Box::new(Packet { join, successor: self.successor, ..self.packet() });

        let members = self.node.store().applied.members.iter().map(|member| &member.address);
        let mut addresses: Vec<_> = members
            .chain(&self.config.peers)
            .chain(&self.callers)
            .filter(|peer| **peer != self.config.address)
            .collect();
        addresses.sort();
        addresses.dedup();
        for address in addresses {
            self.waiting.push(Effect::Send { address: address.clone(), packet: packet.clone() });
        }
    }

    /// Removes a member that no longer belongs. A leader is never removed: it first makes way.
    pub(super) fn shed_members(&mut self) {
        let log = self.node.store();
        if self.is_leaving || !self.may_lead || !log.machine.admits(&self.config.address) {
            self.hand_over();
            return;
        }

        let can_go = |member: &&Member| {
            !log.machine.admits(&member.address) && (!member.is_voter || log.machine.can_spare_leavers())
        };
        if let Some(member) = log.applied.members.iter().find(can_go) {
            self.propose_change(&MemberChange { member: member.clone(), remove: true, retire: false });
        }
    }

    /// Starts to transfer leadership to the voter that is furthest along, unless that one was the last to be tried.
    pub(super) fn hand_over(&mut self) {
        let raft = &self.node.raft;
        let log = self.node.store();
        if raft.state != StateRole::Leader || raft.lead_transferee.is_some() {
            return;
        }

        let fit =
            |member: &&Member| member.is_voter && member.id != self.config.id && log.machine.admits(&member.address);
        let rank = |member: &&Member| {
            let progress = raft.prs().get(member.id)?;
            Some((member.id != self.last_transferee, progress.matched, progress.recent_active))
        };

        if let Some(transferee) = log.applied.members.iter().filter(fit).max_by_key(rank) {
            self.last_transferee = transferee.id;
            self.node.transfer_leader(self.last_transferee);
        }
    }

    /// Raft takes one change of members at a time, so this does nothing while another is pending.
    fn propose_change(&mut self, change: &MemberChange) {
        let raft = &self.node.raft;
        if raft.state == StateRole::Leader && !raft.has_pending_conf() && change.member.id != self.config.id {
            // One that is dropped is proposed again by whatever called for it.
            let _ = self.node.propose_conf_change(change.encode_to_vec(), conf_change(change));
        }
    }

    pub(super) fn apply_change(&mut self, change: &MemberChange) {
        match self.node.apply_conf_change(&conf_change(change)) {
            Ok(_) => self.node.mut_store().applied.change_members(change),
            Err(error) => tracing::warn!(%error, "skipped a change of members"),
        }
    }
}

fn conf_change(change: &MemberChange) -> ConfChange {
    let change_type = match (change.remove, change.member.is_voter) {
        (true, _) => ConfChangeType::RemoveNode,
        (false, true) => ConfChangeType::AddNode,
        (false, false) => ConfChangeType::AddLearnerNode,
    };
    ConfChange { change_type, node_id: change.member.id, ..Default::default() }
}
