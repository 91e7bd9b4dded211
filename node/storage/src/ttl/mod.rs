//! Applying a TTL to the rows of a merge. The caller says what time it is.

mod deadlines;

use std::sync::Arc;

pub(crate) use deadlines::DeadlineWriter;
pub use deadlines::{stores_deciding_columns, survey};
use tally_exec::{Evaluator, QueryContext, Stream, map_blocks, stream_from};
use tally_functions::truth;
use tally_plan::{ColumnId, Expr, MergeRule, NOW_COLUMN, RollUp, TableSchema, TtlAction, TtlRule};
use tally_types::{Block, Column, Result, selected_rows};

use crate::fold::Roller;
use crate::write::evaluator;

/// The rules that a rewrite applies, and the time by which it judges.
#[derive(Clone, Debug, Default)]
pub struct Expiry {
    /// In the order of the table's.
    pub rules: Vec<TtlRule>,
    /// In seconds since 1970.
    pub now: i64,
}

/// The expressions that say when a row expires, with `now` in place of the clock: the deadline, and any filter.
fn deciding_exprs(rule: &TtlRule, now: i64) -> Vec<Expr> {
    let mut exprs = vec![rule.deadline.clone()];
    exprs.extend(rule.filter.clone());
    for expr in &mut exprs {
        expr.substitute(&|id, data_type| match id {
            NOW_COLUMN => Expr::literal(now, data_type.clone()),
            _ => Expr::column(id, data_type.clone()),
        });
    }
    exprs
}

/// Each row's deadline, from the values of [`deciding_exprs`]. Zero for a row that never expires.
fn deadlines_of(decided: &[Column]) -> Result<Vec<i64>> {
    let mut deadlines = decided[0].flatten().to_numbers::<i64>()?.to_vec();
    if let Some(filter) = decided.get(1) {
        for (deadline, &holds) in deadlines.iter_mut().zip(truth(filter)?.iter()) {
            if holds == 0 {
                *deadline = 0;
            }
        }
    }
    Ok(deadlines)
}

/// Tells the rows that have expired under one rule.
struct Judge {
    deciding: Evaluator,
    now: i64,
}

impl Judge {
    fn expired(&mut self, block: &Block) -> Result<Vec<u8>> {
        let deadlines = deadlines_of(&self.deciding.evaluate(block)?)?;
        Ok(deadlines.iter().map(|&deadline| u8::from(deadline != 0 && deadline <= self.now)).collect())
    }
}

fn inverted(marks: &[u8]) -> Vec<u8> {
    marks.iter().map(|&mark| u8::from(mark == 0)).collect()
}

/// Applies the rules to sorted blocks of the columns of `layout` and then the sorting key.
pub(crate) fn expire(
    mut rows: Stream,
    expiry: &Expiry,
    schema: &TableSchema,
    layout: &[ColumnId],
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    for rule in &expiry.rules {
        let mut judge = Judge { deciding: evaluator(&deciding_exprs(rule, expiry.now), layout)?, now: expiry.now };
        rows = match &rule.action {
            TtlAction::Delete => map_blocks(rows, move |block| Ok(block.filter(&inverted(&judge.expired(&block)?)))),
            TtlAction::RollUp(roll_up) => rolled_up(rows, judge, roll_up, schema, layout, ctx)?,
            TtlAction::Reset(column) => with_defaults(rows, judge, *column, schema, layout)?,
        };
    }
    Ok(rows)
}

/// Gives a column its default in the rows that have expired.
fn with_defaults(
    rows: Stream,
    mut judge: Judge,
    id: ColumnId,
    schema: &TableSchema,
    layout: &[ColumnId],
) -> Result<Stream> {
    let position = schema.position(id).ok_or_else(|| tally_types::Error::internal("a TTL of no column"))?;
    let column = &schema.columns[position];
    let of_type = || Expr::literal(column.data_type.default_value(), column.data_type.clone());
    let mut default = evaluator(&[column.default.clone().unwrap_or_else(of_type)], layout)?;

    Ok(map_blocks(rows, move |mut block| {
        let expired = selected_rows(&judge.expired(&block)?);
        if expired.is_empty() {
            return Ok(block);
        }

        // With the defaults after the old values, each row picks its own.
        let mut picks: Vec<u32> = (0..block.rows as u32).collect();
        for (&row, pick) in expired.iter().zip(block.rows as u32..) {
            picks[row as usize] = pick;
        }
        let defaults = default.evaluate(&block.take(&expired))?.remove(0);
        block.columns[position] = Column::concat(&[block.columns[position].clone(), defaults])?.take(&picks);
        Ok(block)
    }))
}

/// Rolls up the rows that have expired, and passes the others on.
fn rolled_up(
    rows: Stream,
    mut judge: Judge,
    roll_up: &RollUp,
    schema: &TableSchema,
    layout: &[ColumnId],
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    let mut roller = Roller::new(roll_up, layout, ctx.memory.reserve())?;
    if matches!(schema.merge_rule, MergeRule::Replacing { .. }) {
        // If SET gave the rows of a split group one key, the last would replace the others.
        let keys = schema.key_columns();
        roller.keep_when_split((0..layout.len()).filter(|&at| keys.contains(&layout[at])).collect());
    }

    let mut rows = rows.fuse();
    let unsorted = stream_from(move || {
        let Some(block) = rows.next().transpose()? else { return Ok(roller.finish()) };
        let expired = judge.expired(&block)?;
        let mut pieces = Vec::new();
        roller.push(&block.filter(&expired), &mut pieces)?;
        pieces.push(block.filter(&inverted(&expired)));
        Block::concat(&pieces).map(Some)
    });

    // A group ends after rows that it sorts before, and its assignments may have changed its key.
    let first_key = layout.len();
    let mut key = evaluator(&schema.order_by, layout)?;
    let rekeyed = map_blocks(unsorted, move |mut block| {
        block.columns.truncate(first_key);
        let key = key.evaluate(&block)?;
        block.columns.extend(key);
        Ok(block)
    });
    if schema.order_by.is_empty() {
        return Ok(rekeyed);
    }
    Ok(tally_exec::sorted(rekeyed, first_key..first_key + schema.order_by.len(), 1, ctx))
}
