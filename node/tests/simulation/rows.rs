//! What a shard's state and parts say its rows are.

use tally_cluster::UniqueId;
use tally_node::state::{DetachedAction, DetachedPart, ShardState};
use tally_plan::{Expr, MutationCommand, TableId};
use tally_types::DataType;

use crate::catalog::{TABLE, VIEW};
use crate::host::{Host, Rows};

/// The table's partitions, each named for what is done to it.
pub const KEPT: &str = "kept";
pub const DETACHED: &str = "detached";
pub const DROPPED: &str = "dropped";

pub fn partition_of(row: u64) -> &'static str {
    [KEPT, DETACHED, DROPPED][row as usize % 3]
}

pub fn delete(row: u64) -> MutationCommand {
    MutationCommand::Delete { predicate: Expr::literal(row, DataType::UInt64) }
}

/// A part's rows after the mutations that are due in it. Nothing if the host lacks the part.
pub fn read_mutated(host: &mut Host, part: UniqueId, due: &[MutationCommand]) -> Option<Rows> {
    let mut rows = host.read_part(part)?.clone();
    for command in due {
        let MutationCommand::Delete { predicate } = command else { unreachable!("only rows are deleted here") };
        let deleted = predicate.as_literal().and_then(|value| value.as_u64());
        rows.retain(|&row| Some(row) != deleted);
    }
    Some(rows)
}

/// What every replica's `detached` folder holds, given that no change is ever retired here.
pub fn detached_parts(state: &ShardState) -> Vec<&DetachedPart> {
    let mut detached = Vec::new();
    for change in &state.detached_changes {
        match &change.action {
            DetachedAction::Put(parts) => detached.extend(parts),
            DetachedAction::Remove(names) => detached.retain(|part: &&DetachedPart| !names.contains(&part.name)),
            DetachedAction::RemoveAll => detached.clear(),
        }
    }
    detached
}

pub fn read_detached(state: &ShardState, host: &mut Host) -> Option<Rows> {
    let mut rows = Rows::new();
    for part in detached_parts(state) {
        rows.extend(read_mutated(host, part.id, &part.metadata.due)?);
    }
    Some(rows)
}

fn read_table(state: &ShardState, table: TableId, host: &mut Host) -> Option<Rows> {
    let mut rows = Rows::new();
    if let Some(table) = state.tables.get(&table) {
        for part in &table.contents.parts {
            rows.extend(read_mutated(host, part.data.id, &table.contents.due_commands(part))?);
        }
    }
    Some(rows)
}

/// All that one read sees. The rows are sorted.
pub struct Answer {
    pub catalog_version: u64,
    /// With the detached rows.
    pub table: Rows,
    pub view: Rows,
}

impl Answer {
    /// Nothing if the host lacks a part, and the read must go elsewhere.
    pub fn read(state: &ShardState, host: &mut Host) -> Option<Answer> {
        let mut table = [read_table(state, TABLE, host)?, read_detached(state, host)?].concat();
        let mut view = read_table(state, VIEW, host)?;
        table.sort_unstable();
        view.sort_unstable();
        Some(Answer { catalog_version: state.catalog_version, table, view })
    }
}
