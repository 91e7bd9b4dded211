//! Pending mutations, where the table's schema has changed since they were written.

use std::sync::Arc;

use tally_plan::{ColumnDef, Expr, MutationCommand, PART_COLUMN, PARTITION_ID_COLUMN, TableSchema};

use super::{Mutation, PartEntry, TableState};

impl TableState {
    /// The fewest of a part's due mutations that can be written without the rest.
    ///
    /// A part is always written in today's columns, types and defaults. So a mutation that needs the earlier ones
    /// cannot be left for later: it would find a dropped column gone, and delete or update the wrong rows.
    pub fn fewest_mutations(&self, part: &PartEntry) -> usize {
        let due: Vec<&Arc<Mutation>> = self.contents.mutations.iter().filter(|known| known.is_due_in(part)).collect();
        let needs_the_past =
            |mutation: &&Arc<Mutation>| mutation.commands.iter().any(|(command, _)| !can_wait(command, &self.schema));
        due.iter().rposition(needs_the_past).map_or(1, |last| last + 1)
    }
}

/// The commands that take a part from the types of an `earlier` schema to those of a `later`, in the zones in which
/// the table's `mutations` converted its other parts. A conversion that is not among those is left out.
pub fn conversions_between(
    earlier: &TableSchema,
    later: &TableSchema,
    mutations: &[Arc<Mutation>],
) -> Vec<MutationCommand> {
    let mut conversions = Vec::new();
    for column in &later.columns {
        if earlier.column(column.id).is_some_and(|was| was.data_type != column.data_type) {
            conversions.extend(last_conversion(column, mutations).into_iter().flatten());
        }
    }
    conversions
}

/// The `Convert` that gave a column its type, after what it assumed.
fn last_conversion(column: &ColumnDef, mutations: &[Arc<Mutation>]) -> Option<[MutationCommand; 2]> {
    let wanted = MutationCommand::Convert { column: column.id, data_type: column.data_type.clone() };
    let commands = mutations.iter().flat_map(|mutation| &mutation.commands).map(|(command, _)| command);
    let mut earlier = commands.rev().skip_while(|command| **command != wanted);
    let assumed = earlier.find(|command| matches!(command, MutationCommand::Assume { .. }))?.clone();
    Some([assumed, wanted])
}

/// Whether a command would do the same to a part that had first been rewritten in `schema`.
fn can_wait(command: &MutationCommand, schema: &TableSchema) -> bool {
    let is_there = |id| schema.column(id).is_some() || [PART_COLUMN, PARTITION_ID_COLUMN].contains(&id);
    let reads_what_is_there = |expr: &Expr| expr.columns().into_iter().all(is_there);
    match command {
        MutationCommand::Assume { columns, .. } => columns.iter().all(|was| {
            schema.column(was.id).is_some_and(|now| now.data_type == was.data_type && now.default == was.default)
        }),
        MutationCommand::Delete { predicate } => reads_what_is_there(predicate),
        MutationCommand::Update { assignments, predicate } => {
            reads_what_is_there(predicate) && assignments.iter().all(|(_, value)| reads_what_is_there(value))
        }
        MutationCommand::Clear { .. } => true,
        MutationCommand::Convert { .. } => false,
    }
}
