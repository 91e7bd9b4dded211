//! Going on from one survivor, when a majority of a shard is lost for good.

use std::sync::Arc;

use tally_cluster::now_ms;
use tally_consensus::{Disk, Replica, StateMachine};
use tally_plan::TableId;
use tally_types::Result;

use crate::NodeConfig;
use crate::folder::Folder;
use crate::machines::{CatalogMachine, ShardMachine, SharedShard, open_replica, stamp};
use crate::state::{CatalogCommand, Command, ShardEntry};

/// What may be missing after [`recover`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// When the last change that the survivor knows of was made. Any acknowledged later is lost.
    pub known_until_ms: u64,
    /// Parts that the survivor had not fetched, which are given up: their table, name and rows.
    pub lost_parts: Vec<(TableId, String, u64)>,
}

/// Makes a stopped node the only member of its shard, and on shard 1 of the catalog. The other replicas then rejoin
/// it from empty folders. On an empty folder, it lets the shard start again with no rows.
pub fn recover(config: &NodeConfig) -> Result<Recovery> {
    config.check()?;
    let folder = Folder::open(config)?;
    let shared = Arc::<SharedShard>::default();
    let mut replica =
        open_replica(config, &folder, "shard", ShardMachine { shard: config.shard, shared: shared.clone() })?;
    replica.recover_alone(rand::random_range(1..u64::MAX))?;
    let state = shared.state.read().clone();
    let lost: Vec<_> = state.live_parts().into_iter().filter(|&id| !folder.part(id).exists()).collect();
    let parts =
        state.tables.values().flat_map(|table| &table.contents.parts).filter(|part| lost.contains(&part.data.id));
    let lost_parts = parts.map(|part| (part.data.table, part.name(), part.data.rows)).collect();
    commit(&mut replica, stamp(&ShardEntry { time_ms: now_ms(), command: Command::Recovered { lost } })?)?;
    if config.shard == 1 {
        let mut replica = open_replica(config, &folder, "catalog", CatalogMachine(Arc::default()))?;
        replica.recover_alone(rand::random_range(1..u64::MAX))?;
        commit(&mut replica, stamp(&CatalogCommand::Recovered)?)?;
    }
    Ok(Recovery { known_until_ms: state.clock_ms, lost_parts })
}

/// A replica alone commits as soon as it has written.
fn commit(replica: &mut Replica<impl StateMachine, impl Disk>, command: Vec<u8>) -> Result<()> {
    replica.propose(0, command);
    replica.process(&mut |_| {})
}
