//! A running node: its pieces, its start and its end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use tally_cluster::{
    Frames, Group as GroupName, LOCAL_ADDRESS, NodeApi, Reply, Request, StatusReport, StreamRequest, node_service,
};
use tally_consensus::Group;
use tally_types::{Error, Result, error};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;
use tonic::transport::server::TcpIncoming;

use crate::backup::Backups;
use crate::catalog::follower::CatalogFollower;
use crate::catalog::server::CatalogServer;
use crate::config::NodeConfig;
use crate::detached::attach::Attacher;
use crate::detached::exchange::Exchange;
use crate::detached::folders::DetachedFolders;
use crate::detached::progress::Progress;
use crate::detached::strays::Strays;
use crate::disk::folder::Folder;
use crate::disk::store::Store;
use crate::dispatch::Dispatcher;
use crate::founder::Founder;
use crate::health::status::Health;
use crate::health::watchdog::Watchdog;
use crate::insert::batcher::Batcher;
use crate::insert::staging::Inserts;
use crate::lifecycle::Lifecycle;
use crate::merges::planner::JobPlanner;
use crate::merges::scheduler::Merges;
use crate::parts::live::LiveParts;
use crate::parts::proposer::Proposer;
use crate::parts::transfer::Transfers;
use crate::query::Queries;
use crate::raft::catalog::CatalogReplica;
use crate::raft::groups::Groups;
use crate::raft::logs::Logs;
use crate::raft::sender::raft_sender;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::upkeep::garbage::GarbageCollector;
use crate::upkeep::leavers::release_leavers;
use crate::upkeep::reconciler::Reconciler;
use crate::upkeep::ticks::keep_time;
use crate::workers::Workers;

const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// One replica of one shard, and on shard 1 also of the catalog. It answers through [`tally_cluster::NodeApi`].
pub struct Node {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
    follower: Arc<CatalogFollower>,
    merges: Arc<Merges>,
    watchdog: Arc<Watchdog>,
    health: Arc<Health>,
    dispatcher: Arc<Dispatcher>,
    server: TaskTracker,
}

/// The pieces that only work in the background, until they are started.
struct Background {
    founder: Arc<Founder>,
    collector: Arc<GarbageCollector>,
    reconciler: Arc<Reconciler>,
    proposer: Arc<Proposer>,
}

impl Node {
    /// Opens the data folder and starts to serve. A standalone node is ready when this returns; any other becomes so
    /// in its own time.
    ///
    /// Requests are decoded on the runtime's threads, so give them stacks of [`tally_exec::STACK_BYTES`].
    pub async fn start(config: NodeConfig) -> Result<Arc<Node>> {
        config.check()?;
        let workers = Workers::new()?;
        let runtime = Handle::current();
        let place = config.data_dir.display().to_string();
        let is_alone = config.address == LOCAL_ADDRESS;

        let opened = workers.run(move || Node::open(config, runtime)).await;
        let (node, background) =
            opened.map_err(|error| error.context(format!("Cannot open the data folder {place}")))?;
        if let Err(error) = node.serve(background, is_alone).await {
            node.shutdown().await;
            return Err(error);
        }
        Ok(node)
    }

    /// Opens the disk, starts the Raft groups, and builds the rest on them. Blocks.
    fn open(config: NodeConfig, runtime: Handle) -> Result<(Arc<Node>, Background)> {
        let mut folder = Folder::open(&config)?;
        let logs = Logs::open(&config, &mut folder)?;
        let folder = Arc::new(folder);
        let store = Arc::new(Store::open(folder.clone())?);
        let progress = Progress::open(&folder)?;
        let workers = Arc::new(Workers::new()?);

        let send = |group| raft_sender(group, config.security.clone(), runtime.clone());
        let (replica, shared) = logs.shard;
        let group = Group::start("shard", replica, send(GroupName::Shard(config.shard)))?;
        let mut catalog = None;
        if let Some((replica, state)) = logs.catalog {
            catalog = Some(CatalogReplica::new(Group::start("catalog", replica, send(GroupName::Catalog))?, state));
        }

        let resources = Resources {
            config: Arc::new(config),
            folder,
            store,
            workers,
            lifecycle: Arc::new(Lifecycle::new(runtime)),
        };
        let shard = Shard::new(resources.config.clone(), shared, group);
        let groups = Groups::new(&resources, &shard, catalog);
        Ok(Node::assemble(resources, shard, groups, progress))
    }

    /// Builds each layer on those below it.
    fn assemble(
        resources: Resources,
        shard: Arc<Shard>,
        groups: Arc<Groups>,
        progress: Progress,
    ) -> (Arc<Node>, Background) {
        let live_parts = LiveParts::new(&resources, &shard);
        let transfers = Transfers::new(&resources, &shard);
        let proposer = Proposer::new(&resources, &shard, &transfers);
        let catalog_server = CatalogServer::new(&resources, &shard, &groups);
        let follower = CatalogFollower::new(&resources, &shard, &groups, &proposer);

        let inserts = Inserts::new(&resources, &shard, &proposer);
        let batcher = Batcher::new(&resources, &shard, &proposer);
        let planner = JobPlanner::new(&resources, &shard, &live_parts);
        let merges = Merges::new(&resources, &shard, &live_parts, &proposer, &follower, &planner);
        let strays = Strays::new(&resources, &shard);
        let detached = DetachedFolders::new(&resources, &shard, &transfers, &proposer, &strays, progress);
        let attacher = Attacher::new(&resources, &shard, &live_parts, &transfers, &proposer, &detached);
        let exchange = Exchange::new(&resources, &shard, &live_parts, &transfers, &proposer, &detached);
        let backups = Backups::new(&resources, &live_parts, &transfers);
        let queries = Queries::new(&resources, &live_parts);

        let collector = GarbageCollector::new(&resources, &shard);
        let reconciler = Reconciler::new(&resources, &shard, &groups, &live_parts, &transfers, &strays, &detached);
        let watchdog = Watchdog::new(&resources, &shard, &groups);
        let health = Health::new(&resources, &shard, &groups, &detached, &reconciler, &watchdog);
        let founder = Founder::new(&resources, &shard, &groups, &health);

        let Resources { config, folder, workers, lifecycle, .. } = resources;
        let dispatcher = Arc::new(Dispatcher {
            config: config.clone(),
            folder: folder.clone(),
            workers,
            lifecycle: lifecycle.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            live_parts,
            transfers,
            follower: follower.clone(),
            catalog_server,
            inserts,
            batcher,
            merges: merges.clone(),
            detached,
            attacher,
            exchange,
            backups,
            queries,
            reconciler: reconciler.clone(),
            watchdog: watchdog.clone(),
            health: health.clone(),
        });
        shard.router.add_local(&config.address, Arc::new(dispatcher.handle()));

        let node = Node {
            config,
            folder,
            lifecycle,
            shard,
            groups,
            follower,
            merges,
            watchdog,
            health,
            dispatcher,
            server: TaskTracker::new(),
        };
        (Arc::new(node), Background { founder, collector, reconciler, proposer })
    }

    async fn serve(self: &Arc<Self>, background: Background, is_alone: bool) -> Result<()> {
        if self.config.address != LOCAL_ADDRESS {
            let address = self.config.listen.as_ref().unwrap_or(&self.config.address);
            let bound = TcpListener::bind(address).await;
            let listener = bound.map_err(|cause| error!(NETWORK_ERROR, "Cannot listen on {address}: {cause}"))?;
            let service = node_service(Arc::new(self.dispatcher.handle()), self.config.security.clone());

            let server = self.config.security.server()?.add_service(service);
            let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
            let stopped = self.lifecycle.stop.clone().cancelled_owned();
            self.server.spawn(server.serve_with_incoming_shutdown(connections, stopped));
        }

        let Background { founder, collector, reconciler, proposer } = background;
        self.lifecycle.spawn(founder.watch_peers());
        self.lifecycle.spawn(collector.run());
        self.lifecycle.spawn(reconciler.run());
        self.lifecycle.spawn(keep_time(self.shard.clone(), proposer.clone()));
        self.lifecycle.spawn(release_leavers(self.config.clone(), self.shard.clone(), proposer));
        self.lifecycle.spawn(self.merges.clone().schedule_merges());
        self.lifecycle.spawn(self.merges.clone().keep_expiry_clock());
        self.lifecycle.spawn(self.clone().watch_groups());
        self.lifecycle.spawn(self.health.clone().watch_disk());
        self.lifecycle.spawn(self.watchdog.clone().test_disk());

        if is_alone {
            tokio::select! {
                followed = self.follower.follow_once_leading() => followed?,
                fault = self.failed() => return Err(fault),
            }
        }

        self.lifecycle.spawn(self.follower.clone().follow_catalog());
        self.folder.monitor.logs_may_wait.store(true, Relaxed);
        Ok(())
    }

    /// Stops the node when a group fails. Until the node stops, this task also keeps it alive.
    async fn watch_groups(self: Arc<Self>) {
        let groups = self.groups.all().map(|group| Box::pin(async move { (group.ended().await, group).1 }));
        let (ended, ..) = futures::future::select_all(groups).await;
        if let Err(fault) = ended.stop() {
            self.lifecycle.fail(fault);
        }
    }

    /// Returns when the node has stopped itself, with the reason. The process should then exit.
    pub async fn failed(&self) -> Error {
        self.lifecycle.failed().await
    }

    /// This replica's health, from what it knows by itself.
    pub fn status(&self) -> StatusReport {
        self.health.status()
    }

    /// Whether it votes, knows a leader, has applied the log and holds every part.
    pub fn is_ready(&self) -> bool {
        self.status().is_ready
    }

    /// False once the disk has hung for so long that the process should be restarted.
    pub fn is_alive(&self) -> bool {
        self.watchdog.is_alive()
    }

    /// Hands over leadership, lets running requests finish, and closes the folder.
    pub async fn shutdown(&self) {
        if !self.lifecycle.stop.is_cancelled() {
            self.lifecycle.requests.close();
            let handovers = futures::future::join_all(self.groups.all().map(Group::leave));
            let _ = tokio::time::timeout(HANDOVER_TIMEOUT, handovers).await;
            let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.lifecycle.requests.wait()).await;
        }
        self.halt();
        // The last answers may still be in the connections' buffers.
        self.server.close();
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, self.server.wait()).await;
    }

    /// Stops at once, telling nobody, as a crash would.
    pub fn halt(&self) {
        self.lifecycle.requests.close();
        self.lifecycle.stop.cancel();
        self.merges.cancel_all();
        self.folder.monitor.logs_may_wait.store(false, Relaxed);

        let mut may_still_write = false;
        for group in self.groups.all() {
            if let Err(error) = group.stop() {
                tracing::error!(%error, "a Raft group ended badly");
                may_still_write |= !group.busy_for().is_zero();
            }
        }
        if !may_still_write {
            self.folder.unlock();
        }
    }
}

#[async_trait]
impl NodeApi for Node {
    async fn call(&self, request: Request) -> Result<Reply> {
        self.dispatcher.handle().call(request).await
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        self.dispatcher.handle().stream(request, input).await
    }
}
