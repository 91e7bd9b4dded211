//! A running node: its pieces, its start and its end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use tally_cluster::{Group as GroupName, LOCAL_ADDRESS, Router, UniqueId, node_service};
use tally_consensus::Group;
use tally_exec::QueryContext;
use tally_types::{Error, Result, Settings, bail, error};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::server::TcpIncoming;

use crate::NodeConfig;
use crate::api::WeakNode;
use crate::batcher::Batcher;
use crate::catalog::CatalogReplica;
use crate::clock::Clock;
use crate::copies::Holders;
use crate::detached::Chores;
use crate::folder::Folder;
use crate::founder::Founder;
use crate::keeper::Keeper;
use crate::logs::Logs;
use crate::machines::{SharedShard, stamp};
use crate::merges::Merges;
use crate::peers::raft_sender;
use crate::query::Queries;
use crate::state::{Command, ShardEntry};
use crate::store::Store;
use crate::watchdog::Watchdog;
use crate::workers::Workers;

const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const MOST_TRANSFERS: usize = 256;
const MOST_STRAGGLERS: usize = 64;
const MOST_STAGING_INSERTS: usize = 128;

/// One replica of one shard, and on shard 1 also of the catalog. It answers through [`tally_cluster::NodeApi`].
pub struct Node {
    pub(crate) this: Weak<Node>,
    pub(crate) config: NodeConfig,
    pub(crate) folder: Arc<Folder>,
    pub(crate) store: Store,
    pub(crate) shard: Arc<SharedShard>,
    pub(crate) group: Group<Result<bool>>,
    pub(crate) catalog: Option<CatalogReplica>,
    pub(crate) router: Router,
    pub(crate) runtime: Handle,
    pub(crate) workers: Workers,
    pub(crate) batcher: Batcher,
    pub(crate) merges: Merges,
    pub(crate) queries: Queries,
    pub(crate) keeper: Keeper,
    pub(crate) founder: Founder,
    pub(crate) chores: Chores,
    pub(crate) clock: Clock,
    pub(crate) holders: Holders,
    pub(crate) transfers: Arc<Semaphore>,
    pub(crate) staging: Arc<Semaphore>,
    /// For the copies of parts that are still under way when a majority has them.
    pub(crate) stragglers: Arc<Semaphore>,
    pub(crate) watchdog: Watchdog,
    /// One pull from the catalog at a time.
    pub(crate) following: tokio::sync::Mutex<()>,
    /// The catalog has confirmed, since this start, that the folder is of its cluster.
    pub(crate) is_recognised: AtomicBool,
    /// Coordinators' requests under way. Closed when the node begins to shut down.
    pub(crate) requests: TaskTracker,
    pub(crate) stop: CancellationToken,
    server: TaskTracker,
    fault: OnceLock<Error>,
}

impl Node {
    /// Opens the data folder and starts to serve. A standalone node is ready when this returns; any other becomes so
    /// in its own time.
    ///
    /// Requests are decoded on the runtime's threads, so give them stacks of [`tally_exec::STACK_BYTES`].
    pub async fn start(config: NodeConfig) -> Result<Arc<Node>> {
        config.check()?;
        let (workers, runtime) = (Workers::new()?, Handle::current());
        let (place, is_alone) = (config.data_dir.display().to_string(), config.address == LOCAL_ADDRESS);
        let opened = workers.run(move || Node::open(config, runtime)).await;
        let node = opened.map_err(|error| error.context(format!("Cannot open the data folder {place}")))?;
        if let Err(error) = node.serve(is_alone).await {
            node.shutdown().await;
            return Err(error);
        }
        Ok(node)
    }

    fn open(config: NodeConfig, runtime: Handle) -> Result<Arc<Node>> {
        let mut folder = Folder::open(&config)?;
        let logs = Logs::open(&config, &mut folder)?;
        let folder = Arc::new(folder);
        let (store, chores, workers) = (Store::open(folder.clone())?, Chores::open(&folder)?, Workers::new()?);

        let send = |group| raft_sender(group, config.security.clone(), runtime.clone());
        let (replica, shard) = logs.shard;
        let group = Group::start("shard", replica, send(GroupName::Shard(config.shard)))?;
        let mut catalog = None;
        if let Some((replica, state)) = logs.catalog {
            catalog = Some(CatalogReplica::new(Group::start("catalog", replica, send(GroupName::Catalog))?, state));
        }

        let router = Router::new(config.topology.concat(), config.security.clone());
        router.set_topology(&config.first_topology());
        Ok(Arc::new_cyclic(|this: &Weak<Node>| {
            router.add_local(&config.address, Arc::new(WeakNode(this.clone())));
            Node {
                this: this.clone(),
                queries: Queries::new(config.max_concurrent_queries),
                config,
                folder,
                store,
                shard,
                group,
                catalog,
                router,
                runtime,
                workers,
                chores,
                clock: Clock::start(),
                holders: Holders::default(),
                batcher: Batcher::default(),
                merges: Merges::default(),
                keeper: Keeper::default(),
                founder: Founder::default(),
                transfers: Arc::new(Semaphore::new(MOST_TRANSFERS)),
                staging: Arc::new(Semaphore::new(MOST_STAGING_INSERTS)),
                stragglers: Arc::new(Semaphore::new(MOST_STRAGGLERS)),
                watchdog: Watchdog::default(),
                following: tokio::sync::Mutex::default(),
                is_recognised: AtomicBool::new(false),
                requests: TaskTracker::new(),
                stop: CancellationToken::new(),
                server: TaskTracker::new(),
                fault: OnceLock::new(),
            }
        }))
    }

    async fn serve(self: &Arc<Self>, is_alone: bool) -> Result<()> {
        if self.config.address != LOCAL_ADDRESS {
            let address = self.config.listen.as_ref().unwrap_or(&self.config.address);
            let bound = TcpListener::bind(address).await;
            let listener = bound.map_err(|cause| error!(NETWORK_ERROR, "Cannot listen on {address}: {cause}"))?;
            let service = node_service(Arc::new(WeakNode(self.this.clone())), self.config.security.clone());
            let server = self.config.security.server()?.add_service(service);
            let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
            self.server.spawn(server.serve_with_incoming_shutdown(connections, self.stop.clone().cancelled_owned()));
        }
        self.spawn(self.clone().watch_peers());
        self.spawn(self.clone().keep_disk());
        self.spawn(self.clone().keep_parts());
        self.spawn(self.clone().keep_time());
        self.spawn(self.clone().release_leavers());
        self.spawn(self.clone().schedule_merges());
        self.spawn(self.clone().watch_groups());
        self.spawn(self.clone().watch_disk());
        self.spawn(self.clone().test_disk());
        if is_alone {
            tokio::select! {
                followed = self.follow_once_leading() => followed?,
                fault = self.failed() => return Err(fault),
            }
        }
        self.spawn(self.clone().follow_catalog());
        self.folder.monitor.logs_may_wait.store(true, Relaxed);
        Ok(())
    }

    /// Runs background work until the node stops.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    async fn watch_groups(self: Arc<Self>) {
        let groups = self.groups().map(|group| Box::pin(async move { (group.ended().await, group).1 }));
        let (ended, ..) = futures::future::select_all(groups).await;
        if let Err(fault) = ended.stop() {
            self.fail(fault);
        }
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = &Group<Result<bool>>> {
        [&self.group].into_iter().chain(self.catalog.as_ref().map(|catalog| &catalog.group))
    }

    /// A local fault stops the node rather than letting it drift from the others.
    pub(crate) fn fail(&self, fault: Error) {
        tracing::error!(%fault, "the node cannot go on");
        self.fault.get_or_init(|| fault);
        self.requests.close();
        self.stop.cancel();
    }

    /// Returns when the node has stopped itself, with the reason. The process should then exit.
    pub async fn failed(&self) -> Error {
        self.stop.cancelled().await;
        match self.fault.get() {
            Some(fault) => fault.clone(),
            None => std::future::pending().await,
        }
    }

    /// Whether it votes, knows a leader, has applied the log and holds every part.
    pub fn is_ready(&self) -> bool {
        self.status().is_ready
    }

    /// Hands over leadership, lets running requests finish, and closes the folder.
    pub async fn shutdown(&self) {
        if !self.stop.is_cancelled() {
            self.requests.close();
            let handovers = futures::future::join_all(self.groups().map(Group::leave));
            let _ = tokio::time::timeout(HANDOVER_TIMEOUT, handovers).await;
            let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.requests.wait()).await;
        }
        self.halt();
        // The last answers may still be in the connections' buffers.
        self.server.close();
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, self.server.wait()).await;
    }

    /// Stops at once, telling nobody, as a crash would.
    pub fn halt(&self) {
        self.requests.close();
        self.stop.cancel();
        self.merges.cancel_all();
        self.folder.monitor.logs_may_wait.store(false, Relaxed);

        let mut may_still_write = false;
        for group in self.groups() {
            if let Err(error) = group.stop() {
                tracing::error!(%error, "a Raft group ended badly");
                may_still_write |= !group.busy_for().is_zero();
            }
        }
        if !may_still_write {
            self.folder.unlock();
        }
    }

    /// Waits until this replica has every acknowledged write, and the catalog up to the given version.
    pub(crate) async fn catch_up(&self, shard: u32, catalog_version: u64) -> Result<()> {
        if shard != self.config.shard {
            bail!(NOT_A_LEADER, "{} serves shard {}, and not shard {shard}", self.config.address, self.config.shard);
        }
        self.check_shard_exists()?;
        self.group.read_barrier().await?;
        self.reach_catalog(catalog_version).await
    }

    pub(crate) async fn reach_catalog(&self, catalog_version: u64) -> Result<()> {
        self.be_recognised().await?;
        if self.shard.state.read().catalog_version < catalog_version {
            self.follow(Some(catalog_version)).await?;
        }
        Ok(())
    }

    pub(crate) fn check_leader(&self) -> Result<()> {
        if !self.group.is_leader() {
            self.check_shard_exists()?;
            bail!(NOT_A_LEADER, "{} does not lead, and a majority may be down", self.config.address);
        }
        Ok(())
    }

    /// Fails when writing this much more would leave the logs without room. Blocks.
    pub(crate) fn check_space(&self, more_bytes: u64) -> Result<()> {
        let (free_bytes, least) = (self.folder.measure_space()?, self.config.least_free_bytes());
        if free_bytes < least {
            self.folder.monitor.record_shortage();
        }
        if free_bytes.saturating_sub(more_bytes) < least {
            let address = &self.config.address;
            bail!(
                NOT_ENOUGH_SPACE,
                "The disk of node {address} has {free_bytes} bytes free and keeps {least} in reserve: drop data or add space"
            );
        }
        Ok(())
    }

    pub(crate) async fn propose(&self, command: Command) -> Result<bool> {
        self.confirm_copies(&command).await?;
        self.group.propose(stamp(&ShardEntry::at(self.now(), command))?).await?
    }

    /// A part's id begins with the log time at which it was made, from which it expires.
    pub(crate) fn new_part_id(&self) -> UniqueId {
        UniqueId::at(self.now().log_ms)
    }

    pub(crate) fn context(&self, settings: Settings) -> Arc<QueryContext> {
        Arc::new(QueryContext::new(settings, &self.config.memory, self.folder.tmp()))
    }

    /// Runs blocking work that needs the node.
    pub(crate) async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Node>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let node = self.clone();
        self.workers.run(move || work(&node)).await
    }

    /// The first answer of `look`, which is asked whenever the state or the disk changes; none after `patience`.
    pub(crate) async fn wait_for<T>(&self, patience: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let changed = self.shard.changed.notified();
            if let Some(found) = look() {
                return Some(found);
            }
            tokio::time::timeout_at(deadline, changed).await.ok()?;
        }
    }
}
