//! This node's replica of the catalog, which only the nodes of shard 1 have.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tally_cluster::{Feed, Lineage, UniqueId};
use tally_consensus::Group;
use tally_types::{Result, bail};

use crate::raft::machines::stamp;
use crate::state::{CatalogCommand, CatalogState};

pub(crate) struct CatalogReplica {
    pub group: Group<Result<bool>>,
    pub state: Arc<RwLock<CatalogState>>,
    /// The version that each shard was at when it last asked.
    followed: Mutex<BTreeMap<u32, u64>>,
}

impl CatalogReplica {
    pub fn new(group: Group<Result<bool>>, state: Arc<RwLock<CatalogState>>) -> Self {
        CatalogReplica { group, state, followed: Mutex::default() }
    }

    pub async fn propose(&self, command: CatalogCommand) -> Result<bool> {
        self.group.propose(stamp(&command)?).await?
    }

    pub async fn feed(&self, shard: u32, after_version: u64, is_recovered: bool) -> Result<Feed> {
        let is_enrolled = {
            let state = self.state.read();
            state.catalog.topology.replicas(shard)?;
            state.enrolled.contains(&shard)
        };

        if is_enrolled && after_version == 0 && !is_recovered {
            bail!(
                NO_SUCH_DATA_PART,
                "Every replica of shard {shard} has lost its data folder: bring one back, or recover the shard as an empty one"
            );
        }

        if !is_enrolled && after_version > 0 {
            self.propose(CatalogCommand::Enrol { shard, lineage: None }).await?;
        }

        self.followed.lock().insert(shard, after_version);
        Ok(self.state.read().feed(after_version))
    }

    /// Notes a shard's recovery, and from then on refuses the groups that came before it.
    pub async fn check_lineage(&self, shard: u32, lineage: Lineage) -> Result<()> {
        if self.state.read().is_superseded(shard, lineage) {
            bail!(REPLICA_IS_NOT_IN_QUORUM, "Shard {shard} has been recovered from another replica");
        }
        if self.state.read().is_new_recovery(shard, lineage) {
            self.propose(CatalogCommand::Enrol { shard, lineage: Some(lineage) }).await?;
        }
        Ok(())
    }

    /// Whether someone has seen a version that this catalog, which has just confirmed its state, does not have.
    pub fn is_behind(&self, cluster_id: UniqueId, version: u64) -> bool {
        let catalog = &self.state.read().catalog;
        catalog.cluster_id == cluster_id && catalog.version < version
    }

    pub fn followed_by_all(&self) -> u64 {
        let shards = self.state.read().catalog.topology.shard_numbers();
        let followed = self.followed.lock();
        shards.iter().map(|shard| followed.get(shard).copied().unwrap_or(0)).min().unwrap_or(0)
    }
}
