//! What a shard's state says its rows are, and the promises that those must keep.

use std::collections::{BTreeMap, BTreeSet};

use tally_cluster::UniqueId;
use tally_node::state::{ShardState, Shelved, Task};
use tally_plan::{Expr, MutationCommand, TableId};
use tally_types::DataType;

use crate::replica::Rows;

pub const TABLE: TableId = 1;
/// Gets every row of the table in the same entry, and is never mutated.
pub const VIEW: TableId = 2;

/// What clients know.
#[derive(Clone, Default)]
pub struct Promised {
    pub inserted: BTreeSet<u64>,
    pub deleted: BTreeSet<u64>,
}

pub fn delete(row: u64) -> MutationCommand {
    MutationCommand::Delete { predicate: Expr::literal(row, DataType::UInt64) }
}

pub fn mutated(rows: &Rows, due: &[MutationCommand]) -> Rows {
    let named = |command: &MutationCommand| match command {
        MutationCommand::Delete { predicate } => predicate.as_literal()?.as_u64(),
        _ => None,
    };
    let deleted: Vec<_> = due.iter().filter_map(named).collect();
    rows.iter().copied().filter(|row| !deleted.contains(row)).collect()
}

/// What every replica's `detached` folder holds, given that no chore is ever retired here.
pub fn shelf(state: &ShardState) -> Vec<Shelved> {
    let mut shelf = Vec::new();
    for chore in &state.chores {
        match &chore.task {
            Task::Put(parts) => shelf.extend(parts.clone()),
            Task::Remove(names) => shelf.retain(|part| !names.contains(&part.name)),
            Task::RemoveAll => shelf.clear(),
        }
    }
    shelf
}

/// Checks a state against what was acknowledged before it was read. `doomed` are the rows that a mutation has named.
pub fn check(
    state: &ShardState,
    parts: &BTreeMap<UniqueId, (Rows, bool)>,
    promised: &Promised,
    doomed: &BTreeSet<u64>,
) -> Result<(), String> {
    let rows_of = |table| {
        let contents = state.tables.get(&table).map(|table| table.contents.clone()).unwrap_or_default();
        contents
            .parts
            .iter()
            .flat_map(|part| mutated(&parts[&part.data.id].0, &contents.due_commands(part)))
            .collect::<Rows>()
    };
    let shelved = shelf(state).into_iter().flat_map(|part| mutated(&parts[&part.id].0, &part.note.due));
    let (table, view) = (rows_of(TABLE).into_iter().chain(shelved).collect::<Rows>(), rows_of(VIEW));
    for rows in [&table, &view] {
        if BTreeSet::from_iter(rows).len() < rows.len() {
            return Err("a row counts twice".into());
        }
    }
    if let Some(row) = promised.inserted.iter().find(|row| !view.contains(row)) {
        return Err(format!("the acknowledged row {row} is lost"));
    }
    if let Some(row) = promised.deleted.iter().find(|row| table.contains(row)) {
        return Err(format!("the deleted row {row} is back"));
    }
    let spared = |rows: Rows| rows.into_iter().filter(|row| !doomed.contains(row)).collect::<BTreeSet<_>>();
    if spared(table) != spared(view) {
        return Err("the table and its view differ".into());
    }
    Ok(())
}
