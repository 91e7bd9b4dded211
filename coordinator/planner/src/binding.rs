//! The binding of one query or expression, which takes one more pass for each level of [stages](crate::stages).

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use tally_plan::dictionary::Dictionary;
use tally_plan::{Expr, Plan, TableId};
use tally_sql::ast;
use tally_types::{Block, Code, DataType, Result, Settings, TimeZone, Value, bail};

use crate::binder::{Binder, needs_operator};
use crate::dictionaries::LoadedDictionaries;
use crate::scope::{Context, Scope, ScopeColumn};
use crate::stages::{FinishedStages, Stage, StageId};
use crate::{Catalog, Destination, Planned, Table, TableColumn, select};

/// Binds one query or expression. The caller repeats a call, supplying stages' results, until it is [`Outcome::Bound`].
pub struct Binding<'a> {
    catalog: &'a dyn Catalog,
    settings: &'a Settings,
    memo: Memo,
}

/// What one pass came to.
pub enum Outcome<T> {
    Bound(T),
    /// At least one stage, none of which depends on another. Run them in order, as far as the first that fails.
    Needs(Vec<Stage>),
    /// At least one dictionary, in which a constant is looked up.
    NeedsDictionaries(Vec<TableId>),
}

/// As much of a query's plan as is known before anything runs.
pub struct Outline {
    /// In the order in which they can run. `Placeholder::Stage` counts them from 1.
    pub stages: Vec<Plan>,
    /// None if its very shape depends on a stage's result, as with `LIMIT (SELECT ...)`.
    pub plan: Option<Plan>,
}

/// What all passes must see alike.
#[derive(Default)]
pub struct Memo {
    pub stages: FinishedStages,
    pub dictionaries: LoadedDictionaries,
    /// Calls without arguments, by name and zone, so that `now()` is one instant.
    pub nullary: RefCell<HashMap<(String, Option<TimeZone>), Expr>>,
    /// By the text that names them, so that a system table is listed once and a file is opened once.
    tables: RefCell<HashMap<String, Table>>,
}

impl Memo {
    /// The table that `text` names. Only the first call looks it up.
    pub fn table(&self, text: String, look_up: &dyn Fn() -> Result<Table>) -> Result<Table> {
        if let Some(known) = self.tables.borrow().get(&text) {
            return Ok(known.clone());
        }

        let table = look_up()?;
        self.tables.borrow_mut().insert(text, table.clone());
        Ok(table)
    }
}

impl<'a> Binding<'a> {
    pub fn new(catalog: &'a dyn Catalog, settings: &'a Settings) -> Self {
        Binding { catalog, settings, memo: Memo::default() }
    }

    /// Takes what a stage gave. An error fails the binding only if the query turns out to need the result.
    pub fn supply(&mut self, stage: StageId, result: Result<Vec<Block>>) {
        self.memo.stages.insert(stage, result);
    }

    /// Takes a dictionary's load, or the error that came of it.
    pub fn supply_dictionary(&mut self, table: TableId, loaded: Result<Arc<Dictionary>>) {
        self.memo.dictionaries.insert(table, loaded);
    }

    /// Has a name stand for a table that the catalog does not know, such as one that is being defined.
    pub fn assume_table(&self, name: &ast::TableName, table: Table) {
        self.memo.tables.borrow_mut().insert(name.to_string(), table);
    }

    /// The plan of a query. Results that a table will store keep the digits of their literals.
    pub fn query(&self, query: &ast::Query, destination: Destination) -> Result<Outcome<Planned>> {
        let first = self.pass(&|context| select::plan_query_for(query, context, destination));

        // With decimals for floats, a result may no longer match its GROUP BY key, or the other side of its UNION.
        let decimals_may_clash = [Code::NOT_AN_AGGREGATE, Code::NO_COMMON_TYPE];
        if !first.as_ref().is_err_and(|error| decimals_may_clash.contains(&error.code)) {
            return first;
        }
        let with_floats = |destination| {
            self.pass(&|context| {
                context.shared.keeps_floats.set(true);
                select::plan_query_for(query, context, destination)
            })
        };
        with_floats(destination).or_else(|_| with_floats(Destination::None))
    }

    /// A query's stages and plan, with placeholders for the stages' results. It is for EXPLAIN, and cannot run.
    pub fn outline(&self, query: &ast::Query) -> Result<Outline> {
        let attempt = |keeps_floats| {
            let context = Context::new(self.catalog, self.settings, &self.memo);
            context.shared.keeps_floats.set(keeps_floats);

            let plan = match select::plan_query(query, &context) {
                Ok(planned) => Some(planned.plan),
                Err(_) if context.shared.stages.is_blocked() => None,
                Err(error) => return Err(error),
            };
            Ok(Outline { stages: context.shared.stages.take_plans(), plan })
        };
        attempt(false).or_else(|_| attempt(true))
    }

    /// Types an expression of one row. In the result, a column is its `id`. The plans of its INs are not yet prepared.
    pub fn expression(&self, expr: &ast::Expr, columns: &[TableColumn]) -> Result<Outcome<Expr>> {
        self.pass(&|context| {
            let stored = columns.iter().filter(|column| column.alias.is_none());
            let columns = stored.map(|column| ScopeColumn::new(&column.name, column.id, &column.data_type)).collect();
            bind_for_one_row(&mut Binder::new(context, Scope { columns, joins: 0 }), expr)
        })
    }

    /// The value of an expression that reads no columns.
    pub fn constant(&self, expr: &ast::Expr) -> Result<Outcome<(Value, DataType)>> {
        self.pass(&|context| context.value_of(bind_for_one_row(&mut Binder::for_constants(context), expr)?))
    }

    /// The same, for a column of type `target`. The caller converts it.
    pub fn stored_constant(&self, expr: &ast::Expr, target: &DataType) -> Result<Outcome<(Value, DataType)>> {
        self.pass(&|context| {
            let mut binder = Binder::for_constants(context);
            binder.declare(expr)?;
            context.value_of(binder.bind_stored(expr, target)?)
        })
    }

    fn pass<T>(&self, bind: &dyn Fn(&Context) -> Result<T>) -> Result<Outcome<T>> {
        let context = Context::new(self.catalog, self.settings, &self.memo);
        let bound = bind(&context);

        let dictionaries = context.shared.wanted_dictionaries.take();
        if !dictionaries.is_empty() {
            return Ok(Outcome::NeedsDictionaries(dictionaries.into_iter().collect()));
        }

        // With a placeholder for a result, neither the plan nor an error can be trusted.
        let needed = context.shared.stages.take_ready();
        if needed.is_empty() { bound.map(Outcome::Bound) } else { Ok(Outcome::Needs(needed)) }
    }
}

fn bind_for_one_row(binder: &mut Binder, expr: &ast::Expr) -> Result<Expr> {
    binder.declare(expr)?;
    let bound = binder.bind(expr)?;
    if !binder.aggregates.is_empty() || !binder.unfolded.is_empty() || needs_operator(&bound) {
        bail!(ILLEGAL_AGGREGATION, "{expr} must give one value for each row, so it cannot aggregate or use arrayJoin");
    }
    Ok(bound)
}
