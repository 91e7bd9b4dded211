//! FROM, its joins, PREWHERE and WHERE: the rows that a SELECT works on.

use tally_plan::{Expr, Plan};
use tally_sql::ast::{self, JoinClause};
use tally_types::{Block, DataType, Field, Result, bail};

use super::builder::PlanBuilder;
use super::condition;
use crate::Planned;
use crate::binder::{Binder, has_aggregate, has_array_join, needs_operator, uses_grouping};
use crate::from::{of_query, relation};

pub fn plan_rows(select: &ast::Select, binder: &mut Binder) -> Result<PlanBuilder> {
    let (plan, prewhere) = plan_from(select, binder)?;
    let mut builder = PlanBuilder::new(plan);

    if let Some(prewhere) = prewhere {
        let filter = condition(binder.bind(prewhere)?)?;
        if has_array_join(&filter) {
            bail!(ILLEGAL_PREWHERE, "PREWHERE cannot use arrayJoin; use WHERE");
        }
        binder.refuse_windows([&filter], "WHERE")?;
        builder.filter(without_aggregates(filter)?, &binder.unfolded);
    }
    if let Some(filter) = &select.filter {
        let filter = condition(binder.bind(filter)?)?;
        binder.refuse_windows([&filter], "WHERE")?;
        builder.filter(without_aggregates(filter)?, &binder.unfolded);
    }
    Ok(builder)
}

/// Plans the tables, and gives the binder their columns. Also gives PREWHERE, unless the scan has taken it.
pub fn plan_from<'s>(select: &'s ast::Select, binder: &mut Binder) -> Result<(Plan, Option<&'s ast::Expr>)> {
    let mut from = match &select.from {
        Some(table) => relation(table, binder.context)?,
        None => of_query(one_row()),
    };
    binder.over_distributed = from.distributed;

    // Only under FINAL does PREWHERE differ from WHERE: it sees the rows before they fold.
    let mut prewhere = select.prewhere.as_ref();
    if let Some(filter) = prewhere
        && select.from.as_ref().is_some_and(|table| table.is_final || binder.context.settings.r#final)
    {
        binder.scope = from.scope.clone();
        // One that names a joined table's columns is bound later, with WHERE.
        let bound = binder.bind(filter).and_then(condition);
        if bound.is_ok_and(|filter| !needs_operator(&filter) && add_prewhere(&mut from.plan, filter)) {
            prewhere = None;
        }
    }

    for clause in &select.joins {
        from = binder.without_replacements(|binder| match clause {
            JoinClause::Array { left, arrays } => binder.array_join(from, arrays, *left),
            JoinClause::Table(join) => binder.join(from, join),
        })?;
    }
    binder.scope = from.scope;
    Ok((from.plan, prewhere))
}

/// The table of a query without FROM.
fn one_row() -> Planned {
    let blocks = vec![Block::from_columns(vec![vec![0u8].into()])];
    let plan = Plan::Values { types: vec![DataType::UInt8], blocks };
    Planned { plan, schema: vec![Field::new("dummy", DataType::UInt8)] }
}

fn without_aggregates(filter: Expr) -> Result<Expr> {
    if has_aggregate(&filter) || uses_grouping(&filter) {
        bail!(ILLEGAL_AGGREGATION, "WHERE cannot hold an aggregate function; use HAVING");
    }
    Ok(filter)
}

/// Gives a condition to a table's scan, past the computing of its ALIAS columns. False if it reads anything else.
fn add_prewhere(table: &mut Plan, mut filter: Expr) -> bool {
    match table {
        Plan::Scan(scan) => {
            filter.renumber(&|position| scan.columns[position]);
            scan.prewhere = Expr::conjunction(scan.prewhere.take().into_iter().chain([filter]).collect());
            true
        }
        Plan::Filter { input, .. } => add_prewhere(input, filter),
        Plan::Project { input, exprs } => {
            filter.substitute(&|position, _| exprs[position].clone());
            add_prewhere(input, filter)
        }
        _ => false,
    }
}
