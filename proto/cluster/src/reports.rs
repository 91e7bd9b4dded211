//! What nodes tell of themselves, for system tables and the ops commands.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_plan::{ColumnId, Deadlines, TableId, TableSchema};
use tally_types::{DataType, Value};

use crate::{Parts, UniqueId};

/// One replica's answer.
#[derive(Clone, Debug)]
pub struct FromReplica<T> {
    pub shard: u32,
    /// Its place in the shard, from 1.
    pub replica: u32,
    pub address: String,
    pub report: T,
}

/// An active part: one row of `system.parts`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartReport {
    pub table: TableId,
    pub name: String,
    pub partition_id: String,
    pub partition: Vec<Value>,
    pub min_block: u64,
    pub max_block: u64,
    pub level: u32,
    pub data_version: u64,
    pub rows: u64,
    pub bytes_on_disk: u64,
    pub created_ms: u64,
    pub path: String,
    /// False while this replica has yet to fetch it.
    pub is_present: bool,
    /// Only if they were asked for, and the replica can read the part.
    #[serde(default)]
    pub details: Option<PartDetails>,
    #[serde(default)]
    pub deadlines: Vec<Deadlines>,
}

/// What only a part's index says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartDetails {
    pub granules: u64,
    pub columns: Vec<ColumnReport>,
}

/// One column of one part.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnReport {
    pub id: ColumnId,
    /// As the part stores it.
    pub data_type: DataType,
    pub compressed_bytes: u64,
    pub uncompressed_bytes: u64,
    /// The least and the greatest value of a column of dates or times, in days or ticks.
    pub range: Option<(i64, i64)>,
}

/// A part outside its table: detached, or frozen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DetachedReport {
    pub table: TableId,
    /// The folder's name.
    pub name: String,
    pub partition_id: String,
    pub partition: Vec<Value>,
    /// Empty, `broken`, `unexpected` or `unreadable`.
    pub reason: String,
    pub rows: u64,
    pub bytes_on_disk: u64,
    pub path: String,
}

impl DetachedReport {
    /// Whether ATTACH takes a part that its scope includes. One with a `reason` must be asked for by name.
    pub fn is_attached_by(&self, scope: &Parts) -> bool {
        self.reason.is_empty() || matches!(scope, Parts::Named(_))
    }
}

/// A merge or a mutation that is rewriting parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MergeReport {
    pub table: TableId,
    pub partition_id: String,
    pub source_parts: Vec<String>,
    pub is_mutation: bool,
    pub elapsed_seconds: f64,
    pub total_rows: u64,
    pub total_bytes: u64,
    pub rows_read: u64,
    pub memory_bytes: u64,
}

/// How far one shard has come with a mutation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MutationReport {
    pub table: TableId,
    /// The same on every shard.
    pub id: u64,
    pub text: String,
    pub created_ms: u64,
    /// Parts with lower block numbers are mutated.
    pub block_number: u64,
    /// The mutation is done when none is left.
    pub parts_to_do: Vec<String>,
    pub failure: Option<MutationFailure>,
}

/// Why a part could not be mutated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MutationFailure {
    pub part: String,
    pub time_ms: u64,
    pub error: tally_types::Error,
}

/// A plan fragment that is running.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProcessReport {
    pub query_id: String,
    pub elapsed_seconds: f64,
    pub read_rows: u64,
    pub read_bytes: u64,
    pub memory_bytes: u64,
}

/// A node's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StatusReport {
    pub cluster_id: Option<UniqueId>,
    pub shard: u32,
    /// Which kinds of log entry it can apply; zero from a release that does not say.
    #[serde(default)]
    pub commands_version: u32,
    /// What its wall clock says.
    #[serde(default)]
    pub wall_ms: Option<u64>,
    /// Made when the data folder was first used.
    pub raft_id: u64,
    /// The ids of the Raft groups that it is in; zero before it has joined.
    pub shard_group_id: u64,
    pub catalog_group_id: u64,
    /// When its shard's group was made by a recovery, or zero.
    #[serde(default)]
    pub recovered_at_ms: u64,
    /// It has been in a group under another id, whose log was damaged.
    #[serde(default)]
    pub has_lost_log: bool,
    pub is_leader: bool,
    pub is_catalog_leader: bool,
    pub is_voter: bool,
    /// It knows a leader, has applied the log and holds every part.
    pub is_ready: bool,
    /// Why it is not ready, in a few words for an operator.
    #[serde(default)]
    pub problem: Option<String>,
    pub leader: Option<String>,
    /// The addresses that are in any of its Raft groups.
    pub members: std::collections::BTreeSet<String>,
    pub term: u64,
    pub commit_index: u64,
    pub applied_index: u64,
    pub catalog_version: u64,
    pub parts: u64,
    pub missing_parts: u64,
    /// Of `bytes_on_disk`, those that it has yet to fetch.
    #[serde(default)]
    pub missing_bytes: u64,
    pub bytes_on_disk: u64,
    /// Its data folder.
    #[serde(default)]
    pub data_path: String,
    pub disk_free_bytes: u64,
    pub disk_total_bytes: u64,
    /// The last change to `detached` that it has carried out.
    #[serde(rename = "chores_done")]
    pub detached_changes_done: u64,
}

/// The little that callers and peers need to know of a node many times a second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pulse {
    /// The groups that it leads, and is fit to serve.
    pub leads: Vec<crate::Group>,
    /// It has been waiting for its disk for a moment, so that another replica may answer sooner.
    pub is_slow: bool,
    /// It has waited for so long that it is not ready.
    pub is_stalled: bool,
    /// It has waited for so long that it should be restarted.
    pub is_dead: bool,
    /// It could store a new part.
    pub has_room: bool,
}

/// One part's line of CHECK TABLE.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckReport {
    pub part: String,
    pub problem: Option<String>,
}

/// How much of a table a scan would read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PruningReport {
    pub parts: u64,
    pub selected_parts: u64,
    pub granules: u64,
    pub selected_granules: u64,
    /// One for each of the table's skip indexes. An older node sends none.
    #[serde(default)]
    pub indexes: Vec<IndexReport>,
    /// For the table's aggregating projections. An older node sends none.
    #[serde(default)]
    pub rollups: Vec<RollupReport>,
}

/// The groups that one part keeps for one projection.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RollupReport {
    pub projection: String,
    pub rows: u64,
    pub bytes: u64,
    pub part: String,
    pub partition: String,
    pub partition_id: String,
    pub part_rows: u64,
    pub part_bytes: u64,
}

/// What one skip index does for a scan.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexReport {
    pub name: String,
    /// Its size in all the parts.
    pub bytes: u64,
    pub is_used: bool,
    /// What the ranges and the earlier indexes leave, and what it selects of that.
    pub parts: u64,
    pub selected_parts: u64,
    pub granules: u64,
    pub selected_granules: u64,
}

impl IndexReport {
    /// Adds another shard's report on the same index.
    pub fn add_shard(&mut self, other: IndexReport) {
        self.name = other.name;
        self.bytes += other.bytes;
        self.is_used |= other.is_used;
        self.parts += other.parts;
        self.selected_parts += other.selected_parts;
        self.granules += other.granules;
        self.selected_granules += other.selected_granules;
    }
}

/// What FREEZE stores beside a table's parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrozenTable {
    pub database: String,
    pub name: String,
    pub table: Arc<crate::CatalogEntry>,
    /// The shards that were frozen, all of which a restore needs.
    pub shards: Vec<u32>,
}

/// One shard's share of a frozen table, as found under a node's `shadow` folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrozenShard {
    pub frozen: FrozenTable,
    pub schema: Arc<TableSchema>,
    pub shard: u32,
    pub parts: Vec<String>,
    pub rows: u64,
    pub bytes_on_disk: u64,
    pub path: String,
}
