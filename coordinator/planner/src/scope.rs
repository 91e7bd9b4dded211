//! What names mean at some place in a query.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use tally_exec::Evaluator;
use tally_plan::{Expr, Plan, TableId};
use tally_sql::ast;
use tally_types::{Block, Column, DataType, Result, Settings, TimeZone, bail};

use crate::binding::Memo;
use crate::select::{Siblings, WorkingTable};
use crate::stages::PendingStages;
use crate::{Catalog, Table};

/// Aliases, views and CTEs expand, so the parser's limits do not bound the plan.
const MAX_NODES: usize = 500_000;
pub const MAX_DEPTH: usize = 1000;

/// What a query inherits from those around it.
#[derive(Clone)]
pub struct Context<'a> {
    pub catalog: &'a dyn Catalog,
    pub settings: Settings,
    /// Innermost last.
    pub ctes: Vec<Rc<Cte<'a>>>,
    /// The `WITH expression AS name` of the enclosing queries.
    pub outer_aliases: Vec<ast::Expr>,
    pub shared: Rc<Shared>,
    pub memo: &'a Memo,
}

/// `WITH name AS (query)`, and the context in which that stands.
#[derive(Clone)]
pub struct Cte<'a> {
    pub name: String,
    pub query: ast::Query,
    pub context: Context<'a>,
    /// Under WITH RECURSIVE, all the queries of its clause.
    pub siblings: Option<Siblings>,
    /// Inside its own step, what its name stands for.
    pub working_table: Option<Rc<WorkingTable>>,
}

/// What the whole of one pass over a statement shares.
#[derive(Default)]
pub struct Shared {
    nodes: Cell<usize>,
    depth: Cell<usize>,
    /// Literals beside columns stay floats, whatever their values are bound for.
    pub keeps_floats: Cell<bool>,
    pub stages: PendingStages,
    pub wanted_dictionaries: RefCell<BTreeSet<TableId>>,
}

impl<'a> Context<'a> {
    pub fn new(catalog: &'a dyn Catalog, settings: &Settings, memo: &'a Memo) -> Self {
        Context {
            catalog,
            settings: settings.clone(),
            ctes: Vec::new(),
            outer_aliases: Vec::new(),
            shared: Rc::default(),
            memo,
        }
    }

    /// The context of a stored expression or query, which sees no outer names and brings settings of its own.
    pub fn for_stored(&self, settings: &[(String, String)]) -> Result<Context<'a>> {
        let mut context =
            Context { shared: self.shared.clone(), ..Context::new(self.catalog, &self.settings, self.memo) };
        for (name, value) in settings {
            context.settings.set(name, value)?;
        }
        Ok(context)
    }

    pub fn table(&self, name: &ast::TableName) -> Result<Table> {
        self.memo.table(name.to_string(), &|| self.catalog.table(name))
    }

    pub fn zone(&self) -> &TimeZone {
        &self.settings.session_timezone
    }

    pub fn count_nodes(&self, more: usize) -> Result<()> {
        self.shared.nodes.update(|nodes| nodes + more);
        self.check_nodes(self.shared.nodes.get())
    }

    pub fn check_nodes(&self, nodes: usize) -> Result<()> {
        if nodes > MAX_NODES {
            bail!(TOO_BIG_AST, "With its aliases and views expanded, the query has more than {MAX_NODES} nodes");
        }
        Ok(())
    }

    /// Runs one step of the expansion, which counts as `weight` nodes, a level deeper.
    pub fn descend<T>(&self, weight: usize, step: impl FnOnce() -> Result<T>) -> Result<T> {
        self.count_nodes(weight)?;
        let depth = &self.shared.depth;
        let before = depth.replace(depth.get() + weight);
        let result = if depth.get() > MAX_DEPTH {
            Err(tally_types::error!(
                TOO_DEEP_RECURSION,
                "With its aliases and views expanded, the query nests too deeply"
            ))
        } else {
            step()
        };
        depth.set(before);
        result
    }

    /// Computes an expression that reads no column and no subquery, as one row.
    pub fn evaluate(&self, expr: &Expr) -> Result<Column> {
        let mut evaluator = Evaluator::new(&[self.with_dictionaries(expr)?], &self.settings)?;
        Ok(evaluator.evaluate(&Block::new(Vec::new(), 1))?.remove(0))
    }
}

/// A name that the FROM clause gives.
#[derive(Clone)]
pub struct ScopeColumn {
    /// The ways to name its table: `t`, `db.t`, an alias.
    pub qualifiers: Vec<String>,
    pub name: String,
    pub value: Expr,
    /// Left out of every `*`.
    pub hidden: bool,
    /// Left out of a bare `*`, because a USING column stands for it.
    pub merged: bool,
}

impl ScopeColumn {
    pub fn new(name: &str, position: usize, data_type: &DataType) -> Self {
        ScopeColumn::of(name, Expr::column(position, data_type.clone()))
    }

    pub fn of(name: &str, value: Expr) -> Self {
        ScopeColumn { qualifiers: Vec::new(), name: name.into(), value, hidden: false, merged: false }
    }

    /// One that `*` leaves out.
    pub fn hidden(name: &str, value: Expr) -> Self {
        ScopeColumn { hidden: true, ..ScopeColumn::of(name, value) }
    }
}

/// The names that a FROM clause gives. Of two alike, the first wins.
#[derive(Clone, Default)]
pub struct Scope {
    pub columns: Vec<ScopeColumn>,
    /// How many tables there are after the first.
    pub joins: usize,
}

impl Scope {
    /// Whether a result needs its table's name to be told from its `rivals`. Of two tables, the left one's need none.
    pub fn needs_qualifier(&self, column: &ScopeColumn, rivals: &[&ScopeColumn]) -> bool {
        let mut namesakes = rivals.iter().filter(|rival| self.joins > 0 && rival.name == column.name);
        match self.joins {
            1 => namesakes.next().is_some_and(|first| first.qualifiers != column.qualifiers),
            _ => namesakes.any(|other| other.qualifiers != column.qualifiers),
        }
    }

    /// The column that the longest possible start of a name stands for, and how many parts that takes.
    pub fn find(&self, parts: &[String]) -> Option<(&ScopeColumn, usize)> {
        let splits =
            (1..=parts.len().min(8)).rev().flat_map(|used| (0..used.min(3)).map(move |qualified| (qualified, used)));
        splits.into_iter().find_map(|(qualified, used)| {
            let (qualifier, name) = (parts[..qualified].join("."), parts[qualified..used].join("."));
            let named = |column: &&ScopeColumn| {
                column.name == name && (qualified == 0 || column.qualifiers.contains(&qualifier))
            };
            self.columns.iter().find(named).map(|column| (column, used))
        })
    }
}

/// A FROM clause so far.
pub struct Relation {
    pub plan: Plan,
    pub scope: Scope,
    /// Whether its first table is a Distributed one.
    pub distributed: bool,
}

impl Relation {
    /// Computes more columns, and gives references to them.
    pub fn append(&mut self, values: Vec<Expr>) -> Vec<Expr> {
        let mut exprs = self.plan.columns();
        let references =
            values.iter().zip(exprs.len()..).map(|(value, at)| Expr::column(at, value.data_type.clone())).collect();
        exprs.extend(values);
        self.plan = std::mem::take(&mut self.plan).project(exprs);
        references
    }
}
