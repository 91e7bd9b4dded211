//! GROUP BY.
//!
//! Each thread folds its stream of rows into a table of its own (`collector`), and hands its groups on as runs sorted
//! by bucket (`buckets`). Runs are then merged a chunk of buckets at a time. A shard's partial result is one more
//! run, so the coordinator's stage is the same merge.

mod buckets;
mod collector;
mod grouper;
mod interner;
mod output;
mod slots;
mod table;

use std::sync::Arc;

use buckets::{Chunks, OVERFLOW_BUCKET, into_run};
use collector::{Collected, Collector};
pub use interner::Interner;
use output::{Output, TotalsRow};
use parking_lot::Mutex;
use table::{Shape, Table};
use tally_plan::{Aggregate, AggregateStage, Expr};
use tally_types::{Block, Code, Column, DataType, GroupByOverflowMode, Result};

use crate::context::within;
use crate::sources::pieces;
use crate::{Evaluator, Pipeline, QueryContext, Stream, in_parallel, map_blocks, stream_from};

/// Reads the whole input before it returns, except in the `Merge` stage.
pub fn build(spec: &Aggregate, input: Pipeline, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let shape = Arc::new(Shape {
        key_types: spec.keys.iter().map(|key| key.data_type.clone()).collect(),
        functions: spec.calls.iter().map(|call| tally_aggregates::resolve(&call.signature)).collect::<Result<_>>()?,
    });
    let mut collected = match spec.stage {
        AggregateStage::Merge => vec![Collected::Runs(input.streams)],
        _ => collect(spec, &shape, input.streams, ctx)?,
    };
    collected.retain(|part| !matches!(part, Collected::Groups(groups) if groups.is_empty()));
    if spec.stage == AggregateStage::Partial {
        return Ok(Pipeline::new(vec![partial_run(into_chunks(collected, &shape, ctx)?, shape, ctx.clone())]));
    }
    let (groups, chunks) = match collected.as_slice() {
        [Collected::Groups(groups)] => {
            (vec![Box::new(pieces(groups.clone(), ctx.settings.block_rows()).map(Ok)) as Stream], None)
        }
        _ => {
            let chunks = Arc::new(Mutex::new(into_chunks(collected, &shape, ctx)?));
            (merged_groups(&chunks, &shape, ctx), Some(chunks))
        }
    };
    results(spec, shape, groups, chunks, ctx)
}

fn collect(spec: &Aggregate, shape: &Shape, streams: Vec<Stream>, ctx: &Arc<QueryContext>) -> Result<Vec<Collected>> {
    let exprs: Vec<Expr> = spec.keys.iter().chain(spec.calls.iter().flat_map(|call| &call.args)).cloned().collect();
    let evaluator = Evaluator::new(&exprs, &ctx.settings)?;
    let work: Vec<_> = streams.into_iter().map(|stream| (stream, evaluator.clone())).collect();
    let sharers = work.len();
    in_parallel(work, ctx, |(stream, evaluator)| Collector::new(shape, evaluator, sharers, ctx).run(stream))
}

fn into_chunks(collected: Vec<Collected>, shape: &Shape, ctx: &QueryContext) -> Result<Chunks> {
    let runs = |part| match part {
        Collected::Groups(groups) => {
            Ok(vec![Box::new([Ok(into_run(groups, shape.key_types.len()))].into_iter()) as Stream])
        }
        Collected::Runs(runs) => Ok(runs),
    };
    Ok(Chunks::new(in_parallel(collected, ctx, runs)?.into_iter().flatten().collect()))
}

fn merge_chunk(table: &mut Table, chunk: &[Block], ctx: &QueryContext) -> Result<Block> {
    ctx.check()?;
    chunk.iter().try_for_each(|groups| table.merge(groups))?;
    table.take()
}

/// One run with each key once. Chunks are merged on all threads, and leave in order.
fn partial_run(mut chunks: Chunks, shape: Arc<Shape>, ctx: Arc<QueryContext>) -> Stream {
    let mut tables: Vec<Table> = (0..ctx.settings.threads()).map(|_| Table::new(&shape, &ctx)).collect();
    let mut ready = Vec::new().into_iter();
    let stream = stream_from(move || {
        if ready.len() == 0 {
            let next =
                std::iter::from_fn(|| chunks.next().transpose()).take(tables.len()).collect::<Result<Vec<_>>>()?;
            let merge = |(chunk, table): (Vec<Block>, _)| {
                Ok(into_run(merge_chunk(table, &chunk, &ctx)?, shape.key_types.len()))
            };
            let mut runs = in_parallel(next.into_iter().zip(&mut tables).collect(), &ctx, merge)?;
            if runs.is_empty() {
                runs = chunks.overflow()?;
                runs.iter_mut().for_each(|run| run.columns.push(vec![OVERFLOW_BUCKET; run.rows].into()));
            }
            ready = runs.into_iter();
        }
        Ok(ready.next())
    });
    map_blocks(stream, Ok)
}

/// Streams that share out the chunks, and give each one's finished groups.
fn merged_groups(chunks: &Arc<Mutex<Chunks>>, shape: &Shape, ctx: &Arc<QueryContext>) -> Vec<Stream> {
    let count = if shape.key_types.is_empty() { 1 } else { ctx.settings.threads() };
    let total = Arc::new(Mutex::new(0));
    let stream = |_| {
        let (chunks, total, ctx, mut table) = (chunks.clone(), total.clone(), ctx.clone(), Table::new(shape, ctx));
        stream_from(move || {
            let Some(chunk) = chunks.lock().next()? else { return Ok(None) };
            let (groups, mut total) = (merge_chunk(&mut table, &chunk, &ctx)?, total.lock());
            *total += groups.rows as u64;
            if ctx.settings.group_by_overflow_mode == GroupByOverflowMode::Throw {
                within(*total, ctx.settings.max_rows_to_group_by, "max_rows_to_group_by", Code::TOO_MANY_ROWS)?;
            }
            Ok(Some(groups))
        })
    };
    (0..count).map(stream).map(|stream| map_blocks(stream, Ok)).collect()
}

fn results(
    spec: &Aggregate,
    shape: Arc<Shape>,
    groups: Vec<Stream>,
    chunks: Option<Arc<Mutex<Chunks>>>,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    let mut groups = Pipeline::new(groups);
    if shape.key_types.is_empty() && !ctx.settings.empty_result_for_aggregation_by_empty_set {
        let (mut table, found) = (Table::new(&shape, ctx), groups.collect(ctx, |_| Ok(()))?.blocks);
        table.touch()?;
        groups = Pipeline::from_blocks(if found.is_empty() { vec![table.take()?] } else { found });
    }
    let having = spec.having.clone().map(|having| Evaluator::new(&[having], &ctx.settings)).transpose()?;
    let output =
        Output { totals: spec.with_totals.then(|| TotalsRow::new(&shape, ctx)), shape, ctx: ctx.clone(), having };
    let has_sets = !spec.grouping_sets.is_empty();
    let mut rows = if has_sets {
        let (mut held, mut output) = (ctx.memory.reserve(), output.clone());
        let groups = crate::sources::hold(groups, ctx, &mut held, |_, _| Ok(()))?.blocks;
        let sets = spec.grouping_sets.clone().into_iter().enumerate();
        let stream = Box::new(sets.map(move |(number, keys)| output.set_rows(&groups, &keys, number)));
        crate::sources::keep_alive(Pipeline::new(vec![map_blocks(stream, Ok)]), held)
    } else {
        groups.map_streams(|stream| {
            let mut output = output.clone();
            map_blocks(stream, move |groups| output.rows(&groups))
        })
    };
    if spec.with_totals {
        rows.totals = Some(Box::new(move || {
            let overflow = chunks.map_or(Ok(Vec::new()), |chunks| chunks.lock().overflow())?;
            let mut row = output.totals_row(&overflow)?;
            row.iter_mut()
                .filter(|_| has_sets)
                .for_each(|row| row.columns.push(Column::defaults(&DataType::UInt64, 1)));
            Ok(row)
        }));
    }
    Ok(rows)
}
