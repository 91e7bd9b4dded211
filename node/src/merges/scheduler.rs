//! Runs merges and mutations: in the background, and for OPTIMIZE.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::{MergeReport, MutationFailure, Optimization, Parts, now_ms};
use tally_plan::{Deadlines, TableId};
use tally_types::{Code, Error, Result, Settings, bail};
use tokio::sync::Notify;

use crate::catalog::follower::CatalogFollower;
use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::disk::store::is_damage;
use crate::lifecycle::Lifecycle;
use crate::merges::expiry::Spared;
use crate::merges::job::{Job, Kind, build, first_failing};
use crate::merges::planner::JobPlanner;
use crate::parts::live::LiveParts;
use crate::parts::proposer::Proposer;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, Mutation, Replacement, Rewrite, ShardState};
use crate::workers::Workers;

const ROUND: Duration = Duration::from_millis(100);
const LARGEST_MERGE_BYTES: u64 = 50 << 30;
/// A merge holds a batch of each source.
const MOST_SOURCES: usize = 128;
const MOST_OPTIMIZE_CONFLICTS: usize = 100;

/// The jobs that are running on this node.
pub(crate) struct Merges {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    live_parts: Arc<LiveParts>,
    proposer: Arc<Proposer>,
    follower: Arc<CatalogFollower>,
    planner: Arc<JobPlanner>,

    running: Mutex<Vec<Arc<Job>>>,
    wake: Notify,
}

impl Merges {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        live_parts: &Arc<LiveParts>,
        proposer: &Arc<Proposer>,
        follower: &Arc<CatalogFollower>,
        planner: &Arc<JobPlanner>,
    ) -> Arc<Self> {
        Arc::new(Merges {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            live_parts: live_parts.clone(),
            proposer: proposer.clone(),
            follower: follower.clone(),
            planner: planner.clone(),
            running: Mutex::default(),
            wake: Notify::new(),
        })
    }

    pub fn cancel_all(&self) {
        for job in self.running.lock().iter() {
            job.ctx.cancellation.cancel();
        }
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

    /// As the leader, keeps a few jobs running, and cancels those whose result the shard would refuse.
    pub async fn schedule_merges(self: Arc<Self>) {
        let most_jobs = (Settings::default().threads() / 2).max(2);
        loop {
            let _ = tokio::time::timeout(ROUND, self.wake.notified()).await;
            if !self.shard.group.is_leader() {
                self.cancel_all();
                continue;
            }

            let free_bytes = self.folder.monitor.space().0.saturating_sub(self.config.min_free_disk_bytes);
            let state = self.shard.state();
            let mut running = self.running.lock();
            for job in running.iter().filter(|job| !job.is_wanted(&state)) {
                job.ctx.cancellation.cancel();
            }

            let mut claims = Vec::new();
            while running.len() < most_jobs {
                // The last place is kept for small merges, so that large ones never let small parts pile up.
                let is_last = running.len() + 1 == most_jobs;
                let largest_bytes = (free_bytes / 2).min(if is_last { 64 << 20 } else { LARGEST_MERGE_BYTES });
                let Some(job) = self.planner.next_job(&state, &running, largest_bytes, !is_last).map(Arc::new) else {
                    break;
                };
                running.push(job.clone());
                claims.push(job);
            }

            drop((running, state));
            for job in claims {
                self.lifecycle.spawn(Claim { merges: self.clone(), job }.run_in_background());
            }
        }
    }

    /// Keeps the time by which rows expire.
    pub async fn keep_expiry_clock(self: Arc<Self>) {
        self.planner.expiry_clock.keep_fresh().await;
    }

    /// Merges each partition in scope into one part.
    pub async fn optimize(self: &Arc<Self>, table: TableId, scope: &Parts, how: &Optimization) -> Result<()> {
        self.shard.check_leader()?;
        self.refresh_expiry_clock(table).await?;
        let contents = self.shard.state().table(table)?.contents.clone();
        for (partition, parts) in contents.partitions() {
            // Parts inserted from now on are left out, so that steady inserts cannot keep this from ending.
            let Some(last) = parts.last().filter(|last| last.is_in(scope)) else { continue };
            self.optimize_partition(table, partition, last.max_block, how).await?;
        }
        Ok(())
    }

    /// A statement that applies a TTL must not judge by the time of a second ago.
    async fn refresh_expiry_clock(&self, table: TableId) -> Result<()> {
        if self.shard.state().table(table)?.schema.ttl.is_some() {
            self.planner.expiry_clock.refresh().await;
        }
        Ok(())
    }

    async fn optimize_partition(
        self: &Arc<Self>,
        table: TableId,
        partition: &str,
        last_block: u64,
        how: &Optimization,
    ) -> Result<()> {
        let mut rewrite_one = how.is_final || how.deduplicate_by.is_some();
        let mut conflicts = 0;
        while conflicts < MOST_OPTIMIZE_CONFLICTS {
            self.shard.check_leader()?;
            let claim = || self.claim_partition(table, partition, last_block, rewrite_one, how).transpose();
            match self.shard.wait_for(Duration::from_secs(1), claim).await.transpose()? {
                // Waiting for another job is no conflict, but waiting for a part that is missing here must end.
                None => drop(self.live_parts.view(table, &Parts::PartitionId(partition.to_string())).await?),
                Some(NextStep::Finished) => return Ok(()),
                Some(NextStep::Merge(claim)) => match claim.run().await {
                    Ok(()) => rewrite_one = false,
                    Err(error) if is_overtaken(&error) => conflicts += 1,
                    Err(error) => return Err(error),
                },
            }
        }
        bail!(ABORTED, "The partition keeps changing under OPTIMIZE")
    }

    /// Nothing while the parts are busy or missing.
    fn claim_partition(
        self: &Arc<Self>,
        table: TableId,
        partition: &str,
        last_block: u64,
        rewrite_one: bool,
        how: &Optimization,
    ) -> Result<Option<NextStep>> {
        let state = self.shard.state();
        let table = state.table(table)?;
        let parts = table
            .contents
            .parts
            .iter()
            .filter(|part| part.data.partition_id == partition && part.min_block <= last_block);
        let sources: Vec<_> = parts.rev().take(MOST_SOURCES).map(|part| part.data.id).collect();
        let fewest_sources = if rewrite_one { 1 } else { 2 };
        if sources.len() < fewest_sources {
            return Ok(Some(NextStep::Finished));
        }

        let mut running = self.running.lock();
        let (background, optimizing): (Vec<_>, Vec<_>) = running
            .iter()
            .filter(|job| job.sources().iter().any(|id| sources.contains(id)))
            .partition(|job| job.kind != Kind::Optimize);
        let Some(mut job) =
            self.planner.job(table, &sources, Kind::Optimize, usize::MAX).filter(|_| optimizing.is_empty())
        else {
            return Ok(None);
        };

        job.cleanup.deduplicate_by = how.deduplicate_by.clone();

        // This does the background jobs' work too.
        for job in background {
            job.ctx.cancellation.cancel();
        }
        let job = Arc::new(job);
        running.push(job.clone());
        Ok(Some(NextStep::Merge(Claim { merges: self.clone(), job })))
    }

    /// True once the mutation is written or killed, and false if a few seconds were not enough.
    pub async fn await_mutation(&self, table: TableId, id: u64) -> Result<bool> {
        self.refresh_expiry_clock(table).await?;
        self.wake.notify_one();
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

        let done = self.shard.wait_for(Duration::from_secs(2), || look(&self.shard.state()).transpose()).await;
        Ok(done.transpose()?.is_some())
    }
}

/// What OPTIMIZE has to do in a partition.
enum NextStep {
    Merge(Claim),
    Finished,
}

/// Keeps other jobs off a job's parts, and stops its work when dropped.
struct Claim {
    merges: Arc<Merges>,
    job: Arc<Job>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.job.ctx.cancellation.cancel();
        self.merges.running.lock().retain(|job| !Arc::ptr_eq(job, &self.job));
        self.merges.wake.notify_one();
        self.merges.shard.shared.changed.notify_waiters();
    }
}

/// Whether the job failed only because the shard moved on.
fn is_overtaken(error: &Error) -> bool {
    matches!(error.code, Code::ABORTED | Code::QUERY_WAS_CANCELLED)
}

impl Claim {
    async fn run(&self) -> Result<()> {
        let merges = &self.merges;
        let job = self.job.clone();
        let built = merges.workers.run_on(merges, move |merges| build(&merges.config, &merges.folder, &job)).await;
        let job = &self.job;
        let (result, deadlines) = match built.inspect_err(|error| merges.live_parts.suspect(error, [job.schema.id]))? {
            Ok(built) => {
                let staged = merges.proposer.replicate(vec![built]).await?.pop();
                (staged.map_or(Rewrite::NoRows, Rewrite::Part), None)
            }
            Err(Spared { result, deadlines }) => (result, deadlines),
        };

        self.commit(result, deadlines).await?;

        let kind = if job.kind == Kind::Mutation { "mutation" } else { "merge" };
        metrics::counter!("tallyhouse_merged_bytes_total", "kind" => kind).increment(job.bytes());
        metrics::histogram!("tallyhouse_merge_duration_seconds", "kind" => kind).record(job.ctx.elapsed());
        Ok(())
    }

    async fn commit(&self, result: Rewrite, deadlines: Option<Vec<Deadlines>>) -> Result<()> {
        let Claim { merges, job } = self;

        // Mutations enter the log under this lock, so none can come between the check and the commit.
        let _following = if job.folds_rows() { Some(merges.follower.following.lock().await) } else { None };
        if job.misses_a_mutation(&merges.shard.state().table(job.schema.id)?.contents) {
            bail!(ABORTED, "A mutation began during the merge");
        }
        if job.misses_a_change_of_ttl(merges.shard.state().table(job.schema.id)?) {
            bail!(ABORTED, "The TTL changed during the merge");
        }

        let mutations = job.mutations.iter().map(|mutation| mutation.block).collect();
        let replacement =
            Replacement { sources: job.sources(), mutations, is_merge: job.kind != Kind::Mutation, result, deadlines };
        merges.proposer.propose(Command::Replace { table: job.schema.id, replacement }).await.map(drop)
    }

    async fn run_in_background(self) {
        let merges = &self.merges;
        let job = &self.job;
        let Err(error) = self.run().await else { return };
        if is_overtaken(&error) || matches!(error.code, Code::NOT_A_LEADER | Code::UNKNOWN_TABLE) {
            return tokio::time::sleep(ROUND).await;
        }

        tracing::warn!(%error, table = job.schema.id, "a merge or mutation failed, and will be tried again");
        metrics::counter!("tallyhouse_merge_failures_total").increment(1);
        let is_retry = job.sources().iter().any(|id| merges.planner.failed.lock().contains_key(id));
        merges.planner.failed.lock().extend(job.sources().into_iter().map(|id| (id, Instant::now())));

        let is_its_own_fault = error.code != Code::TOO_FEW_LIVE_REPLICAS && !is_damage(&error);
        if is_its_own_fault
            && let [part] = job.parts.as_slice()
            && let Some(mutation) = self.faulty_mutation(is_retry).await
            && mutation.failure.as_ref().is_none_or(|known| known.error != error)
        {
            let failure = MutationFailure { part: part.entry.name(), time_ms: now_ms(), error };
            let command = Command::MutationFailed { table: job.schema.id, id: mutation.id, failure };
            let _ = merges.proposer.propose(command).await;
        }
    }

    /// The mutation to blame for a job's failure. Several are searched only on a retry, which has the fewest possible.
    async fn faulty_mutation(&self, is_retry: bool) -> Option<Arc<Mutation>> {
        let job = self.job.clone();
        match job.mutations.as_slice() {
            [only] => Some(only.clone()),
            [_, _, ..] if is_retry => {
                self.merges.workers.run_on(&self.merges, move |_| first_failing(&job)).await.ok()?
            }
            _ => None,
        }
    }
}
