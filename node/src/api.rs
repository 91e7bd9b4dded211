//! Takes each request of the node protocol to the code that serves it.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures::StreamExt;
use tally_cluster::{Frames, NodeApi, Reply, Request, ShardRequest, StreamRequest};
use tally_types::{Result, bail};
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::Node;
use crate::state::DiskState;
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
            // These are answered from memory, so that a node with a stalled disk can still say so.
            Request::Topology => Ok(Reply::Topology(self.router.topology())),
            Request::Status => Ok(Reply::Status(self.status())),
            Request::Pulse => Ok(Reply::Pulse(self.pulse())),
            Request::Processes => Ok(Reply::Processes(self.queries.reports())),
            Request::Discard(parts) => {
                self.shard.released.lock().extend(parts);
                Ok(Reply::Done(()))
            }

            Request::Backup(name) => self.use_disk(move |node| node.find_backup(&name)).await.map(Reply::Frozen),
            Request::Backups => self.use_disk(|node| node.list_backups()).await.map(Reply::Backups),
            Request::FrozenParts { backup, table, shard } => {
                self.use_disk(move |node| node.frozen_parts(&backup, table, shard)).await.map(Reply::Detached)
            }
            Request::Unfreeze(name) => self.use_disk(move |node| node.unfreeze(&name)).await.map(Reply::Flag),

            Request::Catalog(request) => {
                let _running = self.admit()?;
                self.unless_stalled(node.serve_catalog(request)).await
            }
            Request::Shard { shard, catalog_version, request } => {
                let _running = self.admit()?;
                self.unless_stalled(node.catch_up_and_serve(shard, catalog_version, request)).await
            }
        }
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        let node = running(&self.this)?;
        let limit = match request {
            // A node that refuses all else still votes, and hands over its leadership.
            StreamRequest::Raft => return Ok(node.receive_packets(input)),
            // Another replica can take these over, so they are given up early.
            StreamRequest::Query(_) | StreamRequest::Download { .. } | StreamRequest::Export { .. } => {
                DiskState::Stalled
            }
            _ => DiskState::Hung,
        };
        let frames = self.unless_stalled(node.clone().open_stream(request, input)).await?;
        Ok(node.watch_stream(frames, limit))
    }
}

impl Node {
    /// Serves a request that needs the disk and no Raft group.
    async fn use_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Node>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let node = running(&self.this)?;
        self.unless_stalled(node.work(work)).await
    }

    async fn catch_up_and_serve(self: Arc<Self>, shard: u32, version: u64, request: ShardRequest) -> Result<Reply> {
        // The log itself orders a commit, so it needs no read barrier.
        let is_commit = matches!(request, ShardRequest::Insert { .. } | ShardRequest::Commit { .. });
        if is_commit && shard == self.config.shard {
            self.check_leader()?;
            self.reach_catalog(version).await?;
        } else {
            self.catch_up(shard, version).await?;
        }

        // Each replica is asked to freeze its own parts, so no other can do it in this one's place.
        let is_own_work = matches!(request, ShardRequest::Freeze { .. });
        let outcome = self.clone().serve_shard(request).await;
        if is_own_work { outcome } else { self.refer_if_short(outcome).await }
    }

    async fn open_stream(self: Arc<Self>, request: StreamRequest, input: Frames) -> Result<Frames> {
        let (shard, catalog_version) = match request {
            StreamRequest::Raft => return Ok(self.receive_packets(input)),
            StreamRequest::Store { group_id } => return self.receive_staged(group_id, input),
            StreamRequest::Download { source, have_bytes } => return self.serve_download(source, have_bytes),
            StreamRequest::ReadBackup { backup, table, shard } => return self.read_backup(&backup, table, shard),
            StreamRequest::Query(ref fragment) => (fragment.shard, fragment.catalog_version),
            StreamRequest::Stage { shard, ref header } => (shard, header.catalog_version),
            StreamRequest::Export { shard, catalog_version, .. }
            | StreamRequest::Import { shard, catalog_version, .. } => (shard, catalog_version),
        };
        let running = self.admit()?;
        self.catch_up(shard, catalog_version).await?;

        // Once rows or files have begun to flow, it is too late to send them elsewhere.
        if matches!(request, StreamRequest::Stage { .. } | StreamRequest::Import { .. }) {
            let room = self.work(|node| node.check_space(0)).await;
            self.refer_if_short(room).await?;
        }

        let stop = self.stop.clone();
        let frames = match request {
            StreamRequest::Query(fragment) => self.run_fragment(*fragment, input).await?,
            StreamRequest::Stage { header, .. } => self.stage_stream(header, input).await?,
            StreamRequest::Export { table, scope, .. } => self.export(table, &scope).await?,
            StreamRequest::Import { table, origin, .. } => self.import(table, origin, input)?,
            _ => bail!(LOGICAL_ERROR, "Internal error: a request was not served"),
        };
        Ok(Box::pin(frames.take_until(async move {
            let _running = running;
            stop.cancelled().await;
        })))
    }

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
