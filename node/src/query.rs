//! Running plan fragments over this replica's parts.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tally_cluster::{
    Fragment, Frame, Frames, IndexReport, Parts, ProcessReport, PruningReport, RollupReport, next_frame,
};
use tally_exec::{Counts, Host, QueryContext, Stream, execute};
use tally_plan::{MutationCommand, Plan, ProjectionRead, Scan, SetSource, TableId, TableSchema};
use tally_storage::Source;
use tally_types::{Block, Error, Result, Settings, bail};
use tokio::sync::Semaphore;

use crate::config::NodeConfig;
use crate::dictionaries::DictionaryCache;
use crate::disk::folder::Folder;
use crate::disk::rows::query_context;
use crate::parts::live::{LiveParts, View};
use crate::resources::Resources;
use crate::workers::Workers;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// How long a fragment waits for its turn.
const QUEUE_PATIENCE: Duration = Duration::from_secs(10);

/// The fragments that are running on this node.
pub(crate) struct Queries {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    live_parts: Arc<LiveParts>,

    dictionaries: DictionaryCache,
    turns: Arc<Semaphore>,
    running: Mutex<Vec<(String, Weak<QueryContext>)>>,
}

impl Queries {
    pub fn new(resources: &Resources, live_parts: &Arc<LiveParts>) -> Arc<Self> {
        Arc::new(Queries {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            live_parts: live_parts.clone(),
            dictionaries: DictionaryCache::default(),
            turns: Arc::new(Semaphore::new(resources.config.max_concurrent_queries.min(1024))),
            running: Mutex::default(),
        })
    }

    fn register(&self, query_id: String, ctx: &Arc<QueryContext>) {
        let mut running = self.running.lock();
        running.retain(|(_, ctx)| ctx.strong_count() > 0);
        running.push((query_id, Arc::downgrade(ctx)));
    }

    pub fn reports(&self) -> Vec<ProcessReport> {
        let report = |(query_id, ctx): &(String, Weak<QueryContext>)| {
            let ctx = ctx.upgrade()?;
            let Counts { read_rows, read_bytes, .. } = ctx.progress.counts();
            let elapsed_seconds = ctx.elapsed().as_secs_f64();
            let memory_bytes = ctx.memory.used_bytes() as u64;
            Some(ProcessReport { query_id: query_id.clone(), elapsed_seconds, read_rows, read_bytes, memory_bytes })
        };
        self.running.lock().iter().filter_map(report).collect()
    }

    pub async fn run_fragment(self: Arc<Self>, fragment: Fragment, mut input: Frames) -> Result<Frames> {
        let Fragment { query_id, mut plan, settings, pinned_for, placed, neighbours, has_zones, .. } = fragment;
        if !has_zones {
            plan.set_every_zone(&settings.session_timezone)?;
        }

        let Ok(Ok(turn)) = tokio::time::timeout(QUEUE_PATIENCE, self.turns.clone().acquire_owned()).await else {
            bail!(
                TOO_MANY_SIMULTANEOUS_QUERIES,
                "Shard {} is running {} queries already",
                self.config.shard,
                self.config.max_concurrent_queries
            );
        };

        let mut settings = Arc::unwrap_or_clone(settings);
        if settings.max_threads == 0 {
            // More threads than cores would only make more tables to merge.
            settings.max_threads = settings.threads().div_ceil(neighbours.saturating_add(1)) as u64;
        }
        let ctx = query_context(&self.config, &self.folder, settings);
        self.register(query_id, &ctx);

        let (mut inputs, mut shipped) = (HashMap::<u64, Vec<Block>>::new(), ctx.memory.reserve());
        while let Some(Frame::Block(id, block)) = next_frame(&mut input).await? {
            shipped.grow(block.byte_size())?;
            inputs.entry(id).or_default().push(block);
        }

        let mut tables = BTreeSet::new();
        scanned_tables(&mut plan, &mut tables)?;
        let tables: Vec<_> = tables.into_iter().collect();
        let views: BTreeMap<_, _> =
            tables.iter().copied().zip(self.live_parts.views(&tables, &Parts::All, pinned_for).await?).collect();

        for (table, shard_count) in placed {
            let mut parts = views.get(&table).into_iter().flat_map(|view| &view.parts);
            if parts.any(|part| part.entry.data.placed_over != Some(shard_count)) {
                bail!(ABORTED, "A table gained rows outside their key's shard as the query began: run it again");
            }
        }

        metrics::counter!("tallyhouse_fragments_total").increment(1);
        let this = self.clone();
        let query = ctx.clone();
        let blocks = self.workers.produce(move |send| {
            let _held = (turn, shipped);
            this.dictionaries.attach(&mut plan, &mut inputs, &this.config.memory)?;
            let host = ShardHost { views, inputs };
            let run =
                || execute(plan, &host, &query)?.into_stream().0.try_for_each(|block| send(Frame::Block(0, block?)));
            run().inspect_err(|error| this.live_parts.suspect(error, tables))
        });
        Ok(Reporter { queries: self, frames: blocks, ctx, reported: Counts::default(), next: None }.into_frames())
    }

    pub async fn explain(self: &Arc<Self>, scan: Scan, settings: &Arc<Settings>) -> Result<PruningReport> {
        let view = self.live_parts.view(scan.table.id, &Parts::All).await?;
        let settings = settings.clone();
        let judged = self.workers.run(move || {
            let sources = view.sources()?;
            let pruning = tally_storage::pruning(&scan, &sources, &settings)?;
            Ok((
                pruning,
                tally_storage::index_uses(&scan, &sources, &settings)?,
                rollup_reports(&scan.table, &sources)?,
            ))
        });
        let (pruning, uses, rollups) = judged.await?;

        let report = |index: tally_storage::IndexUse| IndexReport {
            name: index.name,
            bytes: index.bytes,
            is_used: index.is_used,
            parts: index.parts[0] as u64,
            selected_parts: index.parts[1] as u64,
            granules: index.granules[0] as u64,
            selected_granules: index.granules[1] as u64,
        };
        Ok(PruningReport {
            parts: pruning.parts as u64,
            selected_parts: pruning.parts_read as u64,
            granules: pruning.granules as u64,
            selected_granules: pruning.granules_read as u64,
            indexes: uses.into_iter().map(report).collect(),
            rollups,
        })
    }
}

/// One for each projection and each part that it can answer for.
fn rollup_reports(table: &TableSchema, sources: &[Source]) -> Result<Vec<RollupReport>> {
    let mut reports = Vec::new();
    for (name, rollup) in table.rollups() {
        for source in sources {
            let Some((rows, bytes)) = tally_storage::rollup_size(source, rollup)? else { continue };
            let part = &source.part.manifest;
            reports.push(RollupReport {
                projection: name.into(),
                rows,
                bytes,
                part: source.name.clone(),
                partition: part.partition.clone(),
                partition_id: part.partition_id.clone(),
                part_rows: part.rows,
                part_bytes: part.bytes,
            });
        }
    }
    Ok(reports)
}

struct ShardHost {
    views: BTreeMap<TableId, View>,
    inputs: HashMap<u64, Vec<Block>>,
}

impl ShardHost {
    /// The parts that a scan reads.
    fn sources(&self, scan: &Scan, ctx: &QueryContext) -> Result<Vec<Source>> {
        let view =
            self.views.get(&scan.table.id).ok_or_else(|| Error::internal("a scan that the plan does not hold"))?;
        let mut sources = view.sources()?;
        if !ctx.settings.apply_mutations_on_fly {
            for source in &mut sources {
                keep_schema_changes(&mut source.pending);
            }
        }
        Ok(sources)
    }
}

impl Host for ShardHost {
    fn scan(&self, scan: &Scan, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        tally_storage::scan(scan, &self.sources(scan, ctx)?, ctx)
    }

    fn read_projection(&self, read: &ProjectionRead, scan: &Scan, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        tally_storage::read_projection(read, scan, &self.sources(scan, ctx)?, ctx)
    }

    fn input(&self, id: u32, _: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        Ok(vec![Box::new(self.inputs.get(&id.into()).cloned().unwrap_or_default().into_iter().map(Ok))])
    }
}

/// Drops the pending updates and deletions, but for those before a conversion: only the rows that they leave are known
/// to fit the new type.
fn keep_schema_changes(pending: &mut Vec<MutationCommand>) {
    let last_conversion = pending.iter().rposition(|command| matches!(command, MutationCommand::Convert { .. }));
    let mut later = pending.split_off(last_conversion.unwrap_or(0));
    later.retain(|command| !matches!(command, MutationCommand::Delete { .. } | MutationCommand::Update { .. }));
    pending.append(&mut later);
}

/// Adds the tables that a plan scans, those in its subqueries included.
fn scanned_tables(plan: &mut Plan, tables: &mut BTreeSet<TableId>) -> Result<()> {
    if let Plan::Scan(scan) = plan {
        tables.insert(scan.table.id);
    }
    for expr in plan.exprs_mut() {
        expr.visit_sets(&mut |set| match set {
            SetSource::Query { plan, .. } => scanned_tables(plan, tables),
            SetSource::Constant(_) => Ok(()),
        })?;
    }
    plan.inputs_mut().into_iter().try_for_each(|input| scanned_tables(input, tables))
}

/// Puts progress among a query's frames, and cancels the query when dropped.
struct Reporter {
    queries: Arc<Queries>,
    frames: Frames,
    ctx: Arc<QueryContext>,
    reported: Counts,
    /// Held back until the work behind it has been reported.
    next: Option<Result<Frame>>,
}

impl Reporter {
    fn into_frames(self) -> Frames {
        Box::pin(futures::stream::unfold(self, |mut reporter| async move { Some((reporter.next().await?, reporter)) }))
    }

    async fn next(&mut self) -> Option<Result<Frame>> {
        if let Some(frame) = self.next.take() {
            return Some(frame);
        }
        if let Ok(frame) = tokio::time::timeout(PROGRESS_INTERVAL, self.frames.next()).await {
            self.next = Some(frame?);
        }

        let total = self.ctx.progress.counts();
        if total == self.reported && self.next.is_some() {
            return self.next.take();
        }
        let counts = total.since(&std::mem::replace(&mut self.reported, total));
        Some(Ok(Frame::Progress { counts, memory_bytes: self.ctx.memory.used_bytes() as u64 }))
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.ctx.cancellation.cancel();

        // Whoever holds the context last closes its spill file, and that must not be one of the network's threads.
        if self.ctx.progress.counts().spilled_bytes > 0 {
            let spilled = std::mem::replace(
                &mut self.ctx,
                query_context(&self.queries.config, &self.queries.folder, Settings::default()),
            );
            self.queries.workers.discard(spilled);
        }
    }
}
