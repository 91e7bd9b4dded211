//! Keeps every part on a majority when a voter is removed.

use std::sync::Arc;
use std::time::Duration;

use tally_types::Result;

use crate::config::NodeConfig;
use crate::parts::proposer::Proposer;
use crate::raft::shard::Shard;
use crate::state::{Barrier, Command};

const ROUND: Duration = Duration::from_millis(50);

/// As the leader, lets Raft remove the voters that the catalog no longer lists, once the others can do without them.
pub(crate) async fn release_leavers(config: Arc<NodeConfig>, shard: Arc<Shard>, proposer: Arc<Proposer>) {
    loop {
        tokio::time::sleep(ROUND).await;
        if shard.group.is_leader()
            && let Err(error) = await_spare_copies(&config, &shard, &proposer).await
        {
            tracing::debug!(%error, "a replica cannot be removed yet");
        }
    }
}

async fn await_spare_copies(config: &NodeConfig, shard: &Shard, proposer: &Proposer) -> Result<()> {
    let catalog_version = shard.state().catalog_version;
    let quorum = shard.quorum();
    if !quorum.has_leavers() {
        return Ok(());
    }

    // Parts that are proposed after this entry do not count on the leavers. The read waits for the status to show it.
    proposer.propose(Command::Tick).await?;
    shard.group.read_barrier().await?;
    let status = shard.group.status();
    let barrier = Barrier { index: status.applied_index, last_detached_change: shard.state().last_detached_change };

    let is_unchanged = || {
        let has_same_catalog = shard.state().catalog_version == catalog_version;
        has_same_catalog && shard.group.status().term == status.term && shard.quorum() == quorum
    };
    let listed = shard.state().topology.replicas(config.shard)?.to_vec();
    while is_unchanged() {
        let reports: Vec<_> = shard.statuses(&listed).await.into_iter().flatten().collect();
        if quorum.can_spare_leavers(barrier, &reports) && is_unchanged() {
            *shard.shared.leavers_released_at.lock() = Some(catalog_version);
        }
        tokio::time::sleep(ROUND).await;
    }
    Ok(())
}
