//! Whole statements.

use super::{
    AlterCommand, Create, DictionaryStatement, Expr, FunctionDecl, Partition, Query, RefreshAction, Renaming,
    SettingList, TableName, TableSource,
};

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
