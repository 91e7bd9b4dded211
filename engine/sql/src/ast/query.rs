//! Queries, and the clauses of a SELECT.

use super::{Expr, SettingList, Window};

/// A SELECT, or a UNION of queries.
#[derive(Clone, Debug, PartialEq)]
pub enum Query {
    Select(Box<Select>),
    /// UNION, INTERSECT or EXCEPT. `distinct` is `None` if neither ALL nor DISTINCT follows.
    Union {
        left: Box<Query>,
        right: Box<Query>,
        operator: SetOperator,
        distinct: Option<bool>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

impl Query {
    /// `SELECT columns FROM source`
    pub fn select(columns: Vec<Expr>, from: impl Into<TableRef>) -> Query {
        Query::Select(Box::new(Select { columns, from: Some(from.into()), ..Select::default() }))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Select {
    /// `WITH expression AS name`
    pub with: Vec<Expr>,
    /// `WITH name AS (query)`
    pub ctes: Vec<(String, Query)>,
    /// `WITH RECURSIVE`
    pub is_recursive: bool,
    pub distinct: bool,
    pub columns: Vec<Expr>,
    pub from: Option<TableRef>,
    pub joins: Vec<JoinClause>,
    pub prewhere: Option<Expr>,
    /// WHERE.
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub grouping: Grouping,
    pub with_totals: bool,
    pub having: Option<Expr>,
    /// `WINDOW name AS (window)`
    pub windows: Vec<(String, Window)>,
    pub qualify: Option<Expr>,
    pub order_by: Vec<OrderItem>,
    /// `INTERPOLATE (name AS value)`. With an empty list, every column repeats its value.
    pub interpolate: Option<Vec<(String, Expr)>>,
    /// `LIMIT n BY keys`, or DISTINCT ON.
    pub limit_by: Option<(Limit, Vec<Expr>)>,
    pub limit: Limit,
    pub settings: SettingList,
}

/// The form of GROUP BY, which decides what its list of expressions means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Grouping {
    #[default]
    Plain,
    /// `GROUP BY ALL`
    All,
    Rollup,
    Cube,
    /// Each member of `group_by` is one set: a tuple, or a single key.
    Sets,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Limit {
    pub count: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OrderItem {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
    pub collation: Option<String>,
    pub fill: Option<Box<Fill>>,
}

/// What follows WITH FILL.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fill {
    pub from: Option<Expr>,
    pub to: Option<Expr>,
    pub step: Option<Expr>,
    pub staleness: Option<Expr>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableName {
    pub database: Option<String>,
    pub name: String,
}

impl TableName {
    /// The name in a string such as `'db.name'`, by which functions are given a dictionary.
    pub fn from_path(path: &str) -> TableName {
        let unquoted = |part: &str| part.trim_matches('`').to_string();
        match path.split_once('.') {
            Some((database, name)) => TableName { database: Some(unquoted(database)), name: unquoted(name) },
            None => TableName { database: None, name: unquoted(path) },
        }
    }
}

/// What FROM or JOIN reads, with its alias and modifiers.
#[derive(Clone, Debug, PartialEq)]
pub struct TableRef {
    pub source: TableSource,
    pub alias: Option<String>,
    /// `AS alias (names)`
    pub column_names: Vec<String>,
    pub is_final: bool,
    /// The share or number of rows, and the offset.
    pub sample: Option<(Ratio, Ratio)>,
}

impl From<TableSource> for TableRef {
    fn from(source: TableSource) -> Self {
        TableRef { source, alias: None, column_names: Vec::new(), is_final: false, sample: None }
    }
}

/// A numerator and a denominator that is not zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ratio(pub u64, pub u64);

#[derive(Clone, Debug, PartialEq)]
pub enum TableSource {
    Table(TableName),
    Function(String, Vec<Expr>),
    /// `database.view(name = value, ...)`. Without its database, it is read as a `Function`.
    View(TableName, Vec<Expr>),
    Subquery(Box<Query>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum JoinClause {
    Array { left: bool, arrays: Vec<Expr> },
    Table(Box<Join>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub global: bool,
    pub kind: JoinKind,
    pub strictness: Option<Strictness>,
    pub table: TableRef,
    pub on: Option<Expr>,
    pub using: Vec<Expr>,
    /// USING every name that the two sides share.
    pub natural: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    Cross,
}

/// Which of a row's matches a join keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strictness {
    All,
    Any,
    Semi,
    Anti,
    Asof,
}
