//! What the planner needs to be told.

use std::sync::Arc;

use tally_plan::{ColumnId, Expr, Plan, TableSchema};
use tally_sql::ast;
use tally_types::{DataType, Result};

use crate::LookupTable;

/// One version of the catalog, as a session sees it. It describes tables, and has no way to run a query.
pub trait Catalog {
    fn current_database(&self) -> String;

    fn current_user(&self) -> String;

    fn table(&self, name: &ast::TableName) -> Result<Table>;

    /// Any table function but those that make their own rows, which the planner knows. Only `view` is given a subquery.
    fn table_function(&self, name: &str, args: &[ast::Expr]) -> Result<Table>;

    /// What `dictGet` and its kin look keys up in.
    fn dictionary(&self, name: &ast::TableName) -> Result<LookupTable>;

    /// What `joinGet` does.
    fn join_table(&self, name: &ast::TableName) -> Result<LookupTable>;

    /// The text given for `{name:Type}`.
    fn parameter(&self, name: &str) -> Option<String>;
}

/// What a name in FROM stands for.
#[derive(Clone)]
pub struct Table {
    pub columns: Vec<TableColumn>,
    pub source: Source,
}

#[derive(Clone, Debug)]
pub struct TableColumn {
    pub name: String,
    pub data_type: DataType,
    /// In a stored table its id, and in a `Source::Plan` its position. Otherwise unused.
    pub id: ColumnId,
    /// Left out of `*`.
    pub hidden: bool,
    /// For an ALIAS column, which is not stored. It is listed after the ALIAS columns that it reads.
    pub alias: Option<Alias>,
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub expr: ast::Expr,
    /// These take the place of the reader's.
    pub settings: ast::SettingList,
}

/// Where a table's rows come from.
#[derive(Clone)]
pub enum Source {
    Stored(Stored),
    /// Its results are matched with the table's columns by name, or else by position. With no columns declared, they
    /// are the table's. Its `settings` take the place of the reader's.
    View {
        query: ast::Query,
        settings: ast::SettingList,
    },
    /// The rows of several tables, by their names, which the virtual column `_table` gives.
    Merge(Vec<(String, Table)>),
    Plan(Plan),
}

/// A table whose parts lie on the shards.
#[derive(Clone)]
pub struct Stored {
    pub schema: Arc<TableSchema>,
    /// Over column ids.
    pub sample_by: Option<Expr>,
    /// Reached through a Distributed table.
    pub distributed: bool,
}
