//! The commands of ALTER.

use super::{
    ColumnDecl, ConstraintDecl, Expr, IndexCommand, ProjectionCommand, Query, Refresh, SettingList, TableName,
    TtlCommand,
};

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
