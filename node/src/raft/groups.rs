//! The one or two Raft groups of a node, taken together.

use std::sync::Arc;

use futures::stream;
use tally_cluster::{Frame, Frames, Group as GroupName, next_frame};
use tally_consensus::{Group, Packet};
use tally_types::Result;

use crate::config::NodeConfig;
use crate::lifecycle::Lifecycle;
use crate::raft::catalog::CatalogReplica;
use crate::raft::shard::Shard;
use crate::resources::Resources;

pub(crate) struct Groups {
    config: Arc<NodeConfig>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    pub catalog: Option<CatalogReplica>,
}

impl Groups {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, catalog: Option<CatalogReplica>) -> Arc<Self> {
        Arc::new(Groups {
            config: resources.config.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            catalog,
        })
    }

    /// The shard's group comes first.
    pub fn all(&self) -> impl Iterator<Item = &Group<Result<bool>>> {
        [&self.shard.group].into_iter().chain(self.catalog.as_ref().map(|catalog| &catalog.group))
    }

    /// Takes a peer's packets until either side goes.
    pub fn receive_packets(self: Arc<Self>, mut input: Frames) -> Frames {
        let stop = self.lifecycle.stop.clone();
        let receive = async move {
            while let Some(Frame::Packet { group, data }) = next_frame(&mut input).await? {
                match (group, &self.catalog) {
                    (GroupName::Catalog, Some(catalog)) => catalog.group.deliver(Packet::from_bytes(data)?),
                    (GroupName::Shard(shard), _) if shard == self.config.shard => {
                        self.shard.group.deliver(Packet::from_bytes(data)?)
                    }
                    _ => {}
                }
            }
            Ok(Frame::End)
        };
        Box::pin(stream::once(async move { stop.run_until_cancelled(receive).await.unwrap_or(Ok(Frame::End)) }))
    }
}
