//! What this replica says of itself.

use tally_cluster::{MutationReport, PartReport, StatusReport};
use tally_plan::TableId;

use crate::Node;

/// A replica this near to the commit index has applied the log.
const CAUGHT_UP_WITHIN_ENTRIES: u64 = 100;

impl Node {
    /// Why this replica is not ready, if it is not. The gravest reason comes first.
    fn problem(&self, missing_parts: u64) -> Option<String> {
        if self.requests.is_closed() {
            return Some("shutting down".into());
        }
        if let Some(problem) = self.disk_problem() {
            return Some(problem.into());
        }
        if missing_parts > 0 && self.watchdog.health().is_short() {
            return Some("the disk has no room for the parts that it lacks".into());
        }

        let groups: Vec<_> = self.groups().map(|group| group.status()).collect();
        if let Some(obstacle) = self.founder.obstacle().filter(|_| groups.iter().any(|group| group.group_id == 0)) {
            return Some(obstacle.message);
        }
        if groups.iter().any(|group| group.leader.is_none()) {
            return Some("no leader".into());
        }

        if missing_parts > 0 && self.other_members().is_empty() {
            return Some("lacks parts, and has no other replica: see CHECK TABLE".into());
        }

        let is_current = |group: &tally_consensus::Status| {
            let has_read_log = group.is_leader || self.keeper.has_read_logs();
            has_read_log && group.is_voter && group.applied_index + CAUGHT_UP_WITHIN_ENTRIES >= group.commit_index
        };
        let has_catalog = self.shard.state.read().catalog_version > 0;
        if !has_catalog || missing_parts > 0 || !groups.iter().all(is_current) {
            return Some("catching up".into());
        }
        None
    }

    /// This replica's health, from what it knows by itself.
    pub fn status(&self) -> StatusReport {
        let raft = self.group.status();
        let catalog = self.catalog.as_ref().map(|catalog| catalog.group.status());
        let (disk_free_bytes, disk_total_bytes) = self.folder.monitor.space();
        let missing_parts = self.overdue_parts();
        let problem = self.problem(missing_parts);
        let lineage = self.lineage();
        // A Raft thread that is stuck on the disk cannot know that it has been deposed.
        let is_refusing = self.watchdog.is_refusing();

        let state = self.shard.state.read();
        let parts = || state.tables.values().flat_map(|table| &table.contents.parts);
        StatusReport {
            cluster_id: state.cluster_id,
            shard: self.config.shard,
            raft_id: self.folder.raft_id(),
            commands_version: crate::state::COMMANDS_VERSION,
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
            disk_free_bytes,
            disk_total_bytes,
            chores_done: self.chores.done(),
        }
    }

    pub(crate) fn part_reports(&self, only: Option<TableId>) -> Vec<PartReport> {
        let state = self.shard.state.read();
        let tables = state.tables.iter().filter(|(id, _)| only.is_none_or(|only| only == **id));
        let mut reports = Vec::new();
        for (&table, contents) in tables {
            reports.extend(contents.contents.parts.iter().map(|part| PartReport {
                table,
                name: part.name(),
                partition_id: part.data.partition_id.clone(),
                partition: part.data.partition.clone(),
                min_block: part.min_block,
                max_block: part.max_block,
                level: part.level,
                data_version: part.min_block.max(part.mutated),
                rows: part.data.rows,
                bytes_on_disk: part.data.bytes,
                created_ms: part.created_wall_ms.unwrap_or(part.created_ms),
                path: self.folder.part(part.data.id).display().to_string(),
                is_present: self.store.get(part.data.id).is_some(),
            }));
        }
        reports
    }

    pub(crate) fn mutation_reports(&self) -> Vec<MutationReport> {
        let mut reports = Vec::new();
        for (&table, state) in &self.shard.state.read().tables {
            for mutation in &state.contents.mutations {
                let due = state.contents.parts.iter().filter(|part| mutation.is_due_in(part));
                let parts_to_do: Vec<_> = due.map(|part| part.name()).collect();
                reports.push(MutationReport {
                    table,
                    id: mutation.id,
                    text: mutation.text.clone(),
                    created_ms: mutation.created_wall_ms.unwrap_or(mutation.created_ms),
                    block_number: mutation.block,
                    failure: mutation.failure.clone().filter(|_| !parts_to_do.is_empty()),
                    parts_to_do,
                });
            }
        }
        reports
    }
}
