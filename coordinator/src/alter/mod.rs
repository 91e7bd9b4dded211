//! ALTER TABLE. Changes to columns and rows are worked out first, and then commit as one batch of the catalog.

mod assumptions;
mod backups;
mod columns;
mod constraints;
mod explain;
mod fetch;
mod indexes;
mod keys;
mod mutations;
mod partitions;
mod projections;
mod rehearsal;
mod restore;
mod temporary;
mod ttl;

pub(crate) use backups::show_backup;
use columns::Draft;
pub(crate) use explain::explain_alter;
pub(crate) use partitions::check_same_structure;
use tally_cluster::{Action, Change, Parts};
use tally_plan::{Expr, MutationCommand, Plan};
use tally_sql::ast::{
    AlterCommand, ColumnChange, IndexCommand, PartitionAction, ProjectionCommand, TableName, TtlCommand,
};
use tally_types::{Code, Error, Result, bail, error};
use temporary::alter_block;

use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::insert::{check_feeding, check_insertable};
use crate::output::Output;
use crate::query::QueryRunner;
use crate::table::{Kind, Table, close_command};

const MOST_ATTEMPTS: usize = 100;
/// How many times, of two seconds each, an ALTER waits for a TTL before it leaves the rest to the background.
const TTL_WAITS: usize = 3;

/// What an ALTER comes to.
struct Alteration {
    after: Table,
    actions: Vec<Action>,
    /// Over the columns as they were. The ALTER happens only if these can be computed for every row.
    checks: Vec<Expr>,
    /// Computes the values of its mutations and new defaults, if some might not fit.
    rehearsal: Option<Plan>,
}

pub(crate) fn alter(env: &Environment, name: &TableName, commands: &[AlterCommand], output: &mut Output) -> Result<()> {
    if let Some((table, blocks)) = env.session.temporary(name) {
        return alter_temporary(env, &table, &blocks, commands);
    }

    match commands {
        [AlterCommand::Restore { backup, table }] => {
            restore::restore(env, &env.catalog.stored_table(name)?, backup, table.as_ref())
        }
        [AlterCommand::Partition(action, partition)] if stands_alone(action) => {
            partitions::move_parts(env, &env.catalog.stored_table(name)?, action, partition, output)
        }
        [_, _, ..] if let Some(copies) = partitions::as_copies(commands) => {
            partitions::copy_several(env, &env.catalog.stored_table(name)?, &copies, output)
        }
        _ => {
            // An ALTER that another overtakes is worked out again from the newer definition.
            let mut current = env.clone();
            for _ in 0..MOST_ATTEMPTS {
                match try_alter(&current, name, commands) {
                    Err(error) if error.code == Code::CANNOT_ASSIGN_ALTER => current = env.refreshed()?,
                    outcome => return outcome,
                }
            }
            Err(overtaken(name))
        }
    }
}

/// Fails with CANNOT_ASSIGN_ALTER if the table's entry has changed since `env` saw it.
fn try_alter(env: &Environment, name: &TableName, commands: &[AlterCommand]) -> Result<()> {
    let is_structural = commands.iter().any(changes_definition);
    let before = if is_structural { env.catalog.table(name)? } else { env.catalog.stored_table(name)? };
    let Alteration { after, actions, checks, rehearsal } = plan_alteration(env, &before, commands)?;

    let table = before.entry.id;
    let shard = env.only_shard()?;
    if is_structural && shard.is_some() {
        bail!(BAD_ARGUMENTS, "A table has one definition on all shards: leave out the setting shard");
    }

    let rehearse = |env: &Environment| rehearsal.as_ref().map_or(Ok(()), |plan| rehearsal::rehearse(env, plan));
    rehearse(env)?;

    let decide = |newest: &CatalogView| {
        if newest.find(before.name())?.is_none_or(|now| now.entry != before.entry) {
            return Err(overtaken(name));
        }
        // Another mutation may have changed the rows since.
        if newest.snapshot.version != env.catalog.snapshot.version {
            rehearse(&env.at(newest.clone()))?;
        }

        let mut changes = Vec::new();
        if is_structural {
            changes = newest.fence_sources([&before, &after]);
            changes.push(after.put());
            let later = env.at(newest.after(&changes)?);
            check_views(&env.at(newest.clone()), &later, &before, &after)?;
        }
        changes.extend(actions.iter().map(|action| Change::Act { table, shard, action: action.clone() }));
        Ok(changes)
    };

    let committed = match &before.entry.schema {
        Some(schema) if !checks.is_empty() => env
            .cluster
            .with_checked_conversion(schema, checks, &env.ctx, || env.commit(decide))
            .map_err(|error| error.context("The ALTER changed nothing"))?,
        _ => env.commit(decide)?,
    };

    committed.sync()?;
    let snapshot = &committed.catalog.snapshot;
    let applies_ttl = actions.iter().any(ttl::is_materialization);
    if env.ctx.settings.mutations_sync > 0 && (applies_ttl || commands.iter().any(rewrites_rows)) {
        env.cluster.await_mutation(snapshot, table, snapshot.version, &env.ctx)?;
    } else if applies_ttl {
        // Other mutations show at once. This one shows as it is written, which on a small table takes a moment.
        for _ in 0..TTL_WAITS {
            if env.cluster.is_mutation_done_soon(snapshot, table, snapshot.version, &env.ctx)? {
                break;
            }
        }
    }
    Ok(())
}

fn plan_alteration(env: &Environment, before: &Table, commands: &[AlterCommand]) -> Result<Alteration> {
    let mut alteration = Alteration { after: before.clone(), actions: Vec::new(), checks: Vec::new(), rehearsal: None };
    if before.is_dictionary() {
        bail!(NOT_IMPLEMENTED, "A dictionary cannot be altered: CREATE OR REPLACE DICTIONARY changes it");
    }

    let runner = QueryRunner::new(env);
    let zone = &env.ctx.settings.session_timezone;
    if commands.iter().any(changes_definition) {
        let mut draft = Draft::new(env, before);
        for command in commands {
            draft.apply(&close_command(&runner, before, command)?)?;
        }
        alteration.after = draft.finish()?.closed_after(before, commands)?;
        (alteration.actions, alteration.checks) = columns::conversions(before, &alteration.after, zone);
    }

    let conversion_count = alteration.actions.len();
    alteration.actions.extend(mutations::looked_up_columns(env, before, &alteration.after)?);
    for command in commands {
        alteration.actions.extend(mutations::action_of(env, &alteration.after, command)?);
    }
    alteration.actions.extend(ttl::materialize_new_rules(env, before, &alteration.after));
    alteration.rehearsal =
        rehearsal::plan_rehearsal(&runner, before, &alteration.after, &alteration.actions[conversion_count..])?;

    for action in &mut alteration.actions {
        if let Action::Mutate { commands, .. } = action {
            commands.insert(0, assumptions::of(commands, alteration.after.schema()?, zone));
        }
    }
    Ok(alteration)
}

/// Refuses a change that would break the materialized views on either side of a table, or silently starve one.
fn check_views(env: &Environment, later: &Environment, before: &Table, after: &Table) -> Result<()> {
    if after.create.query != before.create.query {
        check_feeding(later, after, false)?;
    }
    if after.entry.schema.is_some() && check_insertable(env, before.clone()).is_ok() {
        check_insertable(later, after.clone()).map_err(|error| error.context("The change would break a view"))?;
    }

    let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Ok(()) };
    let renamed = old.columns.iter().filter(|old| new.column(old.id).is_some_and(|new| new.name != old.name));
    for column in renamed {
        if let Some(view) = env.catalog.feeders_of(before)?.iter().find(|view| view.column(&column.name).is_ok()) {
            let (name, view) = (&column.name, view.name());
            bail!(ALTER_OF_COLUMN_IS_FORBIDDEN, "Materialized view {view} fills {name} by that name: drop it first");
        }
    }
    Ok(())
}

fn alter_temporary(
    env: &Environment,
    before: &Table,
    blocks: &[tally_types::Block],
    commands: &[AlterCommand],
) -> Result<()> {
    let Alteration { after, actions, .. } = plan_alteration(env, before, commands)?;
    let whole_table = |action: Action| match action {
        Action::Mutate { commands, scope: Parts::All, .. } => Ok(commands),
        _ => Err(error!(BAD_ARGUMENTS, "A temporary table has no partitions")),
    };
    let steps: Vec<MutationCommand> = actions.into_iter().map(whole_table).collect::<Result<Vec<_>>>()?.concat();

    let checked = rehearsal::with_checked_defaults(&QueryRunner::new(env), &after)?;
    let schemas = (&**before.schema()?, &checked);
    let altered = blocks.iter().map(|block| alter_block(block, schemas, &steps, &env.ctx.settings));
    let blocks = altered.collect::<Result<_>>()?;
    env.session.replace_temporary(after, blocks)
}

fn overtaken(name: &TableName) -> Error {
    error!(CANNOT_ASSIGN_ALTER, "Table {name} keeps changing under this ALTER: try it again")
}

/// Whether it moves files, and so cannot share a batch of the catalog with other commands.
fn stands_alone(action: &PartitionAction) -> bool {
    !matches!(action, PartitionAction::Drop | PartitionAction::Detach)
}

fn rewrites_rows(command: &AlterCommand) -> bool {
    matches!(
        command,
        AlterCommand::Delete { .. }
            | AlterCommand::Update { .. }
            | AlterCommand::Ttl(TtlCommand::Materialize(_))
            | AlterCommand::Projection(ProjectionCommand::Clear { .. } | ProjectionCommand::Materialize { .. })
            | AlterCommand::Index(IndexCommand::Clear { .. } | IndexCommand::Materialize { .. })
            | AlterCommand::Column { change: ColumnChange::Clear(_) | ColumnChange::Materialize(_), .. }
    )
}

fn changes_definition(command: &AlterCommand) -> bool {
    !rewrites_rows(command) && !matches!(command, AlterCommand::Partition(..) | AlterCommand::Restore { .. })
}

fn require_merge_tree(table: &Table, what: &str) -> Result<()> {
    match table.kind() {
        Kind::MergeTree(_) => Ok(()),
        _ => Err(Error::unsupported(format!("{what} on a {} table", table.engine_name()))),
    }
}
