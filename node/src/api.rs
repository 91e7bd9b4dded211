//! Takes each request of the node protocol to the code that serves it.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures::StreamExt;
use tally_cluster::{Frames, NodeApi, Reply, Request, ShardRequest, StreamRequest};
use tally_types::{Result, bail};
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::Node;
use crate::workers::stopping;

/// A handle that does not keep a stopped node alive.
pub(crate) struct WeakNode(pub Weak<Node>);

fn running(node: &Weak<Node>) -> Result<Arc<Node>> {
    node.upgrade().filter(|node| !node.stop.is_cancelled()).ok_or_else(stopping)
}

#[async_trait]
impl NodeApi for WeakNode {
    async fn call(&self, request: Request) -> Result<Reply> {
        running(&self.0)?.call(request).await
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        running(&self.0)?.stream(request, input).await
    }
}

#[async_trait]
impl NodeApi for Node {
    async fn call(&self, request: Request) -> Result<Reply> {
        let node = running(&self.this)?;
        match request {
            Request::Topology => Ok(Reply::Topology(self.router.topology())),
            Request::Status => Ok(Reply::Status(self.status())),
            Request::Processes => Ok(Reply::Processes(self.queries.reports())),
            Request::Backup(name) => node.work(move |node| node.find_backup(&name)).await.map(Reply::Frozen),
            Request::Backups => node.work(|node| node.list_backups()).await.map(Reply::Backups),
            Request::FrozenParts { backup, table, shard } => {
                node.work(move |node| node.frozen_parts(&backup, table, shard)).await.map(Reply::Detached)
            }
            Request::Unfreeze(name) => node.work(move |node| node.unfreeze(&name)).await.map(Reply::Flag),
            Request::Discard(parts) => {
                self.shard.released.lock().extend(parts);
                Ok(Reply::Done(()))
            }
            Request::Catalog(request) => {
                let _running = self.admit()?;
                node.serve_catalog(request).await
            }
            Request::Shard { shard, catalog_version, request } => {
                let _running = self.admit()?;
                // The log itself orders a commit, so it needs no read barrier.
                if shard == self.config.shard
                    && matches!(request, ShardRequest::Insert { .. } | ShardRequest::Commit { .. })
                {
                    self.check_leader()?;
                    self.reach_catalog(catalog_version).await?;
                } else {
                    self.catch_up(shard, catalog_version).await?;
                }
                node.serve_shard(request).await
            }
        }
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        let node = running(&self.this)?;
        let (shard, catalog_version) = match request {
            StreamRequest::Raft => return Ok(node.receive_packets(input)),
            StreamRequest::Store { group_id } => return node.receive_staged(group_id, input),
            StreamRequest::Download { source, have_bytes } => return node.serve_download(source, have_bytes),
            StreamRequest::ReadBackup { backup, table, shard } => return node.read_backup(&backup, table, shard),
            StreamRequest::Query(ref fragment) => (fragment.shard, fragment.catalog_version),
            StreamRequest::Stage { shard, ref header } => (shard, header.catalog_version),
            StreamRequest::Export { shard, catalog_version, .. }
            | StreamRequest::Import { shard, catalog_version, .. } => (shard, catalog_version),
        };
        let running = self.admit()?;
        self.catch_up(shard, catalog_version).await?;
        let frames = match request {
            StreamRequest::Query(fragment) => node.run_fragment(*fragment, input).await?,
            StreamRequest::Stage { header, .. } => node.stage_stream(header, input).await?,
            StreamRequest::Export { table, scope, .. } => node.export(table, &scope).await?,
            StreamRequest::Import { table, origin, .. } => node.import(table, origin, input)?,
            _ => bail!(LOGICAL_ERROR, "Internal error: a request was not served"),
        };
        let stop = self.stop.clone();
        Ok(Box::pin(frames.take_until(async move {
            let _running = running;
            stop.cancelled().await;
        })))
    }
}

impl Node {
    /// Shutting down waits for the token.
    fn admit(&self) -> Result<TaskTrackerToken> {
        let token = self.requests.token();
        if self.requests.is_closed() { Err(stopping()) } else { Ok(token) }
    }

    async fn serve_shard(self: Arc<Self>, request: ShardRequest) -> Result<Reply> {
        Ok(match request {
            ShardRequest::Sync => Reply::Done(()),
            ShardRequest::Insert { header, commit, blocks } => {
                Reply::Flag(self.insert_small(header, commit, blocks).await?)
            }
            ShardRequest::Rehearse { header, commit, blocks } => {
                Reply::Done(self.rehearse(header, commit, blocks).await?)
            }
            ShardRequest::Commit { header, commit, parts } => {
                Reply::Flag(self.commit_staged(header, commit, parts).await?)
            }
            ShardRequest::FindToken { table, token } => Reply::Token(self.shard.state.read().find_token(table, &token)),
            ShardRequest::IsPlaced { table, shard_count } => {
                let state = self.shard.state.read();
                Reply::Flag(
                    state.table(table)?.contents.parts.iter().all(|part| part.data.placed_over == Some(shard_count)),
                )
            }
            ShardRequest::Explain { scan, settings } => Reply::Pruning(self.explain(*scan, &settings).await?),
            ShardRequest::Optimize { table, scope, is_final } => {
                Reply::Done(self.optimize(table, &scope, is_final).await?)
            }
            ShardRequest::AwaitMutation { table, id } => Reply::Flag(self.await_mutation(table, id).await?),
            ShardRequest::Attach { id, table, scope } => Reply::Names(self.attach(id, table, &scope).await?),
            ShardRequest::CopyPartition { id, from, to, scope, replace } => {
                Reply::Names(self.copy_partition(id, from, to, scope, replace).await?)
            }
            ShardRequest::DropDetached { table, scope } => Reply::Names(self.drop_detached(table, &scope).await?),
            ShardRequest::Freeze { backup, frozen, scope } => {
                Reply::Frozen(vec![self.freeze(&backup, frozen, &scope).await?])
            }
            ShardRequest::Check { table } => Reply::Checked(self.work(move |node| node.check_table(table)).await?),
            ShardRequest::Parts { table } => Reply::Parts(self.part_reports(table)),
            ShardRequest::Detached { table } => Reply::Detached(self.detached_reports(table).await?),
            ShardRequest::Mutations => Reply::Mutations(self.mutation_reports()),
            ShardRequest::Merges => Reply::Merges(self.merges.reports()),
        })
    }
}
