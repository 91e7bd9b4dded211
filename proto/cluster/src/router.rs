//! Finds a replica that will answer, and retries across elections and restarts.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tally_types::{Code, Error, Result, error};

use crate::{NodeApi, RemoteNode, Reply, Request, Security, Topology};

/// How long a group may be without a replica that answers before a request fails.
const PATIENCE: Duration = Duration::from_secs(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(2);

/// A Raft group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Group {
    Catalog,
    Shard(u32),
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Group::Catalog => f.write_str("the catalog (on shard 1)"),
            Group::Shard(shard) => write!(f, "shard {shard}"),
        }
    }
}

/// The connections of one process to the nodes.
pub struct Router {
    seeds: Vec<String>,
    security: Security,
    topology: Mutex<Topology>,
    nodes: Mutex<HashMap<String, Arc<dyn NodeApi>>>,
    /// The replica that answered last, which is usually the leader.
    favourites: Mutex<HashMap<Group, String>>,
}

impl Router {
    /// Learns the cluster's shape from any of the `seeds`, when first needed.
    pub fn new(seeds: Vec<String>, security: Security) -> Self {
        Router { seeds, security, topology: Mutex::default(), nodes: Mutex::default(), favourites: Mutex::default() }
    }

    /// Reaches `address` by plain calls.
    pub fn add_local(&self, address: &str, node: Arc<dyn NodeApi>) {
        self.nodes.lock().insert(address.to_string(), node);
    }

    pub fn topology(&self) -> Topology {
        self.topology.lock().clone()
    }

    pub fn set_topology(&self, topology: &Topology) {
        self.topology.lock().clone_from(topology);
    }

    /// A new connection belongs to the current runtime. This is `async` so that it is never that of a pool of blocking
    /// threads, which would not run it.
    pub async fn node(&self, address: &str) -> Result<Arc<dyn NodeApi>> {
        let mut nodes = self.nodes.lock();
        if let Some(node) = nodes.get(address) {
            return Ok(node.clone());
        }
        let node: Arc<dyn NodeApi> = Arc::new(RemoteNode::new(address, &self.security)?);
        nodes.insert(address.to_string(), node.clone());
        Ok(node)
    }

    /// Asks one node, once.
    pub async fn ask<T: TryFrom<Reply, Error = Error>>(&self, address: &str, request: Request) -> Result<T> {
        self.node(address).await?.call(request).await?.try_into()
    }

    /// Asks whichever replica will answer.
    pub async fn call<T: TryFrom<Reply, Error = Error>>(&self, group: Group, request: Request) -> Result<T> {
        let request = &request;
        self.retry(group, |node| async move { node.call(request.clone()).await }).await?.try_into()
    }

    /// Tries each replica in turn until one gives an answer, or an error that the others would give too.
    pub async fn retry<T, F>(&self, group: Group, mut attempt: impl FnMut(Arc<dyn NodeApi>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut failing_since = None;
        let mut pause = Duration::from_millis(2);
        let mut last = error!(NETWORK_ERROR, "none of {} answers", self.seeds.join(", "));
        loop {
            let replicas = self.candidates(group);
            let mut local_faults = 0;
            for address in &replicas {
                match attempt(self.node(address).await?).await {
                    Err(error) if is_passing(&error) => last = error,
                    Err(error) if is_local_fault(&error) && local_faults + 1 < replicas.len() => {
                        local_faults += 1;
                        last = error;
                    }
                    outcome => {
                        self.favourites.lock().insert(group, address.clone());
                        return outcome;
                    }
                }
            }
            if failing_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(error!(ALL_CONNECTION_TRIES_FAILED, "No replica of {group} can answer: {}", last.message));
            }
            let learnt = self.discover().await?;
            if !(replicas.is_empty() && learnt && !self.candidates(group).is_empty()) {
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    fn candidates(&self, group: Group) -> Vec<String> {
        let shard = if let Group::Shard(shard) = group { shard } else { 1 };
        let mut replicas = self.topology.lock().replicas(shard).map(<[String]>::to_vec).unwrap_or_default();
        let favourites = self.favourites.lock();
        let first = replicas.iter().position(|address| favourites.get(&group) == Some(address));
        replicas.rotate_left(first.unwrap_or(0));
        replicas
    }

    /// Adds the replicas that the first node to answer knows of. The catalog has the last word, once it is reached.
    async fn discover(&self) -> Result<bool> {
        let mut addresses = [self.seeds.clone(), self.topology().shards.concat()].concat();
        addresses.sort();
        addresses.dedup();
        let ask = |address| tokio::time::timeout(DISCOVERY_TIMEOUT, self.ask::<Topology>(address, Request::Topology));
        let mut answers: FuturesUnordered<_> = addresses.iter().map(String::as_str).map(ask).collect();
        while let Some(answer) = answers.next().await {
            let heard = match answer {
                Ok(Ok(heard)) => heard,
                Ok(Err(error)) if !is_passing(&error) => return Err(error),
                _ => continue,
            };
            let mut known = self.topology.lock();
            let shard_count = known.shards.len().max(heard.shards.len());
            known.shards.resize(shard_count, Vec::new());
            for (replicas, mut more) in known.shards.iter_mut().zip(heard.shards) {
                more.retain(|address| !replicas.contains(address));
                replicas.append(&mut more);
            }
            return Ok(true);
        }
        Ok(false)
    }
}

/// Whether waiting may cure it.
pub(crate) fn is_passing(error: &Error) -> bool {
    matches!(error.code, Code::NOT_A_LEADER | Code::NETWORK_ERROR | Code::TOO_FEW_LIVE_REPLICAS)
}

/// Whether another replica may be spared it.
pub(crate) fn is_local_fault(error: &Error) -> bool {
    matches!(error.code, Code::CORRUPTED_DATA | Code::CHECKSUM_DOESNT_MATCH)
}
