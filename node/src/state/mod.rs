//! The replicated state. Everything here is deterministic: no clock, disk, network or randomness.
//!
//! These types are stored in logs and snapshots: add fields with `#[serde(default)]`, and keep a renamed
//! one's stored name with `#[serde(rename)]`.

mod catalog;
mod clock;
mod commands;
pub mod founding;
mod health;
mod merge_policy;
mod pending;
mod quorum;
mod shard;
mod table;
mod tokens;

pub use catalog::{CatalogCommand, CatalogState};
pub use clock::{LogClock, Time};
pub use commands::{
    COMMANDS_VERSION, Command, DetachedAction, DetachedChange, DetachedPart, GroupedInsert, InsertCommand,
    PartMetadata, ShardEntry,
};
pub use health::{DEAD_AFTER_MS, DiskHealth, DiskState, HUNG_AFTER_MS, RECOVERED_AFTER_MS, STALLED_AFTER_MS};
pub use merge_policy::{FRESH_MS, MergeLimits, choose_merge};
pub use pending::conversions_between;
pub use quorum::{Barrier, Quorum};
pub use shard::ShardState;
pub use table::{Contents, Mutation, PartEntry, Replacement, Rewrite, TableState};
pub use tokens::{TOKEN_WINDOW, Verdict, needs_own_partitions};

/// A staged part that is not committed this long after its id was made, in log time, never will be, and so may be deleted.
pub const STAGING_MS: u64 = 3_600_000;
