//! The log in memory, and the state that its applied entries have produced.

use std::collections::VecDeque;

use raft::{GetEntriesContext, RaftState, StorageError, eraftpb};
use tally_types::Result;

use crate::{Entry, HardState, Snapshot, StateMachine, Stored};

/// The raft crate's storage. Its entries have consecutive indexes, from the one after `base_index`.
pub(crate) struct Log<M> {
    pub machine: M,
    /// The last applied entry and the members then. Its `state` is empty: the machine holds that.
    pub applied: Snapshot,
    pub hard_state: HardState,
    /// The index and term of the entry before the first.
    base_index: u64,
    base_term: u64,
    entries: VecDeque<Entry>,
}

impl<M: StateMachine> Log<M> {
    /// Restores the snapshot. The stored entries must follow it without a gap, and are not applied yet.
    pub fn open(machine: M, stored: Stored) -> Result<Self> {
        let Stored { hard_state, snapshot, entries } = stored;
        let mut log = Log {
            machine,
            applied: Snapshot::default(),
            hard_state,
            base_index: 0,
            base_term: 0,
            entries: VecDeque::new(),
        };
        if hard_state.term < snapshot.term {
            log.hard_state = HardState { term: snapshot.term, ..HardState::default() };
        }

        log.install(snapshot)?;
        log.entries = entries.into();

        // The stored commit index may lag the snapshot, and raft panics if it does.
        log.hard_state.commit = hard_state.commit.clamp(log.base_index, log.last_index());
        Ok(log)
    }

    /// Replaces the state and the whole log.
    pub fn install(&mut self, mut snapshot: Snapshot) -> Result<()> {
        self.machine.restore(&std::mem::take(&mut snapshot.state))?;
        self.base_index = snapshot.index;
        self.base_term = snapshot.term;
        self.entries.clear();
        self.applied = snapshot;
        Ok(())
    }

    /// The group as of the last applied entry.
    pub fn take_snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot { state: self.machine.snapshot()?.into(), ..self.applied.clone() })
    }

    pub fn last_index(&self) -> u64 {
        self.base_index + self.entries.len() as u64
    }

    /// The entries replace all from the first one's index on.
    pub fn append(&mut self, entries: Vec<Entry>) {
        if let Some(first) = entries.first() {
            debug_assert!(first.index <= self.last_index() + 1, "an append leaves no gap");
            self.entries.truncate(first.index.saturating_sub(self.base_index + 1) as usize);
        }
        self.entries.extend(entries);
    }

    /// The entries that have not been applied.
    pub fn unapplied(&self) -> Vec<Entry> {
        self.entries.iter().filter(|entry| entry.index > self.applied.index).cloned().collect()
    }

    /// Drops the entries up to `index` from memory.
    pub fn forget_through(&mut self, index: u64) {
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.index <= index) {
            self.base_index = entry.index;
            self.base_term = entry.term;
        }
    }

    fn get(&self, index: u64) -> raft::Result<&Entry> {
        let position = index.checked_sub(self.base_index + 1).ok_or(StorageError::Compacted)?;
        Ok(self.entries.get(position as usize).ok_or(StorageError::Unavailable)?)
    }
}

impl<M: StateMachine> raft::Storage for Log<M> {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let HardState { term, vote, commit, .. } = self.hard_state;
        Ok(RaftState::new(eraftpb::HardState { term, vote, commit, ..Default::default() }, self.applied.conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_bytes: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<eraftpb::Entry>> {
        let max_bytes = max_bytes.into().unwrap_or(u64::MAX);

        // The first entry goes whatever its size.
        let mut entries = Vec::new();
        let mut bytes = 0;
        for index in low..high {
            let entry = self.get(index)?;
            bytes += entry.data.len() as u64;
            if bytes > max_bytes && !entries.is_empty() {
                break;
            }
            entries.push(entry.to_raft());
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index == self.base_index { Ok(self.base_term) } else { self.get(index).map(|entry| entry.term) }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base_index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(Log::last_index(self))
    }

    /// Made afresh, because a snapshot must list its receiver, who may have joined since the stored one.
    fn snapshot(&self, _request_index: u64, _to: u64) -> raft::Result<eraftpb::Snapshot> {
        Ok(self.take_snapshot().map_err(|_| StorageError::SnapshotTemporarilyUnavailable)?.to_raft())
    }
}
