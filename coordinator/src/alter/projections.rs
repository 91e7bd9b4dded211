//! ADD, DROP, CLEAR and MATERIALIZE PROJECTION.

use tally_cluster::Action;
use tally_plan::IndexChange;
use tally_sql::ast::{ColumnPosition, Create, ProjectionCommand};
use tally_types::{Result, error};

use super::indexes::rewrite_action;
use crate::environment::Environment;
use crate::table::Table;

/// Applies ADD or DROP to a definition. Parts keep the groups that they have until they are next rewritten.
pub(super) fn edit(before: &Table, create: &mut Create, command: &ProjectionCommand) -> Result<()> {
    super::require_merge_tree(before, "A projection")?;
    let find = |name: &str| {
        let position = create.projections.iter().position(|projection| projection.name == name);
        position.ok_or_else(|| error!(NO_SUCH_PROJECTION_IN_TABLE, "Table {} has no projection {name}", create.name))
    };

    match command {
        ProjectionCommand::Add { projection, if_not_exists: true, .. } if find(&projection.name).is_ok() => {}
        ProjectionCommand::Add { projection, position, .. } => {
            let at = match position {
                ColumnPosition::Unstated => create.projections.len(),
                ColumnPosition::First => 0,
                ColumnPosition::After(name) => find(name)? + 1,
            };
            create.projections.insert(at, (**projection).clone());
        }
        ProjectionCommand::Drop { name, if_exists: true } if find(name).is_err() => {}
        ProjectionCommand::Drop { name, .. } => {
            let at = find(name)?;
            create.projections.remove(at);
        }
        ProjectionCommand::Clear { .. } | ProjectionCommand::Materialize { .. } => {}
    }
    Ok(())
}

/// The mutation for CLEAR or MATERIALIZE. As in ClickHouse, a projection that does not exist leaves nothing to do.
pub(super) fn action_of(env: &Environment, table: &Table, command: &ProjectionCommand) -> Result<Option<Action>> {
    super::require_merge_tree(table, "A projection")?;
    let (name, partition, change, verb) = match command {
        ProjectionCommand::Clear { name, partition } => {
            (name, partition, IndexChange::ClearProjection(name.clone()), "CLEAR")
        }
        ProjectionCommand::Materialize { name, partition } => {
            (name, partition, IndexChange::MaterializeProjection(name.clone()), "MATERIALIZE")
        }
        ProjectionCommand::Add { .. } | ProjectionCommand::Drop { .. } => return Ok(None),
    };

    if table.create.projections.iter().all(|projection| projection.name != *name) {
        return Ok(None);
    }
    rewrite_action(env, table, change, partition, format!("{verb} PROJECTION {name}")).map(Some)
}
