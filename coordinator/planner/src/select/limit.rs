//! LIMIT BY, LIMIT and OFFSET.

use tally_plan::{Expr, Plan, SortKey};
use tally_sql::ast;
use tally_types::{Result, Settings, bail, error};

use super::builder::PlanBuilder;
use super::order::is_all;
use crate::binder::{Binder, has_aggregate};
use crate::calls::position_of;
use crate::from::as_count;

/// The keys of LIMIT BY, as positions in `outputs`. Those that are not there yet are added.
pub fn limit_by_keys(
    select: &ast::Select,
    binder: &mut Binder,
    results: &[Expr],
    outputs: &mut Vec<Expr>,
) -> Result<Vec<usize>> {
    let mut keys = Vec::new();
    for key in select.limit_by.iter().flat_map(|(_, keys)| keys) {
        if is_all(key) {
            keys.extend(results.iter().filter(|result| !has_aggregate(result)).cloned());
        } else {
            keys.extend(binder.positional(key, results)?);
        }
        if keys.is_empty() {
            bail!(SYNTAX_ERROR, "LIMIT BY needs a key that is no aggregate");
        }
    }
    Ok(keys.into_iter().map(|key| position_of(outputs, key)).collect())
}

pub fn plan_limit_by(
    select: &ast::Select,
    binder: &mut Binder,
    builder: &mut PlanBuilder,
    keys: Vec<usize>,
) -> Result<()> {
    if let Some((clause, _)) = &select.limit_by {
        let (offset, limit) = offset_and_count(clause, binder)?;
        builder.wrap(|input| Plan::LimitBy { input, keys, offset, limit: limit.unwrap_or(u64::MAX) });
    }
    Ok(())
}

pub fn plan_limit(
    select: &ast::Select,
    binder: &mut Binder,
    builder: &mut PlanBuilder,
    sort_keys: &[SortKey],
) -> Result<()> {
    let (offset, limit) = offset_and_count(&select.limit, binder)?;
    if offset > 0 || limit.is_some() {
        let ties = if select.limit.with_ties { sort_keys.iter().map(|key| key.column).collect() } else { Vec::new() };
        builder.wrap(|input| Plan::Limit { input, offset, limit, ties });
    }
    Ok(())
}

/// Applies the settings `limit` and `offset`, as far as the SELECT's own clause names them. Those of the session are
/// for the statement's result, and would falsify a subquery.
pub fn by_own_settings(select: &ast::Select, settings: &Settings, plan: Plan) -> Plan {
    let own = |name: &str, value: u64| if select.settings.iter().any(|(own, _)| own == name) { value } else { 0 };
    limited(plan, own("offset", settings.offset), own("limit", settings.limit))
}

/// The plan under the settings `offset` and `limit`, for each of which zero means none.
pub fn limited(plan: Plan, offset: u64, limit: u64) -> Plan {
    if offset == 0 && limit == 0 {
        return plan;
    }
    Plan::Limit { input: Box::new(plan), offset, limit: (limit > 0).then_some(limit), ties: Vec::new() }
}

fn offset_and_count(limit: &ast::Limit, binder: &mut Binder) -> Result<(u64, Option<u64>)> {
    let offset = limit.offset.as_ref().map(|offset| row_count(offset, binder)).transpose()?;
    let count = limit.count.as_ref().map(|count| row_count(count, binder)).transpose()?;
    Ok((offset.unwrap_or(0), count))
}

fn row_count(expr: &ast::Expr, binder: &mut Binder) -> Result<u64> {
    let bound = binder.wanting_constants(|binder| binder.bind(expr))?;
    let (value, _) = binder.context.value_of(bound)?;
    as_count(&value).ok_or_else(|| {
        error!(INVALID_LIMIT_EXPRESSION, "LIMIT and OFFSET take whole numbers that are not negative, unlike {expr}")
    })
}
