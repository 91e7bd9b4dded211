//! Serving the catalog, on shard 1, and following it, on every shard.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tally_cluster::{Batch, CatalogRequest, Feed, Group as GroupName, Reply, Request, UniqueId};
use tally_consensus::Group;
use tally_types::{Code, Result, bail, error};

use crate::Node;
use crate::machines::{stamp, unstamp};
use crate::state::{CatalogCommand, CatalogState, Command};
use crate::workers::stopping;

/// How soon a shard follows a change that nobody is waiting for.
const POLL: Duration = Duration::from_millis(250);

pub(crate) struct CatalogReplica {
    pub group: Group<Result<bool>>,
    pub state: Arc<RwLock<CatalogState>>,
    /// The version that each shard was at when it last asked.
    followed: Mutex<BTreeMap<u32, u64>>,
}

impl CatalogReplica {
    pub fn new(group: Group<Result<bool>>, state: Arc<RwLock<CatalogState>>) -> Self {
        CatalogReplica { group, state, followed: Mutex::default() }
    }

    async fn propose(&self, command: CatalogCommand) -> Result<bool> {
        self.group.propose(stamp(&command)?).await?
    }

    async fn feed(&self, shard: u32, after_version: u64, is_recovered: bool) -> Result<Feed> {
        let is_enrolled = {
            let state = self.state.read();
            state.catalog.topology.replicas(shard)?;
            state.enrolled.contains(&shard)
        };
        if is_enrolled && after_version == 0 && !is_recovered {
            bail!(
                NO_SUCH_DATA_PART,
                "Every replica of shard {shard} has lost its data folder: bring one back, or recover the shard as an empty one"
            );
        }
        if !is_enrolled && after_version > 0 {
            self.propose(CatalogCommand::Enrol { shard }).await?;
        }
        self.followed.lock().insert(shard, after_version);
        Ok(self.state.read().feed(after_version))
    }

    fn followed_by_all(&self) -> u64 {
        let (shards, followed) = (self.state.read().catalog.topology.shard_numbers(), self.followed.lock());
        shards.iter().map(|shard| followed.get(shard).copied().unwrap_or(0)).min().unwrap_or(0)
    }
}

impl Node {
    pub(crate) async fn serve_catalog(self: &Arc<Self>, request: CatalogRequest) -> Result<Reply> {
        let Some(catalog) = &self.catalog else { bail!(NOT_A_LEADER, "{} is not of shard 1", self.config.address) };
        if !matches!(request, CatalogRequest::Read { .. }) && !catalog.group.is_leader() {
            bail!(NOT_A_LEADER, "{} does not lead the catalog, and a majority may be down", self.config.address);
        }
        if !matches!(request, CatalogRequest::Change(_)) {
            catalog.group.read_barrier().await?;
        }
        if catalog.state.read().catalog.version == 0 {
            let (cluster_id, topology) = (UniqueId::generate(), self.config.first_topology());
            catalog.propose(CatalogCommand::Found { cluster_id, topology }).await?;
        }
        match request {
            CatalogRequest::Read { cluster_id, known_version } => {
                Ok(Reply::Catalog(catalog.state.read().update(cluster_id, known_version)))
            }
            CatalogRequest::Feed { shard, after_version, is_recovered } => {
                catalog.feed(shard, after_version, is_recovered).await.map(Reply::Feed)
            }
            CatalogRequest::Change(batch) => {
                let batch = self.workers.run(move || check_readable(&batch).map(|()| batch)).await?;
                let followed_version = catalog.followed_by_all();
                catalog.propose(CatalogCommand::Change { batch, followed_version }).await.map(Reply::Flag)
            }
        }
    }

    /// Puts the catalog's new changes in this shard's log, unless it has reached `wanted_version` meanwhile.
    pub(crate) async fn follow(&self, wanted_version: Option<u64>) -> Result<()> {
        self.check_leader()?;
        let _turn = self.following.lock().await;
        loop {
            let (shard, after_version, is_recovered, cluster_id) = {
                let state = self.shard.state.read();
                (self.config.shard, state.catalog_version, state.is_recovered, state.cluster_id)
            };
            if wanted_version.is_some_and(|wanted| after_version >= wanted) {
                return Ok(());
            }
            let request = Request::Catalog(CatalogRequest::Feed { shard, after_version, is_recovered });
            let feed: Feed = self.router.call(GroupName::Catalog, request).await?;
            if cluster_id.is_some_and(|own| own != feed.cluster_id) {
                let dir = self.config.data_dir.display();
                self.fail(error!(
                    INVALID_CONFIG_PARAMETER,
                    "The data folder {dir} is of another cluster than the catalog"
                ));
                return Err(stopping());
            }
            self.is_recognised.store(true, Relaxed);
            if feed.version > after_version {
                self.propose(Command::Follow { shard, after_version, feed }).await?;
            }
            // A new shard asks twice, which enrols it before it takes any row.
            if after_version > 0 {
                return Ok(());
            }
        }
    }

    /// For a node alone, which leads a moment after it starts.
    pub(crate) async fn follow_once_leading(&self) -> Result<()> {
        while !self.groups().all(Group::is_leader) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.follow(None).await
    }

    pub(crate) async fn follow_catalog(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            let error = self.follow(None).await.err().filter(|error| error.code != Code::NOT_A_LEADER);
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(%error, "cannot follow the catalog");
            }
            last_error = error;
            let topology = self.shard.state.read().topology.clone();
            if !topology.shards.is_empty() {
                self.router.set_topology(&topology);
            }
            tokio::time::sleep(if topology.shards.is_empty() { POLL / 10 } else { POLL }).await;
        }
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
