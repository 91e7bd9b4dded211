//! The plan of a query. Each clause has a file, and [`plan_select`] puts their operators in SQL's order.

mod builder;
mod fill;
mod frames;
mod grouping;
mod key_units;
mod limit;
mod order;
mod recursive;
mod rows;
mod set_operations;
mod windows;

use std::rc::Rc;
use std::sync::Arc;

pub use limit::limited;
pub use recursive::{Siblings, WorkingTable, plan_recursive, with_siblings};
use tally_plan::{Expr, Fill, Plan};
use tally_sql::ast::{self, Query};
use tally_types::{DataType, Field, Result, bail};
pub use windows::{Windows, mentions_window};

use crate::Planned;
use crate::binder::Binder;
use crate::exact::Destination;
use crate::scope::{Context, Cte, Scope};

/// A query takes more stack than an expression does.
pub const QUERY_WEIGHT: usize = 4;

pub fn plan_query(query: &Query, context: &Context) -> Result<Planned> {
    plan_query_for(query, context, Destination::None)
}

pub fn plan_query_for(query: &Query, context: &Context, destination: Destination) -> Result<Planned> {
    context.descend(QUERY_WEIGHT, || match query {
        Query::Select(select) => {
            let inner = enter(select, context)?;
            let mut planned = plan_select(select, &inner, destination)?;
            planned.plan = limit::by_own_settings(select, &inner.settings, planned.plan);
            if inner.settings != context.settings {
                planned.plan = Plan::WithSettings { input: Box::new(planned.plan), settings: Arc::new(inner.settings) };
            }
            Ok(planned)
        }
        Query::Union { left, right, operator, distinct } => {
            set_operations::combine([left, right], *operator, *distinct, context, destination)
        }
    })
}

/// The context inside a SELECT: with its settings, and what its WITH clause defines.
pub fn enter<'a>(select: &ast::Select, outer: &Context<'a>) -> Result<Context<'a>> {
    let mut context = outer.clone();
    for (name, value) in &select.settings {
        context.settings.set(name, value)?;
    }
    if outer.settings.readonly == 1 && context.settings != outer.settings {
        bail!(READONLY, "Settings cannot be changed while readonly = 1");
    }

    context.outer_aliases.extend(select.with.iter().cloned());
    let siblings = select.is_recursive.then(|| Siblings::from(select.ctes.clone()));
    for (name, query) in &select.ctes {
        let cte = Cte {
            name: name.clone(),
            query: query.clone(),
            context: context.clone(),
            siblings: siblings.clone(),
            working_table: None,
        };
        context.ctes.push(Rc::new(cte));
    }
    Ok(context)
}

/// The expression, if its type lets it be a condition.
pub fn condition(expr: Expr) -> Result<Expr> {
    if !expr.data_type.base().is_number() && *expr.data_type.base() != DataType::Nothing {
        bail!(ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER, "A condition must be a number, not {}", expr.data_type);
    }
    Ok(expr)
}

/// A binder that knows the names which the SELECT's WHERE clause sees.
pub fn binder_of_where<'c, 'a>(select: &ast::Select, context: &'c Context<'a>) -> Result<Binder<'c, 'a>> {
    let mut binder = binder_with_aliases(select, context)?;
    rows::plan_from(select, &mut binder)?;
    Ok(binder)
}

/// An alias from any clause is known in all of them.
fn binder_with_aliases<'c, 'a>(select: &ast::Select, context: &'c Context<'a>) -> Result<Binder<'c, 'a>> {
    let mut used: Vec<&ast::Expr> = select.columns.iter().collect();
    used.extend(select.prewhere.iter().chain(&select.filter));
    used.extend(select.group_by.iter().chain(&select.having).chain(&select.qualify));
    used.extend(select.order_by.iter().map(|item| &item.expr));
    used.extend(select.limit_by.iter().flat_map(|(_, keys)| keys));

    let mut binder = Binder::new(context, Scope::default());
    for expr in select.with.iter().chain(used.iter().copied()) {
        binder.declare(expr)?;
    }
    if let Some(ast::TableSource::Function(name, args)) = select.from.as_ref().map(|table| &table.source) {
        // An alias in a row of `values` must not hide the column of that name.
        for arg in args.iter().filter(|_| !name.eq_ignore_ascii_case("values")) {
            binder.declare(arg)?;
        }
    }
    for (_, window) in &select.windows {
        for key in window.partition_by.iter().chain(window.order_by.iter().map(|item| &item.expr)) {
            binder.declare(key)?;
        }
    }
    binder.windows.named = frames::NamedWindows::new(&select.windows)?;
    binder.check_expansion(used.into_iter())?;
    Ok(binder)
}

fn plan_select(select: &ast::Select, context: &Context, destination: Destination) -> Result<Planned> {
    // Other clauses see what `* REPLACE` makes of a column. A query that is only valid over the column keeps that.
    let replacements = crate::results::replacements(&select.columns);
    let has_replacements = !replacements.is_empty();
    match plan_clauses(select, context, destination, replacements) {
        Err(error) if has_replacements && !context.shared.stages.is_blocked() => {
            plan_clauses(select, context, destination, Vec::new()).map_err(|_| error)
        }
        planned => planned,
    }
}

fn plan_clauses(
    select: &ast::Select,
    context: &Context,
    destination: Destination,
    replacements: Vec<(String, ast::Expr)>,
) -> Result<Planned> {
    let mut binder = binder_with_aliases(select, context)?;
    binder.replacements = replacements;
    let mut builder = rows::plan_rows(select, &mut binder)?;

    let mut schema = Vec::new();
    let mut results = Vec::new();
    for (name, result) in binder.bind_results(&select.columns, destination)? {
        schema.push(Field::new(name, result.data_type.clone()));
        results.push(result);
    }
    if results.is_empty() {
        bail!(EMPTY_LIST_OF_COLUMNS_QUERIED, "The SELECT list matches no column");
    }

    // Any later clause may hold an aggregate, so all are bound over the rows before the aggregation is planned.
    // `outputs` has the results, and then what else those clauses read.
    let mut outputs = results.clone();
    let groups = binder.groups(select, &results)?;
    let having = select.having.as_ref().map(|having| condition(binder.bind(having)?)).transpose()?;
    let sort_keys = order::sort_keys(select, &mut binder, &results, &mut outputs)?;
    let limit_by_keys = limit::limit_by_keys(select, &mut binder, &results, &mut outputs)?;
    let fill = fill::bind_fill(select, &mut binder, &schema, &sort_keys, &mut outputs)?;
    binder.check_named_windows(select)?;
    let qualify = select.qualify.as_ref().map(|qualify| condition(binder.bind(qualify)?)).transpose()?;

    // Windows and QUALIFY work on the groups too, so their expressions are rewritten along with the outputs.
    let output_count = outputs.len();
    let operand_count = binder.windows.operands.len();
    outputs.extend(binder.windows.operands.iter().cloned().chain(qualify));
    let bound_types: Vec<DataType> = outputs.iter().map(|output| output.data_type.clone()).collect();
    grouping::plan_groups(select, &mut binder, &mut builder, groups, having, &mut outputs)?;

    // `group_by_use_nulls` changes types, by which windows and WITH FILL have been bound already.
    let fixed = if fill.is_some() { 0 } else { output_count }..output_count + operand_count;
    if fixed.into_iter().any(|position| outputs[position].data_type != bound_types[position]) {
        bail!(NOT_IMPLEMENTED, "Under group_by_use_nulls, use windows and WITH FILL on the keys in an outer query");
    }
    for (field, output) in schema.iter_mut().zip(&outputs) {
        field.data_type = output.data_type.clone();
    }

    let qualify = outputs.split_off(output_count + operand_count).pop();
    windows::plan_windows(&binder, &mut builder, outputs.split_off(output_count));
    if let Some(qualify) = qualify {
        builder.filter(qualify, &binder.unfolded);
    }

    builder.project(outputs, &binder.unfolded);
    if select.distinct {
        builder.wrap(|input| Plan::Distinct { input, keys: (0..schema.len()).collect() });
    }
    order::plan_order(&mut builder, &sort_keys);
    limit::plan_limit_by(select, &mut binder, &mut builder, limit_by_keys)?;
    if let Some(fill) = fill {
        builder.wrap(|input| Plan::Fill(Fill { input, ..fill }));
    }
    limit::plan_limit(select, &mut binder, &mut builder, &sort_keys)?;

    let selected = builder.plan.columns().into_iter().take(schema.len()).collect();
    Ok(Planned { plan: builder.plan.project(selected), schema })
}
