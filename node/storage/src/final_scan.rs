//! FINAL: a merge of the chosen granules whose rows go to the query.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tally_exec::{Evaluator, QueryContext, Stream, map_blocks};
use tally_plan::{ColumnId, Expr, MergeRule, Scan, TableSchema};
use tally_types::{DataType, Result};

use crate::Source;
use crate::fold::{age, deciding_columns, folds_by_partition};
use crate::merge::SortedReader;
use crate::scan::{ROWS_PER_THREAD, ScanTask, choose, columns, rows_of};
use crate::write::evaluator;

/// One merge for the table or for each partition, or for each range of its first key if it is large.
pub(crate) fn work(scan: &Scan, chosen: Vec<ScanTask>, threads: usize, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
    let table = &scan.table;

    // The fold reads what the query asks for, and the columns that decide which rows survive. Ids ascend.
    let read = scan.columns.iter().copied().chain(scan.filter.iter().flat_map(Expr::columns));
    let layout = Vec::from_iter(read.chain(deciding_columns(&table.merge_rule)).collect::<BTreeSet<_>>());

    let output = evaluator(&columns(table, &scan.columns), &layout)?;
    let mut filter = None;
    if let Some(mut condition) = scan.filter.clone() {
        condition.renumber(&|id| layout.partition_point(|known| *known < id));
        filter = Some(Evaluator::new(&[condition], &ctx.settings)?);
    }

    let mut work = Vec::new();
    let merges = if folds_by_partition(table, &ctx.settings) { by_partition(chosen) } else { vec![chosen] };
    for tasks in merges {
        let sources: Vec<Source> = tasks.iter().map(|task| task.source.clone()).collect();
        for range in key_ranges(table, &tasks, threads)? {
            let prewhere = Expr::conjunction(scan.prewhere.iter().chain(&range).cloned().collect());
            let tasks = if range.is_empty() {
                tasks.clone()
            } else {
                choose(&Scan { prewhere: prewhere.clone(), ..scan.clone() }, &sources, &ctx.settings)?
            };

            let mut filter = filter.clone();
            let mut output = output.clone();
            work.push(map_blocks(folded(table, &layout, prewhere, tasks, ctx)?, move |block| match &mut filter {
                Some(filter) => output.project(&block.filter(&filter.filter_mask(&block)?)),
                None => output.project(&block),
            }));
        }
    }
    Ok(work)
}

/// The tasks of each partition, in their given order.
fn by_partition(tasks: Vec<ScanTask>) -> Vec<Vec<ScanTask>> {
    let mut partitions = BTreeMap::<String, Vec<ScanTask>>::new();
    for task in tasks {
        partitions.entry(task.partition_id().to_owned()).or_default().push(task);
    }
    partitions.into_values().collect()
}

/// The tasks' rows, folded, in blocks that begin with the columns of `layout`.
fn folded(
    schema: &Arc<TableSchema>,
    layout: &[ColumnId],
    prewhere: Option<Expr>,
    tasks: Vec<ScanTask>,
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    // Within a partition the parts' order says which row is newer. Between partitions only the ages do.
    let partitions: BTreeSet<&str> = tasks.iter().map(ScanTask::partition_id).collect();
    let ages = if partitions.len() > 1 { age::columns(schema) } else { &[] };
    let reader = SortedReader { schema, layout, ages, prewhere, ctx };

    let rows = if ages.is_empty() {
        reader.by_key(tasks)?
    } else if matches!(schema.merge_rule, MergeRule::Fold(_)) {
        // A merged row no longer says which insert each of its values came from. Folding each partition first gives
        // the same answer whether or not it has merged.
        let fold_partition = |tasks| Ok(reader.folder(true)?.fold_stream(reader.by_key(tasks)?));
        reader.by_key_and_age(by_partition(tasks).into_iter().map(fold_partition).collect::<Result<_>>()?)?
    } else {
        reader.by_key_and_age(reader.streams(tasks)?)?
    };
    Ok(reader.folder(true)?.fold_stream(rows))
}

/// Conditions on the first key that split the rows about evenly, one list for each thread.
fn key_ranges(table: &TableSchema, tasks: &[ScanTask], threads: usize) -> Result<Vec<Vec<Expr>>> {
    let whole = vec![Vec::new()];
    let Some(key) = table.order_by.first().filter(|_| rows_of(tasks) >= threads * ROWS_PER_THREAD) else {
        return Ok(whole);
    };

    // Granules have about equally many rows, so their lowest keys are an even sample.
    let mut lows = Vec::new();
    for task in tasks {
        let index = task.source.part.index()?;
        if let Some(at) = index.ranged.iter().position(|ranged| ranged == key) {
            lows.extend(index.lows.columns[at].values());
        }
    }
    if lows.is_empty() {
        return Ok(whole);
    }
    lows.sort();

    // The first range has no lower bound, and the last no upper.
    let bound = |name: &str, step: usize| {
        let value = lows.get(step * lows.len() / threads).filter(|_| step > 0)?;
        let value = Expr::literal(value.clone(), key.data_type.clone());
        Some(Expr::call(name, vec![key.clone(), value], DataType::UInt8))
    };
    let range = |step| bound("greaterOrEquals", step).into_iter().chain(bound("less", step + 1)).collect();
    Ok((0..threads).map(range).collect())
}
