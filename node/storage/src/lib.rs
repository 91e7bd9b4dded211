//! Parts: writing, scanning, merging and mutating them. Nothing here knows of Raft or the network.
//!
//! A part is an immutable folder with `data.parquet`, sorted by the table's key, and `manifest.json`. Nothing is
//! synced here: the caller does that, since it knows when durability is owed. An open [`Part`] keeps its file open,
//! so its folder may be moved or deleted under a running query.

mod ages;
mod deduplicate;
mod final_scan;
mod hints;
mod index;
mod merge;
mod parquet;
mod part;
mod partition_values;
mod partitions;
mod projection;
mod prune;
mod rows;
mod scan;
mod skip_index;
mod summary;
mod ttl;
mod write;

use std::sync::Arc;

pub use merge::{Cleanup, Purpose, check_mutation, merge, rewrite, rewrite_with};
pub use part::{DATA_FILE, MANIFEST_FILE, Manifest, Part, StoredColumn, partition_id};
pub use partitions::partitions_of;
pub use projection::{read_projection, rollup_size};
pub use scan::{Pruning, index_uses, pruning, scan};
pub use skip_index::IndexUse;
pub use summary::{ColumnSummary, Summary};
use tally_exec::fold;
use tally_plan::MutationCommand;
pub use ttl::{Expiry, stores_deciding_columns, survey};
pub use write::{write, write_within};

/// A part as a table holds it.
#[derive(Clone)]
pub struct Source {
    pub part: Arc<Part>,
    /// `partition_firstBlock_lastBlock_level`, by whose first block number FINAL orders the rows of partitions.
    pub name: String,
    /// The mutations that are not yet written into it, oldest first. Every read applies them.
    pub pending: Vec<MutationCommand>,
}
