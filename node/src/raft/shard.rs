//! This node's replica of its shard: the applied state, the group, and the other members.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::RwLockReadGuard;
use tally_cluster::{Lineage, Request, Router, StatusReport, UniqueId};
use tally_consensus::{Group, Member};
use tally_types::{Code, Result, bail, error};

use crate::config::NodeConfig;
use crate::raft::clock::Clock;
use crate::raft::founding::FoundingStatus;
use crate::raft::machines::SharedShard;
use crate::state::{Quorum, ShardState, Time};

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Shard {
    config: Arc<NodeConfig>,
    pub shared: Arc<SharedShard>,
    pub group: Group<Result<bool>>,
    pub router: Router,
    pub clock: Clock,
    pub founding: FoundingStatus,
}

impl Shard {
    pub fn new(config: Arc<NodeConfig>, shared: Arc<SharedShard>, group: Group<Result<bool>>) -> Arc<Self> {
        let router = Router::new(config.topology.concat(), config.security.clone());
        router.set_topology(&config.first_topology());
        Arc::new(Shard { config, shared, group, router, clock: Clock::start(), founding: FoundingStatus::default() })
    }

    /// Locks the state as far as the log has been applied. The log waits meanwhile, so never take it twice.
    pub fn state(&self) -> RwLockReadGuard<'_, ShardState> {
        self.shared.state.read()
    }

    /// The state must not be locked.
    pub fn now(&self) -> Time {
        self.clock.read(self.state().clock_ms)
    }

    /// A part's id begins with the log time at which it was made, from which it expires.
    pub fn new_part_id(&self) -> UniqueId {
        UniqueId::at(self.now().log_ms)
    }

    pub fn check_leader(&self) -> Result<()> {
        if !self.group.is_leader() {
            self.check_shard_exists()?;
            bail!(NOT_A_LEADER, "{} does not lead, and a majority may be down", self.config.address);
        }
        Ok(())
    }

    /// Fails if every replica of the shard is empty though the shard once held rows: no other replica can answer then.
    pub fn check_shard_exists(&self) -> Result<()> {
        match self.founding.obstacle() {
            Some(lost) if lost.code == Code::NO_SUCH_DATA_PART && self.group.status().group_id == 0 => Err(lost),
            _ => Ok(()),
        }
    }

    /// The first answer of `look`, which is asked whenever the state or the disk changes; none after `patience`.
    pub async fn wait_for<T>(&self, patience: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let changed = self.shared.changed.notified();
            if let Some(found) = look() {
                return Some(found);
            }
            tokio::time::timeout_at(deadline, changed).await.ok()?;
        }
    }

    pub fn lineage(&self) -> Lineage {
        let status = self.group.status();
        // The first release did not note when it recovered a shard.
        let earliest = u64::from(self.state().is_recovered);
        Lineage { group_id: status.group_id, recovered_at_ms: status.recovered_at_ms.max(earliest) }
    }

    /// The members of the shard's group, but for this node.
    pub fn other_members(&self) -> Vec<String> {
        let members = self.group.status().members.into_iter().map(|member| member.address);
        members.filter(|address| *address != self.config.address).collect()
    }

    pub async fn statuses(&self, addresses: &[String]) -> Vec<Result<StatusReport>> {
        let ask = async |address: &String| {
            let answer = tokio::time::timeout(STATUS_TIMEOUT, self.router.ask(address, Request::Status)).await;
            answer.unwrap_or_else(|_| Err(error!(NETWORK_ERROR, "{address} does not answer")))
        };
        join_all(addresses.iter().map(ask).collect::<Vec<_>>()).await
    }

    /// An empty count over the members of this moment.
    pub fn quorum(&self) -> Quorum {
        self.quorum_of(&self.group.status().members)
    }

    pub fn quorum_of(&self, members: &[Member]) -> Quorum {
        let state = self.state();
        Quorum::of(members, state.topology.replicas(self.config.shard).unwrap_or_default())
    }
}
