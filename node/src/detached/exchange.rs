//! FETCH: copies of a table's parts travel to the `detached` folders of another.

use std::fs;
use std::sync::Arc;

use tally_cluster::{Frame, Frames, Parts};
use tally_plan::TableId;
use tally_types::{Result, bail, error};

use crate::config::NodeConfig;
use crate::detached::folders::DetachedFolders;
use crate::disk::files::to_json;
use crate::disk::metadata::{METADATA_FILE, MetadataFile, read_metadata};
use crate::lifecycle::Lifecycle;
use crate::parts::builder::Built;
use crate::parts::live::LiveParts;
use crate::parts::proposer::Proposer;
use crate::parts::transfer::{Transfers, send_files};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, DetachedAction, DetachedPart, PartMetadata};
use crate::workers::Workers;

/// Both sides of FETCH.
pub(crate) struct Exchange {
    config: Arc<NodeConfig>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    live_parts: Arc<LiveParts>,
    transfers: Arc<Transfers>,
    proposer: Arc<Proposer>,
    detached: Arc<DetachedFolders>,
}

impl Exchange {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        live_parts: &Arc<LiveParts>,
        transfers: &Arc<Transfers>,
        proposer: &Arc<Proposer>,
        detached: &Arc<DetachedFolders>,
    ) -> Arc<Self> {
        Arc::new(Exchange {
            config: resources.config.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            live_parts: live_parts.clone(),
            transfers: transfers.clone(),
            proposer: proposer.clone(),
            detached: detached.clone(),
        })
    }

    /// The source's side of FETCH.
    pub async fn export(self: Arc<Self>, table: TableId, scope: &Parts) -> Result<Frames> {
        let view = self.live_parts.view(table, scope).await?;
        if view.parts.is_empty() {
            bail!(
                PARTITION_DOESNT_EXIST,
                "Shard {} of the source table has no such partition or part",
                self.config.shard
            );
        }

        let this = self.clone();
        let permit = self.transfers.permit()?;
        Ok(self.workers.produce(move |send| {
            let _permit = permit;
            for part in &view.parts {
                send_files(&part.local.dir, &part.entry.name(), &[], send)?;
                let metadata = this.live_parts.metadata_of(&view, part);
                let data = to_json(&MetadataFile { source: part.local.id, metadata })?.into();
                send(Frame::File { part: part.entry.name(), file: METADATA_FILE.into(), data })?;
            }
            Ok(())
        }))
    }

    /// The target's side of FETCH: the parts reach every replica's `detached` the way that all parts travel.
    pub fn import(self: Arc<Self>, table: TableId, origin: String, input: Frames) -> Result<Frames> {
        self.shard.check_leader()?;
        let this = self.clone();
        let permit = self.transfers.permit()?;
        Ok(self.workers.produce(move |_| {
            let _permit = permit;
            let mut named_metadata = Vec::new();
            let mut built = Vec::new();
            for (name, draft) in this.transfers.receive_parts(input)? {
                let file = read_metadata(draft.path())?
                    .ok_or_else(|| error!(INCORRECT_DATA, "The part {name} came without its note"))?;
                fs::remove_file(draft.path().join(METADATA_FILE))?;
                named_metadata.push((name, PartMetadata { origin: Some(origin.clone()), ..file.metadata }));
                built.push(Built { draft, table, placed_over: None });
            }

            this.lifecycle.runtime.block_on(async {
                let staged = this.proposer.replicate(built).await?;
                assert_eq!(staged.len(), named_metadata.len(), "each part is staged, in its order");
                let mut parts = Vec::new();
                for ((name, metadata), part) in named_metadata.into_iter().zip(staged) {
                    parts.push(DetachedPart { name, id: part.id, metadata });
                }

                let command = Command::ChangeDetached { table, action: DetachedAction::Put(parts) };
                this.proposer.propose(command).await?;
                this.detached.apply_changes().await
            })
        }))
    }
}
