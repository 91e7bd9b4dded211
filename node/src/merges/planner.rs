//! Chooses which parts to merge or mutate next, and holds them for the job.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::UniqueId;
use tally_exec::fold::keys_span_partitions;
use tally_plan::MergeRule;
use tally_storage::Cleanup;
use tally_types::Settings;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::disk::rows::query_context;
use crate::disk::store::Store;
use crate::merges::expiry::{TtlAt, materializes_ttl};
use crate::merges::expiry_clock::ExpiryClock;
use crate::merges::job::{Job, Kind};
use crate::parts::live::{HeldPart, LiveParts};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Contents, MergeLimits, Mutation, PartEntry, ShardState, TableState, choose_merge};

/// How long parts are left alone after work on them failed.
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// A background merge reads the keys of other parts only if those have at most this many rows for each of its own.
const MOST_OTHER_ROWS_PER_ROW: u64 = 16;

/// Makes jobs out of the state, and avoids the parts on which one has just failed.
pub(crate) struct JobPlanner {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    store: Arc<Store>,
    shard: Arc<Shard>,
    live_parts: Arc<LiveParts>,

    pub(super) expiry_clock: ExpiryClock,
    /// Parts on which work failed, and when.
    pub(super) failed: Mutex<HashMap<UniqueId, Instant>>,
}

impl JobPlanner {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, live_parts: &Arc<LiveParts>) -> Arc<Self> {
        Arc::new(JobPlanner {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            shard: shard.clone(),
            live_parts: live_parts.clone(),
            expiry_clock: ExpiryClock::new(&resources.config, shard),
            failed: Mutex::default(),
        })
    }

    /// A part to mutate or to expire, or else the cheapest merge.
    pub(super) fn next_job(
        &self,
        state: &ShardState,
        running: &[Arc<Job>],
        largest_bytes: u64,
        may_mutate: bool,
    ) -> Option<Job> {
        let mut failed = self.failed.lock();
        failed.retain(|_, when| when.elapsed() < 10 * RETRY_PAUSE);
        let busy: HashSet<_> = running.iter().flat_map(|job| job.sources()).collect();
        let is_free = |part: &PartEntry| {
            let id = part.data.id;
            !busy.contains(&id)
                && failed.get(&id).is_none_or(|when| when.elapsed() > RETRY_PAUSE)
                && self.store.get(id).is_some()
        };

        let limits = MergeLimits { now_ms: self.shard.clock.read(state.clock_ms).log_ms, largest_bytes };

        let now = self.expiry_clock.now();

        let mut best: Option<(u64, &TableState, Vec<UniqueId>)> = None;
        for table in state.tables.values().filter(|table| table.merges_allowed) {
            let contents = &table.contents;
            let is_due = |part: &PartEntry| contents.mutations.iter().any(|mutation| mutation.is_due_in(part));

            // MATERIALIZE TTL waits until the time is known.
            let needs_time = |mutation: &Arc<Mutation>| materializes_ttl(mutation) && !contents.is_done(mutation);
            let waits = now.is_none() && table.schema.ttl.is_some() && contents.mutations.iter().any(needs_time);
            let may_mutate = may_mutate && !waits;
            if let Some(part) = contents.parts.iter().find(|part| may_mutate && is_due(part) && is_free(part)) {
                // After a failure, as few at a time as can be, so that those before the faulty one are written.
                let most_mutations =
                    if failed.contains_key(&part.data.id) { table.fewest_mutations(part) } else { usize::MAX };
                return self.job(table, &[part.data.id], Kind::Mutation, most_mutations);
            }

            let is_idle = |part: &PartEntry| is_free(part) && !is_due(part);
            if let Some(ttl) = TtlAt::new(table, now).filter(|_| may_mutate && !table.is_ttl_stopped) {
                for parts in contents.partitions().values() {
                    if let Some(run) = ttl.choose(parts, &is_idle, limits.now_ms, largest_bytes) {
                        let sources: Vec<_> = run.iter().map(|part| part.data.id).collect();
                        return self.job(table, &sources, Kind::Expiry, usize::MAX);
                    }
                }
            }

            if contents.parts.len() < 2 {
                continue;
            }
            for parts in contents.partitions().values() {
                if let Some((run, cost)) = choose_merge(parts, &is_idle, limits)
                    && best.as_ref().is_none_or(|(lowest, ..)| cost < *lowest)
                {
                    best = Some((cost, table, parts[run].iter().map(|part| part.data.id).collect()));
                }
            }
        }

        best.and_then(|(_, table, sources)| self.job(table, &sources, Kind::Merge, usize::MAX))
    }

    /// Nothing if this replica lacks one of the parts.
    pub(super) fn job(
        &self,
        table: &TableState,
        sources: &[UniqueId],
        kind: Kind,
        most_mutations: usize,
    ) -> Option<Job> {
        let parts: Vec<_> =
            table.contents.parts.iter().filter(|part| sources.contains(&part.data.id)).cloned().collect();
        let due = table.contents.mutations.iter().filter(|mutation| parts.iter().any(|part| mutation.is_due_in(part)));
        let has_every_mutation = due.clone().count() <= most_mutations;
        let contents = Contents { mutations: due.take(most_mutations).cloned().collect(), parts };
        let parts = self.live_parts.hold(&contents, |_| true).ok()?;

        // Rows are judged as reads show them, which is with every mutation.
        let applies_ttl = match kind {
            Kind::Mutation => has_every_mutation && contents.mutations.iter().any(materializes_ttl),
            Kind::Merge | Kind::Optimize | Kind::Expiry => !table.is_ttl_stopped,
        };
        let ttl = TtlAt::new(table, self.expiry_clock.now()).filter(|_| applies_ttl);

        Some(Job {
            cleanup: Cleanup { expiry: ttl.map(|ttl| ttl.for_job(kind, &parts)), deduplicate_by: None },
            schema: table.schema.clone(),
            others: self.other_parts(table, &parts, kind),
            parts,
            mutations: contents.mutations,
            kind,
            ctx: query_context(&self.config, &self.folder, Settings::default()),
        })
    }

    /// In a CollapsingMergeTree, the parts outside a merge that may have older rows of its keys.
    fn other_parts(&self, table: &TableState, merged: &[HeldPart], kind: Kind) -> Option<Vec<HeldPart>> {
        if kind == Kind::Mutation || !matches!(table.schema.merge_rule, MergeRule::Collapsing { .. }) {
            return None;
        }
        let first = &merged.first()?.entry;
        let spans_partitions = keys_span_partitions(&table.schema);
        let is_other = |part: &PartEntry| {
            if part.data.partition_id == first.data.partition_id {
                part.min_block < first.min_block
            } else {
                spans_partitions
            }
        };

        let own_rows: u64 = merged.iter().map(|part| part.entry.data.rows).sum();
        let other_rows: u64 =
            table.contents.parts.iter().filter(|part| is_other(part)).map(|part| part.data.rows).sum();
        if kind != Kind::Optimize && other_rows > own_rows.saturating_mul(MOST_OTHER_ROWS_PER_ROW) {
            return None;
        }
        self.live_parts.hold(&table.contents, is_other).ok()
    }
}
