//! What a mutation takes for granted about its table.
//!
//! A part that lacks a column computes the column's default, and a mutation may be written into the part long after
//! that default has changed or gone. So each mutation carries the definitions that it was written against.

use std::collections::BTreeMap;

use tally_plan::{ColumnId, Expr, MutationCommand, TableSchema};
use tally_types::TimeZone;

/// The step that must open a mutation made of `commands`.
pub(super) fn of(commands: &[MutationCommand], schema: &TableSchema, zone: &TimeZone) -> MutationCommand {
    let mut waiting: Vec<ColumnId> = commands.iter().flat_map(columns_of).collect();
    let mut columns = BTreeMap::new();
    while let Some(id) = waiting.pop() {
        // Virtual columns have no definition.
        let Some(column) = schema.column(id) else { continue };
        if columns.insert(id, column.clone()).is_none() {
            waiting.extend(column.default.iter().flat_map(Expr::columns));
        }
    }
    MutationCommand::Assume {
        zone: zone.clone(),
        columns: columns.into_values().collect(),
        indexes: Vec::new(),
        applies_ttl: false,
    }
}

/// The columns that a step reads or changes.
fn columns_of(command: &MutationCommand) -> Vec<ColumnId> {
    match command {
        MutationCommand::Assume { .. } => Vec::new(),
        MutationCommand::Delete { predicate } => predicate.columns().into_iter().collect(),
        MutationCommand::Update { assignments, predicate } => {
            let targets = assignments.iter().map(|(id, _)| *id);
            let read = assignments.iter().flat_map(|(_, value)| value.columns());
            targets.chain(read).chain(predicate.columns()).collect()
        }
        MutationCommand::Clear { column } | MutationCommand::Convert { column, .. } => vec![*column],
    }
}
