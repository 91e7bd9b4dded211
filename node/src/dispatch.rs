//! Takes each request of the node protocol to the code that serves it.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures::StreamExt;
use tally_cluster::{Frames, NodeApi, Optimization, Reply, Request, ShardRequest, StreamRequest};
use tally_types::{Result, bail};

use crate::backup::Backups;
use crate::catalog::follower::CatalogFollower;
use crate::catalog::server::CatalogServer;
use crate::config::NodeConfig;
use crate::detached::attach::Attacher;
use crate::detached::exchange::Exchange;
use crate::detached::folders::DetachedFolders;
use crate::disk::folder::Folder;
use crate::health::status::Health;
use crate::health::watchdog::Watchdog;
use crate::insert::batcher::Batcher;
use crate::insert::staging::Inserts;
use crate::lifecycle::Lifecycle;
use crate::merges::scheduler::Merges;
use crate::parts::live::LiveParts;
use crate::parts::transfer::Transfers;
use crate::query::Queries;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::state::DiskState;
use crate::upkeep::reconciler::Reconciler;
use crate::workers::{Workers, stopping};

/// The pieces that serve requests.
pub(crate) struct Dispatcher {
    pub config: Arc<NodeConfig>,
    pub folder: Arc<Folder>,
    pub workers: Arc<Workers>,
    pub lifecycle: Arc<Lifecycle>,
    pub shard: Arc<Shard>,
    pub groups: Arc<Groups>,
    pub live_parts: Arc<LiveParts>,
    pub transfers: Arc<Transfers>,
    pub follower: Arc<CatalogFollower>,
    pub catalog_server: Arc<CatalogServer>,
    pub inserts: Arc<Inserts>,
    pub batcher: Arc<Batcher>,
    pub merges: Arc<Merges>,
    pub detached: Arc<DetachedFolders>,
    pub attacher: Arc<Attacher>,
    pub exchange: Arc<Exchange>,
    pub backups: Arc<Backups>,
    pub queries: Arc<Queries>,
    pub reconciler: Arc<Reconciler>,
    pub watchdog: Arc<Watchdog>,
    pub health: Arc<Health>,
}

/// A handle that does not keep a stopped node alive.
pub(crate) struct WeakDispatcher(Weak<Dispatcher>);

impl WeakDispatcher {
    fn running(&self) -> Result<Arc<Dispatcher>> {
        self.0.upgrade().filter(|dispatcher| !dispatcher.lifecycle.stop.is_cancelled()).ok_or_else(stopping)
    }
}

#[async_trait]
impl NodeApi for WeakDispatcher {
    async fn call(&self, request: Request) -> Result<Reply> {
        self.running()?.call(request).await
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        self.running()?.stream(request, input).await
    }
}

impl Dispatcher {
    pub fn handle(self: &Arc<Self>) -> WeakDispatcher {
        WeakDispatcher(Arc::downgrade(self))
    }

    async fn call(self: Arc<Self>, request: Request) -> Result<Reply> {
        match request {
            // These are answered from memory, so that a node with a stalled disk can still say so.
            Request::Topology => Ok(Reply::Topology(self.shard.router.topology())),
            Request::Status => Ok(Reply::Status(self.health.status())),
            Request::Pulse => Ok(Reply::Pulse(self.watchdog.pulse())),
            Request::Processes => Ok(Reply::Processes(self.queries.reports())),
            Request::Discard(parts) => {
                self.shard.shared.released.lock().extend(parts);
                Ok(Reply::Done(()))
            }

            Request::Backup(name) => self.use_backups(move |backups| backups.find(&name)).await.map(Reply::Frozen),
            Request::Backups => self.use_backups(|backups| backups.list()).await.map(Reply::Backups),
            Request::FrozenParts { backup, table, shard } => {
                self.use_backups(move |backups| backups.frozen_parts(&backup, table, shard)).await.map(Reply::Detached)
            }
            Request::Unfreeze(name) => self.use_backups(move |backups| backups.unfreeze(&name)).await.map(Reply::Flag),

            Request::Catalog(request) => {
                let _running = self.lifecycle.admit()?;
                self.watchdog.unless_stalled(self.catalog_server.serve(request)).await
            }
            Request::Shard { shard, catalog_version, request } => {
                let _running = self.lifecycle.admit()?;
                self.watchdog.unless_stalled(self.clone().catch_up_and_serve(shard, catalog_version, request)).await
            }
        }
    }

    async fn stream(self: Arc<Self>, request: StreamRequest, input: Frames) -> Result<Frames> {
        let limit = match request {
            // A node that refuses all else still votes, and hands over its leadership.
            StreamRequest::Raft => return Ok(self.groups.clone().receive_packets(input)),
            // Another replica can take these over, so they are given up early.
            StreamRequest::Query(_) | StreamRequest::Download { .. } | StreamRequest::Export { .. } => {
                DiskState::Stalled
            }
            _ => DiskState::Hung,
        };
        let frames = self.watchdog.unless_stalled(self.clone().open_stream(request, input)).await?;
        Ok(self.watchdog.clone().watch_stream(frames, limit))
    }

    /// Serves a request that needs the disk and no Raft group.
    async fn use_backups<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Backups>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.watchdog.unless_stalled(self.workers.run_on(&self.backups, work)).await
    }

    async fn catch_up_and_serve(self: Arc<Self>, shard: u32, version: u64, request: ShardRequest) -> Result<Reply> {
        // The log itself orders a commit, so it needs no read barrier.
        let is_commit = matches!(request, ShardRequest::Insert { .. } | ShardRequest::Commit { .. });
        if is_commit && shard == self.config.shard {
            self.shard.check_leader()?;
            self.follower.reach_catalog(version).await?;
        } else {
            self.follower.catch_up(shard, version).await?;
        }

        // Each replica is asked to freeze its own parts, so no other can do it in this one's place.
        let is_own_work = matches!(request, ShardRequest::Freeze { .. });
        let outcome = self.clone().serve_shard(request).await;
        if is_own_work { outcome } else { self.watchdog.refer_if_short(outcome).await }
    }

    async fn open_stream(self: Arc<Self>, request: StreamRequest, input: Frames) -> Result<Frames> {
        let (shard, catalog_version) = match request {
            StreamRequest::Raft => return Ok(self.groups.clone().receive_packets(input)),
            StreamRequest::Store { group_id } => return self.transfers.clone().receive_staged(group_id, input),
            StreamRequest::Download { source, have_bytes } => {
                return self.transfers.clone().serve_download(source, have_bytes);
            }
            StreamRequest::ReadBackup { backup, table, shard } => return self.backups.read(&backup, table, shard),
            StreamRequest::Query(ref fragment) => (fragment.shard, fragment.catalog_version),
            StreamRequest::Stage { shard, ref header } => (shard, header.catalog_version),
            StreamRequest::Export { shard, catalog_version, .. }
            | StreamRequest::Import { shard, catalog_version, .. } => (shard, catalog_version),
        };
        let running = self.lifecycle.admit()?;
        self.follower.catch_up(shard, catalog_version).await?;

        // Once rows or files have begun to flow, it is too late to send them elsewhere.
        if matches!(request, StreamRequest::Stage { .. } | StreamRequest::Import { .. }) {
            let room = self.workers.run_on(&self, |this| this.folder.check_space(&this.config, 0)).await;
            self.watchdog.refer_if_short(room).await?;
        }

        let stop = self.lifecycle.stop.clone();
        let frames = match request {
            StreamRequest::Query(fragment) => self.queries.clone().run_fragment(*fragment, input).await?,
            StreamRequest::Stage { header, .. } => self.inserts.clone().stage_stream(header, input).await?,
            StreamRequest::Export { table, scope, .. } => self.exchange.clone().export(table, &scope).await?,
            StreamRequest::Import { table, origin, .. } => self.exchange.clone().import(table, origin, input)?,
            _ => bail!(LOGICAL_ERROR, "Internal error: a request was not served"),
        };
        Ok(Box::pin(frames.take_until(async move {
            let _running = running;
            stop.cancelled().await;
        })))
    }

    async fn serve_shard(self: Arc<Self>, request: ShardRequest) -> Result<Reply> {
        Ok(match request {
            ShardRequest::Sync => Reply::Done(()),
            ShardRequest::Insert { header, commit, blocks } => {
                Reply::Flag(self.batcher.insert(header, commit, blocks).await?)
            }
            ShardRequest::Rehearse { header, commit, blocks } => {
                Reply::Done(self.inserts.rehearse(header, commit, blocks).await?)
            }
            ShardRequest::Commit { header, commit, parts } => {
                Reply::Flag(self.inserts.commit_staged(header, commit, parts).await?)
            }
            ShardRequest::FindToken { table, token } => Reply::Token(self.shard.state().find_token(table, &token)),
            ShardRequest::IsPlaced { table, shard_count } => {
                let state = self.shard.state();
                let parts = &state.table(table)?.contents.parts;
                Reply::Flag(parts.iter().all(|part| part.data.placed_over == Some(shard_count)))
            }
            ShardRequest::Explain { scan, settings } => Reply::Pruning(self.queries.explain(*scan, &settings).await?),
            ShardRequest::Optimize { table, scope, is_final, deduplicate_by } => {
                Reply::Done(self.merges.optimize(table, &scope, &Optimization { is_final, deduplicate_by }).await?)
            }
            ShardRequest::AwaitMutation { table, id } => Reply::Flag(self.merges.await_mutation(table, id).await?),
            ShardRequest::Attach { id, table, scope } => Reply::Names(self.attacher.attach(id, table, &scope).await?),
            ShardRequest::CopyPartition { id, from, to, scope, replace } => {
                Reply::Names(self.attacher.copy_partition(id, from, to, scope, replace).await?)
            }
            ShardRequest::DropDetached { table, scope } => {
                Reply::Names(self.attacher.drop_detached(table, &scope).await?)
            }
            ShardRequest::Freeze { backup, frozen, scope } => {
                Reply::Frozen(vec![self.backups.freeze(&backup, frozen, &scope).await?])
            }
            ShardRequest::Check { table } => {
                Reply::Checked(self.workers.run_on(&self, move |this| this.reconciler.check_table(table)).await?)
            }
            ShardRequest::Parts { table, with_details: false } => Reply::Parts(self.live_parts.part_reports(table)),
            ShardRequest::Parts { table, with_details: true } => Reply::Parts(
                self.workers.run_on(&self.live_parts, move |parts| Ok(parts.detailed_part_reports(table))).await?,
            ),
            ShardRequest::Detached { table } => Reply::Detached(self.detached.reports(table).await?),
            ShardRequest::Mutations => Reply::Mutations(self.live_parts.mutation_reports()),
            ShardRequest::Merges => Reply::Merges(self.merges.reports()),
        })
    }
}
