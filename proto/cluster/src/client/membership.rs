//! The cluster's shape and health.

use std::time::{Duration, Instant};

use tally_types::{Result, bail};

use super::Cluster;
use crate::{Catalog, Change, FromReplica, Request, StatusReport, Topology};

const REMOVAL_TIMEOUT: Duration = Duration::from_secs(60);

impl Cluster {
    /// Every node's state, or why it cannot be reached. Works while the catalog has no leader.
    pub fn status(&self) -> Result<Vec<FromReplica<Result<StatusReport>>>> {
        self.block_on(async {
            // This only refreshes the topology. If it fails, the one last known will do.
            let _ = tokio::time::timeout(Duration::from_secs(2), self.read_catalog()).await;
            let catalog = Catalog { topology: self.router.topology(), ..Catalog::default() };
            if catalog.topology.shards.is_empty() {
                bail!(ALL_CONNECTION_TRIES_FAILED, "No node of the cluster answers");
            }
            Ok(self.on_replicas(&catalog, &catalog.topology.shard_numbers(), |_| Request::Status).await)
        })
    }

    /// Lists a running node, started with an empty folder for this shard, as a replica. It then joins and catches up.
    pub fn add_replica(&self, shard: u32, address: &str) -> Result<()> {
        self.check_newcomer(shard, address)?;
        self.reshape(|topology| list_replica(topology, shard, address))
    }

    /// Fails if [`add_replica`](Self::add_replica) would.
    pub fn check_new_replica(&self, shard: u32, address: &str) -> Result<()> {
        self.check_newcomer(shard, address)?;
        list_replica(&mut self.catalog()?.topology.clone(), shard, address)
    }

    /// Fails if [`remove_replica`](Self::remove_replica) would.
    pub fn check_removal(&self, shard: u32, address: &str) -> Result<()> {
        let catalog = self.catalog()?;
        match catalog.topology.replicas(shard)? {
            [only] if only == address => bail!(BAD_ARGUMENTS, "{address} is the last replica of shard {shard}"),
            replicas if replicas.iter().any(|known| known == address) => {}
            _ => bail!(BAD_ARGUMENTS, "{address} is not a replica of shard {shard}"),
        }

        // The replicas that stay must have a majority that is ready.
        let mut others = self.runtime.block_on(self.on_replicas(&catalog, &[shard], |_| Request::Status));
        others.retain(|other| other.address != address);
        let is_fit = |report: &Result<StatusReport>| report.as_ref().is_ok_and(|status| status.is_ready);
        if others.iter().filter(|other| is_fit(&other.report)).count() * 2 <= others.len() {
            bail!(ABORTED, "Without {address}, shard {shard} would have no majority that is up and holds every part");
        }
        Ok(())
    }

    /// Takes a replica, live or dead, out of its shard. Refused if that would lose parts or the majority.
    pub fn remove_replica(&self, shard: u32, address: &str) -> Result<()> {
        self.check_removal(shard, address)?;
        self.reshape(|topology| {
            for replicas in &mut topology.shards {
                replicas.retain(|known| known != address);
            }
            Ok(())
        })?;

        // Until the groups have let it go, stopping it could cost them their majority.
        let catalog = self.catalog()?;
        let started = Instant::now();
        while started.elapsed() < REMOVAL_TIMEOUT {
            let answers =
                self.runtime.block_on(self.on_replicas::<StatusReport>(&catalog, &[shard], |_| Request::Status));
            let has_let_go =
                |report: &Result<StatusReport>| report.as_ref().is_ok_and(|status| !status.members.contains(address));
            if answers.iter().filter(|answer| has_let_go(&answer.report)).count() * 2 > answers.len() {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        bail!(UNFINISHED, "{address} is no longer listed, but shard {shard} has yet to let it go: leave it running")
    }

    /// Adds a shard of running nodes, started as the next shard, and gives its number. Stored rows stay where they are.
    pub fn add_shard(&self, addresses: &[String]) -> Result<u32> {
        let shard = self.check_new_shard(addresses)?;
        self.reshape(|topology| list_shard(topology, shard, addresses))?;
        Ok(shard)
    }

    /// Fails if [`add_shard`](Self::add_shard) would, and gives the number that the shard would have.
    pub fn check_new_shard(&self, addresses: &[String]) -> Result<u32> {
        if addresses.is_empty() {
            bail!(BAD_ARGUMENTS, "A shard needs at least one replica");
        }

        let mut topology = self.catalog()?.topology.clone();
        let shard = topology.shard_count() + 1;
        list_shard(&mut topology, shard, addresses)?;
        for address in addresses {
            self.check_newcomer(shard, address)?;
        }
        Ok(shard)
    }

    /// Fails unless the node answers, was started for this shard, and belongs to no other cluster.
    fn check_newcomer(&self, shard: u32, address: &str) -> Result<()> {
        let cluster_id = self.catalog()?.cluster_id;
        let status: StatusReport = self.runtime.block_on(self.router.ask(address, Request::Status))?;
        if status.shard != shard {
            bail!(BAD_ARGUMENTS, "{address} was started for shard {}, and not for shard {shard}", status.shard);
        }
        if status.cluster_id.is_some_and(|id| id != cluster_id) {
            bail!(BAD_ARGUMENTS, "{address} belongs to another cluster");
        }
        Ok(())
    }

    /// Commits a change of the topology, and waits for the shards to follow.
    fn reshape(&self, change: impl Fn(&mut Topology) -> Result<()>) -> Result<()> {
        let catalog = self.update_catalog(|catalog| {
            let mut topology = catalog.topology.clone();
            change(&mut topology)?;
            Ok(vec![Change::SetTopology(topology)])
        })?;
        self.sync(&catalog)
    }
}

/// Adds the address to its shard, unless it is there already.
fn list_replica(topology: &mut Topology, shard: u32, address: &str) -> Result<()> {
    if !topology.replicas(shard)?.iter().any(|known| known == address) {
        check_unlisted(topology, address)?;
        topology.shards[shard as usize - 1].push(address.to_string());
    }
    Ok(())
}

/// Adds a shard, which must be the next in number.
fn list_shard(topology: &mut Topology, shard: u32, addresses: &[String]) -> Result<()> {
    if topology.shard_count() + 1 != shard {
        bail!(ABORTED, "Another shard was added meanwhile");
    }

    for (at, address) in addresses.iter().enumerate() {
        check_unlisted(topology, address)?;
        if addresses[..at].contains(address) {
            bail!(BAD_ARGUMENTS, "{address} is named twice");
        }
    }

    topology.shards.push(addresses.to_vec());
    topology.has_grown = true;
    Ok(())
}

fn check_unlisted(topology: &Topology, address: &str) -> Result<()> {
    if topology.shards.iter().flatten().any(|known| known == address) {
        bail!(BAD_ARGUMENTS, "{address} is already a node of this cluster");
    }
    Ok(())
}
