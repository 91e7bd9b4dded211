//! From a syntax tree to a plan: names, types and constants first, then rewrites, then the split between the shards
//! and the coordinator. It learns of tables only through a [`Catalog`], and does no I/O of its own.

mod binder;
mod calls;
mod catalog;
mod exact;
mod explain;
mod from;
mod grouping;
mod joins;
mod membership;
mod optimize;
mod placement;
mod results;
mod scope;
mod select;
mod split;
mod subqueries;
mod table_functions;

pub use calls::{FORMS, Form, gives_the_user};
pub use catalog::{Alias, Catalog, Source, Stored, Table, TableColumn};
pub use exact::{Destination, for_column};
pub use explain::explain;
pub use placement::Layout;
use scope::{Context, Scope, ScopeColumn};
use tally_plan::{Expr, Plan};
use tally_sql::ast;
use tally_types::{Code, DataType, Result, Schema, Settings, Value, bail};

/// A query's plan, before [`prepare`], and its result's columns.
pub struct Planned {
    pub plan: Plan,
    pub schema: Schema,
}

pub fn plan_select(query: &ast::Query, catalog: &dyn Catalog, settings: &Settings) -> Result<Planned> {
    plan_stored_select(query, Destination::None, catalog, settings)
}

/// The plan of a query whose results a table will store, so that its literals keep their digits.
pub fn plan_stored_select(
    query: &ast::Query,
    destination: Destination,
    catalog: &dyn Catalog,
    settings: &Settings,
) -> Result<Planned> {
    // With decimals for floats, a result may no longer match its GROUP BY key, or the other side of its UNION.
    match select::plan_query_for(query, &Context::new(catalog, settings), destination) {
        Err(error) if [Code::NOT_AN_AGGREGATE, Code::NO_COMMON_TYPE].contains(&error.code) => {
            let context = Context::new(catalog, settings);
            context.shared.keeps_floats.set(true);
            select::plan_query_for(query, &context, destination).or_else(|_| select::plan_query(query, &context))
        }
        planned => planned,
    }
}

/// Makes a plan ready to run on a cluster.
pub fn prepare(plan: Plan, layout: Layout) -> Plan {
    split::split(optimize::optimize(plan), layout)
}

/// Types an expression of one row. In the result, a column is its `id`. The plans of its INs are not yet prepared.
pub fn bind(expr: &ast::Expr, columns: &[TableColumn], catalog: &dyn Catalog, settings: &Settings) -> Result<Expr> {
    let context = Context::new(catalog, settings);
    let stored = columns.iter().filter(|column| column.alias.is_none());
    let scope = Scope {
        columns: stored.map(|column| ScopeColumn::new(&column.name, column.id, &column.data_type)).collect(),
        joins: 0,
    };
    let mut binder = binder::Binder::new(&context, scope);
    binder.declare(expr)?;
    let bound = binder.bind(expr)?;
    if !binder.aggregates.is_empty() || !binder.unfolded.is_empty() {
        bail!(ILLEGAL_AGGREGATION, "{expr} must give one value for each row, so it cannot aggregate or use arrayJoin");
    }
    Ok(bound)
}

/// The value of an expression that reads no columns, for a column of type `target`. The caller converts it.
pub fn stored_constant(
    expr: &ast::Expr,
    target: &DataType,
    catalog: &dyn Catalog,
    settings: &Settings,
) -> Result<(Value, DataType)> {
    let context = Context::new(catalog, settings);
    let mut binder = binder::Binder::new(&context, Scope::default());
    binder.declare(expr)?;
    context.value_of(binder.bind_stored(expr, target)?)
}

/// The value of an expression that reads no columns.
pub fn constant(expr: &ast::Expr, catalog: &dyn Catalog, settings: &Settings) -> Result<(Value, DataType)> {
    Context::new(catalog, settings).value_of(bind(expr, &[], catalog, settings)?)
}
