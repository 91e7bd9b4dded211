//! Keeps every part on a majority while the members change: before its commit, and before a voter is removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tally_cluster::{PartSource, StreamRequest, UniqueId, frames_of, next_frame};
use tally_consensus::Member;
use tally_storage::DATA_FILE;
use tally_types::{Result, error};

use crate::Node;
use crate::state::{Barrier, Command, Quorum};
use crate::store::LocalPart;

const ROUND: Duration = Duration::from_millis(50);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// A download that skips more than any part has only shows whether the part is there.
const PROBE_SKIPS_BYTES: u64 = 1 << 40;
/// Parts that another replica commits, or nobody, are forgotten beyond this many.
const MOST_REMEMBERED: usize = 16_384;

/// The Raft ids of the replicas that synced each part that this node has staged and not yet proposed.
#[derive(Default)]
pub(crate) struct Holders(Mutex<BTreeMap<UniqueId, BTreeSet<u64>>>);

impl Holders {
    pub fn remember(&self, part: UniqueId, holders: &BTreeSet<u64>) {
        let mut known = self.0.lock();
        known.insert(part, holders.clone());
        if known.len() > MOST_REMEMBERED {
            known.pop_first();
        }
    }

    fn take(&self, part: UniqueId) -> BTreeSet<u64> {
        self.0.lock().remove(&part).unwrap_or_default()
    }
}

impl Node {
    /// An empty count over the members of this moment.
    fn quorum(&self) -> Quorum {
        self.quorum_of(&self.group.status().members)
    }

    pub(crate) fn quorum_of(&self, members: &[Member]) -> Quorum {
        let state = self.shard.state.read();
        Quorum::of(members, state.topology.replicas(self.config.shard).unwrap_or_default())
    }

    /// Makes sure that a majority of the present voters holds the parts that a command adds. They may have been staged
    /// long ago, by another replica, and under other members.
    pub(crate) async fn confirm_copies(&self, command: &Command) -> Result<()> {
        for part in command.staged_parts() {
            let mut holders = self.holders.take(part);
            while !self.quorum().is_met_by(&holders) {
                // The log answers a repeat, or a part that is too old, without needing its files.
                if self.shard.state.read().is_settled(command) {
                    return Ok(());
                }
                self.check_leader()?;
                // An earlier try may yet commit, so the error must be one that leaves the outcome open.
                holders = self.find_or_make_copies(part).await.map_err(|cause| {
                    error!(TOO_FEW_LIVE_REPLICAS, "a majority no longer holds the part: {}", cause.message)
                })?;
            }
        }
        Ok(())
    }

    async fn find_or_make_copies(&self, part: UniqueId) -> Result<BTreeSet<u64>> {
        let members = self.group.status().members;
        let mut quorum = self.quorum_of(&members);
        let mut probes = FuturesUnordered::new();
        for member in members {
            probes.push(async move {
                let answer = tokio::time::timeout(PROBE_TIMEOUT, self.probe(&member.address, part)).await;
                (member.id, matches!(answer, Ok(Ok(()))))
            });
        }
        while let Some((raft_id, holds)) = probes.next().await {
            quorum.record(raft_id, holds);
            if quorum.outcome() == Some(true) {
                return Ok(quorum.holders().clone());
            }
        }

        let node = self.this.upgrade().ok_or_else(crate::workers::stopping)?;
        let local = node.work(move |node| node.own_copy(part)).await?;
        node.copy_to_majority(&[local]).await
    }

    /// Succeeds if the replica has synced the part.
    async fn probe(&self, address: &str, part: UniqueId) -> Result<()> {
        let have_bytes = vec![(DATA_FILE.to_string(), PROBE_SKIPS_BYTES)];
        let request = StreamRequest::Download { source: PartSource::Stored(part), have_bytes };
        let mut frames = self.router.node(address).await?.stream(request, frames_of(Vec::new())).await?;
        next_frame(&mut frames).await.map(drop)
    }

    /// Blocks.
    fn own_copy(&self, part: UniqueId) -> Result<Arc<LocalPart>> {
        if self.store.get(part).is_none() {
            self.fetch(part, &self.folder.draft()?, &self.other_members())?;
        }
        self.store.get(part).ok_or_else(|| error!(NO_SUCH_DATA_PART, "the part was deleted"))
    }

    /// As the leader, lets Raft remove the voters that the catalog no longer lists, once the others can do without them.
    pub(crate) async fn release_leavers(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROUND).await;
            if self.group.is_leader()
                && let Err(error) = self.await_spare_copies().await
            {
                tracing::debug!(%error, "a replica cannot be removed yet");
            }
        }
    }

    async fn await_spare_copies(&self) -> Result<()> {
        let catalog_version = self.shard.state.read().catalog_version;
        let quorum = self.quorum();
        if !quorum.has_leavers() {
            return Ok(());
        }

        // Parts that are proposed after this entry do not count on the leavers. The read waits for the status to show it.
        self.propose(Command::Tick).await?;
        self.group.read_barrier().await?;
        let status = self.group.status();
        let barrier = Barrier { index: status.applied_index, last_chore: self.shard.state.read().last_chore };

        let is_unchanged = || {
            let has_same_catalog = self.shard.state.read().catalog_version == catalog_version;
            has_same_catalog && self.group.status().term == status.term && self.quorum() == quorum
        };
        let listed = self.shard.state.read().topology.replicas(self.config.shard)?.to_vec();
        while is_unchanged() {
            let reports: Vec<_> = self.statuses(&listed).await.into_iter().flatten().collect();
            if quorum.can_spare_leavers(barrier, &reports) && is_unchanged() {
                *self.shard.leavers_released_at.lock() = Some(catalog_version);
            }
            tokio::time::sleep(ROUND).await;
        }
        Ok(())
    }
}
