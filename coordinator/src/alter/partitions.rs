//! The commands that move whole parts, such as ATTACH and REPLACE, and the checks that two tables can share parts.

use tally_cluster::Parts;
use tally_sql::ast::{self, AlterCommand, Partition, PartitionAction};
use tally_types::{DataType, Error, Result, bail};

use super::backups::freeze;
use super::fetch::fetch;
use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::table::{Table, select_parts};

/// Like [`select_parts`], but a part that is named must be there.
pub(super) fn existing_parts(env: &Environment, table: &Table, partition: &Partition) -> Result<Parts> {
    let scope = select_parts(&QueryRunner::new(env), table, partition)?;
    if let Partition::Part(name) = partition {
        match env.cluster.parts_in(&env.catalog.snapshot, &env.shards()?, table.entry.id, &scope)?.len() {
            0 => bail!(NO_SUCH_DATA_PART, "Table {} has no part {name}", table.name()),
            1 => {}
            _ => bail!(BAD_ARGUMENTS, "Several shards have a part {name}: add SETTINGS shard = N"),
        }
    }
    Ok(scope)
}

/// Runs a partition command that moves or copies files.
pub(super) fn move_parts(
    env: &Environment,
    table: &Table,
    action: &PartitionAction,
    partition: &Partition,
    output: &mut Output,
) -> Result<()> {
    // Every engine stores its rows as parts, and a backup of all tables must leave none out.
    if let PartitionAction::Freeze { backup } = action {
        return freeze(env, table, partition, backup.as_deref(), output);
    }
    super::require_merge_tree(table, "A partition command")?;

    let cluster = env.cluster;
    let shards = env.shards()?;
    let id = table.entry.id;
    let scope = select_parts(&QueryRunner::new(env), table, partition)?;
    let moved = match action {
        PartitionAction::Attach => cluster.attach(&env.catalog.snapshot, &shards, id, scope)?,
        PartitionAction::DropDetached => cluster.drop_detached(&env.catalog.snapshot, &shards, id, scope)?,
        PartitionAction::CopyFrom { source, replace } => {
            let source = env.catalog.stored_table(source)?;
            check_same_structure(&source, table)?;
            cluster.copy_partition(&env.catalog.snapshot, &shards, source.entry.id, id, scope, *replace)?
        }
        PartitionAction::Fetch { from } => return fetch(env, table, scope, from),
        _ => return Err(Error::unsupported("MOVE PARTITION")),
    };

    match partition {
        Partition::Part(name) if moved.is_empty() => bail!(BAD_DATA_PART_NAME, "There is no detached part {name}"),
        _ => Ok(()),
    }
}

/// The commands' actions and partitions, if each is a REPLACE or an ATTACH PARTITION FROM.
pub(super) fn as_copies(commands: &[AlterCommand]) -> Option<Vec<(&PartitionAction, &Partition)>> {
    let mut copies = Vec::new();
    for command in commands {
        let AlterCommand::Partition(action @ PartitionAction::CopyFrom { .. }, partition) = command else {
            return None;
        };
        copies.push((action, partition));
    }
    Some(copies)
}

/// Copies partitions one after another, as ClickHouse does. A mistake in any command stops them all.
pub(super) fn copy_several(
    env: &Environment,
    table: &Table,
    copies: &[(&PartitionAction, &Partition)],
    output: &mut Output,
) -> Result<()> {
    for (action, partition) in copies {
        select_parts(&QueryRunner::new(env), table, partition)?;
        if let PartitionAction::CopyFrom { source, .. } = action {
            check_same_structure(&env.catalog.stored_table(source)?, table)?;
        }
    }

    for (done, (action, partition)) in copies.iter().enumerate() {
        let copied = env.ctx.check().and_then(|()| move_parts(env, table, action, partition, output));
        copied.map_err(|error| error.context(format!("After {done} of the {} commands", copies.len())))?;
    }
    Ok(())
}

/// Parts can go from one table to another only if they are stored, partitioned and sorted alike.
pub(crate) fn check_same_structure(source: &Table, target: &Table) -> Result<()> {
    let columns = |table: &Table| -> Result<std::collections::BTreeMap<String, DataType>> {
        Ok(table.schema()?.columns.iter().map(|column| (column.name.clone(), column.data_type.clone())).collect())
    };

    let difference = if columns(source)? != columns(target)? {
        "columns"
    } else if !have_one_partition_text(source, target) {
        "partition keys"
    } else if !are_partitioned_alike(source, target) {
        "partition keys, since their session_timezone differs"
    } else if key_text(source, |engine| &engine.order_by) != key_text(target, |engine| &engine.order_by) {
        "sorting keys"
    } else if !target.create.indexes.iter().all(|index| source.create.indexes.contains(index)) {
        "skip indexes"
    } else if !target.create.projections.iter().all(|projection| source.create.projections.contains(projection)) {
        "projections"
    } else {
        return Ok(());
    };
    bail!(BAD_ARGUMENTS, "Tables {} and {} have different {difference}", source.name(), target.name())
}

/// Whether two tables put every row in the same partition.
pub(super) fn are_partitioned_alike(first: &Table, second: &Table) -> bool {
    // The same text may cut rows differently in another time zone.
    have_one_partition_text(first, second) && (first.has_key_settings_of(second) || have_one_bound_key(first, second))
}

fn have_one_bound_key(first: &Table, second: &Table) -> bool {
    let (Some(first), Some(second)) = (&first.entry.schema, &second.entry.schema) else { return false };
    let twin = |id| {
        let name = &first.column(id)?.name;
        second.columns.iter().find(|column| column.name == *name).map(|column| column.id)
    };

    let mut key = first.partition_by.clone();
    for member in &mut key {
        member.renumber(&|id| twin(id).unwrap_or(usize::MAX));
    }
    key == second.partition_by
}

fn have_one_partition_text(first: &Table, second: &Table) -> bool {
    key_text(first, |engine| &engine.partition_by) == key_text(second, |engine| &engine.partition_by)
}

fn key_text(table: &Table, pick: fn(&ast::Engine) -> &Option<ast::Expr>) -> Vec<String> {
    table.create.engine.iter().flat_map(pick).flat_map(ast::Expr::members).map(ToString::to_string).collect()
}
