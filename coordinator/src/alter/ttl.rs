//! MODIFY, REMOVE and MATERIALIZE TTL, and what changes to columns mean for a TTL.

use tally_cluster::{Action, Parts};
use tally_plan::{MutationCommand, TtlAction, TtlRule};
use tally_sql::ast::{Create, Partition, TtlCommand, TtlEffect};
use tally_types::{Result, TimeZone, bail};

use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::syntax::visit_names;
use crate::table::{Table, select_parts};

/// Applies MODIFY or REMOVE to a definition.
pub(super) fn edit(create: &mut Create, command: &TtlCommand) -> Result<()> {
    let Some(engine) = &mut create.engine else {
        bail!(BAD_ARGUMENTS, "{} stores no rows of its own, so it has no TTL", create.name);
    };
    match command {
        TtlCommand::Modify(rules) => engine.ttl = rules.clone(),
        TtlCommand::Remove if engine.ttl.is_empty() => bail!(BAD_ARGUMENTS, "Table {} has no TTL", create.name),
        TtlCommand::Remove => engine.ttl.clear(),
        TtlCommand::Materialize(_) => {}
    }
    Ok(())
}

/// Makes every TTL follow a column's new name.
pub(super) fn rename_column(create: &mut Create, name: &str, new_name: &str) {
    let of_table = create.engine.iter_mut().flat_map(|engine| &mut engine.ttl);
    let of_columns = create.columns.iter_mut().filter_map(|column| column.ttl.as_deref_mut());
    for rule in of_table.chain(of_columns) {
        for expr in rule.exprs_mut() {
            visit_names(expr, &mut |found, node| {
                if found == name {
                    *node = tally_sql::ast::Expr::name(new_name);
                }
            });
        }

        if let TtlEffect::GroupBy { assignments, .. } = &mut rule.action {
            for (target, _) in assignments.iter_mut().filter(|(target, _)| target == name) {
                *target = new_name.into();
            }
        }
    }
}

/// The mutation for MATERIALIZE TTL.
pub(super) fn materialize(env: &Environment, table: &Table, partition: &Partition) -> Result<Option<Action>> {
    if table.schema()?.ttl.is_some() {
        return Ok(Some(mutation(select_parts(&QueryRunner::new(env), table, partition)?)));
    }
    // Rules that move or recompress parts leave nothing to do.
    if table.create.engine.as_ref().is_none_or(|engine| engine.ttl.is_empty()) {
        bail!(INCORRECT_QUERY, "Table {} has no TTL to materialize", table.name());
    }
    Ok(None)
}

/// The mutation that applies the rules which an ALTER adds to the rows that are already stored.
pub(super) fn materialize_new_rules(env: &Environment, before: &Table, after: &Table) -> Option<Action> {
    let (old, new) = (before.entry.schema.as_ref()?, after.entry.schema.as_ref()?);
    let is_new = |rule: &TtlRule| {
        let is_of_new_column = matches!(rule.action, TtlAction::Reset(id) if old.column(id).is_none());
        !is_of_new_column && old.ttl.iter().flat_map(|ttl| &ttl.rules).all(|known| known.id != rule.id)
    };
    let is_wanted = env.ctx.settings.materialize_ttl_after_modify && new.ttl.as_ref()?.rules.iter().any(is_new);
    is_wanted.then(|| mutation(Parts::All))
}

fn mutation(scope: Parts) -> Action {
    let command =
        MutationCommand::Assume { zone: TimeZone::UTC, columns: Vec::new(), indexes: Vec::new(), applies_ttl: true };
    Action::Mutate { commands: vec![command], scope, text: "MATERIALIZE TTL".into() }
}

pub(super) fn is_materialization(action: &Action) -> bool {
    matches!(action, Action::Mutate { commands, .. } if commands.iter().any(MutationCommand::applies_ttl))
}
