//! Finds a replica that will answer, and retries across elections and restarts.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tally_types::{Code, Error, Result, error};

use crate::peer::{PULSE_INTERVAL, Peer};
use crate::{NodeApi, RemoteNode, Reply, Request, Security, Topology};

/// How long a group may be without a replica that answers before a request fails.
const PATIENCE: Duration = Duration::from_secs(20);
/// A call to one particular node does without it once it has been silent for this long.
const LONGEST_SILENCE: Duration = Duration::from_secs(3);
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
    peers: Mutex<HashMap<String, Arc<Peer>>>,
    /// The replica that answered last, which is usually the leader.
    favourites: Mutex<HashMap<Group, String>>,
}

impl Router {
    /// Learns the cluster's shape from any of the `seeds`, when first needed.
    pub fn new(seeds: Vec<String>, security: Security) -> Self {
        Router { seeds, security, topology: Mutex::default(), peers: Mutex::default(), favourites: Mutex::default() }
    }

    /// Reaches `address` by plain calls.
    pub fn add_local(&self, address: &str, node: Arc<dyn NodeApi>) {
        self.peers.lock().insert(address.to_string(), Peer::new(address, node));
    }

    /// The cluster's shape as last heard, which may be stale or empty.
    pub fn topology(&self) -> Topology {
        self.topology.lock().clone()
    }

    /// Replaces it with the catalog's.
    pub fn set_topology(&self, topology: &Topology) {
        self.topology.lock().clone_from(topology);
    }

    /// A new connection belongs to the current runtime. This is `async` so that it is never that of a pool of blocking
    /// threads, which would not run it.
    pub async fn node(&self, address: &str) -> Result<Arc<dyn NodeApi>> {
        Ok(self.peer(address)?.node.clone())
    }

    fn peer(&self, address: &str) -> Result<Arc<Peer>> {
        let mut peers = self.peers.lock();
        if let Some(peer) = peers.get(address) {
            return Ok(peer.clone());
        }
        let peer = Peer::new(address, Arc::new(RemoteNode::new(address, &self.security)?));
        peers.insert(address.to_string(), peer.clone());
        Ok(peer)
    }

    /// Asks one node, once.
    pub async fn ask<T: TryFrom<Reply, Error = Error>>(&self, address: &str, request: Request) -> Result<T> {
        let peer = self.peer(address)?;
        tokio::select! {
            biased;
            reply = peer.node.call(request) => reply?.try_into(),
            silence = peer.falls_silent(LONGEST_SILENCE) => Err(silence),
        }
    }

    /// Asks whichever replica will answer.
    pub async fn call<T: TryFrom<Reply, Error = Error>>(&self, group: Group, request: Request) -> Result<T> {
        let request = &request;
        self.retry(group, |node| async move { node.call(request.clone()).await }).await?.try_into()
    }

    /// Tries each replica in turn until one gives an answer, or an error that the others would give too.
    pub async fn retry<T, F>(&self, group: Group, attempt: impl FnMut(Arc<dyn NodeApi>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.retry_while(group, || true, attempt).await
    }

    /// The same, but an attempt that waits is given up for another replica only while `may_move` allows it.
    pub(crate) async fn retry_while<T, F>(
        &self,
        group: Group,
        may_move: impl Fn() -> bool,
        mut attempt: impl FnMut(Arc<dyn NodeApi>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut failing_since = None;
        let mut pause = Duration::from_millis(2);
        let mut last_error = error!(NETWORK_ERROR, "none of {} answers", self.seeds.join(", "));

        loop {
            let replicas = self.candidates(group);
            let mut local_faults = 0;
            for address in &replicas {
                let peer = self.peer(address)?;
                let outcome = tokio::select! {
                    biased;
                    outcome = attempt(peer.node.clone()) => outcome,
                    leader = self.await_other_leader(group, &peer, &replicas, &may_move) => {
                        last_error = error!(NETWORK_ERROR, "{address} does not answer");
                        self.favourites.lock().insert(group, leader);
                        break;
                    }
                };

                match outcome {
                    Err(error) if is_passing(&error) => last_error = error,
                    Err(error) if is_local_fault(&error) && local_faults + 1 < replicas.len() => {
                        local_faults += 1;
                        last_error = error;
                    }
                    outcome => {
                        self.favourites.lock().insert(group, address.clone());
                        return outcome;
                    }
                }
            }

            if failing_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(error!(
                    ALL_CONNECTION_TRIES_FAILED,
                    "No replica of {group} can answer: {}", last_error.message
                ));
            }

            // Only the first news of a group's replicas is worth trying without a pause.
            let learnt = self.discover().await?;
            let is_first_news = replicas.is_empty() && learnt && !self.candidates(group).is_empty();
            if !is_first_news {
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    /// Returns, with the leader's address, once `peer` seems stuck and another replica leads the group.
    ///
    /// Both must hold, so that this can be quick without being rash: a leader that is merely slow keeps its calls for
    /// as long as its followers keep it.
    async fn await_other_leader(
        &self,
        group: Group,
        peer: &Arc<Peer>,
        replicas: &[String],
        may_move: &impl Fn() -> bool,
    ) -> String {
        if replicas.len() < 2 {
            return std::future::pending().await;
        }
        loop {
            tokio::time::sleep(PULSE_INTERVAL).await;
            if !may_move() || !peer.is_suspect() {
                continue;
            }
            for other in replicas.iter().filter(|other| **other != peer.address) {
                if self.peer(other).is_ok_and(|other| other.leads(group)) {
                    return other.clone();
                }
            }
        }
    }

    /// A group's replicas in the order to try them, starting with the one that answered last.
    fn candidates(&self, group: Group) -> Vec<String> {
        let shard = match group {
            Group::Shard(shard) => shard,
            Group::Catalog => 1,
        };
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
