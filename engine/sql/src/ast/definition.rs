//! What CREATE declares: tables, views and functions, with their columns, indexes and projections.

use tally_types::DataType;

use super::{
    ColumnPosition, DictionaryDecl, Expr, Partition, Query, Refresh, Select, SettingList, TableName, TableSource,
    TtlDecl,
};

/// The keyword before a column's expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefaultKind {
    Default,
    Materialized,
    Alias,
    /// Given to an insert for the defaults to read, and not stored.
    Ephemeral,
}

/// A column as CREATE or ALTER declares it. What the statement leaves out is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnDecl {
    pub name: String,
    pub data_type: Option<DataType>,
    pub default: Option<(DefaultKind, Expr)>,
    pub comment: Option<String>,
    /// Kept for SHOW CREATE. Storage chooses its own encodings.
    pub codec: Vec<Expr>,
    pub ttl: Option<Box<TtlDecl>>,
    /// The settings under which `default` is read, if they are not the table's.
    pub settings: SettingList,
    /// Whether it says NOT NULL. This and `nested_in` are for the session's settings to act on, and are not printed.
    pub is_not_null: bool,
    /// The Nested structure that it was declared as a member of.
    pub nested_in: Option<String>,
}

/// `CONSTRAINT name CHECK condition`, or ASSUME.
#[derive(Clone, Debug, PartialEq)]
pub struct ConstraintDecl {
    pub name: String,
    pub is_checked: bool,
    pub condition: Expr,
}

/// `CREATE FUNCTION name AS (parameters) -> body`
#[derive(Clone, Debug, PartialEq)]
pub struct FunctionDecl {
    pub name: String,
    pub parameters: Vec<String>,
    pub body: Expr,
}

/// One `[IF EXISTS] from TO to` of a RENAME.
#[derive(Clone, Debug, PartialEq)]
pub struct Renaming {
    pub from: TableName,
    pub to: TableName,
    pub if_exists: bool,
}

/// `INDEX name expr TYPE type_name(args) GRANULARITY granularity`
#[derive(Clone, Debug, PartialEq)]
pub struct IndexDecl {
    pub name: String,
    pub expr: Expr,
    /// In lower case.
    pub type_name: String,
    pub args: Vec<Expr>,
    pub granularity: u64,
}

/// What an ALTER does to a skip index.
#[derive(Clone, Debug, PartialEq)]
pub enum IndexCommand {
    Add { index: IndexDecl, position: ColumnPosition, if_not_exists: bool },
    Drop { name: String, if_exists: bool },
    Clear { name: String, partition: Partition },
    Materialize { name: String, partition: Partition },
}

/// `PROJECTION name (SELECT ...)`, or `PROJECTION name INDEX keys TYPE index_type`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProjectionDecl {
    pub name: String,
    /// It has at most WITH, its columns, WHERE and GROUP BY.
    pub select: Select,
    /// Empty if it aggregates.
    pub order_by: Vec<Expr>,
    pub index_type: Option<String>,
    pub settings: SettingList,
}

/// What an ALTER does to a projection.
#[derive(Clone, Debug, PartialEq)]
pub enum ProjectionCommand {
    Add { projection: Box<ProjectionDecl>, position: ColumnPosition, if_not_exists: bool },
    Drop { name: String, if_exists: bool },
    Clear { name: String, partition: Partition },
    Materialize { name: String, partition: Partition },
}

/// The ENGINE clause, with the keys and settings that follow it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Engine {
    pub name: String,
    pub args: Vec<Expr>,
    pub partition_by: Option<Expr>,
    pub primary_key: Option<Expr>,
    pub order_by: Option<Expr>,
    pub sample_by: Option<Expr>,
    pub shard_by: Option<Expr>,
    pub ttl: Vec<TtlDecl>,
    pub settings: SettingList,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableKind {
    #[default]
    Table,
    Temporary,
    View,
    MaterializedView,
    Dictionary,
}

/// CREATE of a table or a view.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Create {
    pub kind: TableKind,
    pub name: TableName,
    pub if_not_exists: bool,
    pub or_replace: bool,
    /// A Nested structure is already one array column for each of its members.
    pub columns: Vec<ColumnDecl>,
    pub constraints: Vec<ConstraintDecl>,
    pub indexes: Vec<IndexDecl>,
    pub projections: Vec<ProjectionDecl>,
    pub engine: Option<Engine>,
    /// Of a dictionary, which has neither an engine nor columns of its own.
    pub dictionary: Option<Box<DictionaryDecl>>,
    /// The table or table function whose columns are copied.
    pub like: Option<TableSource>,
    /// `CLONE AS` also copies that table's rows.
    pub is_clone: bool,
    /// The table that a materialized view writes to.
    pub to: Option<TableName>,
    pub populate: bool,
    /// The schedule of a refreshable materialized view.
    pub refresh: Option<Box<Refresh>>,
    /// `EMPTY AS SELECT` takes the columns and no rows.
    pub empty: bool,
    pub query: Option<Query>,
    pub comment: Option<String>,
}
