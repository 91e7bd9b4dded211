//! A simulated machine: the disk and the clocks that outlive the process on it.

use std::collections::BTreeMap;

use tally_cluster::UniqueId;

use crate::disk::FakeDisk;
use crate::env::{Env, Sabotage};

pub const HOSTS: usize = 4;
/// The first hosts are the shard's replicas at first, and the rest are spares.
pub const FOUNDERS: usize = 3;

pub fn address(host: usize) -> String {
    host.to_string()
}

pub fn host_at(address: &str) -> usize {
    address.parse().unwrap()
}

/// A part's contents: the numbers of its rows.
pub type Rows = Vec<u64>;

pub struct PartFiles {
    pub rows: Rows,
    pub is_synced: bool,
    /// It counts as held until something reads it.
    pub is_damaged: bool,
}

pub struct Host {
    pub number: usize,
    pub raft_id: u64,
    pub disk: FakeDisk,
    pub parts: BTreeMap<UniqueId, PartFiles>,
    /// Without this, its log must open.
    pub is_log_damaged: bool,
    /// It has had a log and lost it, so it must never found a group.
    pub has_lost_log: bool,
    /// Only the reserve for the log is left.
    pub is_full: bool,
    pub wall_error_ms: i64,
    /// How many milliseconds its monotonic clock counts in a true second.
    pub pace_ms: u64,
    /// It stamps entries and parts with its wall clock, as nodes do until they are upgraded.
    pub runs_old_release: bool,
}

impl Host {
    pub fn new(number: usize, env: &mut Env) -> Host {
        Host {
            number,
            raft_id: env.next_serial(),
            disk: FakeDisk::new(env.sabotage),
            parts: BTreeMap::new(),
            is_log_damaged: false,
            has_lost_log: false,
            is_full: false,
            wall_error_ms: 0,
            pace_ms: 995 + env.below(11) as u64,
            runs_old_release: false,
        }
    }

    pub fn wall_ms(&self, env: &Env) -> u64 {
        env.now_ms.saturating_add_signed(self.wall_error_ms)
    }

    pub fn monotonic_ms(&self, env: &Env) -> u64 {
        env.now_ms * self.pace_ms / 1000
    }

    pub fn cut_power(&mut self) {
        self.disk.cut_power();
        self.parts.retain(|_, part| part.is_synced);
    }

    /// What an operating system does by itself, sooner or later.
    pub fn write_back(&mut self) {
        self.disk.write_back();
        for part in self.parts.values_mut() {
            part.is_synced = true;
        }
    }

    /// Takes a new identity and an empty log, and keeps the parts.
    pub fn abandon_log(&mut self, env: &mut Env) {
        self.raft_id = env.next_serial();
        self.disk = FakeDisk::new(env.sabotage);
        self.is_log_damaged = false;
        self.has_lost_log = true;
    }

    /// False if there is no room.
    pub fn store(&mut self, files: Vec<(UniqueId, Rows)>, env: &Env) -> bool {
        if self.is_full {
            return false;
        }
        let is_synced = !env.has(Sabotage::PartIsNotSynced);
        for (id, rows) in files {
            self.parts.entry(id).or_insert(PartFiles { rows, is_synced, is_damaged: false });
        }
        true
    }

    /// Nothing if the part is missing. One that fails its checksums is set aside, and so becomes missing.
    pub fn read_part(&mut self, id: UniqueId) -> Option<&Rows> {
        if self.parts.get(&id)?.is_damaged {
            self.parts.remove(&id);
        }
        self.parts.get(&id).map(|part| &part.rows)
    }

    pub fn has_sound_copy(&self, id: UniqueId) -> bool {
        self.parts.get(&id).is_some_and(|part| !part.is_damaged)
    }

    /// CHECK TABLE.
    pub fn set_aside_damaged_parts(&mut self) {
        self.parts.retain(|_, part| !part.is_damaged);
    }
}
