//! From the TTL clauses of a table and its columns to the rules that shards apply.

use std::sync::Arc;

use tally_cluster::UniqueId;
use tally_plan::{Expr, NOW_COLUMN, SetSource, TableSchema, Ttl, TtlAction, TtlRule};
use tally_sql::ast::{self, Create, Engine, TtlDecl, TtlEffect};
use tally_types::{DataType, Result, Settings, bail, error};

use super::closure::ttl_settings;
use super::{Binder, Kind, Scope, Table, roll_up, setting};
use crate::syntax::{has_subquery, is_volatile};

const DEFAULT_MERGE_TIMEOUT_SECONDS: u64 = 4 * 3600;
/// The name by which a TTL's expressions read the clock.
const NOW: &str = "_ttl_now";

/// Fails if a table has a TTL, and an engine that cannot apply it.
pub(super) fn check_engine(create: &Create) -> Result<()> {
    let has_ttl = create.engine.as_ref().is_some_and(|engine| !engine.ttl.is_empty())
        || create.columns.iter().any(|column| column.ttl.is_some());
    if has_ttl && (!matches!(Kind::of(create), Kind::MergeTree(_)) || create.kind == ast::TableKind::Temporary) {
        bail!(BAD_ARGUMENTS, "Only tables of the MergeTree family that are not temporary have a TTL");
    }
    Ok(())
}

/// Fails if a column with a TTL is one whose values must never change.
pub(crate) fn check_ttl_columns(table: &Table) -> Result<()> {
    let Some(schema) = &table.entry.schema else { return Ok(()) };
    let mut fixed = schema.key_columns();
    fixed.extend(schema.merge_rule.sign());

    for rule in schema.ttl.iter().flat_map(|ttl| &ttl.rules) {
        if let TtlAction::Reset(id) = rule.action
            && let Some(column) = schema.column(id).filter(|_| fixed.contains(&id))
        {
            bail!(ILLEGAL_COLUMN, "Column {} is in a key or is the sign, so it cannot have a TTL", column.name);
        }
    }
    Ok(())
}

/// The value of one of the table settings that steer a TTL, if the engine states it.
pub(super) fn ttl_setting(engine: &Engine, name: &str) -> Result<Option<u64>> {
    let read = |value: &str| match value.to_lowercase().as_str() {
        "true" => Ok(1),
        "false" => Ok(0),
        number => number.parse().map_err(|_| error!(BAD_ARGUMENTS, "{name} must be a whole number, not {value}")),
    };
    setting(engine, name).map(read).transpose()
}

/// The TTL of a table whose `schema` is otherwise complete. Rules that `earlier` had too keep their ids.
pub(super) fn derive(
    binder: &impl Binder,
    scope: &Scope,
    create: &Create,
    schema: &TableSchema,
    earlier: Option<&TableSchema>,
) -> Result<Option<Arc<Ttl>>> {
    let Some(engine) = &create.engine else { return Ok(None) };
    let mut rules = Vec::new();
    for declared in &engine.ttl {
        let rule = table_rule(&binder.under(&ttl_settings(declared))?, scope, declared, schema);
        rules.extend(rule.map_err(|error| error.context("In the table's TTL"))?);
    }
    if rules.iter().filter(|rule| rule.action == TtlAction::Delete && rule.filter.is_none()).count() > 1 {
        bail!(BAD_TTL_EXPRESSION, "A table can have only one TTL that deletes rows and has no WHERE");
    }
    rules.sort_by_key(TtlRule::rolls_up);

    for column in &create.columns {
        let Some(declared) = &column.ttl else { continue };
        let name = &column.name;
        let Some(stored) = schema.columns.iter().find(|stored| stored.name == *name) else {
            bail!(BAD_ARGUMENTS, "Column {name} is an ALIAS, and stores nothing that could expire");
        };
        if column.default.is_some() && stored.default.is_none() {
            bail!(BAD_ARGUMENTS, "Column {name} cannot have a TTL: its default reads a dictionary, and a merge cannot");
        }
        let rule = bind_rule(&binder.under(&ttl_settings(declared))?, scope, declared, TtlAction::Reset(stored.id));
        rules.push(rule.map_err(|error| error.context(format!("In the TTL of column {name}")))?);
    }
    if rules.is_empty() {
        return Ok(None);
    }

    // Parts note their deadlines by the rule's id, and those stay true.
    let mut unclaimed: Vec<&TtlRule> =
        earlier.and_then(|schema| schema.ttl.as_ref()).iter().flat_map(|ttl| &ttl.rules).collect();
    for rule in &mut rules {
        if let Some(at) = unclaimed.iter().position(|old| picks_the_same_rows(old, rule)) {
            rule.id = unclaimed.remove(at).id.clone();
        }
    }

    let is_on = |name| ttl_setting(engine, name).map(|value| value.is_some_and(|value| value != 0));
    Ok(Some(Arc::new(Ttl {
        rules,
        only_drop_parts: is_on("ttl_only_drop_parts")?,
        recalculate_only: is_on("materialize_ttl_recalculate_only")?,
        merge_timeout_seconds: ttl_setting(engine, "merge_with_ttl_timeout")?.unwrap_or(DEFAULT_MERGE_TIMEOUT_SECONDS),
    })))
}

fn picks_the_same_rows(old: &TtlRule, new: &TtlRule) -> bool {
    let has_same_action = match (&old.action, &new.action) {
        (TtlAction::RollUp(old), TtlAction::RollUp(new)) => old.key_len == new.key_len,
        (old, new) => old == new,
    };
    has_same_action && old.deadline == new.deadline && old.filter == new.filter
}

/// Nothing for a rule that moves or recompresses parts: there is one disk, and storage chooses its own encodings.
fn table_rule(
    binder: &impl Binder,
    scope: &Scope,
    declared: &TtlDecl,
    schema: &TableSchema,
) -> Result<Option<TtlRule>> {
    let mut rule = bind_rule(binder, scope, declared, TtlAction::Delete)?;
    match &declared.action {
        TtlEffect::Delete => {}
        TtlEffect::GroupBy { keys, assignments } => {
            rule.action = TtlAction::RollUp(roll_up::derive(binder, scope, schema, keys, assignments)?);
        }
        TtlEffect::Move { .. } | TtlEffect::Recompress(_) => return Ok(None),
    }
    Ok(Some(rule))
}

fn bind_rule(binder: &impl Binder, scope: &Scope, declared: &TtlDecl, action: TtlAction) -> Result<TtlRule> {
    let mut scope = scope.clone();
    scope.add(NOW, Expr::column(NOW_COLUMN, DataType::DateTime(None)));

    let text = declared.deadline.with_operators();
    let deadline = bind_repeatable(binder, &scope, &reading_clock(&declared.deadline))?;
    if !deadline.data_type.plain().is_date_or_time() {
        bail!(
            BAD_TTL_EXPRESSION,
            "{text} is {}, and must be a date or a time that is not Nullable",
            deadline.data_type
        );
    }
    if deadline.columns().iter().all(|&id| id == NOW_COLUMN) {
        bail!(BAD_ARGUMENTS, "{text} reads no column, so all rows would expire at once, or never");
    }

    let mut filter = None;
    if let Some(condition) = &declared.filter {
        let bound = bind_repeatable(binder, &scope, &reading_clock(condition))?;
        if !bound.data_type.base().is_number() {
            bail!(ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER, "WHERE needs a number, and {condition} is {}", bound.data_type);
        }
        filter = Some(bound);
    }

    let deadline = deadline.cast_in(&DataType::DateTime64(0, None), &binder.settings().session_timezone);
    tally_exec::Evaluator::new(std::slice::from_ref(&deadline), &Settings::default())?;
    Ok(TtlRule { id: UniqueId::generate().to_string(), text, deadline, filter, action })
}

/// Binds an expression that must give the same value whenever a shard computes it.
pub(super) fn bind_repeatable(binder: &impl Binder, scope: &Scope, expr: &ast::Expr) -> Result<Expr> {
    let refusal = || error!(BAD_ARGUMENTS, "{expr} may give another value for the same row later");
    if is_volatile(expr) || has_subquery(expr) {
        return Err(refusal());
    }

    let mut bound = scope.bind(binder, expr)?;
    if bound.has_lookup() {
        return Err(refusal());
    }
    bound.visit_sets(&mut |set| if matches!(set, SetSource::Constant(_)) { Ok(()) } else { Err(refusal()) })?;
    Ok(bound)
}

/// The expression with a name for the clock. Binding would fix `now()` at the moment of the definition.
fn reading_clock(expr: &ast::Expr) -> ast::Expr {
    let now = ast::Expr::name(NOW);
    let today = ast::Expr::call("toDate", vec![now.clone()]);
    if let Some((name, args)) = expr.as_call() {
        match (name.to_lowercase().as_str(), args) {
            ("now", []) => return now,
            ("now", [zone]) => return ast::Expr::call("toTimeZone", vec![now, zone.clone()]),
            ("now64", []) => return ast::Expr::call("toDateTime64", vec![now, ast::Expr::int(3)]),
            ("now64", _) => return ast::Expr::call("toDateTime64", [&[now][..], args].concat()),
            ("today", []) => return today,
            ("yesterday", []) => return ast::Expr::call("minus", vec![today, ast::Expr::int(1)]),
            _ => {}
        }
    }

    let mut expr = expr.clone();
    for child in expr.children_mut() {
        *child = reading_clock(child);
    }
    expr
}
