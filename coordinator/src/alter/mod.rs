//! ALTER TABLE. Changes to columns and rows are worked out first, and then commit as one batch of the catalog.

mod assumptions;
mod backups;
mod columns;
mod explain;
mod fetch;
mod keys;
mod mutations;
mod partitions;
mod rehearsal;
mod restore;

use columns::Draft;
use tally_cluster::{Action, Change, Parts};
use tally_plan::{Expr, MutationCommand, Plan};
use tally_sql::ast::{AlterCommand, ColumnChange, PartitionAction, TableName};
use tally_types::{Code, Error, Result, bail, error};

use crate::output::Output;
use crate::run::Run;
use crate::table::{Kind, Table};
use crate::temporary::alter_block;

const MOST_ATTEMPTS: usize = 100;

/// What an ALTER comes to.
struct Alteration {
    after: Table,
    actions: Vec<Action>,
    /// Over the columns as they were. The ALTER happens only if these can be computed for every row.
    checks: Vec<Expr>,
    /// Computes the values of its mutations and new defaults, if some might not fit.
    rehearsal: Option<Plan>,
}

impl Run<'_> {
    pub fn alter(&self, name: &TableName, commands: &[AlterCommand], output: &mut Output) -> Result<()> {
        if let Some((table, blocks)) = self.temporary(name) {
            return self.alter_temporary(&table, &blocks, commands);
        }
        match commands {
            [AlterCommand::Restore { backup, table }] => {
                self.restore(&self.stored_table(name)?, backup, table.as_ref())
            }
            [AlterCommand::Partition(action, partition)] if stands_alone(action) => {
                self.move_parts(&self.stored_table(name)?, action, partition, output)
            }
            _ => {
                let mut run = self.clone();
                for _ in 0..MOST_ATTEMPTS {
                    match run.try_alter(name, commands) {
                        Err(error) if error.code == Code::CANNOT_ASSIGN_ALTER => {
                            run = self.at(self.cluster().catalog()?)
                        }
                        outcome => return outcome,
                    }
                }
                Err(overtaken(name))
            }
        }
    }

    fn try_alter(&self, name: &TableName, commands: &[AlterCommand]) -> Result<()> {
        let is_structural = commands.iter().any(changes_definition);
        let before = if is_structural { self.table(name)? } else { self.stored_table(name)? };
        let Alteration { after, actions, checks, rehearsal } = self.alteration(&before, commands)?;
        let (table, shard) = (before.entry.id, self.only_shard()?);
        if is_structural && shard.is_some() {
            bail!(BAD_ARGUMENTS, "A table has one definition on all shards: leave out the setting shard");
        }
        let rehearse = |run: &Run| rehearsal.as_ref().map_or(Ok(()), |plan| run.rehearse(plan));
        rehearse(self)?;

        let decide = |run: &Run| {
            if run.find(before.name())?.is_none_or(|now| now.entry != before.entry) {
                return Err(overtaken(name));
            }
            // Another mutation may have changed the rows since.
            if run.catalog.version != self.catalog.version {
                rehearse(run)?;
            }

            let mut changes = Vec::new();
            if is_structural {
                changes = run.fence_sources([&before, &after]);
                changes.push(after.put());
                run.check_views(&run.after(&changes)?, &before, &after)?;
            }
            changes.extend(actions.iter().map(|action| Change::Act { table, shard, action: action.clone() }));
            Ok(changes)
        };
        let run = match &before.entry.schema {
            Some(schema) if !checks.is_empty() => self
                .cluster()
                .with_checked_conversion(schema, checks, &self.ctx, || self.commit(decide))
                .map_err(|error| error.context("The ALTER changed nothing"))?,
            _ => self.commit(decide)?,
        };
        run.sync()?;
        if self.ctx.settings.mutations_sync > 0 && commands.iter().any(rewrites_rows) {
            self.cluster().await_mutation(&run.catalog, table, run.catalog.version, &self.ctx)?;
        }
        Ok(())
    }

    fn alteration(&self, before: &Table, commands: &[AlterCommand]) -> Result<Alteration> {
        let mut alteration =
            Alteration { after: before.clone(), actions: Vec::new(), checks: Vec::new(), rehearsal: None };
        let zone = &self.ctx.settings.session_timezone;
        if commands.iter().any(changes_definition) {
            let mut draft = Draft::new(self, before);
            for command in commands {
                draft.apply(&self.close_command(before, command)?)?;
            }
            alteration.after = draft.finish()?.closed_after(before, commands)?;
            (alteration.actions, alteration.checks) = columns::conversions(before, &alteration.after, zone);
        }

        let conversion_count = alteration.actions.len();
        for command in commands {
            alteration.actions.extend(self.action(&alteration.after, command)?);
        }
        alteration.rehearsal = self.rehearsal(before, &alteration.after, &alteration.actions[conversion_count..])?;

        for action in &mut alteration.actions {
            if let Action::Mutate { commands, .. } = action {
                commands.insert(0, assumptions::of(commands, alteration.after.schema()?, zone));
            }
        }
        Ok(alteration)
    }

    /// Refuses a change that would break the materialized views on either side of a table, or silently starve one.
    fn check_views(&self, later: &Run, before: &Table, after: &Table) -> Result<()> {
        if after.create.query != before.create.query {
            later.check_feeding(after)?;
        }
        if after.entry.schema.is_some() && self.check_insertable(before.clone()).is_ok() {
            later.check_insertable(after.clone()).map_err(|error| error.context("The change would break a view"))?;
        }
        let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Ok(()) };
        let renamed = old.columns.iter().filter(|old| new.column(old.id).is_some_and(|new| new.name != old.name));
        for column in renamed {
            if let Some(view) = self.feeders_of(before)?.iter().find(|view| view.column(&column.name).is_ok()) {
                let (name, view) = (&column.name, view.name());
                bail!(
                    ALTER_OF_COLUMN_IS_FORBIDDEN,
                    "Materialized view {view} fills {name} by that name: drop it first"
                );
            }
        }
        Ok(())
    }

    fn alter_temporary(&self, before: &Table, blocks: &[tally_types::Block], commands: &[AlterCommand]) -> Result<()> {
        let Alteration { after, actions, .. } = self.alteration(before, commands)?;
        let whole_table = |action: Action| match action {
            Action::Mutate { commands, scope: Parts::All, .. } => Ok(commands),
            _ => Err(error!(BAD_ARGUMENTS, "A temporary table has no partitions")),
        };
        let steps: Vec<MutationCommand> = actions.into_iter().map(whole_table).collect::<Result<Vec<_>>>()?.concat();
        let checked = self.with_checked_defaults(&after)?;
        let schemas = (&**before.schema()?, &checked);
        let altered = blocks.iter().map(|block| alter_block(block, schemas, &steps, &self.ctx.settings));
        let blocks = altered.collect::<Result<_>>()?;
        self.replace_temporary(after, blocks)
    }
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
