//! The syntax tree. Operators are calls by their functions' names: `a + b` is `plus(a, b)`.

mod dictionary;
mod refresh;
mod rewrite;
mod ttl;
mod window;

pub use dictionary::*;
pub use refresh::*;
pub use rewrite::Rewriter;
use tally_types::DataType;
pub use ttl::*;
pub use window::*;

#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    /// An Int64 or a UInt64. As in ClickHouse, a wider literal is a float, and `LongNumber` keeps its digits.
    Int(i128),
    Float(f64),
    /// A Float64 that was written with digits that a float does not keep. A decimal may need them all.
    LongNumber(String),
    Str(Vec<u8>),
}

impl Literal {
    /// The value of a literal whose type is Float64.
    pub fn as_float(&self) -> Option<f64> {
        match self {
            Literal::Float(number) => Some(*number),
            Literal::LongNumber(text) => text.parse().ok(),
            _ => None,
        }
    }
}

/// An expression. Operators and keyword forms such as CASE are calls of the functions that they stand for.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Literal(Literal),
    /// `a`, or `a.b.c`.
    Name(Vec<String>),
    Star {
        qualifier: Vec<String>,
        steps: Vec<StarStep>,
    },
    /// `name(parameters)(args)`; only aggregate functions have parameters.
    Call {
        name: String,
        parameters: Vec<Expr>,
        args: Vec<Expr>,
    },
    Window(Box<WindowCall>),
    Lambda {
        parameters: Vec<String>,
        body: Box<Expr>,
    },
    Subquery(Box<Query>),
    Alias(Box<Expr>, String),
    /// `{name:Type}`
    Parameter(String, DataType),
}

/// What narrows or changes the columns of a `*`. `COLUMNS(...)` is a `*` that starts with one of the first two.
#[derive(Clone, Debug, PartialEq)]
pub enum StarStep {
    Matching(String),
    Only(Vec<Vec<String>>),
    Except { names: Vec<String>, strict: bool },
    ExceptMatching(String),
    Replace { pairs: Vec<(String, Expr)>, strict: bool },
    Apply { parameter: String, body: Expr },
}

impl Expr {
    /// A bare `*`.
    pub fn star() -> Expr {
        Expr::Star { qualifier: Vec::new(), steps: Vec::new() }
    }

    pub fn call(name: impl Into<String>, args: Vec<Expr>) -> Expr {
        Expr::Call { name: name.into(), parameters: Vec::new(), args }
    }

    pub fn string(text: impl Into<Vec<u8>>) -> Expr {
        Expr::Literal(Literal::Str(text.into()))
    }

    pub fn int(number: i128) -> Expr {
        Expr::Literal(Literal::Int(number))
    }

    pub fn name(name: impl Into<String>) -> Expr {
        Expr::Name(vec![name.into()])
    }

    /// The function's name and its arguments, if this is a call.
    pub fn as_call(&self) -> Option<(&str, &[Expr])> {
        if let Expr::Call { name, args, .. } = self { Some((name, args)) } else { None }
    }

    /// A name with its dots, or the text of a string literal.
    pub fn as_word(&self) -> Option<String> {
        match self {
            Expr::Name(parts) => Some(parts.join(".")),
            Expr::Literal(Literal::Str(text)) => String::from_utf8(text.clone()).ok(),
            _ => None,
        }
    }

    /// The two sides of `name = value`.
    pub fn as_named_argument(&self) -> Option<(&str, &Expr)> {
        match self.as_call()? {
            ("equals", [Expr::Name(parts), value]) if parts.len() == 1 => Some((&parts[0], value)),
            _ => None,
        }
    }

    /// The members of a tuple, or the expression alone.
    pub fn members(&self) -> &[Expr] {
        match self.as_call() {
            Some(("tuple", members)) => members,
            _ => std::slice::from_ref(self),
        }
    }

    /// The expressions directly inside this one. Those of a subquery are not among them.
    pub fn children(&self) -> &[Expr] {
        match self {
            Expr::Call { args, .. } => args,
            Expr::Window(call) => &call.operands,
            Expr::Lambda { body: inner, .. } | Expr::Alias(inner, _) => std::slice::from_ref(inner),
            _ => &[],
        }
    }

    pub fn children_mut(&mut self) -> &mut [Expr] {
        match self {
            Expr::Call { args, .. } => args,
            Expr::Window(call) => &mut call.operands,
            Expr::Lambda { body: inner, .. } | Expr::Alias(inner, _) => std::slice::from_mut(inner),
            _ => &mut [],
        }
    }
}

/// Names and values, the values without their quotes.
pub type SettingList = Vec<(String, String)>;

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

#[derive(Clone, Debug, PartialEq)]
pub struct Insert {
    pub table: TableName,
    /// For `INSERT INTO FUNCTION`: the arguments of the function that `table` names.
    pub function_args: Option<Vec<Expr>>,
    pub columns: Vec<String>,
    pub settings: SettingList,
    pub source: InsertSource,
}

#[derive(Clone, Debug, PartialEq)]
pub enum InsertSource {
    /// The data begins at byte `offset` of the statement's text.
    Data {
        format: String,
        offset: usize,
    },
    Select(Query),
}

/// The rows that a command applies to: a partition, a part, or the whole table.
#[derive(Clone, Debug, PartialEq)]
pub enum Partition {
    All,
    Value(Expr),
    Id(String),
    Part(String),
}

/// Where ADD COLUMN or MODIFY COLUMN puts the column.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum ColumnPosition {
    #[default]
    Unstated,
    First,
    After(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum AlterCommand {
    /// A Nested structure is several columns under one name.
    AddColumn {
        name: String,
        columns: Vec<ColumnDecl>,
        position: ColumnPosition,
        if_not_exists: bool,
    },
    /// With `if_exists`, a missing column is no error.
    Column {
        name: String,
        if_exists: bool,
        change: ColumnChange,
    },
    Index(IndexCommand),
    Ttl(TtlCommand),
    Projection(ProjectionCommand),
    ModifyOrderBy(Expr),
    ModifySettings(SettingList),
    ResetSettings(Vec<String>),
    ModifyComment(String),
    /// The SELECT of a materialized view.
    ModifyQuery(Query),
    ModifyRefresh(Box<Refresh>),
    AddConstraint {
        constraint: ConstraintDecl,
        if_not_exists: bool,
    },
    DropConstraint {
        name: String,
        if_exists: bool,
    },
    Delete {
        /// Written as `DELETE FROM`.
        is_lightweight: bool,
        predicate: Expr,
        partition: Partition,
    },
    Update {
        assignments: Vec<(String, Expr)>,
        predicate: Expr,
        partition: Partition,
    },
    Partition(PartitionAction, Partition),
    /// `RESTORE FROM 'backup' [TABLE name]`
    Restore {
        backup: String,
        table: Option<TableName>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum ColumnChange {
    Drop,
    Rename(String),
    Clear(Partition),
    /// What the declaration leaves out stays as it is.
    Modify(Box<ColumnDecl>, ColumnPosition),
    RemoveDefault,
    RemoveCodec,
    RemoveTtl,
    /// Stores the column's expression, computed again.
    Materialize(Partition),
}

#[derive(Clone, Debug, PartialEq)]
pub enum PartitionAction {
    Detach,
    Drop,
    Attach,
    DropDetached,
    CopyFrom { source: TableName, replace: bool },
    MoveTo(TableName),
    Fetch { from: String },
    Freeze { backup: Option<String> },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Select(Query),
    Explain(Query),
    /// What the ALTER would affect. Nothing changes.
    ExplainAlter {
        table: TableName,
        commands: Vec<AlterCommand>,
    },
    Insert(Insert),
    CreateDatabase {
        name: String,
        if_not_exists: bool,
        comment: Option<String>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    Create(Box<Create>),
    Drop {
        tables: Vec<TableName>,
        if_exists: bool,
        temporary: bool,
        /// DROP VIEW, which must not reach a table.
        only_views: bool,
    },
    Detach {
        table: TableName,
        if_exists: bool,
    },
    Attach {
        table: TableName,
        if_not_exists: bool,
    },
    Truncate {
        table: TableName,
        if_exists: bool,
    },
    Rename(Vec<Renaming>),
    Exchange(TableName, TableName),
    Alter {
        table: TableName,
        commands: Vec<AlterCommand>,
    },
    Optimize {
        table: TableName,
        partition: Partition,
        is_final: bool,
        /// DEDUPLICATE, with what follows any BY.
        deduplicate: Option<Vec<Expr>>,
    },
    /// SYSTEM START or STOP MERGES, for one table or all.
    Merges {
        table: Option<TableName>,
        enabled: bool,
        /// TTL MERGES.
        only_ttl: bool,
    },
    /// SYSTEM SYNC REPLICA and FLUSH, which ask for what every read here guarantees.
    Sync,
    ShowCreate(TableName),
    ShowCreateDatabase(String),
    Describe(TableSource),
    Exists {
        table: TableName,
        temporary: bool,
        /// EXISTS VIEW.
        only_views: bool,
    },
    /// With `is_test`, the matches are only listed.
    Kill {
        target: KillTarget,
        filter: Expr,
        is_test: bool,
    },
    Check(TableName),
    Dictionary(DictionaryStatement),
    ShowBackup(String),
    /// SYSTEM UNFREEZE WITH NAME.
    Unfreeze(String),
    ExistsDatabase(String),
    CreateFunction {
        function: FunctionDecl,
        or_replace: bool,
        if_not_exists: bool,
    },
    DropFunction {
        name: String,
        if_exists: bool,
    },
    /// `SYSTEM ... VIEW`, for one view or all.
    SteerRefreshes {
        view: Option<TableName>,
        action: RefreshAction,
    },
    /// The work of a refresh that a coordinator has claimed. No text parses to this.
    RunRefresh {
        claim: String,
    },
    SetGlobal(SettingList),
    Use(String),
    Set(SettingList),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KillTarget {
    /// `wait` is SYNC.
    Query {
        wait: bool,
    },
    Mutation,
}

/// A statement and the clauses that any statement may end with.
#[derive(Clone, Debug, PartialEq)]
pub struct Parsed {
    pub statement: Statement,
    pub format: Option<String>,
    pub settings: SettingList,
}
