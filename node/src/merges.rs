//! Merges and mutations, which the leader alone computes, so that replicas cannot diverge.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::{MergeReport, MutationFailure, Parts, UniqueId, now_ms};
use tally_exec::QueryContext;
use tally_exec::fold::keys_span_partitions;
use tally_plan::{MergeRule, TableId, TableSchema};
use tally_storage::{Purpose, Source};
use tally_types::{Code, Error, Result, Settings, bail};
use tokio::sync::Notify;

use crate::Node;
use crate::state::{
    Command, Contents, MergeLimits, Mutation, PartEntry, Replacement, Rewrite, ShardState, TableState, choose_merge,
};
use crate::transfer::Built;
use crate::view::HeldPart;

const ROUND: Duration = Duration::from_millis(100);
/// How long parts are left alone after work on them failed.
const RETRY_PAUSE: Duration = Duration::from_secs(3);
const LARGEST_MERGE_BYTES: u64 = 50 << 30;
/// A merge holds a batch of each source.
const MOST_SOURCES: usize = 128;
const MOST_OPTIMIZE_CONFLICTS: usize = 100;
/// A background merge reads the keys of other parts only if those have at most this many rows for each of its own.
const MOST_OTHER_ROWS_PER_ROW: u64 = 16;

#[derive(Default)]
pub(crate) struct Merges {
    running: Mutex<Vec<Arc<Job>>>,
    /// Parts on which work failed, and when.
    failed: Mutex<HashMap<UniqueId, Instant>>,
    wake: Notify,
}

/// One new part to be made from some neighbours.
struct Job {
    schema: Arc<TableSchema>,
    parts: Vec<HeldPart>,
    /// The parts whose rows say how far a CollapsingMergeTree's may collapse, if they are to be read.
    others: Option<Vec<HeldPart>>,
    /// Those that it writes.
    mutations: Vec<Arc<Mutation>>,
    kind: Kind,
    ctx: Arc<QueryContext>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Merge,
    Mutation,
    Optimize,
}

/// Keeps other jobs off a job's parts, and stops its work when dropped.
struct Claim(Arc<Node>, Arc<Job>);

impl Drop for Claim {
    fn drop(&mut self) {
        self.1.ctx.cancellation.cancel();
        self.0.merges.running.lock().retain(|job| !Arc::ptr_eq(job, &self.1));
        self.0.merges.wake.notify_one();
        self.0.shard.changed.notify_waiters();
    }
}

impl Job {
    fn sources(&self) -> Vec<UniqueId> {
        self.parts.iter().map(|part| part.local.id).collect()
    }

    fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.entry.data.bytes).sum()
    }

    /// Whether the shard would still take its result.
    fn is_wanted(&self, state: &ShardState) -> bool {
        let Some(TableState { contents, merges_allowed, .. }) = state.tables.get(&self.schema.id) else { return false };
        let has_part = |held: &HeldPart| contents.parts.iter().any(|part| part.data.id == held.local.id);
        let has_mutation = |own: &Arc<Mutation>| contents.mutations.iter().any(|mutation| mutation.id == own.id);
        (*merges_allowed || self.kind == Kind::Optimize)
            && self.parts.iter().all(has_part)
            && self.mutations.iter().all(has_mutation)
            && !self.misses_a_mutation(contents)
    }

    fn folds_rows(&self) -> bool {
        self.kind != Kind::Mutation && self.schema.merge_rule != MergeRule::KeepAll
    }

    /// Reads show a mutation that began after this job on the rows as they are now. On folded rows it would give
    /// another answer: `UPDATE a = a + 1` adds one for each row.
    fn misses_a_mutation(&self, contents: &Contents) -> bool {
        let is_missed = |mutation: &Arc<Mutation>| {
            self.parts.iter().any(|part| mutation.is_due_in(&part.entry))
                && !self.mutations.iter().any(|own| own.id == mutation.id)
        };
        self.folds_rows() && contents.mutations.iter().any(is_missed)
    }
}

impl Merges {
    pub fn cancel_all(&self) {
        self.running.lock().iter().for_each(|job| job.ctx.cancellation.cancel());
    }

    pub fn reports(&self) -> Vec<MergeReport> {
        let report = |job: &Arc<Job>| MergeReport {
            table: job.schema.id,
            partition_id: job.parts.first().map(|part| part.entry.data.partition_id.clone()).unwrap_or_default(),
            source_parts: job.parts.iter().map(|part| part.entry.name()).collect(),
            is_mutation: job.kind == Kind::Mutation,
            elapsed_seconds: job.ctx.elapsed().as_secs_f64(),
            total_rows: job.parts.iter().map(|part| part.entry.data.rows).sum(),
            total_bytes: job.bytes(),
            rows_read: job.ctx.progress.counts().read_rows,
            memory_bytes: job.ctx.memory.used_bytes() as u64,
        };
        self.running.lock().iter().map(report).collect()
    }
}

impl Node {
    pub(crate) async fn schedule_merges(self: Arc<Self>) {
        let most_jobs = (Settings::default().threads() / 2).max(2);
        loop {
            let _ = tokio::time::timeout(ROUND, self.merges.wake.notified()).await;
            if !self.group.is_leader() {
                self.merges.cancel_all();
                continue;
            }
            let free_bytes = self.folder.monitor.space().0.saturating_sub(self.config.min_free_disk_bytes);
            let state = self.shard.state.read();
            let mut running = self.merges.running.lock();
            running.iter().filter(|job| !job.is_wanted(&state)).for_each(|job| job.ctx.cancellation.cancel());
            let mut claims = Vec::new();
            while running.len() < most_jobs {
                // The last place is kept for small merges, so that large ones never let small parts pile up.
                let is_last = running.len() + 1 == most_jobs;
                let largest_bytes = (free_bytes / 2).min(if is_last { 64 << 20 } else { LARGEST_MERGE_BYTES });
                let Some(job) = self.next_job(&state, &running, largest_bytes, !is_last).map(Arc::new) else { break };
                running.push(job.clone());
                claims.push(job);
            }
            drop((running, state));
            claims.into_iter().for_each(|job| self.spawn(Claim(self.clone(), job).run_in_background()));
        }
    }

    /// A part to mutate, or else the cheapest merge.
    fn next_job(&self, state: &ShardState, running: &[Arc<Job>], largest_bytes: u64, may_mutate: bool) -> Option<Job> {
        let mut failed = self.merges.failed.lock();
        failed.retain(|_, when| when.elapsed() < 10 * RETRY_PAUSE);
        let busy: HashSet<_> = running.iter().flat_map(|job| job.sources()).collect();
        let is_free = |part: &PartEntry| {
            let id = part.data.id;
            !busy.contains(&id)
                && failed.get(&id).is_none_or(|when| when.elapsed() > RETRY_PAUSE)
                && self.store.get(id).is_some()
        };
        let limits = MergeLimits { now_ms: self.clock.read(state.clock_ms).log_ms, largest_bytes };
        let mut best: Option<(u64, &TableState, Vec<UniqueId>)> = None;
        for table in state.tables.values().filter(|table| table.merges_allowed) {
            let contents = &table.contents;
            let is_due = |part: &PartEntry| contents.mutations.iter().any(|mutation| mutation.is_due_in(part));
            if let Some(part) = contents.parts.iter().find(|part| may_mutate && is_due(part) && is_free(part)) {
                // After a failure, as few at a time as can be, so that those before the faulty one are written.
                let most_mutations =
                    if failed.contains_key(&part.data.id) { table.fewest_mutations(part) } else { usize::MAX };
                return self.job(table, &[part.data.id], Kind::Mutation, most_mutations);
            }
            if contents.parts.len() < 2 {
                continue;
            }
            for parts in contents.partitions().values() {
                if let Some((run, cost)) = choose_merge(parts, &|part| is_free(part) && !is_due(part), limits)
                    && best.as_ref().is_none_or(|(lowest, ..)| cost < *lowest)
                {
                    best = Some((cost, table, parts[run].iter().map(|part| part.data.id).collect()));
                }
            }
        }
        best.and_then(|(_, table, sources)| self.job(table, &sources, Kind::Merge, usize::MAX))
    }

    /// Nothing if this replica lacks one of the parts.
    fn job(&self, table: &TableState, sources: &[UniqueId], kind: Kind, most_mutations: usize) -> Option<Job> {
        let parts: Vec<_> =
            table.contents.parts.iter().filter(|part| sources.contains(&part.data.id)).cloned().collect();
        let due = table.contents.mutations.iter().filter(|mutation| parts.iter().any(|part| mutation.is_due_in(part)));
        let contents = Contents { mutations: due.take(most_mutations).cloned().collect(), parts };
        let parts = self.hold(&contents, |_| true).ok()?;
        Some(Job {
            schema: table.schema.clone(),
            others: self.other_parts(table, &parts, kind),
            parts,
            mutations: contents.mutations,
            kind,
            ctx: self.context(Settings::default()),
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
        if kind == Kind::Merge && other_rows > own_rows.saturating_mul(MOST_OTHER_ROWS_PER_ROW) {
            return None;
        }
        self.hold(&table.contents, is_other).ok()
    }

    pub(crate) async fn optimize(self: &Arc<Self>, table: TableId, scope: &Parts, is_final: bool) -> Result<()> {
        self.check_leader()?;
        let contents = self.shard.state.read().table(table)?.contents.clone();
        for (partition, parts) in contents.partitions() {
            // Parts inserted from now on are left out, so that steady inserts cannot keep this from ending.
            let Some(last) = parts.last().filter(|last| last.is_in(scope)) else { continue };
            self.optimize_partition(table, partition, last.max_block, is_final).await?;
        }
        Ok(())
    }

    async fn optimize_partition(
        self: &Arc<Self>,
        table: TableId,
        partition: &str,
        last_block: u64,
        mut rewrite_one: bool,
    ) -> Result<()> {
        let mut conflicts = 0;
        while conflicts < MOST_OPTIMIZE_CONFLICTS {
            self.check_leader()?;
            let claim = || self.claim_partition(table, partition, last_block, rewrite_one).transpose();
            match self.wait_for(Duration::from_secs(1), claim).await.transpose()? {
                // Waiting for another job is no conflict, but waiting for a part that is missing here must end.
                None => drop(self.view(table, &Parts::PartitionId(partition.to_string())).await?),
                Some(None) => return Ok(()),
                Some(Some(claim)) => match claim.run().await {
                    Ok(()) => rewrite_one = false,
                    Err(error) if is_overtaken(&error) => conflicts += 1,
                    Err(error) => return Err(error),
                },
            }
        }
        bail!(ABORTED, "The partition keeps changing under OPTIMIZE")
    }

    /// `None` while the parts are busy or missing, and `Some(None)` when there is nothing to merge.
    fn claim_partition(
        self: &Arc<Self>,
        table: TableId,
        partition: &str,
        last_block: u64,
        rewrite_one: bool,
    ) -> Result<Option<Option<Claim>>> {
        let state = self.shard.state.read();
        let table = state.table(table)?;
        let parts = table
            .contents
            .parts
            .iter()
            .filter(|part| part.data.partition_id == partition && part.min_block <= last_block);
        let sources: Vec<_> = parts.rev().take(MOST_SOURCES).map(|part| part.data.id).collect();
        if sources.len() < if rewrite_one { 1 } else { 2 } {
            return Ok(Some(None));
        }
        let mut running = self.merges.running.lock();
        let (rivals, others): (Vec<_>, Vec<_>) = running
            .iter()
            .filter(|job| job.sources().iter().any(|id| sources.contains(id)))
            .partition(|job| job.kind != Kind::Optimize);
        let Some(job) = self.job(table, &sources, Kind::Optimize, usize::MAX).filter(|_| others.is_empty()) else {
            return Ok(None);
        };
        // This does the background jobs' work too.
        rivals.iter().for_each(|job| job.ctx.cancellation.cancel());
        let job = Arc::new(job);
        running.push(job.clone());
        Ok(Some(Some(Claim(self.clone(), job))))
    }

    /// True once the mutation is written or killed, and false if a few seconds were not enough.
    pub(crate) async fn await_mutation(&self, table: TableId, id: u64) -> Result<bool> {
        self.merges.wake.notify_one();
        let look = |state: &ShardState| {
            let contents = &state.table(table)?.contents;
            let unfinished =
                || contents.mutations.iter().filter(|mutation| mutation.id <= id && !contents.is_done(mutation));
            if !unfinished().any(|mutation| mutation.id == id) {
                return Ok(Some(()));
            }
            match unfinished().find_map(|mutation| Some((mutation.id, mutation.failure.as_ref()?))) {
                Some((id, failure)) => Err(failure
                    .error
                    .clone()
                    .context(format!("Mutation {id} fails on part {}, and stays until KILL MUTATION", failure.part))),
                None => Ok(None),
            }
        };
        let done = self.wait_for(Duration::from_secs(2), || look(&self.shard.state.read()).transpose()).await;
        Ok(done.transpose()?.is_some())
    }
}

/// Whether the job failed only because the shard moved on.
fn is_overtaken(error: &Error) -> bool {
    matches!(error.code, Code::ABORTED | Code::QUERY_WAS_CANCELLED)
}

impl Claim {
    async fn run(&self) -> Result<()> {
        let (node, job) = (&self.0, self.1.clone());
        let built = node.work(move |node| build(node, &job)).await;
        let job = &self.1;
        let result = match built.inspect_err(|error| node.suspect(error, [job.schema.id]))? {
            Ok(built) => node.replicate(vec![built]).await?.pop().map_or(Rewrite::NoRows, Rewrite::Part),
            Err(no_part) => no_part,
        };
        self.commit(result).await?;

        let kind = if job.kind == Kind::Mutation { "mutation" } else { "merge" };
        metrics::counter!("tallyhouse_merged_bytes_total", "kind" => kind).increment(job.bytes());
        metrics::histogram!("tallyhouse_merge_duration_seconds", "kind" => kind).record(job.ctx.elapsed());
        Ok(())
    }

    async fn commit(&self, result: Rewrite) -> Result<()> {
        let Claim(node, job) = self;

        // Mutations enter the log under this lock, so none can come between the check and the commit.
        let _following = if job.folds_rows() { Some(node.following.lock().await) } else { None };
        if job.misses_a_mutation(&node.shard.state.read().table(job.schema.id)?.contents) {
            bail!(ABORTED, "A mutation began during the merge");
        }

        let mutations = job.mutations.iter().map(|mutation| mutation.block).collect();
        let replacement =
            Replacement { sources: job.sources(), mutations, is_merge: job.kind != Kind::Mutation, result };
        node.propose(Command::Replace { table: job.schema.id, replacement }).await.map(drop)
    }

    async fn run_in_background(self) {
        let (node, job) = (&self.0, &self.1);
        let Err(error) = self.run().await else { return };
        if is_overtaken(&error) || matches!(error.code, Code::NOT_A_LEADER | Code::UNKNOWN_TABLE) {
            return tokio::time::sleep(ROUND).await;
        }
        tracing::warn!(%error, table = job.schema.id, "a merge or mutation failed, and will be tried again");
        metrics::counter!("tallyhouse_merge_failures_total").increment(1);
        let is_retry = job.sources().iter().any(|id| node.merges.failed.lock().contains_key(id));
        node.merges.failed.lock().extend(job.sources().into_iter().map(|id| (id, Instant::now())));
        let is_its_own_fault = error.code != Code::TOO_FEW_LIVE_REPLICAS && !crate::store::is_damage(&error);
        if let ([part], true) = (job.parts.as_slice(), is_its_own_fault)
            && let Some(mutation) = self.faulty_mutation(is_retry).await
            && mutation.failure.as_ref().is_none_or(|known| known.error != error)
        {
            let failure = MutationFailure { part: part.entry.name(), time_ms: now_ms(), error };
            let _ = node.propose(Command::MutationFailed { table: job.schema.id, id: mutation.id, failure }).await;
        }
    }

    /// The mutation to blame for a job's failure. Several are searched only on a retry, which has the fewest possible.
    async fn faulty_mutation(&self, is_retry: bool) -> Option<Arc<Mutation>> {
        let job = self.1.clone();
        match job.mutations.as_slice() {
            [only] => Some(only.clone()),
            [_, _, ..] if is_retry => self.0.work(move |_| first_failing(&job)).await.ok()?,
            _ => None,
        }
    }
}

/// The first of a job's mutations that cannot be applied to its part. Blocks.
fn first_failing(job: &Job) -> Result<Option<Arc<Mutation>>> {
    let [part] = job.parts.as_slice() else { return Ok(None) };
    let mut source = part.source()?;
    let mut tried = Contents::default();
    for mutation in &job.mutations {
        tried.mutations.push(mutation.clone());
        source.pending = tried.due_commands(&part.entry);
        if tally_storage::check_mutation(&job.schema, &source, true, &job.ctx).is_err() {
            // A job that was cancelled meanwhile has shown nothing.
            return job.ctx.check().map(|()| Some(mutation.clone()));
        }
    }
    Ok(None)
}

/// The new part, or why there is none. Blocks.
fn build(node: &Node, job: &Job) -> Result<Result<Built, Rewrite>> {
    let open = |parts: &[HeldPart]| parts.iter().map(HeldPart::source).collect::<Result<Vec<Source>>>();
    let sources = open(&job.parts)?;
    if let (Kind::Mutation, [source]) = (job.kind, sources.as_slice())
        && !tally_storage::check_mutation(&job.schema, source, false, &job.ctx)?
    {
        return Ok(Err(Rewrite::Untouched));
    }

    let others = job.others.as_deref().map(open).transpose()?;
    let purpose = match job.kind {
        Kind::Mutation => Purpose::Mutation,
        Kind::Merge => Purpose::Merge { others: others.as_deref() },
        Kind::Optimize => Purpose::Optimize { others: others.as_deref() },
    };
    node.check_space(job.bytes())?;
    let draft = node.folder.unmade_draft();
    if !tally_storage::rewrite(&job.schema, &sources, purpose, draft.path(), &job.ctx)? {
        return Ok(Err(Rewrite::NoRows));
    }

    let placed = |part: &HeldPart| part.entry.data.placed_over;
    let placed_over =
        job.parts.first().and_then(placed).filter(|&first| job.parts.iter().all(|part| placed(part) == Some(first)));
    Ok(Ok(Built { draft, table: job.schema.id, placed_over }))
}
