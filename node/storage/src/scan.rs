//! Scans: choosing granules, and sharing them out between threads.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tally_exec::{QueryContext, Stream, lazy, map_blocks, stream_from};
use tally_plan::{Expr, MergeRule, Placement, Scan, TableSchema};
use tally_types::{DataType, Result, Settings, bail};

use crate::fold::{Folder, deciding_columns};
use crate::index::ranged_exprs;
use crate::prune::Condition;
use crate::rows::{Formula, Rows};
use crate::write::evaluator;
use crate::{Source, merge};

/// A batch's columns stay in cache between decoding and use.
pub(crate) const BATCH_ROWS: usize = 16 * 1024;

/// A scan gets one thread for this many rows, so a small one runs in the order of its parts.
const ROWS_PER_THREAD: usize = 128 * 1024;

/// Granules of one row group, read as one block.
#[derive(Clone)]
pub(crate) struct Batch {
    pub group: usize,
    pub granules: Range<usize>,
    rows: usize,
}

/// What one thread takes at a time.
pub(crate) type Task = (Source, Vec<Batch>);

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
    let (mut batches, mut marks) = (Vec::<Batch>::new(), marks.unwrap_or_default().iter());
    for (group, stored) in source.part.index()?.groups.iter().enumerate() {
        for (granule, rows) in
            stored.granule_rows.iter().map(|&rows| rows as usize).enumerate().filter(|_| marks.next() != Some(&0))
        {
            match batches
                .last_mut()
                .filter(|last| last.group == group && last.granules.end == granule && last.rows + rows <= batch_rows)
            {
                Some(last) => (last.granules.end, last.rows) = (granule + 1, last.rows + rows),
                None => batches.push(Batch { group, granules: granule..granule + 1, rows }),
            }
        }
    }
    Ok(batches)
}

fn folds(scan: &Scan) -> bool {
    scan.is_final && scan.table.merge_rule != MergeRule::KeepAll
}

/// The parts with granules in which the filters may hold.
fn choose(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Vec<Task>> {
    let (table, filter) = (&scan.table, Expr::conjunction(scan.prewhere.iter().chain(&scan.filter).cloned().collect()));
    let condition =
        |usable: &[Expr]| filter.as_ref().map_or(Condition::Unknown, |filter| Condition::new(filter, usable, settings));
    if settings.force_primary_key && !condition(&table.order_by[..table.primary_key_len]).is_useful() {
        bail!(INDEX_NOT_USED, "The filter cannot use the primary key, and force_primary_key is set");
    }
    // FINAL and mutations change what other columns hold, but never the keys.
    let (mut by_keys, mut by_all) = (None, None);
    let mut chosen = Vec::new();
    for source in sources {
        let condition = match folds(scan) || !source.pending.is_empty() {
            true => {
                by_keys.get_or_insert_with(|| condition(&[table.order_by.clone(), table.partition_by.clone()].concat()))
            }
            false => by_all.get_or_insert_with(|| condition(&ranged_exprs(table))),
        };
        let batches =
            batches(source, Some(&condition.test(source.part.index()?)), BATCH_ROWS.min(settings.block_rows()))?;
        chosen.extend((!batches.is_empty()).then(|| (source.clone(), batches)));
    }
    Ok(chosen)
}

pub fn pruning(scan: &Scan, sources: &[Source], settings: &Settings) -> Result<Pruning> {
    let chosen = choose(scan, sources, settings)?;
    Ok(Pruning {
        parts: sources.len(),
        parts_read: chosen.len(),
        granules: sources.iter().map(|source| Ok(source.part.index()?.lows.rows)).sum::<Result<_>>()?,
        granules_read: chosen.iter().flat_map(|task| &task.1).map(|batch| batch.granules.len()).sum(),
    })
}

fn rows_of(tasks: &[Task]) -> usize {
    tasks.iter().flat_map(|task| &task.1).map(|batch| batch.rows).sum()
}

/// What to make of each batch: filters in turn, and then the output.
#[derive(Clone)]
pub(crate) struct Recipe {
    pub schema: Arc<TableSchema>,
    pub filters: Vec<Formula>,
    pub output: Formula,
    pub ctx: Arc<QueryContext>,
}

impl Recipe {
    pub fn read(&self, (source, batches): Task) -> Stream {
        let mut recipe = self.clone();
        lazy(move || {
            let (mut rows, mut batches) = (Rows::new(&source, &recipe.schema)?, batches.into_iter());
            Ok(stream_from(move || {
                for batch in batches.by_ref() {
                    let stored = rows.seek(batch.group, batch.granules)?;
                    recipe.filters.iter_mut().try_for_each(|filter| rows.filter(filter))?;
                    let block = (!rows.is_empty()).then(|| rows.evaluate(&mut recipe.output)).transpose()?;
                    recipe.ctx.record_read(stored, rows.bytes_read)?;
                    if block.is_some() {
                        return Ok(block);
                    }
                }
                Ok(None)
            }))
        })
    }
}

pub(crate) fn columns(schema: &TableSchema, ids: &[usize]) -> Vec<Expr> {
    ids.iter().map(|&id| Expr::column(id, schema.type_of(id))).collect()
}

/// Reads a table's parts, given oldest first.
pub fn scan(scan: &Scan, sources: &[Source], ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
    let (chosen, settings) = (choose(scan, sources, &ctx.settings)?, &ctx.settings);
    let rows = rows_of(&chosen);
    ctx.progress.total_rows_to_read.fetch_add(rows as u64, Relaxed);
    let threads = if scan.table.placement == Placement::FirstShard {
        1
    } else {
        (rows / ROWS_PER_THREAD).clamp(1, settings.threads())
    };
    let work = if folds(scan) {
        final_work(scan, chosen, threads, ctx)?
    } else {
        let filters =
            scan.prewhere.iter().chain(&scan.filter).map(|filter| Formula::new(std::slice::from_ref(filter), settings));
        let output = Formula::new(&columns(&scan.table, &scan.columns), settings)?;
        let recipe =
            Recipe { schema: scan.table.clone(), filters: filters.collect::<Result<_>>()?, output, ctx: ctx.clone() };
        share_out(chosen, rows, threads).into_iter().map(|task| recipe.read(task)).collect()
    };
    let queue = Arc::new(Mutex::new(work.into_iter()));
    let stream = |queue: Arc<Mutex<std::vec::IntoIter<Stream>>>| {
        Box::new(std::iter::from_fn(move || queue.lock().next()).flatten()) as Stream
    };
    Ok(vec![queue; threads].into_iter().map(stream).collect())
}

/// Whole row groups where there is plenty left, so that each dictionary is decoded once; smaller tasks at the end, so
/// that the threads finish together.
fn share_out(chosen: Vec<Task>, mut rows_left: usize, threads: usize) -> Vec<Task> {
    let mut tasks = Vec::new();
    for (source, batches) in chosen {
        for mut group in batches.chunk_by(|a, b| a.group == b.group) {
            while !group.is_empty() {
                let count = ((rows_left / threads).max(ROWS_PER_THREAD) / group[0].rows.max(1)).clamp(1, group.len());
                let task = (source.clone(), group[..count].to_vec());
                (group, rows_left) = (&group[count..], rows_left - rows_of(std::slice::from_ref(&task)));
                tasks.push(task);
            }
        }
    }
    tasks
}

/// One merge for each partition, or for each range of its first key if it is large.
fn final_work(scan: &Scan, chosen: Vec<Task>, threads: usize, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
    let (table, settings) = (&scan.table, &ctx.settings);
    let filtered = scan.filter.iter().flat_map(Expr::columns);
    let layout: BTreeSet<usize> =
        scan.columns.iter().copied().chain(filtered).chain(deciding_columns(&table.merge_rule)).collect();
    let layout = Vec::from_iter(layout);
    let output = evaluator(&columns(table, &scan.columns), &layout)?;
    let filter = scan.filter.clone().map(|mut filter| {
        filter.renumber(&|id| layout.partition_point(|known| *known < id));
        tally_exec::Evaluator::new(&[filter], settings)
    });
    let filter = filter.transpose()?;
    let by_partition =
        matches!(table.merge_rule, MergeRule::Fold(_)) && settings.do_not_merge_across_partitions_select_final;
    let mut partitions = BTreeMap::<String, Vec<Task>>::new();
    for task in chosen {
        partitions
            .entry(if by_partition { task.0.part.manifest.partition_id.clone() } else { String::new() })
            .or_default()
            .push(task);
    }
    let mut work = Vec::new();
    for tasks in partitions.into_values() {
        for range in key_ranges(table, &tasks, threads)? {
            let prewhere = Expr::conjunction(scan.prewhere.iter().cloned().chain(range.clone()).collect());
            let sources: Vec<Source> = tasks.iter().map(|task| task.0.clone()).collect();
            let tasks = if range.is_empty() {
                tasks.clone()
            } else {
                choose(&Scan { prewhere: prewhere.clone(), ..scan.clone() }, &sources, settings)?
            };
            let folded = merge::merged(table, &layout, prewhere, tasks, Folder::new(table, &layout, true)?, ctx)?;
            let (mut filter, mut output) = (filter.clone(), output.clone());
            work.push(map_blocks(folded, move |block| match &mut filter {
                Some(filter) => output.project(&block.filter(&filter.filter_mask(&block)?)),
                None => output.project(&block),
            }));
        }
    }
    Ok(work)
}

/// Conditions on the first key that split the rows about evenly, one list for each thread.
fn key_ranges(table: &TableSchema, tasks: &[Task], threads: usize) -> Result<Vec<Vec<Expr>>> {
    let (mut lows, key) = (Vec::new(), table.order_by.first().filter(|_| rows_of(tasks) >= threads * ROWS_PER_THREAD));
    for (source, _) in tasks {
        let index = source.part.index()?;
        let at = index.ranged.iter().position(|ranged| Some(ranged) == key);
        lows.extend(at.into_iter().flat_map(|at| index.lows.columns[at].values()));
    }
    lows.sort();
    let Some(key) = key.filter(|_| !lows.is_empty()) else { return Ok(vec![Vec::new()]) };
    let bound = |name: &str, step: usize| {
        let value =
            Expr::literal(lows.get(step * lows.len() / threads).filter(|_| step > 0)?.clone(), key.data_type.clone());
        Some(Expr::call(name, vec![key.clone(), value], DataType::UInt8))
    };
    Ok((0..threads)
        .map(|step| bound("greaterOrEquals", step).into_iter().chain(bound("less", step + 1)).collect())
        .collect())
}
