//! Acts on [`crate::state::founding`]: founds the groups when that is safe, and stops the node if its shard belongs to
//! another group.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tally_cluster::{CatalogRequest, Feed, Group as GroupName, LOCAL_ADDRESS, Request};
use tally_consensus::Member;
use tally_types::{Code, Error, Result, error};

use crate::config::NodeConfig;
use crate::health::status::Health;
use crate::lifecycle::Lifecycle;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::founding::{Listed, Past, Rival, catalog_founders, find_rival, shard_founders};

/// A node that lists only itself may have been given replicas since. Their packets reach it in this time.
const LISTEN_FIRST: Duration = Duration::from_secs(1);
const CATALOG_TIMEOUT: Duration = Duration::from_secs(2);
const ROUND: Duration = Duration::from_millis(500);
/// A new node asks more often at first, so that a cluster starts quickly.
const EAGER_ROUND: Duration = Duration::from_millis(50);
const EAGER_FOR: Duration = Duration::from_secs(5);

fn waiting(reason: String) -> Error {
    Error::new(Code::NOT_A_LEADER, reason)
}

/// Keeps asking the other replicas about their past.
pub(crate) struct Founder {
    config: Arc<NodeConfig>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
    health: Arc<Health>,
}

impl Founder {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, groups: &Arc<Groups>, health: &Arc<Health>) -> Arc<Self> {
        Arc::new(Founder {
            config: resources.config.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            health: health.clone(),
        })
    }

    pub async fn watch_peers(self: Arc<Self>) {
        let started = Instant::now();
        let lists_only_itself = self.config.topology.concat().len() == 1 && self.config.address != LOCAL_ADDRESS;
        if lists_only_itself && self.shard.group.status().group_id == 0 {
            tokio::time::sleep(LISTEN_FIRST).await;
        }

        loop {
            // One round of questions serves both the search for rivals and the founding.
            let addresses = self.replica_addresses();
            let has_peers = addresses.len() > 1;
            let replicas = if has_peers || self.is_founding() { self.ask_pasts(addresses).await } else { Vec::new() };
            if has_peers && let Err(fault) = self.check_for_rivals(&replicas) {
                return self.lifecycle.fail(fault);
            }
            let _ = self.shard.founding.has_asked_peers.set(());

            let is_founding = self.is_founding();
            let obstacle = if is_founding { self.found_groups(replicas).await.err() } else { None };
            self.shard.founding.set_obstacle(obstacle);

            let is_eager = is_founding && started.elapsed() < EAGER_FOR;
            tokio::time::sleep(if is_eager { EAGER_ROUND } else { ROUND }).await;
        }
    }

    async fn ask_pasts(&self, addresses: Vec<String>) -> Vec<Listed> {
        let answers = self.shard.statuses(&addresses).await;
        let pasts = answers.iter().map(|answer| answer.as_ref().ok().map(Past::from));
        addresses.into_iter().zip(pasts).map(|(address, past)| Listed { address, past }).collect()
    }

    fn is_founding(&self) -> bool {
        self.groups.all().any(|group| group.status().group_id == 0)
    }

    /// The configured replicas of the shard, and after them any other members of its group.
    fn replica_addresses(&self) -> Vec<String> {
        let mut addresses = self.config.replicas();
        for member in self.shard.other_members() {
            if !addresses.contains(&member) {
                addresses.push(member);
            }
        }
        addresses
    }

    fn check_for_rivals(&self, replicas: &[Listed]) -> Result<()> {
        let dir = self.config.data_dir.display();
        match find_rival(&Past::from(&self.health.status()), replicas) {
            None => Ok(()),
            Some(Rival::Recovered(survivor)) => Err(error!(
                INVALID_CONFIG_PARAMETER,
                "The data folder {dir} is from before the recovery at {survivor}, and may hold rows that the shard \
                 has lost: move it aside, and start with an empty one"
            )),
            Some(Rival::Majority) => Err(error!(
                INVALID_CONFIG_PARAMETER,
                "The data folder {dir} is of another cluster than most replicas of its shard. If they started empty \
                 and this is the last copy, stop them, move their folders aside and run `recover` here; otherwise \
                 move this one aside"
            )),
        }
    }

    /// The catalog comes first, since it alone knows whether an empty shard is new or lost.
    async fn found_groups(&self, mut replicas: Vec<Listed>) -> Result<()> {
        let configured = self.config.replicas();
        replicas.retain(|replica| configured.contains(&replica.address));

        if let Some(catalog) = self.groups.catalog.as_ref().filter(|catalog| catalog.group.status().group_id == 0) {
            let other_shards = self.config.topology.iter().skip(1).flatten().cloned().collect();
            let others = self.ask_pasts(other_shards).await;
            let members = catalog_founders(&replicas, &others).map_err(waiting)?;
            catalog.group.found(rand::random_range(1..u64::MAX), self.as_first(members)?);
        }

        if self.shard.group.status().group_id == 0 {
            let members = shard_founders(self.config.shard, &replicas).map_err(waiting)?;
            if let Err(refusal) = self.ask_whether_shard_is_new().await {
                // The catalog also refuses a shard that another replica has founded in the meantime.
                shard_founders(self.config.shard, &self.ask_pasts(self.config.replicas()).await).map_err(waiting)?;
                return Err(refusal);
            }
            self.shard.group.found(rand::random_range(1..u64::MAX), self.as_first(members)?);
        }
        Ok(())
    }

    /// Only the first listed replica founds, so that two never do so at once.
    fn as_first(&self, members: Vec<Member>) -> Result<Vec<Member>> {
        match members.first() {
            Some(first) if first.address != self.config.address => {
                Err(waiting(format!("Waiting for {} to found the group", first.address)))
            }
            _ => Ok(members),
        }
    }

    /// The catalog refuses a first feed to a shard that it does not list, and to one that has had it before.
    async fn ask_whether_shard_is_new(&self) -> Result<()> {
        let shard = self.config.shard;
        let request =
            CatalogRequest::Feed { shard, after_version: 0, is_recovered: false, cluster_id: None, lineage: None };
        let call = self.shard.router.call::<Feed>(GroupName::Catalog, Request::Catalog(request));
        match tokio::time::timeout(CATALOG_TIMEOUT, call).await {
            Ok(answer) => answer.map(drop),
            Err(_) => Err(waiting("Waiting for the catalog on shard 1 to answer".into())),
        }
    }
}
