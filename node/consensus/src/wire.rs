//! Raft's messages in our own types, for the network and the disk.
//!
//! The raft crate's own are protobuf 2, whose decoder can be made to overflow the stack: it never sees outside bytes.

use bytes::Bytes;
use prost::Message as _;
use raft::eraftpb::{self, ConfState, EntryType, MessageType};
use tally_types::{Result, error};

/// One message between two replicas of a group.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Packet {
    /// Zero from a node that has not joined yet.
    #[prost(uint64, tag = "1")]
    pub(crate) group_id: u64,
    #[prost(string, tag = "2")]
    pub(crate) from_address: String,
    #[prost(message, optional, tag = "3")]
    pub(crate) raft: Option<RaftMessage>,
    /// Asks to be a member, and with `is_voter` to vote.
    #[prost(message, optional, tag = "4")]
    pub(crate) join: Option<Member>,
    /// From a leader to a disk that was replaced: the id that now has its address. That disk then repeats the id when
    /// it asks to join, which shows that it is really back and that the request is not a late one.
    #[prost(uint64, tag = "5")]
    pub(crate) successor: u64,
}

impl Packet {
    /// As it goes over the network.
    pub fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: Bytes) -> Result<Packet> {
        Packet::decode(bytes).map_err(|cause| error!(UNKNOWN_PROTOCOL, "A Raft packet is unreadable: {cause}"))
    }
}

/// One replica of a group. A member that is no voter is a learner.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Member {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(bool, tag = "3")]
    pub is_voter: bool,
}

/// One entry of the log.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    /// A command, or nothing in the entry with which a leader opens its term.
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) data: Bytes,
    /// A [`MemberChange`], in an entry that changes the group.
    #[prost(bytes = "bytes", tag = "4")]
    pub(crate) member_change: Bytes,
}

/// Adds a member, gives it a vote, or removes it.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct MemberChange {
    #[prost(message, required, tag = "1")]
    pub member: Member,
    #[prost(bool, tag = "2")]
    pub remove: bool,
    /// It is removed because its disk is gone.
    #[prost(bool, tag = "3")]
    pub retire: bool,
}

/// What Raft must remember across a restart, besides its log.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct HardState {
    #[prost(uint64, tag = "1")]
    pub(crate) term: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) vote: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) commit: u64,
    /// The number of the append that stored it, to compare with the [`Mark`](crate::Mark).
    #[prost(uint64, tag = "4")]
    pub(crate) appends: u64,
}

/// A group as it was after one entry.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Snapshot {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) term: u64,
    /// Chosen by the founder, so that two groups never mix.
    #[prost(uint64, tag = "3")]
    pub(crate) group_id: u64,
    #[prost(message, repeated, tag = "4")]
    pub(crate) members: Vec<Member>,
    /// The ids of disks that were replaced, so that a late packet from one cannot unseat its successor.
    #[prost(uint64, repeated, tag = "5")]
    pub(crate) retired: Vec<u64>,
    #[prost(bytes = "bytes", tag = "6")]
    pub(crate) state: Bytes,
    /// When the group was made out of one survivor of another. Zero for one that was founded.
    #[prost(uint64, tag = "7")]
    pub(crate) recovered_at_ms: u64,
}

/// The fields of the raft crate's `Message` that peers use.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct RaftMessage {
    #[prost(int32, tag = "1")]
    kind: i32,
    #[prost(uint64, tag = "2")]
    to: u64,
    #[prost(uint64, tag = "3")]
    from: u64,
    #[prost(uint64, tag = "4")]
    term: u64,
    #[prost(uint64, tag = "5")]
    log_term: u64,
    #[prost(uint64, tag = "6")]
    index: u64,
    #[prost(message, repeated, tag = "7")]
    entries: Vec<Entry>,
    #[prost(uint64, tag = "8")]
    commit: u64,
    #[prost(uint64, tag = "9")]
    commit_term: u64,
    /// An encoded [`Snapshot`].
    #[prost(bytes = "bytes", tag = "10")]
    snapshot: Bytes,
    #[prost(bool, tag = "11")]
    reject: bool,
    #[prost(uint64, tag = "12")]
    reject_hint: u64,
    #[prost(bytes = "bytes", tag = "13")]
    context: Bytes,
}

/// The kinds of message that may come from a peer.
const PEER_KINDS: [MessageType; 12] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgSnapshot,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgTimeoutNow,
    MessageType::MsgReadIndex,
    MessageType::MsgReadIndexResp,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
];

impl RaftMessage {
    pub fn from_raft(message: &eraftpb::Message) -> Self {
        RaftMessage {
            kind: message.msg_type as i32,
            to: message.to,
            from: message.from,
            term: message.term,
            log_term: message.log_term,
            index: message.index,
            entries: message.entries.iter().map(Entry::from_raft).collect(),
            commit: message.commit,
            commit_term: message.commit_term,
            snapshot: message.get_snapshot().data.clone(),
            reject: message.reject,
            reject_hint: message.reject_hint,
            context: message.context.clone(),
        }
    }

    /// Nothing if no peer would send it.
    pub fn into_raft(self) -> Option<eraftpb::Message> {
        let msg_type = PEER_KINDS.into_iter().find(|kind| *kind as i32 == self.kind)?;
        if msg_type == MessageType::MsgReadIndex && self.entries.len() != 1 {
            return None;
        }

        let mut message = eraftpb::Message {
            msg_type,
            to: self.to,
            from: self.from,
            term: self.term,
            log_term: self.log_term,
            index: self.index,
            entries: self.entries.iter().map(Entry::to_raft).collect(),
            commit: self.commit,
            commit_term: self.commit_term,
            reject: self.reject,
            reject_hint: self.reject_hint,
            context: self.context,
            ..Default::default()
        };
        if msg_type == MessageType::MsgSnapshot {
            message.set_snapshot(Snapshot::decode(self.snapshot).ok()?.to_raft());
        }
        Some(message)
    }
}

impl Entry {
    /// A change of members travels in the context. Its `data` is the raft crate's encoding, which is left behind.
    pub(crate) fn from_raft(entry: &eraftpb::Entry) -> Self {
        let data = if entry.entry_type == EntryType::EntryNormal { entry.data.clone() } else { Bytes::new() };
        Entry { index: entry.index, term: entry.term, data, member_change: entry.context.clone() }
    }

    pub(crate) fn to_raft(&self) -> eraftpb::Entry {
        eraftpb::Entry {
            entry_type: if self.member_change.is_empty() { EntryType::EntryNormal } else { EntryType::EntryConfChange },
            index: self.index,
            term: self.term,
            data: self.data.clone(),
            context: self.member_change.clone(),
            ..Default::default()
        }
    }
}

impl Snapshot {
    /// The voters and the learners.
    pub(crate) fn conf_state(&self) -> ConfState {
        let ids = |voters| self.members.iter().filter(move |member| member.is_voter == voters).map(|member| member.id);
        ConfState::from((ids(true), ids(false)))
    }

    pub(crate) fn to_raft(&self) -> eraftpb::Snapshot {
        let mut snapshot = eraftpb::Snapshot { data: self.encode_to_vec().into(), ..Default::default() };
        let metadata = snapshot.mut_metadata();
        metadata.index = self.index;
        metadata.term = self.term;
        metadata.set_conf_state(self.conf_state());
        snapshot
    }
}
