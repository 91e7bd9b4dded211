//! A stored table as a shard knows it: columns by id, typed keys, a merge rule, and no SQL.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_types::{AggregateSignature, DataType, TimeZone};

use crate::{Expr, IndexChange, Projection, SkipIndex, Ttl};

/// Never reused, and unchanged by RENAME.
pub type TableId = u64;

/// Never reused within a table, and unchanged by RENAME COLUMN.
pub type ColumnId = usize;

/// The virtual String column `_part`: the name of the row's part.
pub const PART_COLUMN: ColumnId = u32::MAX as usize;
/// The virtual String column `_partition_id`.
pub const PARTITION_ID_COLUMN: ColumnId = PART_COLUMN - 1;

/// Every expression here refers to columns by id.
///
/// Memory, Log, Set and Join tables are stored the same way, with no keys and on shard 1. Parts merge only with
/// their neighbours, so such a table keeps the order of its inserts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableSchema {
    pub id: TableId,
    /// Rises with every change to the schema.
    pub version: u64,
    /// The stored columns: ALIAS columns are the coordinator's business.
    pub columns: Vec<ColumnDef>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<Expr>,
    /// How many leading members of `order_by` the primary index holds.
    pub primary_key_len: usize,
    pub merge_rule: MergeRule,
    pub index_granularity: u64,
    pub placement: Placement,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub skip_indexes: Vec<SkipIndex>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Arc<Ttl>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub projections: Vec<Projection>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnDef {
    pub id: ColumnId,
    pub name: String,
    pub data_type: DataType,
    /// Computed on read for parts that lack the column. Without it they give the type's default.
    pub default: Option<Expr>,
}

/// Where new rows go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Placement {
    /// To the shard that a hash of these values picks.
    Hash(Vec<Expr>),
    /// Blocks take turns.
    Spread,
    FirstShard,
}

impl Placement {
    /// The shard, counted from 1, for a row's `hash_rows` of the key. Stored rows lie by it: it must never change.
    pub fn shard_of(hash: u64, shard_count: u32) -> u32 {
        (hash % u64::from(shard_count.max(1))) as u32 + 1
    }
}

/// What becomes of rows with equal sorting keys, in an insert, a merge or FINAL. Older rows come first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MergeRule {
    KeepAll,
    /// The row with the highest version stays; among equals, the newest.
    Replacing {
        version: Option<ColumnId>,
        is_deleted: Option<ColumnId>,
    },
    Collapsing {
        sign: ColumnId,
    },
    /// The rows fold into one: the summing and aggregating engines.
    Fold(FoldRule),
    /// Rows of opposite signs cancel in pairs, in any order. The version is a member of the sorting key.
    VersionedCollapsing {
        sign: ColumnId,
        version: ColumnId,
    },
}

impl MergeRule {
    /// The column that tells the rows which cancel others, if the rule has one.
    pub fn sign(&self) -> Option<ColumnId> {
        match self {
            MergeRule::Collapsing { sign } | MergeRule::VersionedCollapsing { sign, .. } => Some(*sign),
            MergeRule::KeepAll | MergeRule::Replacing { .. } | MergeRule::Fold(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FoldRule {
    /// A column named neither here nor in `maps` keeps the first row's value.
    pub columns: Vec<(ColumnId, ColumnFold)>,
    pub maps: Vec<SummedMap>,
    /// A row goes when it has `Sum` columns or maps, all of them are zero or empty, and no column holds states.
    pub drop_zero_rows: bool,
    /// A `Sum` wraps round. Otherwise rows stay apart where it would overflow a column narrower than its `sum()`.
    pub wrap_on_overflow: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ColumnFold {
    Sum,
    /// The function over the rows' values, which gives the column's type again.
    Function(AggregateSignature),
    /// The column holds aggregate states, and they merge.
    MergeStates,
}

/// Array columns of a nested `...Map` structure: `values` are summed for each distinct `keys`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SummedMap {
    pub keys: Vec<ColumnId>,
    pub values: Vec<ColumnId>,
}

/// One step of a mutation. Its expressions refer to columns by id, are deterministic and hold no subquery.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MutationCommand {
    /// Opens a mutation with what its other steps take for granted, so that no later ALTER changes what they do.
    Assume {
        /// The zone in which columns are converted to other types.
        #[serde(with = "crate::zone::by_name")]
        zone: TimeZone,
        /// The columns that the steps read or change, and those that their defaults read, as they were defined then.
        columns: Vec<ColumnDef>,
        /// They change no row, and are no step of their own so that an older node can pass over them.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        indexes: Vec<IndexChange>,
        /// MATERIALIZE TTL. Reads do not show it until it is written, since only a leader may say what time it is.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        applies_ttl: bool,
    },
    Delete {
        predicate: Expr,
    },
    /// Every value is computed from the row as it was before this step, and has its column's type.
    Update {
        assignments: Vec<(ColumnId, Expr)>,
        predicate: Expr,
    },
    /// The column takes its default, as if the part had never stored it.
    Clear {
        column: ColumnId,
    },
    /// The column is converted to `data_type` and stored so.
    Convert {
        column: ColumnId,
        data_type: DataType,
    },
}

impl MutationCommand {
    /// Whether it is a MATERIALIZE TTL.
    pub fn applies_ttl(&self) -> bool {
        matches!(self, MutationCommand::Assume { applies_ttl: true, .. })
    }
}

impl TableSchema {
    /// The expressions whose hash picks a row's shard, if one does.
    pub fn placement_key(&self) -> &[Expr] {
        if let Placement::Hash(key) = &self.placement { key } else { &[] }
    }

    /// The columns that order, partition or place rows.
    pub fn key_columns(&self) -> BTreeSet<ColumnId> {
        self.order_by.iter().chain(&self.partition_by).chain(self.placement_key()).flat_map(Expr::columns).collect()
    }

    pub fn column(&self, id: ColumnId) -> Option<&ColumnDef> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// Where a column stands in a block of whole rows.
    pub fn position(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id == id)
    }

    /// The type of a stored or virtual column.
    pub fn type_of(&self, id: ColumnId) -> DataType {
        self.column(id).map_or(DataType::String, |column| column.data_type.clone())
    }
}
