//! Tries an ALTER's values on the stored rows before it commits.
//!
//! A mutation and a new default show in reads at once. A value that does not fit its column must therefore fail the
//! statement, and not each later read.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_cluster::{Action, Parts};
use tally_exec::Host;
use tally_plan::{Cast, ColumnId, Expr, MutationCommand, PART_COLUMN, PARTITION_ID_COLUMN, Plan, Scan, TableSchema};
use tally_types::{DataType, Result, Settings};

use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::table::{Binder, Scope, Table};

/// What one command of a mutation does to a row. Expressions are over column ids.
enum Step {
    Set(Vec<(ColumnId, Expr)>),
    Keep(Expr),
}

impl Step {
    fn exprs(&self) -> Vec<&Expr> {
        match self {
            Step::Set(values) => values.iter().map(|(_, value)| value).collect(),
            Step::Keep(condition) => vec![condition],
        }
    }
}

/// A table's schema, with defaults that fail where their values do not fit.
pub(super) fn with_checked_defaults(binder: &impl Binder, table: &Table) -> Result<TableSchema> {
    let mut schema = TableSchema::clone(table.schema()?);
    let in_table = binder.under(&table.shared_settings())?;
    let scope = Scope::new(&in_table, &table.create.columns, &schema.columns)?;
    for column in &mut schema.columns {
        if let Some(default) = scope.bind_checked_default(&in_table, table.column(&column.name)?)?
            && !default.has_lookup()
        {
            column.default = Some(default);
        }
    }
    Ok(schema)
}

/// A plan that computes the values of an ALTER, and gives no rows. There is none if they are all sure to fit.
pub(super) fn plan_rehearsal(
    binder: &impl Binder,
    before: &Table,
    after: &Table,
    actions: &[Action],
) -> Result<Option<Plan>> {
    let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Ok(None) };
    let checked = with_checked_defaults(binder, after)?;

    // Reading a column computes its default for just the parts that lack it.
    let mut schema = TableSchema::clone(new);
    let mut read = BTreeSet::new();
    for (column, checked) in schema.columns.iter_mut().zip(&checked.columns) {
        let is_changed = old.column(column.id).is_none_or(|was| was.default != column.default);
        if is_changed && checked.default.as_ref().is_some_and(may_not_fit) {
            column.default = checked.default.clone();
            read.insert(column.id);
        }
    }

    let mut steps = Vec::new();
    for action in actions {
        let Action::Mutate { commands, scope: parts, .. } = action else { continue };
        for command in commands {
            steps.extend(step_of(command, &within(parts, new), &checked));
        }
    }
    let is_risky = |step: &Step| matches!(step, Step::Set(_)) && step.exprs().into_iter().any(may_not_fit);
    steps.truncate(steps.iter().rposition(is_risky).map_or(0, |last| last + 1));

    read.extend(steps.iter().flat_map(Step::exprs).flat_map(Expr::columns));
    Ok((!read.is_empty()).then(|| plan_steps(Arc::new(schema), read.into_iter().collect(), steps)))
}

/// Runs the plan of [`plan_rehearsal`] on the shards, over the rows as earlier mutations leave them.
pub(super) fn rehearse(env: &Environment, plan: &Plan) -> Result<()> {
    let shards = env.shards()?;
    let settings = Settings { apply_mutations_on_fly: true, ..Settings::default() };
    let ctx = env.ctx.for_subquery().with_settings(Arc::new(settings));
    for block in QueryRunner::new(env).gather(plan, &shards, Vec::new(), &ctx)?.into_iter().flatten() {
        block.map_err(|error| error.context("The ALTER changed nothing"))?;
    }
    Ok(())
}

/// Whether a value holds a conversion that is checked, or decimal arithmetic, which fails on overflow.
fn may_not_fit(value: &Expr) -> bool {
    value.any(&|node| {
        let computes_decimal = node.as_call().is_some() && node.data_type.base().is_decimal();
        computes_decimal || node.as_cast(Cast::Checked).is_some()
    })
}

fn step_of(command: &MutationCommand, within: &Expr, schema: &TableSchema) -> Option<Step> {
    let stored = |id: ColumnId| Expr::column(id, schema.type_of(id));
    match command {
        MutationCommand::Delete { predicate } => {
            let is_spared = choice(predicate, flag(false), flag(true));
            Some(Step::Keep(choice(within, is_spared, flag(true))))
        }
        MutationCommand::Update { assignments, predicate } => {
            let is_hit = choice(within, choice(predicate, flag(true), flag(false)), flag(false));
            let assign = |(id, value): &(ColumnId, Expr)| (*id, choice(&is_hit, value.clone(), stored(*id)));
            Some(Step::Set(assignments.iter().map(assign).collect()))
        }
        MutationCommand::Clear { column } => {
            let data_type = schema.type_of(*column);
            let default =
                schema.column(*column)?.default.clone().unwrap_or(Expr::literal(data_type.default_value(), data_type));
            Some(Step::Set(vec![(*column, choice(within, default, stored(*column)))]))
        }
        // The scan gives the new types already.
        MutationCommand::Convert { .. } | MutationCommand::Assume { .. } => None,
    }
}

/// The condition that a row is in one of some parts.
fn within(parts: &Parts, schema: &TableSchema) -> Expr {
    let test = |function: &str, id: ColumnId, text: &str| {
        let args = vec![Expr::column(id, DataType::String), Expr::literal(text, DataType::String)];
        Expr::call(function, args, DataType::UInt8)
    };
    match parts {
        Parts::All => flag(true),
        Parts::Named(name) => test("equals", PART_COLUMN, name),
        Parts::PartitionId(id) => test("equals", PARTITION_ID_COLUMN, id),
        Parts::PartitionPrefix(prefix) => test("startsWith", PARTITION_ID_COLUMN, prefix),
        Parts::Partition(values) => {
            let matches = schema.partition_by.iter().zip(values).map(|(member, value)| {
                let value = Expr::literal(value.clone(), member.data_type.clone());
                Expr::call("isNotDistinctFrom", vec![member.clone(), value], DataType::UInt8)
            });
            Expr::conjunction(matches.collect()).unwrap_or(flag(true))
        }
    }
}

fn flag(holds: bool) -> Expr {
    Expr::literal(holds, DataType::UInt8)
}

/// `if`, whose branches do not fail on the rows that miss them.
fn choice(condition: &Expr, then: Expr, otherwise: Expr) -> Expr {
    let data_type = otherwise.data_type.deeply_plain();
    Expr::call("if", vec![condition.clone(), then, otherwise], data_type)
}

/// Each step is an operator of its own, so it sees the row as the steps before have left it.
fn plan_steps(table: Arc<TableSchema>, columns: Vec<ColumnId>, steps: Vec<Step>) -> Plan {
    let by_position = |mut expr: Expr| {
        expr.renumber(&|id| columns.partition_point(|&known| known < id));
        expr
    };
    let scan = Scan {
        table: table.clone(),
        columns: columns.clone(),
        prewhere: None,
        filter: None,
        is_final: false,
        shard: None,
    };

    let mut plan = Plan::Scan(scan);
    for step in steps {
        plan = match step {
            Step::Keep(condition) => plan.filter(by_position(condition)),
            Step::Set(values) => {
                let value_of = |&id: &ColumnId| match values.iter().find(|(assigned, _)| *assigned == id) {
                    Some((_, value)) => value.clone(),
                    None => Expr::column(id, table.type_of(id)),
                };
                plan.project(columns.iter().map(value_of).map(by_position).collect())
            }
        };
    }
    plan.filter(flag(false))
}
