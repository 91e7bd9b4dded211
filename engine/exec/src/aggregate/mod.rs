//! GROUP BY.
//!
//! Each thread folds its stream of rows into a table of its own, or, if the keys are many, sorts them into runs by
//! bucket (`collector`, `buckets`). Runs are then merged a chunk of buckets at a time (`runs`, `merge`). A spill file
//! and a shard's partial result are runs too, so the coordinator's stage is the same merge.
//!
//! Every run is in the order of its buckets, and all of a key lies in one bucket. Runs are kept oldest first, since
//! some functions depend on the order of their rows.

mod buckets;
mod by_code;
mod collector;
mod merge;
mod output;
mod passes;
mod run_store;
mod runs;
mod states;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use merge::{Gathered, Overflow, gather};
use output::{Output, TotalsRow};
use passes::Passes;
use runs::{Chunks, Run};
pub use states::StateBuilder;
use table::{GroupTable, Shape};
use tally_plan::{Aggregate, AggregateStage};
use tally_types::{Block, Column, DataType, Result};

use crate::sources::{hold, keep_alive};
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

/// The result rows and the totals, from streams that have each group once.
fn results(
    spec: &Aggregate,
    shape: Arc<Shape>,
    groups: Vec<Stream>,
    overflow: Overflow,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    let mut groups = Pipeline::new(groups);

    // Without keys there is one group, even over no rows.
    if shape.key_types.is_empty() && !ctx.settings.empty_result_for_aggregation_by_empty_set {
        let mut blocks = groups.collect(ctx, |_| Ok(()))?.blocks;
        if blocks.is_empty() {
            let mut table = GroupTable::new(&shape, ctx);
            table.ensure_one_group();
            blocks.push(table.take()?);
        }
        groups = Pipeline::from_blocks(blocks);
    }

    let having = spec.having.clone().map(|having| Evaluator::new(&[having], &ctx.settings)).transpose()?;
    let totals = spec.with_totals.then(|| TotalsRow::new(&shape, ctx));
    let output = Output { shape, ctx: ctx.clone(), having, totals };

    let has_sets = !spec.grouping_sets.is_empty();
    let mut rows = if has_sets {
        grouping_set_rows(spec, groups, output.clone(), ctx)?
    } else {
        groups.map_streams(|stream| {
            let mut output = output.clone();
            map_blocks(stream, move |groups| output.rows(&groups))
        })
    };

    if spec.with_totals {
        let keys_made_nullable = spec.keys_made_nullable.clone();
        rows.totals = Some(Box::new(move || {
            let mut row = output.totals_row(&overflow()?)?;
            // Rows of grouping sets end with the number of their set.
            if has_sets && let Some(row) = &mut row {
                row.columns.push(Column::defaults(&DataType::UInt64, 1));

                let keys = output.shape.key_types.iter().zip(&mut row.columns).enumerate();
                for (_, (data_type, key)) in keys.filter(|(at, _)| keys_made_nullable.contains(at)) {
                    *key = Column::constant(data_type, &data_type.base().default_value(), 1);
                }
            }
            Ok(row)
        }));
    }
    Ok(rows)
}

/// Holds all the groups, and folds them once more for each grouping set.
fn grouping_set_rows(
    spec: &Aggregate,
    groups: Pipeline,
    mut output: Output,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    let mut held = ctx.memory.reserve();
    let groups = hold(groups, ctx, &mut held, |_, _| Ok(()))?.blocks;
    let invents_row = spec.empty_set_has_row
        && groups.iter().all(Block::is_empty)
        && !ctx.settings.empty_result_for_aggregation_by_empty_set;

    let sets = spec.grouping_sets.clone().into_iter().enumerate();
    let stream = Box::new(sets.map(move |(number, keys)| {
        if invents_row && keys.is_empty() {
            output.row_of_nothing(number)
        } else {
            output.set_rows(&groups, &keys, number)
        }
    }));
    Ok(keep_alive(Pipeline::new(vec![map_blocks(stream, Ok)]), held))
}
