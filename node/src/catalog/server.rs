//! Answers requests for the catalog, from coordinators and from the shards that follow it.

use std::sync::Arc;

use tally_cluster::{Batch, CatalogRequest, Lineage, Reply, UniqueId};
use tally_types::{Result, bail, error};

use crate::config::NodeConfig;
use crate::lifecycle::Lifecycle;
use crate::raft::catalog::CatalogReplica;
use crate::raft::groups::Groups;
use crate::raft::machines::{stamp, unstamp};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::CatalogCommand;
use crate::workers::{Workers, stopping};

/// Refuses every request on a node that is not of shard 1.
pub(crate) struct CatalogServer {
    config: Arc<NodeConfig>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
}

impl CatalogServer {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, groups: &Arc<Groups>) -> Arc<Self> {
        Arc::new(CatalogServer {
            config: resources.config.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
        })
    }

    pub async fn serve(self: &Arc<Self>, request: CatalogRequest) -> Result<Reply> {
        let Some(catalog) = &self.groups.catalog else {
            bail!(NOT_A_LEADER, "{} is not of shard 1", self.config.address)
        };
        self.shard.founding.has_asked_peers.wait().await;

        if !matches!(request, CatalogRequest::Read { .. }) && !catalog.group.is_leader() {
            bail!(NOT_A_LEADER, "{} does not lead the catalog, and a majority may be down", self.config.address);
        }
        if !matches!(request, CatalogRequest::Change(_)) {
            catalog.group.read_barrier().await?;
        }

        if catalog.state.read().catalog.version == 0 {
            let cluster_id = UniqueId::generate();
            let topology = self.config.first_topology();
            catalog.propose(CatalogCommand::Found { cluster_id, topology }).await?;
        }

        match request {
            CatalogRequest::Read { cluster_id, known_version } => {
                if catalog.is_behind(cluster_id, known_version) {
                    bail!(NOT_A_LEADER, "{} has an older catalog than this coordinator has seen", self.config.address);
                }
                Ok(Reply::Catalog(catalog.state.read().update(cluster_id, known_version)))
            }
            CatalogRequest::Feed { shard, after_version, is_recovered, cluster_id, lineage } => {
                self.serve_feed(catalog, shard, after_version, is_recovered, cluster_id, lineage).await
            }
            CatalogRequest::Change(batch) => {
                let batch = self.workers.run(move || check_readable(&batch).map(|()| batch)).await?;
                let followed_version = catalog.followed_by_all();
                catalog.propose(CatalogCommand::Change { batch, followed_version }).await.map(Reply::Flag)
            }
        }
    }

    /// Gives a shard the changes after its version. Stops the node if the shard has seen more than this catalog holds.
    async fn serve_feed(
        &self,
        catalog: &CatalogReplica,
        shard: u32,
        after_version: u64,
        is_recovered: bool,
        cluster_id: Option<UniqueId>,
        lineage: Option<Lineage>,
    ) -> Result<Reply> {
        if cluster_id.is_some_and(|cluster_id| catalog.is_behind(cluster_id, after_version)) {
            self.lifecycle.fail(error!(
                INVALID_CONFIG_PARAMETER,
                "The data folder {} has an older catalog than shard {shard} has seen. If shard 1 was recovered \
                 from another replica, move this folder aside; otherwise run `recover` here",
                self.config.data_dir.display()
            ));
            return Err(stopping());
        }

        let is_ours = cluster_id.is_none_or(|cluster_id| cluster_id == catalog.state.read().catalog.cluster_id);
        if let Some(lineage) = lineage.filter(|_| is_ours) {
            catalog.check_lineage(shard, lineage).await?;
        }
        catalog.feed(shard, after_version, is_recovered).await.map(Reply::Feed)
    }
}

/// An entry that cannot be decoded would stop every replica, so a batch must survive deeper nesting than any entry,
/// snapshot or answer will put it in.
fn check_readable(batch: &Batch) -> Result<()> {
    type Deep<T> = [[[[[[[[[[[[T; 1]; 1]; 1]; 1]; 1]; 1]; 1]; 1]; 1]; 1]; 1]; 1];
    let nested: Deep<&Batch> = [[[[[[[[[[[[batch]]]]]]]]]]]];
    let read = unstamp::<Deep<Batch>>(&stamp(&nested)?);
    read.map(drop).map_err(|cause| error!(TOO_DEEP_AST, "The statement cannot be stored: {}", cause.message))
}
