//! ADD, DROP, CLEAR and MATERIALIZE INDEX, and what changes to columns mean for indexes.

use tally_cluster::Action;
use tally_plan::{Expr, IndexChange, MutationCommand};
use tally_sql::ast::{self, ColumnPosition, Create, IndexCommand};
use tally_types::{Result, TimeZone, bail, error};

use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::table::{Table, select_parts, setting};

/// Applies ADD or DROP to a definition. Parts keep what they have noted until they are next rewritten.
pub(super) fn edit(before: &Table, create: &mut Create, command: &IndexCommand) -> Result<()> {
    super::require_merge_tree(before, "A skip index")?;
    let find = |name: &str| {
        let position = create.indexes.iter().position(|index| index.name == name);
        position.ok_or_else(|| error!(BAD_ARGUMENTS, "Table {} has no index {name}", create.name))
    };

    match command {
        IndexCommand::Add { index, if_not_exists, .. } if find(&index.name).is_ok() => {
            if !if_not_exists {
                bail!(ILLEGAL_COLUMN, "Table {} already has an index {}", create.name, index.name);
            }
        }
        IndexCommand::Add { index, position, .. } => {
            let at = match position {
                ColumnPosition::Unstated => create.indexes.len(),
                ColumnPosition::First => 0,
                ColumnPosition::After(name) => find(name)? + 1,
            };
            create.indexes.insert(at, index.clone());
        }
        IndexCommand::Drop { name, if_exists: true } if find(name).is_err() => {}
        IndexCommand::Drop { name, .. } => {
            let at = find(name)?;
            create.indexes.remove(at);
        }
        IndexCommand::Clear { .. } | IndexCommand::Materialize { .. } => {}
    }
    Ok(())
}

/// The mutation for CLEAR or MATERIALIZE. As in ClickHouse, an index that does not exist leaves nothing to do.
pub(super) fn action_of(env: &Environment, table: &Table, command: &IndexCommand) -> Result<Option<Action>> {
    super::require_merge_tree(table, "A skip index")?;
    let (name, partition, change, verb) = match command {
        IndexCommand::Clear { name, partition } => (name, partition, IndexChange::Clear(name.clone()), "CLEAR"),
        IndexCommand::Materialize { name, partition } => {
            (name, partition, IndexChange::Materialize(name.clone()), "MATERIALIZE")
        }
        IndexCommand::Add { .. } | IndexCommand::Drop { .. } => return Ok(None),
    };
    if table.create.indexes.iter().all(|index| index.name != *name) {
        return Ok(None);
    }

    rewrite_action(env, table, change, partition, format!("{verb} INDEX {name}")).map(Some)
}

/// A mutation that changes no row, and rewrites the parts that are not as `change` wants them.
pub(super) fn rewrite_action(
    env: &Environment,
    table: &Table,
    change: IndexChange,
    partition: &ast::Partition,
    text: String,
) -> Result<Action> {
    Ok(Action::Mutate {
        commands: vec![MutationCommand::Assume {
            zone: TimeZone::UTC,
            columns: Vec::new(),
            indexes: vec![change],
            applies_ttl: false,
        }],
        scope: select_parts(&QueryRunner::new(env), table, partition)?,
        text,
    })
}

/// The parts of a table's indexes that name its columns.
pub(super) fn column_uses(create: &mut Create) -> Vec<&mut ast::Expr> {
    let mut uses = Vec::new();
    for index in &mut create.indexes {
        uses.push(&mut index.expr);
        for arg in &mut index.args {
            if let [name, value] = arg.children_mut()
                && name.as_word().as_deref() == Some("preprocessor")
            {
                uses.push(value);
            }
        }
    }
    uses
}

/// A column's conversion rebuilds its indexes, unless the table asks for it to be refused.
pub(super) fn check_conversions(before: &Table, after: &Table) -> Result<()> {
    let mode = after.create.engine.as_ref().and_then(|engine| setting(engine, "alter_column_secondary_index_mode"));
    let (Some("throw" | "compatibility"), Some(old), Some(new)) = (mode, &before.entry.schema, &after.entry.schema)
    else {
        return Ok(());
    };

    for index in &new.skip_indexes {
        for id in index.summaries.iter().flat_map(|summary| &summary.exprs).flat_map(Expr::columns) {
            if let Some(was) = old.column(id).filter(|was| was.data_type != new.type_of(id)) {
                bail!(
                    ALTER_OF_COLUMN_IS_FORBIDDEN,
                    "Column {} is in the index {}, and alter_column_secondary_index_mode forbids changing its type",
                    was.name,
                    index.name
                );
            }
        }
    }
    Ok(())
}
