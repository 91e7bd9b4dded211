//! One member of a group, with no clock, thread or socket of its own.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use prost::Message as _;
use raft::eraftpb::{self, ConfChange, ConfChangeType, MessageType};
use raft::{RawNode, SnapshotStatus, StateRole};
use tally_types::{Error, Result, error};

use crate::log::Log;
use crate::mark::{MarkedDisk, OnLoss};
use crate::membership::{self, JoinAnswer};
use crate::reads::{Reads, batch_name};
use crate::wire::{MemberChange, RaftMessage};
use crate::{Disk, Entry, HardState, Member, Packet, Snapshot, StateMachine};

const HEARTBEAT_TICKS: usize = 2;
/// A replica that may not lead stands after all when this many election timeouts have passed without a leader.
const RELUCTANT_TIMEOUTS: usize = 3;
/// How soon a replica stands again when its election has stalled.
const STAND_AGAIN_TICKS: usize = 3;
const JOIN_TICKS: u64 = 4;
/// A learner this near to the commit index has caught up.
const CURRENT_WITHIN_ENTRIES: u64 = 256;
const SNAPSHOT_EVERY_BYTES: usize = 32 << 20;

#[derive(Clone, Debug)]
pub struct Config {
    /// Not zero, and made when the disk was first used.
    pub id: u64,
    pub address: String,
    /// Whom to ask for membership, besides the members already known.
    pub peers: Vec<String>,
    /// How long a follower goes without a leader before it stands.
    pub election_ticks: Range<usize>,
    pub snapshot_every_entries: u64,
    /// Different at every start, so that an answer to an earlier life's read is never taken for a new one's.
    pub boot_id: u64,
}

/// Something for the caller to do.
pub enum Effect<T> {
    Send {
        address: String,
        packet: Box<Packet>,
    },
    /// The outcome of the proposal with this ticket. After an error it may yet be applied.
    Applied(u64, Result<T>),
    /// The state now holds every command committed before the read with this ticket was asked.
    Readable(u64, Result<()>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Zero until this replica has founded or joined a group.
    pub group_id: u64,
    /// When the group was made out of one survivor of another. Zero for one that was founded.
    pub recovered_at_ms: u64,
    /// It leads, and has applied everything from earlier terms.
    pub is_leader: bool,
    pub is_voter: bool,
    pub leader: Option<String>,
    pub members: Vec<Member>,
    pub term: u64,
    pub commit_index: u64,
    pub applied_index: u64,
    /// On a leader, how far its slowest member is behind the commit index; elsewhere, what is left to apply.
    pub lag_entries: u64,
}

pub struct Replica<M: StateMachine, D> {
    config: Config,
    node: RawNode<Log<M>>,
    disk: MarkedDisk<D>,
    ticks: u64,
    /// Where packets came from, for answering nodes that are not known as members yet.
    heard_from: BTreeMap<u64, String>,
    /// Index, term and ticket.
    proposals: VecDeque<(u64, u64, u64)>,
    reads: Reads,
    snapshot_index: u64,
    bytes_since_snapshot: usize,
    may_vote: bool,
    may_lead: bool,
    is_leaving: bool,
    /// Whom it last tried to hand leadership to, so that one who refuses is not asked for ever.
    last_heir: u64,
    /// The last term in which a replica with a lower id asked for its vote.
    outranked_rival_in: u64,
    /// The id that a leader says has taken this one's address.
    successor: u64,
    /// While it is in no group, the members of one that have written to its address.
    callers: BTreeSet<String>,
    /// Effects that arose outside `process`.
    waiting: Vec<Effect<M::Output>>,
}

fn no_leader() -> Error {
    error!(NOT_A_LEADER, "this replica does not lead, and a majority may be down")
}

impl<M: StateMachine, D: Disk> Replica<M, D> {
    /// Resumes from the disk. With an empty one it waits to be found by a leader, or for [`found`](Self::found).
    ///
    /// Fails with `CORRUPTED_DATA` if the log holds less than was acknowledged. The id must then never be used again.
    pub fn open(config: Config, machine: M, disk: D) -> Result<Self> {
        Replica::load(config, machine, disk, OnLoss::Refuse)
    }

    /// Makes a new group of this replica alone, with whatever its log still holds committed: for when a majority is
    /// lost for good.
    pub fn recover(config: Config, machine: M, disk: D, new_group_id: u64, now_ms: u64) -> Result<Self> {
        let mut replica = Replica::load(config, machine, disk, OnLoss::Accept)?;
        let log = replica.node.mut_store();
        for entry in log.unapplied() {
            if !entry.data.is_empty() {
                log.machine.apply(&entry.data)?;
            }
        }

        // A new group, so that a lost member that returns after all cannot mix its history with this one.
        let mut snapshot = log.take_snapshot()?;
        snapshot.group_id = new_group_id;
        snapshot.recovered_at_ms = now_ms.max(snapshot.recovered_at_ms + 1);
        snapshot.index = log.last_index() + 1;
        snapshot.term = log.hard_state.term + 1;
        let Config { id, address, .. } = replica.config.clone();
        snapshot.members = vec![Member { id, address, is_voter: true }];

        replica.restart_from(snapshot)?;
        Ok(replica)
    }

    fn load(config: Config, machine: M, disk: D, on_loss: OnLoss) -> Result<Self> {
        let (disk, stored) = MarkedDisk::open(disk, on_loss)?;
        let log = Log::open(machine, stored)?;
        let snapshot_index = log.applied.index;
        let raft_config = raft::Config {
            id: config.id,
            applied: snapshot_index,
            heartbeat_tick: HEARTBEAT_TICKS,
            election_tick: config.election_ticks.start,
            min_election_tick: config.election_ticks.start,
            max_election_tick: config.election_ticks.end,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: 1 << 20,
            max_uncommitted_size: 256 << 20,
            ..Default::default()
        };
        let node =
            RawNode::new(&raft_config, log, &slog::Logger::root(slog::Discard, slog::o!())).map_err(Error::internal)?;

        Ok(Replica {
            reads: Reads::new(config.boot_id),
            config,
            node,
            disk,
            ticks: 0,
            heard_from: BTreeMap::new(),
            proposals: VecDeque::new(),
            snapshot_index,
            bytes_since_snapshot: 0,
            may_vote: false,
            may_lead: true,
            is_leaving: false,
            last_heir: 0,
            outranked_rival_in: 0,
            successor: 0,
            callers: BTreeSet::new(),
            waiting: Vec::new(),
        })
    }

    /// Starts a new group of these voters. Only one of them may do this, and only if none has ever been in a group.
    pub fn found(&mut self, group_id: u64, members: Vec<Member>) -> Result<()> {
        if self.node.store().applied.group_id != 0 || !self.callers.is_empty() {
            return Ok(());
        }
        self.restart_from(Snapshot { index: 1, term: 1, group_id, members, ..Snapshot::default() })
    }

    fn restart_from(&mut self, snapshot: Snapshot) -> Result<()> {
        self.disk.save_snapshot(&snapshot, u64::MAX)?;
        let raft = &mut self.node.raft;
        raft.become_follower(snapshot.term.max(raft.term), raft::INVALID_ID);
        raft.restore(snapshot.to_raft());
        // Among these are the answers to requests that came just before.
        let mut effects = Vec::new();
        self.process(&mut |effect| effects.push(effect))?;
        self.waiting = effects;
        self.node.campaign().map_err(Error::internal)
    }

    pub fn machine(&self) -> &M {
        &self.node.store().machine
    }

    pub fn status(&self) -> Status {
        let (raft, applied) = (&self.node.raft, &self.node.store().applied);
        let slowest =
            raft.prs().iter().map(|(_, progress)| progress.matched).min().filter(|_| raft.state == StateRole::Leader);
        Status {
            group_id: applied.group_id,
            recovered_at_ms: applied.recovered_at_ms,
            is_leader: raft.state == StateRole::Leader && applied.term == raft.term,
            is_voter: raft.promotable(),
            leader: self.address_of(raft.leader_id),
            members: applied.members.clone(),
            term: raft.term,
            commit_index: raft.raft_log.committed,
            applied_index: applied.index,
            lag_entries: raft.raft_log.committed.saturating_sub(slowest.unwrap_or(applied.index)),
        }
    }

    /// A learner asks for a vote only while this is true, which at first it is not.
    pub fn set_may_vote(&mut self, may_vote: bool) {
        self.may_vote = may_vote;
    }

    /// While this is false, the replica hands leadership to another voter, refuses to be handed it, and stands for
    /// election only when nobody else does. It still votes.
    pub fn set_may_lead(&mut self, may_lead: bool) {
        self.may_lead = may_lead;
    }

    /// From now on, hands leadership to another voter whenever it has it.
    pub fn leave(&mut self) {
        self.is_leaving = true;
        self.hand_over();
    }

    pub fn propose(&mut self, ticket: u64, command: Vec<u8>) {
        if self.node.raft.state != StateRole::Leader || self.node.propose(Vec::new(), command).is_err() {
            return self.waiting.push(Effect::Applied(ticket, Err(no_leader())));
        }
        self.proposals.push_back((self.node.raft.raft_log.last_index(), self.node.raft.term, ticket));
    }

    pub fn read(&mut self, ticket: u64) {
        if self.node.raft.leader_id == raft::INVALID_ID {
            return self.waiting.push(Effect::Readable(ticket, Err(no_leader())));
        }
        self.reads.add(ticket);
    }

    pub fn receive(&mut self, packet: Packet) {
        let group_id = self.node.store().applied.group_id;
        if group_id != 0 && packet.group_id != 0 && packet.group_id != group_id {
            return;
        }
        if group_id == 0 && packet.group_id != 0 {
            self.callers.insert(packet.from_address.clone());
        }

        if let Some(asker) = &packet.join {
            self.consider_join(asker, packet.successor);
        } else if packet.successor != 0 {
            self.successor = packet.successor;
        }
        if let Some(message) = packet.raft.and_then(RaftMessage::into_raft) {
            self.step(message, packet.from_address);
        }
    }

    fn consider_join(&mut self, asker: &Member, unseats: u64) {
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

    fn step(&mut self, mut message: eraftpb::Message, from_address: String) {
        // A message for another disk at this address is not ours to answer.
        if message.to != self.config.id {
            return;
        }
        if message.msg_type == MessageType::MsgTimeoutNow && !self.may_lead {
            return;
        }

        if message.msg_type == MessageType::MsgRequestVote && message.from < self.config.id {
            self.outranked_rival_in = message.term;
        }

        if message.msg_type == MessageType::MsgReadIndex {
            for entry in message.entries.iter_mut() {
                entry.data = self.reads.renew(&entry.data).into();
            }
        } else {
            // Not for a read, which keeps its first sender's id when it is forwarded.
            self.heard_from.retain(|_, address| *address != from_address);
            self.heard_from.insert(message.from, from_address);
        }

        if let Err(error) = self.node.step(message) {
            tracing::debug!(%error, "dropped a Raft message");
        }
    }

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

    fn misses_leader(&self) -> bool {
        let raft = &self.node.raft;
        raft.leader_id == raft::INVALID_ID || raft.election_elapsed > 2 * HEARTBEAT_TICKS
    }

    /// Writes, applies and sends all that the inputs so far call for. After an error the replica must not be used.
    pub fn process(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) -> Result<()> {
        if let Some(context) = self.reads.start_batch() {
            self.node.read_index(context);
        }
        while self.node.has_ready() {
            self.handle_ready(out)?;
            self.answer_reads(out);
            let raft = &self.node.raft;
            let is_alone = raft.promotable() && raft.prs().is_singleton();
            if is_alone && raft.state == StateRole::Follower {
                self.node.campaign().map_err(Error::internal)?;
            }
        }
        if self.node.raft.state != StateRole::Leader {
            self.last_heir = 0;
            self.proposals.drain(..).for_each(|(.., ticket)| out(Effect::Applied(ticket, Err(no_leader()))));
        }
        self.waiting.drain(..).for_each(out);
        self.compact()
    }

    fn handle_ready(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) -> Result<()> {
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
        if let Some(state) = ready.hs() {
            self.node.mut_store().hard_state =
                HardState { term: state.term, vote: state.vote, commit: state.commit, appends: 0 };
        }
        if ready.must_sync() {
            let entries: Vec<Entry> = ready.entries().iter().map(Entry::from_raft).collect();
            self.disk.append(self.node.store().hard_state, &entries)?;
            self.node.mut_store().append(entries);
        }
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
        snapshots_sent.extend(self.send([persisted_messages, light.take_messages()].concat(), out));
        self.node.advance_apply_to(self.node.store().applied.index);
        // Without a report the leader would wait for ever. If the snapshot is lost, the next probe asks for another.
        snapshots_sent.into_iter().for_each(|to| self.node.report_snapshot(to, SnapshotStatus::Finish));
        Ok(())
    }

    /// Gives the ids of those who were sent a snapshot.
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

    /// Says whether the members changed.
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
            (applied.index, applied.term) = (entry.index, entry.term);
            while let Some((index, term, ticket)) = self.proposals.pop_front_if(|(index, ..)| *index <= entry.index) {
                let own = output.take_if(|_| (index, term) == (entry.index, entry.term));
                out(Effect::Applied(ticket, own.ok_or_else(no_leader)));
            }
        }
        Ok(changed_members)
    }

    fn answer_reads(&mut self, out: &mut dyn FnMut(Effect<M::Output>)) {
        for ticket in self.reads.take_readable(self.node.store().applied.index) {
            out(Effect::Readable(ticket, Ok(())));
        }
    }

    fn compact(&mut self) -> Result<()> {
        let applied = self.node.store().applied.index;
        let is_long = applied - self.snapshot_index >= self.config.snapshot_every_entries;
        if !is_long && self.bytes_since_snapshot < SNAPSHOT_EVERY_BYTES {
            return Ok(());
        }
        self.disk.save_snapshot(&self.node.store().take_snapshot()?, applied)?;
        // Memory keeps one more stretch, so that a follower that is a little behind needs no snapshot.
        self.node.mut_store().forget_through(self.snapshot_index);
        (self.snapshot_index, self.bytes_since_snapshot) = (applied, 0);
        Ok(())
    }

    fn packet(&self) -> Packet {
        Packet {
            group_id: self.node.store().applied.group_id,
            from_address: self.config.address.clone(),
            ..Packet::default()
        }
    }

    fn address_of(&self, id: u64) -> Option<String> {
        let member = self.node.store().applied.members.iter().find(|member| member.id == id);
        member.map(|member| &member.address).or(self.heard_from.get(&id)).cloned()
    }

    fn ask_to_join(&mut self) {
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
        self.waiting.extend(
            addresses.into_iter().map(|address| Effect::Send { address: address.clone(), packet: packet.clone() }),
        );
    }

    /// Removes a member that no longer belongs. A leader is never removed: it first makes way.
    fn shed_members(&mut self) {
        let log = self.node.store();
        if self.is_leaving || !self.may_lead || !log.machine.admits(&self.config.address) {
            return self.hand_over();
        }

        let can_go = |member: &&Member| {
            !log.machine.admits(&member.address) && (!member.is_voter || log.machine.can_spare_leavers())
        };
        if let Some(member) = log.applied.members.iter().find(can_go) {
            self.propose_change(&MemberChange { member: member.clone(), remove: true, retire: false });
        }
    }

    fn hand_over(&mut self) {
        let (raft, log) = (&self.node.raft, self.node.store());
        if raft.state != StateRole::Leader || raft.lead_transferee.is_some() {
            return;
        }
        let fit =
            |member: &&Member| member.is_voter && member.id != self.config.id && log.machine.admits(&member.address);
        let rank = |member: &&Member| {
            let progress = raft.prs().get(member.id)?;
            Some((member.id != self.last_heir, progress.matched, progress.recent_active))
        };
        if let Some(heir) = log.applied.members.iter().filter(fit).max_by_key(rank) {
            self.last_heir = heir.id;
            self.node.transfer_leader(self.last_heir);
        }
    }

    fn propose_change(&mut self, change: &MemberChange) {
        let raft = &self.node.raft;
        if raft.state == StateRole::Leader && !raft.has_pending_conf() && change.member.id != self.config.id {
            // One that is dropped is proposed again by whatever called for it.
            let _ = self.node.propose_conf_change(change.encode_to_vec(), conf_change(change));
        }
    }

    fn apply_change(&mut self, change: &MemberChange) {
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
