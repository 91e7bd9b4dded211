//! The messages between hosts and clients, which may be lost, repeated, delayed and overtaken.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use tally_cluster::{StagedPart, StatusReport, UniqueId};
use tally_consensus::Packet;

use crate::host::{HOSTS, Rows};
use crate::promises::{Insert, Known};

/// Where clients send from. No partition cuts them off, so they reach deposed leaders too.
pub const CLIENT: usize = HOSTS;

#[derive(Clone)]
pub enum Message {
    Raft(Box<Packet>),

    /// Asks a member to sync some parts.
    Store {
        copy: CopyId,
        group_id: u64,
        files: Vec<(UniqueId, Rows)>,
    },
    /// Asks a member whether it has synced them.
    Probe {
        copy: CopyId,
        parts: Vec<UniqueId>,
    },
    Copied {
        copy: CopyId,
        is_synced: bool,
    },
    Fetch(UniqueId),
    Fetched(UniqueId, Rows),
    AskStatus {
        boot_id: u64,
    },
    Status {
        boot_id: u64,
        report: Box<StatusReport>,
    },

    /// A small insert, for the leader to group with others.
    Insert(Insert),
    /// A large insert, which any replica stages and its client then commits.
    Stage(Insert),
    Staged(Insert, Vec<StagedPart>),
    Commit(Insert, Vec<StagedPart>),
    Inserted {
        insert: Insert,
        is_new: bool,
    },
    Read(Known),
}

/// One member's share of one job.
#[derive(Clone, Copy)]
pub struct CopyId {
    pub job: u64,
    pub raft_id: u64,
}

#[derive(Default)]
pub struct Network {
    /// By the tick at which each arrives, with its sender and receiver.
    in_flight: BTreeMap<(u64, u64), (usize, usize, Message)>,
    sent: u64,
    /// Directions in which nothing passes.
    pub blocked: BTreeSet<(usize, usize)>,
    pub loss: f64,
    /// Hosts that get no parts. Those have connections of their own, which may be stuck while Raft's packets pass.
    pub stuck_transfers: BTreeSet<usize>,
    /// For each leader and batch of reads, the last context that the leader has put in a heartbeat.
    read_contexts: BTreeMap<(usize, Vec<u8>), Vec<u8>>,
    seen_contexts: BTreeSet<Vec<u8>>,
}

impl Network {
    pub fn send(&mut self, random: &mut StdRng, tick: u64, (from, to): (usize, usize), message: Message) {
        let is_transfer = matches!(message, Message::Store { .. } | Message::Fetched(..));
        let is_stuck = is_transfer && self.stuck_transfers.contains(&to);
        if from != to && (is_stuck || self.blocked.contains(&(from, to)) || random.random_bool(self.loss)) {
            return;
        }

        if random.random_bool(self.loss) {
            self.post(random, tick, (from, to, message.clone()));
        }
        self.post(random, tick, (from, to, message));
    }

    fn post(&mut self, random: &mut StdRng, tick: u64, letter: (usize, usize, Message)) {
        let delay = if random.random_bool(self.loss / 4.0) {
            random.random_range(0..40)
        } else {
            u64::from(random.random_bool(0.3))
        };
        self.sent += 1;
        self.in_flight.insert((tick + delay, self.sent), letter);
    }

    pub fn next_arrival(&mut self, tick: u64) -> Option<(usize, usize, Message)> {
        let first = self.in_flight.first_entry()?;
        (first.key().0 <= tick).then(|| first.remove())
    }

    pub fn isolate(&mut self, host: usize) {
        for other in 0..HOSTS {
            self.blocked.extend([(host, other), (other, host)]);
        }
    }

    pub fn heal(&mut self) {
        self.blocked.clear();
        self.stuck_transfers.clear();
        self.loss = 0.0;
    }

    /// A context is first seen in its leader's heartbeat, and afterwards in the acknowledgements.
    pub fn note_read_context(&mut self, from: usize, message: &Message) {
        let Message::Raft(packet) = message else { return };
        let Some((_, context)) = split_context(packet) else { return };
        if self.seen_contexts.insert(context.clone()) {
            self.read_contexts.insert((from, context[..BATCH_NAME_BYTES].to_vec()), context);
        }
    }

    /// Makes the acknowledgement of one try of a ReadIndex pass for that of the last, as if all had one context.
    pub fn confuse_read_tries(&self, to: usize, packet: &mut Packet) {
        let Some((head, context)) = split_context(packet) else { return };
        if let Some(last) = self.read_contexts.get(&(to, context[..BATCH_NAME_BYTES].to_vec())) {
            *packet = Packet::from_bytes([head, last.clone()].concat().into()).unwrap();
        }
    }
}

/// A ReadIndex context is the name of a batch of reads, and a nonce for the try.
const BATCH_NAME_BYTES: usize = 16;
const CONTEXT_BYTES: usize = 32;

/// Splits the bytes of a heartbeat or its acknowledgement before the context, which is their last field.
fn split_context(packet: &Packet) -> Option<(Vec<u8>, Vec<u8>)> {
    const FIELD_HEADER: [u8; 2] = [13 << 3 | 2, CONTEXT_BYTES as u8];
    let bytes = packet.to_bytes();
    let (head, context) = bytes.split_last_chunk::<CONTEXT_BYTES>()?;
    head.ends_with(&FIELD_HEADER).then(|| (head.to_vec(), context.to_vec()))
}
