//! Copies the catalog's changes into the shard's log.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tally_cluster::{CatalogRequest, Feed, Group as GroupName, Request};
use tally_consensus::Group;
use tally_types::{Code, Error, Result, bail};

use crate::config::NodeConfig;
use crate::lifecycle::Lifecycle;
use crate::parts::proposer::Proposer;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::Command;
use crate::workers::stopping;

/// How soon a shard follows a change that nobody is waiting for.
const POLL: Duration = Duration::from_millis(250);

/// Keeps the shard as new as its requests need.
pub(crate) struct CatalogFollower {
    config: Arc<NodeConfig>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
    proposer: Arc<Proposer>,

    /// One pull from the catalog at a time. Whoever holds it keeps schema changes and mutations out of the log.
    pub following: tokio::sync::Mutex<()>,
    /// The catalog has confirmed, since this start, that the folder is of its cluster.
    is_recognised: AtomicBool,
}

impl CatalogFollower {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, groups: &Arc<Groups>, proposer: &Arc<Proposer>) -> Arc<Self> {
        Arc::new(CatalogFollower {
            config: resources.config.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            proposer: proposer.clone(),
            following: tokio::sync::Mutex::default(),
            is_recognised: AtomicBool::new(false),
        })
    }

    /// Waits until this replica has every acknowledged write, and the catalog up to the given version.
    pub async fn catch_up(&self, shard: u32, catalog_version: u64) -> Result<()> {
        if shard != self.config.shard {
            bail!(NOT_A_LEADER, "{} serves shard {}, and not shard {shard}", self.config.address, self.config.shard);
        }
        self.shard.check_shard_exists()?;
        self.shard.group.read_barrier().await?;
        self.reach_catalog(catalog_version).await
    }

    pub async fn reach_catalog(&self, catalog_version: u64) -> Result<()> {
        self.be_recognised().await?;
        if self.shard.state().catalog_version < catalog_version {
            self.follow(Some(catalog_version)).await?;
        }
        Ok(())
    }

    /// Puts the catalog's new changes in this shard's log, unless it has reached `wanted_version` meanwhile.
    async fn follow(&self, wanted_version: Option<u64>) -> Result<()> {
        self.shard.check_leader()?;
        let _turn = self.following.lock().await;
        loop {
            let shard = self.config.shard;
            let after_version = self.shard.state().catalog_version;
            if wanted_version.is_some_and(|wanted| after_version >= wanted) {
                return Ok(());
            }

            let feed = self.ask_for_feed(after_version).await?;
            if feed.version > after_version {
                self.proposer.propose(Command::Follow { shard, after_version, feed }).await?;
            }
            // A new shard asks twice, which enrols it before it takes any row.
            if after_version > 0 {
                return Ok(());
            }
        }
    }

    /// Stops the node if the catalog does not know its folder for the shard's.
    async fn ask_for_feed(&self, after_version: u64) -> Result<Feed> {
        self.shard.founding.has_asked_peers.wait().await;
        let lineage = Some(self.shard.lineage());
        let (is_recovered, cluster_id) = {
            let state = self.shard.state();
            (state.is_recovered, state.cluster_id)
        };

        let request =
            CatalogRequest::Feed { shard: self.config.shard, after_version, is_recovered, cluster_id, lineage };

        let dir = self.config.data_dir.display();
        let fault = match self.shard.router.call::<Feed>(GroupName::Catalog, Request::Catalog(request)).await {
            Ok(feed) if cluster_id.is_some_and(|own| own != feed.cluster_id) => {
                format!("The data folder {dir} is of another cluster than the catalog")
            }
            Err(refusal) if refusal.code == Code::REPLICA_IS_NOT_IN_QUORUM => format!(
                "The data folder {dir} is from before the recovery of its shard, and may hold rows that the shard has \
                 lost: move it aside, and start with an empty one"
            ),
            answer => return answer.inspect(|_| self.is_recognised.store(true, Relaxed)),
        };
        self.lifecycle.fail(Error::new(Code::INVALID_CONFIG_PARAMETER, fault));
        Err(stopping())
    }

    /// Has the catalog confirm, once in each run, that this folder is of its cluster and of the shard's latest group.
    async fn be_recognised(&self) -> Result<()> {
        if self.is_recognised.load(Relaxed) {
            return Ok(());
        }

        // Only a leader may ask for the first feed, which the catalog gives once.
        let version = self.shard.state().catalog_version;
        if version == 0 { self.follow(None).await } else { self.ask_for_feed(version).await.map(drop) }
    }

    /// For a node alone, which leads a moment after it starts.
    pub async fn follow_once_leading(&self) -> Result<()> {
        while !self.groups.all().all(Group::is_leader) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.follow(None).await
    }

    pub async fn follow_catalog(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            let error = self.follow(None).await.err().filter(|error| error.code != Code::NOT_A_LEADER);
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(%error, "cannot follow the catalog");
            }
            last_error = error;

            let topology = self.shard.state().topology.clone();
            if !topology.shards.is_empty() {
                self.shard.router.set_topology(&topology);
            }
            tokio::time::sleep(if topology.shards.is_empty() { POLL / 10 } else { POLL }).await;
        }
    }
}
