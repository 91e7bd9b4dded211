//! GROUP BY.
//!
//! Each thread folds its stream of rows into a table of its own, or, if the keys are many, sorts them into runs by
//! bucket (`collector`, `buckets`). Runs are then merged a chunk of buckets at a time (`runs`, `merge`). A spill file
//! and a shard's partial result are runs too, so the coordinator's stage is the same merge.

mod buckets;
mod by_code;
mod collector;
mod merge;
mod output;
mod passes;
mod runs;
mod shelf;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use merge::{Gathered, Overflow, gather};
use output::{Output, TotalsRow};
use passes::Passes;
use runs::{Chunks, Run};
use table::{Shape, Table};
use tally_plan::{Aggregate, AggregateStage};
use tally_types::{Block, Column, DataType, Result};

use crate::{Evaluator, Pipeline, QueryContext, Stream, map_blocks};

/// Reads the whole input before it returns, except in a `Merge` stage of one pass.
pub fn build(spec: &Aggregate, input: Pipeline, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let Passes { exprs, first, second } = Passes::of(spec, &ctx.settings)?;
    let gathered = if spec.stage == AggregateStage::Merge {
        Gathered::Runs(Chunks::new(input.streams.into_iter().map(Run::streamed)))
    } else {
        let evaluator = Evaluator::new(&exprs, &ctx.settings)?;
        let rows = input.map_streams(|stream| {
            let mut evaluator = evaluator.clone();
            map_blocks(stream, move |block| evaluator.project(&block))
        });
        gather(&first, rows.streams, ctx)?
    };
    if spec.stage == AggregateStage::Partial {
        return gathered.into_run(Arc::new(first), ctx.clone()).map(Pipeline::new);
    }
    let (mut groups, mut overflow) = gathered.into_groups(&first, ctx);
    if let Some(second) = &second {
        (groups, overflow) = gather(second, groups, ctx)?.into_groups(second, ctx);
    }
    results(spec, Arc::new(second.unwrap_or(first)), groups, overflow, ctx)
}

fn results(
    spec: &Aggregate,
    shape: Arc<Shape>,
    groups: Vec<Stream>,
    overflow: Overflow,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    let mut groups = Pipeline::new(groups);
    if shape.key_types.is_empty() && !ctx.settings.empty_result_for_aggregation_by_empty_set {
        let (mut table, found) = (Table::new(&shape, ctx), groups.collect(ctx, |_| Ok(()))?.blocks);
        table.touch();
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
        let invents_row = spec.empty_set_has_row
            && groups.iter().all(Block::is_empty)
            && !ctx.settings.empty_result_for_aggregation_by_empty_set;
        let stream = Box::new(sets.map(move |(number, keys)| {
            if invents_row && keys.is_empty() {
                output.row_of_nothing(number)
            } else {
                output.set_rows(&groups, &keys, number)
            }
        }));
        crate::sources::keep_alive(Pipeline::new(vec![map_blocks(stream, Ok)]), held)
    } else {
        groups.map_streams(|stream| {
            let mut output = output.clone();
            map_blocks(stream, move |groups| output.rows(&groups))
        })
    };
    if spec.with_totals {
        rows.totals = Some(Box::new(move || {
            let mut row = output.totals_row(&overflow()?)?;
            row.iter_mut()
                .filter(|_| has_sets)
                .for_each(|row| row.columns.push(Column::defaults(&DataType::UInt64, 1)));
            Ok(row)
        }));
    }
    Ok(rows)
}
