//! Inserts in two steps: first each shard stages or rehearses its share, and then each commits.

use std::sync::Arc;

use tally_cluster::{Frame, Frames, InsertCommit, InsertHeader, StagedPart, next_frame};
use tally_plan::TableId;
use tally_types::{Block, Result, bail};
use tokio::sync::Semaphore;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::insert::throttle::slow_down;
use crate::lifecycle::Lifecycle;
use crate::parts::builder::Builder;
use crate::parts::proposer::Proposer;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, GroupedInsert, InsertCommand};
use crate::workers::Workers;

const MOST_STAGING_INSERTS: usize = 128;

/// Serves the steps of inserts that do not go through the batcher.
pub(crate) struct Inserts {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    proposer: Arc<Proposer>,

    staging: Arc<Semaphore>,
}

impl Inserts {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, proposer: &Arc<Proposer>) -> Arc<Self> {
        Arc::new(Inserts {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            proposer: proposer.clone(),
            staging: Arc::new(Semaphore::new(MOST_STAGING_INSERTS)),
        })
    }

    /// Builds and replicates the parts of a large insert. Any replica can, and then any leader can commit them.
    pub async fn stage_stream(self: Arc<Self>, header: InsertHeader, mut input: Frames) -> Result<Frames> {
        let Ok(turn) = self.staging.clone().try_acquire_owned() else {
            bail!(
                TOO_MANY_SIMULTANEOUS_QUERIES,
                "Shard {} is taking too many large inserts at once",
                self.config.shard
            );
        };

        slow_down(&self.config, &self.shard, &header.tables).await?;
        let this = self.clone();
        let mut builder = Builder::new(&self.config, &self.folder, &self.shard, &header)?;
        Ok(self.workers.produce(move |send| {
            let _turn = turn;
            while let Some(Frame::Block(table, block)) = this.lifecycle.runtime.block_on(next_frame(&mut input))? {
                builder.push(table, block)?;
            }

            let built = builder.finish()?;
            let staged = this.lifecycle.runtime.block_on(this.proposer.replicate(built))?;
            send(Frame::Staged(staged))
        }))
    }

    pub async fn commit_staged(
        &self,
        header: InsertHeader,
        commit: InsertCommit,
        parts: Vec<StagedPart>,
    ) -> Result<bool> {
        let inserts = vec![GroupedInsert { catalog_version: header.catalog_version, commit }];
        self.proposer.propose(Command::Insert(InsertCommand { tables: header.tables, inserts, parts })).await
    }

    /// Meets the errors that a small insert would, without the cost of syncing or sending its parts.
    pub async fn rehearse(
        self: &Arc<Self>,
        header: InsertHeader,
        commit: InsertCommit,
        blocks: Vec<(TableId, Block)>,
    ) -> Result<()> {
        self.shard.check_leader()?;
        let insert = GroupedInsert { catalog_version: header.catalog_version, commit };
        if let Some(answer) = self.shard.state().screen(&header.tables, &insert) {
            return answer.map(drop);
        }

        if blocks.is_empty() {
            return Ok(());
        }
        slow_down(&self.config, &self.shard, &header.tables).await?;

        let work = self.workers.run_on(self, move |this| {
            let mut builder = Builder::new(&this.config, &this.folder, &this.shard, &header)?;
            for (table, block) in blocks {
                builder.push(table, block)?;
            }
            builder.finish().map(drop)
        });
        work.await
    }
}
