//! What this replica says of itself.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tally_cluster::StatusReport;

use crate::config::NodeConfig;
use crate::detached::folders::DetachedFolders;
use crate::disk::folder::Folder;
use crate::disk::store::Store;
use crate::health::watchdog::Watchdog;
use crate::lifecycle::Lifecycle;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{COMMANDS_VERSION, Contents};
use crate::upkeep::reconciler::Reconciler;

const ROUND: Duration = Duration::from_millis(100);
/// A replica this near to the commit index has applied the log.
const CAUGHT_UP_WITHIN_ENTRIES: u64 = 100;

/// Gathers the status and the gauges from the other pieces.
pub(crate) struct Health {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    store: Arc<Store>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
    detached: Arc<DetachedFolders>,
    reconciler: Arc<Reconciler>,
    watchdog: Arc<Watchdog>,
}

impl Health {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        groups: &Arc<Groups>,
        detached: &Arc<DetachedFolders>,
        reconciler: &Arc<Reconciler>,
        watchdog: &Arc<Watchdog>,
    ) -> Arc<Self> {
        Arc::new(Health {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            detached: detached.clone(),
            reconciler: reconciler.clone(),
            watchdog: watchdog.clone(),
        })
    }

    pub async fn watch_disk(self: Arc<Self>) {
        let mut last_look = Instant::now();
        for round in 0u64.. {
            tokio::time::sleep(ROUND).await;
            self.watchdog.judge_disk(last_look.elapsed());
            last_look = Instant::now();
            if round.is_multiple_of(10) {
                self.publish_gauges();
            }
        }
    }

    /// Why this replica is not ready, if it is not. The gravest reason comes first.
    fn problem(&self, missing_parts: u64) -> Option<String> {
        if self.lifecycle.requests.is_closed() {
            return Some("shutting down".into());
        }
        if let Some(problem) = self.watchdog.disk_problem() {
            return Some(problem.into());
        }
        if missing_parts > 0 && self.watchdog.health().is_short() {
            return Some("the disk has no room for the parts that it lacks".into());
        }

        let groups: Vec<_> = self.groups.all().map(|group| group.status()).collect();
        if let Some(obstacle) =
            self.shard.founding.obstacle().filter(|_| groups.iter().any(|group| group.group_id == 0))
        {
            return Some(obstacle.message);
        }
        if groups.iter().any(|group| group.leader.is_none()) {
            return Some("no leader".into());
        }

        if missing_parts > 0 && self.shard.other_members().is_empty() {
            return Some("lacks parts, and has no other replica: see CHECK TABLE".into());
        }

        let is_current = |group: &tally_consensus::Status| {
            let has_read_log = group.is_leader || self.reconciler.has_read_logs();
            has_read_log && group.is_voter && group.applied_index + CAUGHT_UP_WITHIN_ENTRIES >= group.commit_index
        };
        let has_catalog = self.shard.state().catalog_version > 0;
        if !has_catalog || missing_parts > 0 || !groups.iter().all(is_current) {
            return Some("catching up".into());
        }
        None
    }

    /// This replica's health, from what it knows by itself.
    pub fn status(&self) -> StatusReport {
        let raft = self.shard.group.status();
        let catalog = self.groups.catalog.as_ref().map(|catalog| catalog.group.status());
        let (disk_free_bytes, disk_total_bytes) = self.folder.monitor.space();
        let missing_parts = self.reconciler.overdue_parts();
        let problem = self.problem(missing_parts);
        let lineage = self.shard.lineage();
        // A Raft thread that is stuck on the disk cannot know that it has been deposed.
        let is_refusing = self.watchdog.is_refusing();

        let state = self.shard.state();
        let parts = || state.tables.values().flat_map(|table| &table.contents.parts);
        StatusReport {
            cluster_id: state.cluster_id,
            shard: self.config.shard,
            raft_id: self.folder.raft_id(),
            commands_version: COMMANDS_VERSION,
            wall_ms: Some((self.config.wall_clock)()),
            shard_group_id: raft.group_id,
            catalog_group_id: catalog.as_ref().map_or(0, |catalog| catalog.group_id),
            recovered_at_ms: lineage.recovered_at_ms,
            has_lost_log: self.folder.has_lost_log(),
            is_leader: raft.is_leader && !is_refusing,
            is_catalog_leader: catalog.as_ref().is_some_and(|catalog| catalog.is_leader && !is_refusing),
            is_voter: raft.is_voter,
            is_ready: problem.is_none(),
            problem,
            members: catalog
                .iter()
                .chain([&raft])
                .flat_map(|group| &group.members)
                .map(|member| member.address.clone())
                .collect(),
            leader: raft.leader,
            term: raft.term,
            commit_index: raft.commit_index,
            applied_index: raft.applied_index,
            catalog_version: state.catalog_version,
            parts: parts().count() as u64,
            missing_parts,
            missing_bytes: parts()
                .filter(|part| self.store.get(part.data.id).is_none())
                .map(|part| part.data.bytes)
                .sum(),
            bytes_on_disk: parts().map(|part| part.data.bytes).sum(),
            data_path: self.config.data_dir.display().to_string(),
            disk_free_bytes,
            disk_total_bytes,
            detached_changes_done: self.detached.progress.done(),
        }
    }

    fn publish_gauges(&self) {
        let status = self.status();
        metrics::gauge!("tallyhouse_node_ready").set(f64::from(status.is_ready));
        metrics::gauge!("tallyhouse_node_leader").set(f64::from(status.is_leader));
        metrics::gauge!("tallyhouse_parts").set(status.parts as f64);
        metrics::gauge!("tallyhouse_parts_missing").set(status.missing_parts as f64);
        metrics::gauge!("tallyhouse_parts_bytes").set(status.bytes_on_disk as f64);
        metrics::gauge!("tallyhouse_disk_free_bytes").set(status.disk_free_bytes as f64);
        metrics::gauge!("tallyhouse_raft_applied_index").set(status.applied_index as f64);
        metrics::gauge!("tallyhouse_raft_lag_entries").set(self.shard.group.status().lag_entries as f64);
        let state = self.shard.state();
        let pending =
            |contents: &Contents| contents.mutations.iter().filter(|mutation| !contents.is_done(mutation)).count();
        metrics::gauge!("tallyhouse_mutations_pending")
            .set(state.tables.values().map(|table| pending(&table.contents)).sum::<usize>() as f64);
    }
}
