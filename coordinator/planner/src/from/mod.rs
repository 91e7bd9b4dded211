//! One table of a FROM clause.

mod functions;
mod parameters;
mod sample;
mod table;

pub use functions::as_count;
use tally_plan::{Expr, Plan};
use tally_sql::ast::{self, TableRef, TableSource};
use tally_types::{DataType, DistributedProductMode, Result, TableFilters, bail};

use crate::binder::{Binder, needs_operator};
use crate::scope::{Context, Cte, Relation, Scope, ScopeColumn};
use crate::select::{condition, plan_query, plan_recursive, with_siblings};
use crate::{Planned, Source};

/// `SELECT * FROM table`.
pub fn select_all(table: ast::TableName) -> ast::Query {
    ast::Query::select(vec![ast::Expr::star()], TableSource::Table(table))
}

/// Under a query of a Distributed table: whether a subquery without GLOBAL reads only each shard's own rows.
pub fn names_local_table(query: &ast::Query, context: &Context) -> Result<bool> {
    let ast::Query::Select(select) = query else { return Ok(false) };
    select.from.as_ref().map_or(Ok(false), |from| is_local(&from.source, context))
}

/// The same for the right side of a join.
pub fn is_local(source: &TableSource, context: &Context) -> Result<bool> {
    let table = match source {
        TableSource::Subquery(inner) => return names_local_table(inner, context),
        TableSource::Table(name) if !context.ctes.iter().any(|cte| cte.name == name.name) => context.table(name)?,
        _ => return Ok(false),
    };

    let Source::Stored(stored) = table.source else { return Ok(false) };
    match context.settings.distributed_product_mode {
        _ if !stored.distributed => Ok(stored.schema.placement != tally_plan::Placement::FirstShard),
        DistributedProductMode::Deny => {
            bail!(
                DISTRIBUTED_IN_JOIN_SUBQUERY_DENIED,
                "distributed_product_mode is 'deny': write GLOBAL IN or GLOBAL JOIN"
            )
        }
        mode => Ok(mode == DistributedProductMode::Local),
    }
}

/// A query's results as a table.
pub fn of_query(Planned { plan, schema }: Planned) -> Relation {
    let columns =
        schema.iter().enumerate().map(|(position, field)| ScopeColumn::new(&field.name, position, &field.data_type));
    Relation { plan, scope: Scope { columns: columns.collect(), joins: 0 }, distributed: false }
}

/// In `SELECT *, x + 1 AS x` the outer query sees the new `x`.
fn of_subquery(query: &ast::Query, context: &Context) -> Result<Relation> {
    let mut relation = of_query(plan_query(query, context)?);
    let ast::Query::Select(select) = query else { return Ok(relation) };

    let is_star = |item: &ast::Expr| matches!(item, ast::Expr::Star { .. });
    for item in select.columns.iter().skip_while(|item| !is_star(item)) {
        let ast::Expr::Alias(_, name) = item else { continue };
        let mut namesakes = relation.scope.columns.iter_mut().rev().filter(|column| column.name == *name);
        if let Some(last) = namesakes.next() {
            namesakes.for_each(|earlier| earlier.value = last.value.clone());
        }
    }
    Ok(relation)
}

/// The plan of a table, a subquery or a table function, and the names that it brings.
pub fn relation(table: &TableRef, context: &Context) -> Result<Relation> {
    let mut qualifiers = Vec::from_iter(table.alias.clone());
    let mut relation = match &table.source {
        TableSource::Subquery(query) => of_subquery(query, context)?,
        TableSource::Function(name, args) => match functions::plan(name, args, context)? {
            Some(planned) => {
                let mut relation = of_query(planned);
                let function = Expr::literal(name.as_str(), DataType::String);
                relation.scope.columns.push(ScopeColumn::hidden("_table", function));
                relation
            }
            None if !args.is_empty() && args.iter().all(|arg| arg.as_named_argument().is_some()) => {
                qualifiers.push(name.clone());
                let view = ast::TableName { database: None, name: name.clone() };
                table::open(parameters::view_with_arguments(&view, args, context)?, table, context)?
            }
            None => table::open(functions::from_catalog(name, args, context)?, table, context)?,
        },
        TableSource::View(name, args) => {
            qualifiers.push(name.name.clone());
            table::open(parameters::view_with_arguments(name, args, context)?, table, context)?
        }
        TableSource::Table(name) => {
            let database = name.database.clone().unwrap_or_else(|| context.catalog.current_database());
            qualifiers.extend([name.name.clone(), format!("{database}.{}", name.name)]);
            of_name(name, &database, table, context)?
        }
    };

    for column in &mut relation.scope.columns {
        column.qualifiers = qualifiers.clone();
    }
    if matches!(table.source, TableSource::Table(_)) {
        relation = with_additional_filters(relation, &qualifiers, context)?;
    }
    rename_columns(&mut relation.scope, &table.column_names)?;
    Ok(relation)
}

/// Applies the conditions that `additional_table_filters` has for any of a table's names.
fn with_additional_filters(mut relation: Relation, names: &[String], context: &Context) -> Result<Relation> {
    for (name, text) in context.settings.additional_table_filters.0.iter().filter(|(name, _)| names.contains(name)) {
        // A subquery of the condition may read the same table.
        let mut unfiltered = context.for_stored(&[])?;
        unfiltered.settings.additional_table_filters = TableFilters::default();

        let bound = tally_sql::parse_expr(text.as_bytes())
            .and_then(|filter| condition(Binder::new(&unfiltered, relation.scope.clone()).bind(&filter)?));
        let predicate = bound.map_err(|problem| problem.context(format!("The additional filter of {name}")))?;
        if needs_operator(&predicate) {
            bail!(BAD_ARGUMENTS, "The additional filter of {name} cannot hold an aggregate function or arrayJoin");
        }
        relation.plan = Plan::Filter { input: Box::new(relation.plan), predicate };
    }
    Ok(relation)
}

/// A name that WITH defines hides a table's.
fn of_name(name: &ast::TableName, database: &str, how: &TableRef, context: &Context) -> Result<Relation> {
    if name.database.is_none()
        && let Some(cte) = context.ctes.iter().rev().find(|cte| cte.name == name.name)
    {
        return of_cte(cte);
    }

    let mut relation = table::open(context.table(name)?, how, context)?;
    for (column, text) in [("_table", name.name.as_str()), ("_database", database)] {
        relation.scope.columns.push(ScopeColumn::hidden(column, Expr::literal(text, DataType::String)));
    }
    Ok(relation)
}

fn of_cte(cte: &Cte) -> Result<Relation> {
    if let Some(table) = &cte.working_table {
        return Ok(of_query(table.read()));
    }
    let Some(siblings) = &cte.siblings else { return of_subquery(&cte.query, &cte.context) };

    let context = with_siblings(cte, siblings);
    match plan_recursive(cte, &context)? {
        Some(planned) => Ok(of_query(planned)),
        None => of_subquery(&cte.query, &context),
    }
}

/// `AS alias (names)`
fn rename_columns(scope: &mut Scope, names: &[String]) -> Result<()> {
    let shown: Vec<_> = scope.columns.iter_mut().filter(|column| !column.hidden).collect();
    if !names.is_empty() && names.len() != shown.len() {
        bail!(BAD_ARGUMENTS, "{} names are given to {} columns", names.len(), shown.len());
    }

    for (column, name) in shown.into_iter().zip(names) {
        column.name = name.clone();
    }
    Ok(())
}
