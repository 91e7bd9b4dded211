//! Scans: choosing granules, and sharing them out between threads.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tally_exec::{QueryContext, Stream, lazy, stream_from};
use tally_plan::{Expr, MergeRule, MutationCommand, Placement, Scan, TableSchema};
use tally_types::{Result, Settings, bail};

use crate::fold::{final_key, follows_from};
use crate::hints::{hints, rules_out};
use crate::index::ranged_exprs;
use crate::prune::Condition;
use crate::rows::{Formula, Rows};
use crate::skip_index::{IndexUse, Skipping};
use crate::{Source, final_scan};

/// A batch's columns stay in cache between decoding and use.
pub(crate) const BATCH_ROWS: usize = 16 * 1024;

/// A scan gets one thread for this many rows, so a small one runs in the order of its parts.
pub(crate) const ROWS_PER_THREAD: usize = 128 * 1024;

/// Granules of one row group, read as one block.
#[derive(Clone)]
pub(crate) struct Batch {
    pub group: usize,
    pub granules: Range<usize>,
    rows: usize,
}

/// What one thread takes at a time: some batches of one part.
#[derive(Clone)]
pub(crate) struct ScanTask {
    pub source: Source,
    pub batches: Vec<Batch>,
}

impl ScanTask {
    pub fn partition_id(&self) -> &str {
        &self.source.part.manifest.partition_id
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(|batch| batch.rows).sum()
    }
}

/// What the indexes leave of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pruning {
    pub parts: usize,
    pub parts_read: usize,
    pub granules: usize,
    pub granules_read: usize,
}

/// The batches of the marked granules, or of all.
pub(crate) fn batches(source: &Source, marks: Option<&[u8]>, batch_rows: usize) -> Result<Vec<Batch>> {
    let mut batches = Vec::<Batch>::new();
    let mut marks = marks.unwrap_or_default().iter();
    for (group, stored) in source.part.index()?.groups.iter().enumerate() {
        for (granule, &rows) in stored.granule_rows.iter().enumerate() {
            if marks.next() == Some(&0) {
                continue;
            }

            // A granule joins the batch that ends just before it, if there is room.
            let rows = rows as usize;
            match batches.last_mut() {
                Some(last) if last.group == group && last.granules.end == granule && last.rows + rows <= batch_rows => {
                    last.granules.end += 1;
                    last.rows += rows;
                }
                _ => batches.push(Batch { group, granules: granule..granule + 1, rows }),
            }
        }
    }
    Ok(batches)
}

/// Whether the scan applies the table's merge rule.
pub(crate) fn folds(scan: &Scan) -> bool {
    scan.is_final && scan.table.merge_rule != MergeRule::KeepAll
}

/// The parts with granules in which the filters may hold.
pub(crate) fn choose(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Vec<ScanTask>> {
    let mut marks = marks_by_ranges(scan, sources, settings)?;
    Skipping::new(scan, settings)?.narrow(sources, &mut marks)?;

    let mut chosen = Vec::new();
    for (source, marks) in sources.iter().zip(marks) {
        let batches = batches(source, Some(&marks), BATCH_ROWS.min(settings.block_rows()))?;
        if !batches.is_empty() {
            chosen.push(ScanTask { source: source.clone(), batches });
        }
    }
    Ok(chosen)
}

/// For each part, marks the granules whose ranges the filters may hold in.
fn marks_by_ranges(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Vec<Vec<u8>>> {
    let table = &scan.table;
    let condition = |filter: &Option<Expr>, usable: &[Expr]| match filter {
        Some(filter) => Condition::new(filter, usable, settings),
        None => Condition::Unknown,
    };

    let both_filters = Expr::conjunction(scan.prewhere.iter().chain(&scan.filter).cloned().collect());
    let hints = hints(scan);
    let uses_primary_key = |filter| condition(filter, &table.order_by[..table.primary_key_len]).is_useful();
    if settings.force_primary_key && !uses_primary_key(&both_filters) && !uses_primary_key(&hints) {
        bail!(INDEX_NOT_USED, "The filter cannot use the primary key, and force_primary_key is set");
    }

    // A mutation changes what other columns hold, but never the keys.
    let keys = [&table.order_by[..], &table.partition_by].concat();
    let before_fold = if folds(scan) { &scan.prewhere } else { &both_filters };
    let mut by_keys = None;
    let mut by_all = None;

    // A row that fails the filter may still replace or cancel one that passes, unless they are bound to fail alike.
    let mut also_needed = if folds(scan) {
        let key = final_key(table, settings);
        let shared: Vec<Expr> = keys.iter().filter(|member| follows_from(member, &key)).cloned().collect();
        condition(&scan.filter, &shared)
    } else {
        condition(&hints, &keys)
    };

    let mut all_marks = Vec::new();
    for source in sources {
        let index = source.part.index()?;
        let changes_no_row = source.pending.iter().all(|command| matches!(command, MutationCommand::Assume { .. }));
        let mut marks = if changes_no_row {
            by_all.get_or_insert_with(|| condition(before_fold, &ranged_exprs(table))).test(index)
        } else {
            by_keys.get_or_insert_with(|| condition(before_fold, &keys)).test(index)
        };
        if also_needed.is_useful() {
            for (mark, may_pass) in marks.iter_mut().zip(also_needed.test(index)) {
                *mark = may_pass.min(*mark);
            }
        }
        if hints.as_ref().is_some_and(|hints| rules_out(hints, source)) {
            marks.fill(0);
        }
        all_marks.push(marks);
    }
    Ok(all_marks)
}

/// What each of the table's skip indexes would do for a scan, after the ranges have done their part.
pub fn index_uses(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Vec<IndexUse>> {
    Skipping::new(scan, settings)?.explain(sources, marks_by_ranges(scan, sources, settings)?)
}

/// How much a scan would read, without reading it.
pub fn pruning(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Pruning> {
    let chosen = choose(scan, sources, settings)?;
    Ok(Pruning {
        parts: sources.len(),
        parts_read: chosen.len(),
        granules: sources.iter().map(|source| Ok(source.part.index()?.lows.rows)).sum::<Result<_>>()?,
        granules_read: chosen.iter().flat_map(|task| &task.batches).map(|batch| batch.granules.len()).sum(),
    })
}

pub(crate) fn rows_of(tasks: &[ScanTask]) -> usize {
    tasks.iter().map(ScanTask::rows).sum()
}

/// What to make of each batch: filters in turn, and then the output.
#[derive(Clone)]
pub(crate) struct BatchReader {
    pub schema: Arc<TableSchema>,
    pub filters: Vec<Formula>,
    pub output: Formula,
    pub ctx: Arc<QueryContext>,
}

impl BatchReader {
    /// A task's rows. Nothing is read until the stream is.
    pub fn read(&self, task: ScanTask) -> Stream {
        let mut reader = self.clone();
        lazy(move || {
            let mut rows = Rows::new(&task.source, &reader.schema)?;
            let mut batches = task.batches.into_iter();
            Ok(stream_from(move || {
                for batch in batches.by_ref() {
                    if reader.ctx.has_read_enough() {
                        break;
                    }

                    let stored = rows.seek(batch.group, batch.granules)?;
                    for filter in &mut reader.filters {
                        rows.filter(filter)?;
                    }

                    let block = if rows.is_empty() { None } else { Some(rows.evaluate(&mut reader.output)?) };
                    reader.ctx.record_read(stored, rows.bytes_read)?;
                    reader.ctx.check_shard_read()?;
                    if block.is_some() {
                        return Ok(block);
                    }
                }
                Ok(None)
            }))
        })
    }
}

/// An expression for each of these columns of the table.
pub(crate) fn columns(schema: &TableSchema, ids: &[usize]) -> Vec<Expr> {
    ids.iter().map(|&id| Expr::column(id, schema.type_of(id))).collect()
}

/// Refuses a scan of more columns or partitions than the settings allow.
fn check_breadth(scan: &Scan, chosen: &[ScanTask], settings: &Settings) -> Result<()> {
    let most_columns = settings.max_columns_to_read;
    if most_columns > 0 {
        let filtered = scan.prewhere.iter().chain(&scan.filter).flat_map(Expr::columns);
        let count = scan.columns.iter().copied().chain(filtered).collect::<BTreeSet<_>>().len();
        if count as u64 > most_columns {
            bail!(TOO_MANY_COLUMNS, "The query reads {count} columns, and max_columns_to_read is {most_columns}");
        }
    }

    let most_partitions = settings.max_partitions_to_read;
    if most_partitions > 0 {
        let count = chosen.iter().map(|task| &task.source.part.manifest.partition_id).collect::<BTreeSet<_>>().len();
        if count as i64 > most_partitions {
            bail!(
                TOO_MANY_PARTITIONS,
                "The query reads {count} partitions, and max_partitions_to_read is {most_partitions}"
            );
        }
    }
    Ok(())
}

/// Reads a table's parts, given oldest first.
pub fn scan(scan: &Scan, sources: &[Source], ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
    let settings = &ctx.settings;
    let chosen = choose(scan, sources, settings)?;
    check_breadth(scan, &chosen, settings)?;
    let rows = rows_of(&chosen);
    ctx.progress.total_rows_to_read.fetch_add(rows as u64, Relaxed);

    let threads = if scan.table.placement == Placement::FirstShard {
        1
    } else {
        (rows / ROWS_PER_THREAD).clamp(1, settings.threads())
    };

    let work = if folds(scan) {
        final_scan::work(scan, chosen, threads, ctx)?
    } else {
        let filters =
            scan.prewhere.iter().chain(&scan.filter).map(|filter| Formula::new(std::slice::from_ref(filter), settings));
        let output = Formula::new(&columns(&scan.table, &scan.columns), settings)?;
        let reader = BatchReader {
            schema: scan.table.clone(),
            filters: filters.collect::<Result<_>>()?,
            output,
            ctx: ctx.clone(),
        };
        share_out(chosen, rows, threads).into_iter().map(|task| reader.read(task)).collect()
    };

    // Each thread's stream takes the next piece of work when it has finished one.
    let queue = Arc::new(Mutex::new(work.into_iter()));
    let mut streams: Vec<Stream> = Vec::with_capacity(threads);
    for _ in 0..threads {
        let queue = queue.clone();
        streams.push(Box::new(std::iter::from_fn(move || queue.lock().next()).flatten()));
    }
    Ok(streams)
}

/// Whole row groups where there is plenty left, so that each dictionary is decoded once; smaller tasks at the end, so
/// that the threads finish together.
fn share_out(chosen: Vec<ScanTask>, mut rows_left: usize, threads: usize) -> Vec<ScanTask> {
    let mut tasks = Vec::new();
    for ScanTask { source, batches } in chosen {
        for mut group in batches.chunk_by(|a, b| a.group == b.group) {
            while !group.is_empty() {
                let wanted_rows = (rows_left / threads).max(ROWS_PER_THREAD);
                let count = (wanted_rows / group[0].rows.max(1)).clamp(1, group.len());
                let task = ScanTask { source: source.clone(), batches: group[..count].to_vec() };
                group = &group[count..];
                rows_left -= task.rows();
                tasks.push(task);
            }
        }
    }
    debug_assert_eq!(rows_left, 0, "every row is in one task");
    tasks
}
