//! One member of a group, with no clock, thread or socket of its own.
//!
//! Inputs (requests, packets and ticks) only change memory. [`Replica::process`] then writes what they call for, and
//! gives the effects. No vote or acknowledgement leaves before what it promises is on disk.
//!
//! This file opens a replica and takes requests and packets. `ticks` has what time brings about, `ready` the writing,
//! applying and sending, and `members` the joining, leaving and handing over of leadership.

mod members;
mod ready;
mod ticks;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use raft::eraftpb::{self, MessageType};
use raft::{RawNode, StateRole};
use tally_types::{Error, Result, error};

use crate::log::Log;
use crate::mark::{MarkedDisk, OnLoss};
use crate::reads::Reads;
use crate::wire::RaftMessage;
use crate::{Disk, Member, Packet, Snapshot, StateMachine};

const HEARTBEAT_TICKS: usize = 2;

/// What a replica is told when it starts.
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

/// A replica's view of itself and its group.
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

/// A command that this leader has appended, and that is not applied yet.
struct Proposal {
    index: u64,
    term: u64,
    ticket: u64,
}

/// One member of a Raft group, over a state machine and a disk.
pub struct Replica<M: StateMachine, D> {
    config: Config,
    node: RawNode<Log<M>>,
    disk: MarkedDisk<D>,
    ticks: u64,
    /// Where packets came from, for answering nodes that are not known as members yet.
    heard_from: BTreeMap<u64, String>,
    /// In the order of their indexes.
    proposals: VecDeque<Proposal>,
    reads: Reads,
    /// Of the snapshot on disk.
    snapshot_index: u64,
    bytes_since_snapshot: usize,
    may_vote: bool,
    may_lead: bool,
    is_leaving: bool,
    /// Whom it last tried to hand leadership to, so that one who refuses is not asked for ever.
    last_transferee: u64,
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
            last_transferee: 0,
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

    /// Replaces the log and the state by a snapshot that this replica has made, and stands for election.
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

    /// The state that the applied entries have produced.
    pub fn machine(&self) -> &M {
        &self.node.store().machine
    }

    pub fn status(&self) -> Status {
        let raft = &self.node.raft;
        let applied = &self.node.store().applied;
        let slowest = if raft.state == StateRole::Leader {
            raft.prs().iter().map(|(_, progress)| progress.matched).min()
        } else {
            None
        };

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

    /// Offers a command. Its outcome comes as an [`Effect::Applied`] with this ticket.
    pub fn propose(&mut self, ticket: u64, command: Vec<u8>) {
        if self.node.raft.state != StateRole::Leader || self.node.propose(Vec::new(), command).is_err() {
            self.waiting.push(Effect::Applied(ticket, Err(no_leader())));
            return;
        }

        let raft = &self.node.raft;
        self.proposals.push_back(Proposal { index: raft.raft_log.last_index(), term: raft.term, ticket });
    }

    /// Asks when the state may be read. The answer comes as an [`Effect::Readable`] with this ticket.
    pub fn read(&mut self, ticket: u64) {
        if self.node.raft.leader_id == raft::INVALID_ID {
            self.waiting.push(Effect::Readable(ticket, Err(no_leader())));
            return;
        }
        self.reads.add(ticket);
    }

    /// Takes a packet from a peer. One from another group is dropped.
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

    /// Hands a peer's message to raft.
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

    /// A packet that says only who sends it.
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
}
