//! Reads that wait for the leader to confirm its commit index.
//!
//! The raft crate matches a heartbeat's acknowledgement to a ReadIndex by context, and then releases every read queued
//! before that one. If a context were queued twice, a late acknowledgement of the first time would release newer reads
//! on a leader that has been deposed since. So a context is the name of a batch of reads followed by a nonce, and gets
//! a new nonce each time that it enters raft: at a retry, and on arrival from a peer.

use std::collections::BTreeMap;

/// A ReadIndex can vanish, so it is asked again this often.
const RETRY_TICKS: u64 = 4;
const DEADLINE_TICKS: u64 = 60;
/// The length of a batch's name, and of a nonce.
const NAME_BYTES: usize = 16;

/// Reads that share one ReadIndex.
struct Batch {
    tickets: Vec<u64>,
    age_ticks: u64,
    /// The commit index that the leader has confirmed. The reads wait until it is applied.
    index: Option<u64>,
}

/// One replica's reads that are not answered yet.
pub(crate) struct Reads {
    boot_id: u64,
    names_used: u64,
    /// The tickets that are in no batch yet.
    unasked: Vec<u64>,
    /// By name.
    batches: BTreeMap<Vec<u8>, Batch>,
}

/// What a tick asks of the replica.
#[derive(Default)]
pub(crate) struct Overdue {
    /// Contexts for new ReadIndex requests.
    pub retries: Vec<Vec<u8>>,
    /// The tickets of reads that have waited too long.
    pub failed: Vec<u64>,
}

/// The part of a context by which its asker knows it.
pub(crate) fn batch_name(context: &[u8]) -> &[u8] {
    context.get(..NAME_BYTES).unwrap_or(context)
}

impl Reads {
    pub fn new(boot_id: u64) -> Reads {
        Reads { boot_id, names_used: 0, unasked: Vec::new(), batches: BTreeMap::new() }
    }

    fn unique_name(&mut self) -> Vec<u8> {
        self.names_used += 1;
        [self.boot_id.to_be_bytes(), self.names_used.to_be_bytes()].concat()
    }

    /// A context for the same batch that raft has never seen.
    pub fn renew(&mut self, context: &[u8]) -> Vec<u8> {
        [batch_name(context), &self.unique_name()].concat()
    }

    pub fn add(&mut self, ticket: u64) {
        self.unasked.push(ticket);
    }

    /// Makes a batch of the reads added since the last one, if there are any, and gives the context to ask with.
    pub fn start_batch(&mut self) -> Option<Vec<u8>> {
        if self.unasked.is_empty() {
            return None;
        }

        let name = self.unique_name();
        let context = self.renew(&name);
        self.batches.insert(name, Batch { tickets: std::mem::take(&mut self.unasked), age_ticks: 0, index: None });
        Some(context)
    }

    /// Notes the leader's answer. One for a batch that has since failed or ended is ignored.
    pub fn confirm(&mut self, context: &[u8], index: u64) {
        if let Some(batch) = self.batches.get_mut(batch_name(context)) {
            batch.index = Some(index);
        }
    }

    /// Removes the reads that the applied state can answer, and gives their tickets.
    pub fn take_readable(&mut self, applied_index: u64) -> Vec<u64> {
        let readable = self.batches.extract_if(.., |_, batch| batch.index.is_some_and(|index| index <= applied_index));
        readable.flat_map(|(_, batch)| batch.tickets).collect()
    }

    /// Ages every batch by one tick.
    pub fn tick(&mut self) -> Overdue {
        let mut overdue = Overdue::default();
        for (name, mut batch) in std::mem::take(&mut self.batches) {
            batch.age_ticks += 1;
            if batch.age_ticks >= DEADLINE_TICKS {
                overdue.failed.append(&mut batch.tickets);
                continue;
            }

            if batch.index.is_none() && batch.age_ticks.is_multiple_of(RETRY_TICKS) {
                overdue.retries.push(self.renew(&name));
            }
            self.batches.insert(name, batch);
        }
        overdue
    }
}
