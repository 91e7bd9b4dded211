//! A coordinator's view of the cluster. Every call blocks, so make them on query threads and never on tokio's.

mod backups;
mod insert;
mod membership;
mod query;
mod tables;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tally_exec::QueryContext;
use tally_types::{Error, Result, bail};
use tokio::runtime::Handle;

pub use self::backups::{Backup, backup_name_taken};
pub use self::insert::{Insert, InsertOptions};
pub use self::query::ReadOptions;
use self::waiting::CANCEL_CHECK;
use crate::{
    Batch, Catalog, CatalogRequest, CatalogUpdate, Change, FromReplica, Group, NodeApi, Pulse, Reply, Request, Router,
    Security, ShardRequest, UniqueId,
};

/// How often a change to the catalog is decided again before its statement fails.
const MOST_CONFLICTS: usize = 1000;

/// A handle on the cluster's catalog and shards. It is cheap to clone.
#[derive(Clone)]
pub struct Cluster {
    router: Arc<Router>,
    runtime: Handle,
    cached: Arc<Mutex<Arc<Catalog>>>,
    reads: Arc<SharedReads>,
    /// Keeps this process's own changes from conflicting with each other.
    changing: Arc<Mutex<()>>,
    /// The node that lives in this process, if one does.
    own_node: Option<Arc<dyn NodeApi>>,
    /// The query whose end also ends this handle's calls.
    query: Option<Arc<QueryContext>>,
}

/// Lets all who ask for the catalog during one read share the next.
#[derive(Default)]
struct SharedReads {
    begun: AtomicU64,
    /// The number of the last read that ended, and its outcome.
    last: tokio::sync::Mutex<Option<(u64, Result<Arc<Catalog>>)>>,
}

impl Cluster {
    /// A cluster of one node in this process, reached with no serialisation.
    pub fn local(node: Arc<dyn NodeApi>, runtime: Handle) -> Self {
        let cluster = Cluster::connect(vec![crate::LOCAL_ADDRESS.to_string()], Security::default(), runtime);
        cluster.router.add_local(crate::LOCAL_ADDRESS, node.clone());
        Cluster { own_node: Some(node), ..cluster }
    }

    /// A cluster that has a node at one of the `seeds`, each `host:port`. Connects when first used.
    pub fn connect(seeds: Vec<String>, security: Security, runtime: Handle) -> Self {
        let router = Arc::new(Router::new(seeds, security));
        Cluster {
            router,
            runtime,
            cached: Arc::default(),
            reads: Arc::default(),
            changing: Arc::default(),
            own_node: None,
            query: None,
        }
    }

    /// The catalog, with every change acknowledged before this call. While it is unchanged, the same `Arc`.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        self.block_on(self.read_catalog())
    }

    /// The same, but while the answer is slow to come it calls `check`, and gives up if that fails.
    pub fn catalog_while(&self, check: impl FnMut() -> Result<()>) -> Result<Arc<Catalog>> {
        self.wait_while(check, self.read_catalog())
    }

    /// The catalog as this process last saw it, which may be stale or empty.
    pub fn last_known_catalog(&self) -> Arc<Catalog> {
        self.cached.lock().clone()
    }

    /// False once the node in this process has waited for its disk so long that the process should be restarted.
    pub async fn is_alive(&self) -> bool {
        !self.own_pulse().await.is_some_and(|pulse| pulse.is_dead)
    }

    async fn own_pulse(&self) -> Option<Pulse> {
        self.own_node.as_ref()?.call(Request::Pulse).await.ok()?.try_into().ok()
    }

    /// Whether the catalog and every shard can answer a read. This one does not block.
    pub async fn is_ready(&self) -> bool {
        // A node alone goes on serving with a stalled disk, so a read would not show it.
        if self.own_pulse().await.is_some_and(|pulse| pulse.is_stalled) {
            return false;
        }

        let probe = async {
            let catalog = self.read_catalog().await?;
            self.on_shards::<()>(&catalog, &catalog.topology.shard_numbers(), ShardRequest::Sync).await
        };
        matches!(tokio::time::timeout(Duration::from_secs(2), probe).await, Ok(Ok(_)))
    }

    /// Commits the changes that `decide` makes of the current catalog, asking it again whenever another coordinator
    /// got in first, and gives the catalog that they produced.
    ///
    /// Every later read or insert sees them. Shards follow by themselves; [`sync`](Self::sync) waits for that.
    pub fn update_catalog(&self, mut decide: impl FnMut(&Arc<Catalog>) -> Result<Vec<Change>>) -> Result<Arc<Catalog>> {
        let _turn = loop {
            match self.changing.try_lock_for(CANCEL_CHECK) {
                Some(turn) => break turn,
                None => self.check_query()?,
            }
        };

        for _ in 0..MOST_CONFLICTS {
            let current = self.catalog()?;
            let changes = decide(&current)?;
            if changes.is_empty() {
                return Ok(current);
            }

            let batch = Arc::new(Batch { id: UniqueId::generate(), version: current.version + 1, changes });
            let (next, _dropped) = current.after(&batch)?;
            let next = Arc::new(next);
            let request = Request::Catalog(CatalogRequest::Change(batch));
            let router = self.router.clone();
            let was_applied = self.see_through(async move { router.call::<bool>(Group::Catalog, request).await })??;
            if was_applied {
                self.remember(&next);
                return Ok(next);
            }
        }
        bail!(CANNOT_ASSIGN_ALTER, "The catalog keeps changing under this statement: try it again")
    }

    /// Waits until every shard has followed the catalog this far.
    pub fn sync(&self, catalog: &Catalog) -> Result<()> {
        let shards = catalog.topology.shard_numbers();
        let synced = self.block_on(self.on_shards::<()>(catalog, &shards, ShardRequest::Sync));
        synced
            .map(drop)
            .map_err(|error| error.context("The change is committed, and will finish when the shard is back"))
    }

    /// Reads the catalog, sharing one request with all who are waiting.
    async fn read_catalog(&self) -> Result<Arc<Catalog>> {
        let begun_before = self.reads.begun.load(SeqCst);
        let mut last = self.reads.last.lock().await;
        // Only a read that began after this call is sure to have seen every earlier change.
        if let Some((_, outcome)) = last.as_ref().filter(|(number, _)| *number > begun_before) {
            return outcome.clone();
        }

        let number = self.reads.begun.fetch_add(1, SeqCst) + 1;
        let outcome = self.fetch_catalog().await;
        *last = Some((number, outcome.clone()));
        outcome
    }

    /// Asks for what has changed since the cached catalog.
    async fn fetch_catalog(&self) -> Result<Arc<Catalog>> {
        let mut catalog = self.cached.lock().clone();
        let request =
            Request::Catalog(CatalogRequest::Read { cluster_id: catalog.cluster_id, known_version: catalog.version });
        match self.router.call(Group::Catalog, request).await? {
            CatalogUpdate::Whole(whole) => catalog = whole,
            CatalogUpdate::Batches(batches) => {
                for batch in batches {
                    catalog = Arc::new(catalog.after(&batch)?.0);
                }
            }
        }
        self.remember(&catalog);
        Ok(catalog)
    }

    /// Caches a catalog, unless a newer one of the same cluster is cached.
    fn remember(&self, catalog: &Arc<Catalog>) {
        let mut cached = self.cached.lock();
        if catalog.version >= cached.version || catalog.cluster_id != cached.cluster_id {
            self.router.set_topology(&catalog.topology);
            *cached = catalog.clone();
        }
    }

    /// Asks whichever replica of the shard will answer.
    async fn on_shard<T>(&self, catalog_version: u64, shard: u32, request: ShardRequest) -> Result<T>
    where
        T: TryFrom<Reply, Error = Error>,
    {
        self.router.call(Group::Shard(shard), Request::Shard { shard, catalog_version, request }).await
    }

    /// Asks one replica of each shard, all at once. A failure on one does not stop the others.
    async fn on_shards<T>(&self, catalog: &Catalog, shards: &[u32], request: ShardRequest) -> Result<Vec<T>>
    where
        T: TryFrom<Reply, Error = Error>,
    {
        // An unknown shard fails at once, where the router would wait for it.
        for &shard in shards {
            catalog.topology.replicas(shard)?;
        }

        let ask = |&shard: &u32| self.on_shard(catalog.version, shard, request.clone());
        join_all(shards.iter().map(ask)).await.into_iter().collect()
    }

    /// Blocks on [`on_replicas`](Self::on_replicas).
    fn ask_replicas<T>(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        request: Request,
    ) -> Result<Vec<FromReplica<Result<T>>>>
    where
        T: TryFrom<Reply, Error = Error>,
    {
        self.block_on(async { Ok(self.on_replicas(catalog, shards, |_| request.clone()).await) })
    }

    /// Asks every replica of the shards, once.
    async fn on_replicas<T>(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        request: impl Fn(u32) -> Request,
    ) -> Vec<FromReplica<Result<T>>>
    where
        T: TryFrom<Reply, Error = Error>,
    {
        let mut asked = Vec::new();
        for &shard in shards {
            for (address, replica) in catalog.topology.replicas(shard).unwrap_or_default().iter().zip(1..) {
                let answer = self.router.ask(address, request(shard));
                asked.push(
                    async move { FromReplica { shard, replica, address: address.clone(), report: answer.await } },
                );
            }
        }
        join_all(asked).await
    }
}
