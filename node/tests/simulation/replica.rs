//! A simulated machine: a disk that outlives the process on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_cluster::{UniqueId, decode, encode};
use tally_consensus::{Config, Disk, Entry, HardState, Mark, Replica, Snapshot, StateMachine, Stored};
use tally_node::state::ShardState;
use tally_types::Result;

/// A part's contents: the numbers of its rows.
pub type Rows = Vec<u64>;

#[derive(Clone, Default)]
pub struct FakeDisk {
    pub written: Arc<Mutex<Stored>>,
    /// What a power cut leaves.
    pub durable: Arc<Mutex<Stored>>,
    pub skips_sync: bool,
    pub mark: Arc<Mutex<Option<Mark>>>,
}

impl FakeDisk {
    fn write(&self, change: impl Fn(&mut Stored)) -> Result<()> {
        change(&mut self.written.lock());
        if !self.skips_sync {
            change(&mut self.durable.lock());
        }
        Ok(())
    }
}

impl Disk for FakeDisk {
    fn load(&mut self) -> Result<Stored> {
        Ok(self.written.lock().clone())
    }

    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        self.write(|stored| {
            stored.entries.retain(|old| entries.first().is_none_or(|first| old.index < first.index));
            stored.entries.extend_from_slice(entries);
            stored.hard_state = hard_state;
        })
    }

    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        self.write(|stored| {
            stored.snapshot = snapshot.clone();
            stored.entries.retain(|entry| entry.index > drop_through);
        })
    }

    fn load_mark(&mut self) -> Result<Option<Mark>> {
        Ok(if self.skips_sync { Some(Mark::default()) } else { *self.mark.lock() })
    }

    fn save_mark(&mut self, mark: Mark) -> Result<()> {
        *self.mark.lock() = Some(mark);
        Ok(())
    }
}

#[derive(Default)]
pub struct Machine {
    pub state: ShardState,
    pub released: Arc<Mutex<Vec<UniqueId>>>,
}

impl StateMachine for Machine {
    type Output = Result<bool>;

    fn apply(&mut self, command: &[u8]) -> Result<Result<bool>> {
        Ok(self.state.apply(decode(command)?, &mut self.released.lock()))
    }

    fn snapshot(&self) -> Result<Vec<u8>> {
        encode(&self.state)
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<()> {
        self.released.lock().extend(self.state.live_parts());
        self.state = if snapshot.is_empty() { ShardState::default() } else { decode(snapshot)? };
        Ok(())
    }

    fn admits(&self, address: &str) -> bool {
        self.state.topology.shards.first().is_none_or(|replicas| replicas.iter().any(|replica| replica == address))
    }
}

#[derive(Default)]
pub struct Host {
    pub raft_id: u64,
    pub disk: FakeDisk,
    /// Each with whether it is synced.
    pub parts: BTreeMap<UniqueId, (Rows, bool)>,
    pub process: Option<Replica<Machine, FakeDisk>>,
}

pub const HOSTS: usize = 4;

pub fn address(host: usize) -> String {
    host.to_string()
}

impl Host {
    pub fn boot(&mut self, host: usize, election_ticks: usize, boot_id: u64) {
        let config = Config {
            id: self.raft_id,
            address: address(host),
            peers: (0..HOSTS).map(address).collect(),
            // A range of one value leaves raft nothing to draw from its own random numbers.
            election_ticks: election_ticks..election_ticks + 1,
            snapshot_every_entries: 16,
            boot_id,
        };
        self.process = Some(Replica::open(config, Machine::default(), self.disk.clone()).unwrap());
    }

    pub fn cut_power(&mut self) {
        self.process = None;
        *self.disk.written.lock() = self.disk.durable.lock().clone();
        self.parts.retain(|_, (_, is_synced)| *is_synced);
    }

    /// What an operating system does by itself, sooner or later.
    pub fn write_back(&mut self) {
        *self.disk.durable.lock() = self.disk.written.lock().clone();
        self.parts.values_mut().for_each(|(_, is_synced)| *is_synced = true);
    }

    pub fn state(&self) -> Option<&ShardState> {
        self.process.as_ref().map(|process| &process.machine().state)
    }

    /// The live parts that it lacks, in a fixed order.
    pub fn missing(&self) -> Vec<UniqueId> {
        let live = self.state().map(ShardState::live_parts).unwrap_or_default();
        let mut missing: Vec<_> = live.into_iter().filter(|id| !self.parts.contains_key(id)).collect();
        missing.sort();
        missing
    }

    pub fn collect_garbage(&mut self) {
        let Some(Machine { state, released }) = self.process.as_ref().map(Replica::machine) else { return };
        let (live, released) = (state.live_parts(), std::mem::take(&mut *released.lock()));
        self.parts.retain(|id, _| live.contains(id) || !(released.contains(id) || state.has_expired(*id)));
    }
}
