//! Serving the catalog, on shard 1, and following it, on every shard.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tally_cluster::{Batch, CatalogRequest, Feed, Group as GroupName, Lineage, Reply, Request, UniqueId};
use tally_consensus::Group;
use tally_types::{Code, Error, Result, bail, error};

use crate::Node;
use crate::machines::{stamp, unstamp};
use crate::state::{CatalogCommand, CatalogState, Command};
use crate::workers::stopping;

/// How soon a shard follows a change that nobody is waiting for.
const POLL: Duration = Duration::from_millis(250);
/// The catalog's refusal of a group that a recovery has replaced: ClickHouse's `REPLICA_IS_NOT_IN_QUORUM`.
const SUPERSEDED: Code = Code(289);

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
            self.propose(CatalogCommand::Enrol { shard, lineage: None }).await?;
        }
        self.followed.lock().insert(shard, after_version);
        Ok(self.state.read().feed(after_version))
    }

    /// Notes a shard's recovery, and from then on refuses the groups that came before it.
    async fn check_lineage(&self, shard: u32, lineage: Lineage) -> Result<()> {
        if self.state.read().is_superseded(shard, lineage) {
            return Err(Error::new(SUPERSEDED, format!("Shard {shard} has been recovered from another replica")));
        }
        if self.state.read().is_new_recovery(shard, lineage) {
            self.propose(CatalogCommand::Enrol { shard, lineage: Some(lineage) }).await?;
        }
        Ok(())
    }

    /// Whether someone has seen a version that this catalog, which has just confirmed its state, does not have.
    fn is_behind(&self, cluster_id: UniqueId, version: u64) -> bool {
        let catalog = &self.state.read().catalog;
        catalog.cluster_id == cluster_id && catalog.version < version
    }

    fn followed_by_all(&self) -> u64 {
        let (shards, followed) = (self.state.read().catalog.topology.shard_numbers(), self.followed.lock());
        shards.iter().map(|shard| followed.get(shard).copied().unwrap_or(0)).min().unwrap_or(0)
    }
}

impl Node {
    pub(crate) async fn serve_catalog(self: &Arc<Self>, request: CatalogRequest) -> Result<Reply> {
        let Some(catalog) = &self.catalog else { bail!(NOT_A_LEADER, "{} is not of shard 1", self.config.address) };
        self.founder.has_asked_peers.wait().await;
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
                if catalog.is_behind(cluster_id, known_version) {
                    bail!(NOT_A_LEADER, "{} has an older catalog than this coordinator has seen", self.config.address);
                }
                Ok(Reply::Catalog(catalog.state.read().update(cluster_id, known_version)))
            }
            CatalogRequest::Feed { shard, after_version, is_recovered, cluster_id, lineage } => {
                if cluster_id.is_some_and(|cluster_id| catalog.is_behind(cluster_id, after_version)) {
                    self.fail(error!(
                        INVALID_CONFIG_PARAMETER,
                        "The data folder {} has an older catalog than shard {shard} has seen. If shard 1 was recovered \
                         from another replica, move this folder aside; otherwise run `recover` here",
                        self.config.data_dir.display()
                    ));
                    return Err(stopping());
                }
                let is_ours = cluster_id.is_none_or(|cluster_id| cluster_id == catalog.state.read().catalog.cluster_id);
                if let Some(lineage) = lineage.filter(|_| is_ours) {
                    catalog.check_lineage(shard, lineage).await?;
                }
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
            let shard = self.config.shard;
            let after_version = self.shard.state.read().catalog_version;
            if wanted_version.is_some_and(|wanted| after_version >= wanted) {
                return Ok(());
            }

            let feed = self.ask_for_feed(after_version).await?;
            if feed.version > after_version {
                self.propose(Command::Follow { shard, after_version, feed }).await?;
            }
            // A new shard asks twice, which enrols it before it takes any row.
            if after_version > 0 {
                return Ok(());
            }
        }
    }

    /// Stops the node if the catalog does not know its folder for the shard's.
    async fn ask_for_feed(&self, after_version: u64) -> Result<Feed> {
        self.founder.has_asked_peers.wait().await;
        let lineage = Some(self.lineage());
        let (is_recovered, cluster_id) = {
            let state = self.shard.state.read();
            (state.is_recovered, state.cluster_id)
        };
        let request =
            CatalogRequest::Feed { shard: self.config.shard, after_version, is_recovered, cluster_id, lineage };

        let dir = self.config.data_dir.display();
        let fault = match self.router.call::<Feed>(GroupName::Catalog, Request::Catalog(request)).await {
            Ok(feed) if cluster_id.is_some_and(|own| own != feed.cluster_id) => {
                format!("The data folder {dir} is of another cluster than the catalog")
            }
            Err(refusal) if refusal.code == SUPERSEDED => format!(
                "The data folder {dir} is from before the recovery of its shard, and may hold rows that the shard has \
                 lost: move it aside, and start with an empty one"
            ),
            answer => return answer.inspect(|_| self.is_recognised.store(true, Relaxed)),
        };
        self.fail(Error::new(Code::INVALID_CONFIG_PARAMETER, fault));
        Err(stopping())
    }

    /// Has the catalog confirm, once in each run, that this folder is of its cluster and of the shard's latest group.
    pub(crate) async fn be_recognised(&self) -> Result<()> {
        if self.is_recognised.load(Relaxed) {
            return Ok(());
        }

        // Only a leader may ask for the first feed, which the catalog gives once.
        let version = self.shard.state.read().catalog_version;
        if version == 0 { self.follow(None).await } else { self.ask_for_feed(version).await.map(drop) }
    }

    pub(crate) fn lineage(&self) -> Lineage {
        let status = self.group.status();
        // The first release did not note when it recovered a shard.
        let earliest = u64::from(self.shard.state.read().is_recovered);
        Lineage { group_id: status.group_id, recovered_at_ms: status.recovered_at_ms.max(earliest) }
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
