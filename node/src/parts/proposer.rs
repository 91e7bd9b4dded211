//! Puts commands in the shard's log, and no command before a majority holds its parts, even while the members change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tally_cluster::{PartSource, StagedPart, StreamRequest, UniqueId, frames_of, next_frame};
use tally_storage::DATA_FILE;
use tally_types::{Result, error};

use crate::disk::store::{LocalPart, Store};
use crate::parts::builder::Built;
use crate::parts::transfer::Transfers;
use crate::raft::machines::stamp;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, ShardEntry};
use crate::workers::Workers;

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// A download that skips more than any part has only shows whether the part is there.
const PROBE_SKIPS_BYTES: u64 = 1 << 40;
/// Parts that another replica commits, or nobody, are forgotten beyond this many.
const MOST_REMEMBERED: usize = 16_384;

/// The Raft ids of the replicas that synced each part that this node has staged and not yet proposed.
#[derive(Default)]
struct Holders(Mutex<BTreeMap<UniqueId, BTreeSet<u64>>>);

impl Holders {
    fn remember(&self, part: UniqueId, holders: &BTreeSet<u64>) {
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

/// The only writer of the shard's log.
pub(crate) struct Proposer {
    store: Arc<Store>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
    transfers: Arc<Transfers>,

    holders: Holders,
}

impl Proposer {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, transfers: &Arc<Transfers>) -> Arc<Self> {
        Arc::new(Proposer {
            store: resources.store.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
            transfers: transfers.clone(),
            holders: Holders::default(),
        })
    }

    /// The one way by which a part comes to be: it is named, synced here and streamed to the other replicas, and may
    /// be proposed once a majority has synced it.
    pub async fn replicate(self: &Arc<Self>, built: Vec<Built>) -> Result<Vec<StagedPart>> {
        if built.is_empty() {
            return Ok(Vec::new());
        }

        let adopted = self
            .workers
            .run_on(self, move |this| built.iter().map(|built| this.adopt(built)).collect::<Result<Vec<_>>>());
        let (parts, staged): (Vec<_>, Vec<_>) = adopted.await?.into_iter().unzip();

        match self.transfers.copy_to_majority(&parts).await {
            Ok(holders) => {
                for part in &parts {
                    self.holders.remember(part.id, &holders);
                }
                Ok(staged)
            }
            Err(error) => {
                self.shard.shared.released.lock().extend(parts.iter().map(|part| part.id));
                Err(error)
            }
        }
    }

    fn adopt(&self, built: &Built) -> Result<(Arc<LocalPart>, StagedPart)> {
        let local = self.store.adopt(self.shard.new_part_id(), &built.draft)?;
        let part = local.open()?;
        let staged = StagedPart {
            id: local.id,
            table: built.table,
            partition_id: part.manifest.partition_id.clone(),
            partition: part.manifest.partition_values.clone(),
            rows: part.manifest.rows,
            bytes: part.manifest.bytes,
            placed_over: built.placed_over,
            deadlines: part.manifest.deadlines.clone(),
        };
        Ok((local, staged))
    }

    /// Gives what the state answered when it applied the command.
    pub async fn propose(&self, command: Command) -> Result<bool> {
        self.confirm_copies(&command).await?;
        self.shard.group.propose(stamp(&ShardEntry::at(self.shard.now(), command))?).await?
    }

    /// Makes sure that a majority of the present voters holds the parts that a command adds. They may have been staged
    /// long ago, by another replica, and under other members.
    async fn confirm_copies(&self, command: &Command) -> Result<()> {
        for part in command.staged_parts() {
            let mut holders = self.holders.take(part);
            while !self.shard.quorum().is_met_by(&holders) {
                // The log answers a repeat, or a part that is too old, without needing its files.
                if self.shard.state().is_settled(command) {
                    return Ok(());
                }
                self.shard.check_leader()?;
                // An earlier try may yet commit, so the error must be one that leaves the outcome open.
                holders = self.find_or_make_copies(part).await.map_err(|cause| {
                    error!(TOO_FEW_LIVE_REPLICAS, "a majority no longer holds the part: {}", cause.message)
                })?;
            }
        }
        Ok(())
    }

    async fn find_or_make_copies(&self, part: UniqueId) -> Result<BTreeSet<u64>> {
        let members = self.shard.group.status().members;
        let mut quorum = self.shard.quorum_of(&members);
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

        let local = self.workers.run_on(&self.transfers, move |transfers| transfers.own_copy(part)).await?;
        self.transfers.copy_to_majority(&[local]).await
    }

    /// Succeeds if the replica has synced the part.
    async fn probe(&self, address: &str, part: UniqueId) -> Result<()> {
        let have_bytes = vec![(DATA_FILE.to_string(), PROBE_SKIPS_BYTES)];
        let request = StreamRequest::Download { source: PartSource::Stored(part), have_bytes };
        let mut frames = self.shard.router.node(address).await?.stream(request, frames_of(Vec::new())).await?;
        next_frame(&mut frames).await.map(drop)
    }
}
