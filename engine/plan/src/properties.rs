//! What is known of a plan's rows before it runs: their order, their number, and the stored rows that they come from.
//!
//! Each is derived from the operators when it is asked for, so a rewrite cannot leave it stale.

use crate::{Aggregate, AggregateStage, Expr, Join, JoinKind, Plan, Scan, SortKey, Strictness, TableSchema, Window};

/// With no statistics of values, a condition is taken to keep one row in this many.
const ROWS_PER_MATCH: u64 = 4;
/// Likewise, a key is taken to come this many times.
const ROWS_PER_KEY: u64 = 10;

/// Gives the number of rows that a scan reads, if that is known.
pub type ScanRows<'a> = dyn Fn(&Scan) -> Option<u64> + 'a;

impl Plan {
    /// The keys by which the rows are certain to be sorted, as one stream. Empty if no order is promised.
    pub fn ordering(&self) -> Vec<SortKey> {
        match self {
            Plan::Sort { keys, .. } => keys.clone(),
            Plan::Filter { input, .. } | Plan::Limit { input, .. } | Plan::WithSettings { input, .. } => {
                input.ordering()
            }
            Plan::Project { input, exprs } => {
                let projected = |key: SortKey| {
                    let column = exprs.iter().position(|expr| expr.as_column() == Some(key.column))?;
                    Some(SortKey { column, ..key })
                };
                input.ordering().into_iter().map_while(projected).collect()
            }
            Plan::Window(window) if window.partition_by.is_empty() => window.input.ordering(),
            Plan::Gather(gather) if gather.shards.len() == 1 => gather.fragment.ordering(),
            _ => Vec::new(),
        }
    }

    /// Whether sorting by `keys` would change nothing.
    pub fn is_sorted_by(&self, keys: &[SortKey]) -> bool {
        self.ordering().starts_with(keys)
    }

    /// About how many rows it gives, on all shards together. It may guide a choice of plan, but never an answer.
    pub fn estimated_rows(&self, scan_rows: &ScanRows) -> Option<u64> {
        let rows_of = |input: &Plan| input.estimated_rows(scan_rows);
        match self {
            Plan::Scan(scan) => scan_rows(scan),
            Plan::Values { blocks, .. } => Some(blocks.iter().map(|block| block.rows as u64).sum()),
            Plan::Numbers { count, .. } => *count,
            Plan::Input { .. } | Plan::ArrayJoin { .. } => None,
            Plan::Gather(gather) => rows_of(&gather.fragment),
            Plan::Filter { input, .. } => Some(rows_of(input)?.div_ceil(ROWS_PER_MATCH)),
            Plan::Project { input, .. } | Plan::Fold { input, .. } | Plan::WithSettings { input, .. } => rows_of(input),
            Plan::Aggregate(aggregate) => estimated_groups(aggregate, rows_of(&aggregate.input)),
            Plan::Join(join) => Some(estimated_matches(join, rows_of(&join.left)?, rows_of(&join.right)?)),
            Plan::Window(window) => rows_of(&window.input),
            Plan::ProjectionRead(read) => rows_of(&read.input),
            Plan::Fill(_) | Plan::Recursive(_) => None,
            Plan::Sort { input, limit, .. } => at_most(rows_of(input), *limit),
            Plan::Distinct { input, .. } => Some(rows_of(input)?.div_ceil(ROWS_PER_KEY)),
            Plan::LimitBy { input, limit, .. } => {
                rows_of(input).map(|rows| rows.min(rows.div_ceil(ROWS_PER_KEY).saturating_mul(*limit)))
            }
            Plan::Limit { input, offset, limit, .. } => {
                at_most(rows_of(input).map(|rows| rows.saturating_sub(*offset)), *limit)
            }
            Plan::Union { inputs } => inputs.iter().try_fold(0, |sum, input| Some(rows_of(input)?.saturating_add(sum))),
        }
    }

    /// The table whose placement the rows still have, with `exprs` rewritten over its column ids. An expression that
    /// does not follow from the stored row is left out.
    pub fn trace_to_table(&self, mut exprs: Vec<Expr>) -> Option<(&TableSchema, Vec<Expr>)> {
        let mut read_through = |values: &[Expr]| {
            exprs.retain(|expr| expr.columns().iter().all(|&index| index < values.len()));
            for expr in &mut exprs {
                expr.substitute(&|index, _| values[index].clone());
            }
        };

        let input = match self {
            Plan::Scan(scan) => {
                let stored: Vec<_> = scan.columns.iter().map(|&id| Expr::column(id, scan.table.type_of(id))).collect();
                read_through(&stored);
                return Some((&scan.table, exprs));
            }
            Plan::Project { input, exprs: values } => {
                read_through(values);
                input
            }
            Plan::Aggregate(done) if done.stage == AggregateStage::Whole && done.grouping_sets.is_empty() => {
                read_through(&done.keys);
                &done.input
            }
            Plan::ProjectionRead(read) => {
                read_through(&read.keys);
                &read.input
            }
            Plan::Join(Join { left: input, kind: JoinKind::Inner | JoinKind::Left, .. })
            | Plan::Window(Window { input, .. })
            | Plan::ArrayJoin { input, .. } => {
                read_through(&input.columns());
                input
            }
            Plan::Filter { input, .. } | Plan::Distinct { input, .. } | Plan::LimitBy { input, .. } => input,
            _ => return None,
        };
        input.trace_to_table(exprs)
    }
}

fn at_most(rows: Option<u64>, limit: Option<u64>) -> Option<u64> {
    rows.into_iter().chain(limit).min()
}

fn estimated_groups(aggregate: &Aggregate, input_rows: Option<u64>) -> Option<u64> {
    let groups = if aggregate.keys.is_empty() {
        1
    } else if aggregate.stage == AggregateStage::Merge {
        return input_rows;
    } else {
        input_rows?.div_ceil(ROWS_PER_KEY)
    };
    Some(groups.saturating_mul(aggregate.grouping_sets.len().max(1) as u64))
}

/// A join with keys is taken to look each row of its larger side up in the smaller.
fn estimated_matches(join: &Join, left: u64, right: u64) -> u64 {
    match join.strictness {
        Strictness::All if join.keys.is_empty() => left.saturating_mul(right),
        Strictness::All => left.max(right),
        _ if join.kind == JoinKind::Right => right,
        _ => left,
    }
}
