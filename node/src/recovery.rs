//! Going on from one survivor, when a majority of a shard is lost for good or a lone node's log is damaged.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;
use tally_cluster::{Batch, Change, UniqueId, now_ms};
use tally_consensus::{Disk, Replica, SledDisk, StateMachine};
use tally_plan::TableId;
use tally_types::{Code, Result};

use crate::config::NodeConfig;
use crate::detached::progress::Progress;
use crate::disk::files::remove_dir;
use crate::disk::folder::{CATALOG_LOG, Folder, SHARD_LOG};
use crate::disk::store::{Store, UNEXPECTED, open_part};
use crate::raft::clock::Clock;
use crate::raft::logs::{open_disk, raft_config};
use crate::raft::machines::{CatalogMachine, ShardMachine, SharedShard, stamp};
use crate::state::{CatalogCommand, CatalogState, Command, ShardEntry, ShardState};

/// What may be missing after [`recover`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// When the last change that the survivor knows of was made. Any acknowledged later is lost.
    pub known_until_ms: u64,
    /// Parts that the log names and the survivor does not have, which are given up: their table, name and rows.
    pub lost_parts: Vec<(TableId, String, u64)>,
    /// Parts that the survivor has and the log does not name: where each now lies, and its rows.
    pub unexpected_parts: Vec<(PathBuf, u64)>,
}

/// Makes a stopped node the only member of its shard, and on shard 1 of the catalog, with whatever its logs still
/// hold. The other replicas then rejoin it from empty folders. On an empty folder, it lets the shard start again with
/// no rows. It deletes no part, and may be run again if it is interrupted.
pub fn recover(config: &NodeConfig) -> Result<Recovery> {
    config.check()?;
    let mut folder = Folder::open(config)?;
    folder.raise_format()?;
    let folder = Arc::new(folder);
    let store = Store::open(folder.clone())?;
    folder.begin_recovery()?;

    let shared = Arc::<SharedShard>::default();
    let machine = ShardMachine { shard: config.shard, shared: shared.clone() };
    let mut replica = recover_log(config, &folder, SHARD_LOG, machine)?;
    let state = shared.state.read().clone();
    Progress::rewind(&folder, state.last_detached_change)?;

    let live = state.live_parts();
    let lost: Vec<_> = live.iter().copied().filter(|&id| store.get(id).is_none()).collect();
    let mut lost_parts = Vec::new();
    for part in state.tables.values().flat_map(|table| &table.contents.parts) {
        if lost.contains(&part.data.id) {
            lost_parts.push((part.data.table, part.name(), part.data.rows));
        }
    }

    let now = Clock::start().read(state.clock_ms);
    commit(&mut replica, stamp(&ShardEntry::at(now, Command::Recovered { lost }))?)?;

    let mut unexpected_parts = Vec::new();
    for part in store.ids().into_iter().filter(|id| !live.contains(id)).filter_map(|id| store.get(id)) {
        // A part that cannot be read must not keep the others from being recovered.
        let rows = open_part(&part.dir).map_or(0, |opened| opened.manifest.rows);
        unexpected_parts.push((store.set_stray_aside(&part, UNEXPECTED)?, rows));
    }
    unexpected_parts.sort();

    if config.shard == 1 {
        recover_catalog(config, &folder, &state)?;
    }
    folder.end_recovery()?;
    Ok(Recovery { known_until_ms: state.last_entry_wall_ms(), lost_parts, unexpected_parts })
}

fn recover_catalog(config: &NodeConfig, folder: &Folder, shard: &ShardState) -> Result<()> {
    let state = Arc::<RwLock<CatalogState>>::default();
    let mut replica = recover_log(config, folder, CATALOG_LOG, CatalogMachine(state.clone()))?;

    // A catalog that is wholly lost is founded here, so that it too skips the table ids that stray parts may bear.
    let cluster_id = shard.cluster_id.unwrap_or_else(UniqueId::generate);
    commit(&mut replica, stamp(&CatalogCommand::Found { cluster_id, topology: config.first_topology() })?)?;

    // No shard is ever removed. A catalog that had lost one's addition would answer without its rows.
    let catalog = state.read().catalog.clone();
    if shard.topology.shard_count() > catalog.topology.shard_count() {
        let changes = vec![Change::SetTopology(shard.topology.clone())];
        let batch = Arc::new(Batch { id: UniqueId::generate(), version: catalog.version + 1, changes });
        commit(&mut replica, stamp(&CatalogCommand::Change { batch, followed_version: 0 })?)?;
    }

    // What was lost may include earlier recoveries, each of which skipped versions.
    loop {
        let before = state.read().catalog.version;
        commit(&mut replica, stamp(&CatalogCommand::Recovered)?)?;
        let after = state.read().catalog.version;
        assert!(after > before, "a replica alone commits at once");
        if after > shard.catalog_version {
            return Ok(());
        }
    }
}

fn recover_log<M: StateMachine>(
    config: &NodeConfig,
    folder: &Folder,
    name: &str,
    machine: M,
) -> Result<Replica<M, SledDisk>> {
    let disk = open_what_is_left(folder, name)?;
    Replica::recover(raft_config(config, folder), machine, disk, rand::random_range(1..u64::MAX), now_ms())
}

fn open_what_is_left(folder: &Folder, name: &str) -> Result<SledDisk> {
    let log = folder.raft(name);
    let damaged = folder.damaged_raft(name);

    // The node set this log aside to rejoin its shard, and found nobody to rejoin.
    if !SledDisk::has_history(&log) && SledDisk::has_history(&damaged) {
        remove_dir(&log)?;
        folder.place(&damaged, &log)?;
    }

    let opened = open_disk(folder, name).and_then(|mut disk| disk.load().map(|_| disk));
    if !opened.as_ref().is_err_and(|error| error.code == Code::CORRUPTED_DATA) {
        return opened;
    }
    folder.set_log_aside(name)?;
    SledDisk::salvage_snapshot(&damaged, &log)?;
    open_disk(folder, name)
}

/// A replica alone commits as soon as it has written.
fn commit(replica: &mut Replica<impl StateMachine, impl Disk>, command: Vec<u8>) -> Result<()> {
    replica.propose(0, command);
    replica.process(&mut |_| {})
}
