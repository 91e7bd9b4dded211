//! Turns raft's decisions into writes, applied commands and packets.

use prost::Message as _;
use raft::eraftpb::{self, MessageType};
use raft::{SnapshotStatus, StateRole};
use tally_types::{Error, Result};

use super::{Effect, Replica, no_leader};
use crate::reads::batch_name;
use crate::wire::{MemberChange, RaftMessage};
use crate::{Disk, Entry, HardState, Packet, Snapshot, StateMachine};

/// Commands of this size in all call for a snapshot, however few they are.
const SNAPSHOT_EVERY_BYTES: usize = 32 << 20;

impl<M: StateMachine, D: Disk> Replica<M, D> {
    /// Writes, applies and sends all that the inputs so far call for. After an error the replica must not be used.
    pub fn process(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) -> Result<()> {
        if let Some(context) = self.reads.start_batch() {
            self.node.read_index(context);
        }
        while self.node.has_ready() {
            self.handle_ready(out)?;
            self.answer_reads(out);

            // A group of one has nobody to wait for.
            let raft = &self.node.raft;
            let is_alone = raft.promotable() && raft.prs().is_singleton();
            if is_alone && raft.state == StateRole::Follower {
                self.node.campaign().map_err(Error::internal)?;
            }
        }

        // A replica that no longer leads cannot tell what will become of its proposals.
        if self.node.raft.state != StateRole::Leader {
            self.last_transferee = 0;
            for proposal in self.proposals.drain(..) {
                out(Effect::Applied(proposal.ticket, Err(no_leader())));
            }
        }
        for effect in self.waiting.drain(..) {
            out(effect);
        }
        self.compact()
    }

    /// Carries out one of raft's `Ready`s, in the order that its safety needs.
    fn handle_ready(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) -> Result<()> {
        // These messages promise nothing of this disk, so they go while it syncs.
        let mut ready = self.node.ready();
        let mut snapshots_sent = self.send(ready.take_messages(), out);
        for state in ready.take_read_states() {
            self.reads.confirm(&state.request_ctx, state.index);
        }

        if !ready.snapshot().is_empty() {
            let snapshot = Snapshot::decode(ready.snapshot().data.clone()).map_err(Error::internal)?;
            self.disk.save_snapshot(&snapshot, u64::MAX)?;
            self.snapshot_index = snapshot.index;
            self.node.mut_store().install(snapshot)?;
        }

        // These are on this disk already, so their answers need not wait for the next sync.
        let mut changed_members = self.apply(ready.take_committed_entries(), out)?;
        self.answer_reads(out);

        // Store the vote and the new entries.
        if let Some(state) = ready.hs() {
            self.node.mut_store().hard_state =
                HardState { term: state.term, vote: state.vote, commit: state.commit, appends: 0 };
        }
        if ready.must_sync() {
            let entries: Vec<Entry> = ready.entries().iter().map(Entry::from_raft).collect();
            self.disk.append(self.node.store().hard_state, &entries)?;
            self.node.mut_store().append(entries);
        }

        // The sync may itself have committed entries.
        let persisted_messages = ready.take_persisted_messages();
        let mut light = self.node.advance_append(ready);
        if let Some(commit) = light.commit_index() {
            self.node.mut_store().hard_state.commit = commit;
        }
        changed_members |= self.apply(light.take_committed_entries(), out)?;
        // A restart must not bring back members whose removal this replica has acted on.
        if changed_members {
            self.disk.append(self.node.store().hard_state, &[])?;
        }

        // Only now may votes and acknowledgements leave.
        snapshots_sent.extend(self.send([persisted_messages, light.take_messages()].concat(), out));
        self.node.advance_apply_to(self.node.store().applied.index);
        // Without a report the leader would wait for ever. If the snapshot is lost, the next probe asks for another.
        for receiver in snapshots_sent {
            self.node.report_snapshot(receiver, SnapshotStatus::Finish);
        }
        Ok(())
    }

    /// Sends raft's messages, and gives the ids of those who were sent a snapshot.
    fn send(&self, messages: Vec<eraftpb::Message>, out: &mut dyn FnMut(Effect<M::Output>)) -> Vec<u64> {
        let mut snapshots_sent = Vec::new();
        for mut message in messages {
            if message.msg_type == MessageType::MsgSnapshot {
                snapshots_sent.push(message.to);
            }
            if message.msg_type == MessageType::MsgReadIndexResp {
                for entry in message.entries.iter_mut() {
                    entry.data.truncate(batch_name(&entry.data).len());
                }
            }

            if let Some(address) = self.address_of(message.to) {
                let packet = Box::new(Packet { raft: Some(RaftMessage::from_raft(&message)), ..self.packet() });
                out(Effect::Send { address, packet });
            }
        }
        snapshots_sent
    }

    /// Applies committed entries, and answers their proposers. Says whether the members changed.
    fn apply(&mut self, entries: Vec<eraftpb::Entry>, out: &mut dyn FnMut(Effect<M::Output>)) -> Result<bool> {
        let mut changed_members = false;
        for entry in entries.iter().map(Entry::from_raft) {
            let mut output = None;
            if !entry.member_change.is_empty() {
                self.apply_change(&MemberChange::decode(entry.member_change).map_err(Error::internal)?);
                changed_members = true;
            } else if !entry.data.is_empty() {
                self.bytes_since_snapshot += entry.data.len();
                output = Some(self.node.mut_store().machine.apply(&entry.data)?);
            }

            let applied = &mut self.node.mut_store().applied;
            applied.index = entry.index;
            applied.term = entry.term;

            // A proposal whose index holds an entry of another term was overwritten by a later leader.
            while let Some(proposal) = self.proposals.pop_front_if(|proposal| proposal.index <= entry.index) {
                let is_this_entry = proposal.index == entry.index && proposal.term == entry.term;
                let own_output = output.take_if(|_| is_this_entry);
                out(Effect::Applied(proposal.ticket, own_output.ok_or_else(no_leader)));
            }
        }
        Ok(changed_members)
    }

    fn answer_reads(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) {
        for ticket in self.reads.take_readable(self.node.store().applied.index) {
            out(Effect::Readable(ticket, Ok(())));
        }
    }

    /// Replaces the applied entries on disk by a snapshot, once they are many or large.
    fn compact(&mut self) -> Result<()> {
        let applied = self.node.store().applied.index;
        let is_long = applied - self.snapshot_index >= self.config.snapshot_every_entries;
        if !is_long && self.bytes_since_snapshot < SNAPSHOT_EVERY_BYTES {
            return Ok(());
        }

        self.disk.save_snapshot(&self.node.store().take_snapshot()?, applied)?;
        // Memory keeps one more stretch, so that a follower that is a little behind needs no snapshot.
        self.node.mut_store().forget_through(self.snapshot_index);
        self.snapshot_index = applied;
        self.bytes_since_snapshot = 0;
        Ok(())
    }
}
