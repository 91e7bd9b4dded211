//! Rows that belong to no table of the catalog, in the form that the planner takes.

use tally_plan::Plan;
use tally_planner::{Source, Table as Relation, TableColumn};
use tally_types::{Block, Field};

/// Columns whose ids are their positions.
pub(super) fn positional_columns(fields: &[Field]) -> Vec<TableColumn> {
    let column = |(id, Field { name, data_type })| TableColumn { name, data_type, id, hidden: false, alias: None };
    fields.iter().cloned().enumerate().map(column).collect()
}

/// The rows that a plan gives.
pub(crate) fn of_plan(fields: &[Field], plan: Plan) -> Relation {
    Relation { columns: positional_columns(fields), source: Source::Plan(plan) }
}

pub(crate) fn in_memory(fields: &[Field], blocks: Vec<Block>) -> Relation {
    of_plan(fields, Plan::Values { types: fields.iter().map(|field| field.data_type.clone()).collect(), blocks })
}
