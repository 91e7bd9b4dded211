//! The commands of a shard's log.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_cluster::{Feed, InsertCommit, MutationFailure, Parts, StagedPart, UniqueId};
use tally_plan::{MutationCommand, TableId, TableSchema};

use super::{Replacement, Rewrite, Time};

/// Raised with each new kind of [`Command`], which a leader proposes only once every member reports this number.
pub const COMMANDS_VERSION: u32 = 1;

/// A command, and the time at which it was proposed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardEntry {
    /// In log time.
    pub time_ms: u64,
    /// By the proposer's wall clock. Earlier releases neither write nor read it, so it must never decide whether a
    /// command that they know succeeds.
    #[serde(default)]
    pub wall_ms: Option<u64>,
    pub command: Command,
}

impl ShardEntry {
    pub fn at(now: Time, command: Command) -> Self {
        ShardEntry { time_ms: now.log_ms, wall_ms: Some(now.wall_ms), command }
    }
}

/// Every part that a command names is already on the disks of a majority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Applies the catalog's changes, unless the shard is no longer at `after_version`.
    Follow {
        shard: u32,
        after_version: u64,
        feed: Feed,
    },
    Insert(InsertCommand),
    /// Puts the result of a merge or mutation in place of its sources.
    Replace {
        table: TableId,
        replacement: Replacement,
    },
    /// Adds parts built under the table as of `changed_at`, in place of `replace`. `taken` are the folders of
    /// `detached` that they came from, as of `last_detached_change`.
    Attach {
        id: UniqueId,
        table: TableId,
        changed_at: u64,
        parts: Vec<StagedPart>,
        replace: Option<Parts>,
        taken: Vec<String>,
        #[serde(rename = "last_chore")]
        last_detached_change: u64,
    },
    /// Changes every replica's `detached` folder.
    #[serde(rename = "Chore")]
    ChangeDetached {
        table: TableId,
        #[serde(rename = "task")]
        action: DetachedAction,
    },
    /// Every replica has made the changes to `detached` up to this one.
    #[serde(rename = "RetireChores")]
    RetireDetachedChanges(u64),
    MutationFailed {
        table: TableId,
        id: u64,
        failure: MutationFailure,
    },
    /// Only moves the clock.
    Tick,
    /// Makes room among the remembered requests, which a clock that was ahead has filled with ids from the future.
    RewindRequests,
    /// The shard goes on from one survivor, which lacks these parts.
    Recovered {
        lost: Vec<UniqueId>,
    },
}

/// One or more inserts whose rows share the parts. All are stored, or none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InsertCommand {
    /// The first is the table that holds the tokens.
    pub tables: Vec<TableId>,
    #[serde(rename = "joiners")]
    pub inserts: Vec<GroupedInsert>,
    pub parts: Vec<StagedPart>,
}

/// One insert of a group: the catalog that it was planned against, and what tells a repeat of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupedInsert {
    pub catalog_version: u64,
    pub commit: InsertCommit,
}

/// A change to `detached` that each replica carries out once, at its own pace. Its parts stay fetchable meanwhile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DetachedChange {
    pub number: u64,
    pub table: TableId,
    #[serde(rename = "task")]
    pub action: DetachedAction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum DetachedAction {
    /// First removes what earlier fetches of the same origin and partitions left.
    Put(Vec<DetachedPart>),
    Remove(Vec<String>),
    RemoveAll,
}

/// A stored part that is to be linked into `detached` under `name`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DetachedPart {
    pub name: String,
    pub id: UniqueId,
    #[serde(rename = "note")]
    pub metadata: PartMetadata,
}

/// What a part needs beside it to be read outside its table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartMetadata {
    pub cluster_id: Option<UniqueId>,
    pub schema: Arc<TableSchema>,
    /// Mutations that reads already showed, and that its files lack.
    pub due: Vec<MutationCommand>,
    /// Where FETCH took it from.
    pub origin: Option<String>,
}

impl Command {
    /// The parts that it adds.
    pub fn staged_parts(&self) -> Vec<UniqueId> {
        match self {
            Command::Insert(InsertCommand { parts, .. }) | Command::Attach { parts, .. } => {
                parts.iter().map(|part| part.id).collect()
            }
            Command::Replace { replacement: Replacement { result: Rewrite::Part(part), .. }, .. } => vec![part.id],
            Command::ChangeDetached { action, .. } => action.part_ids().collect(),
            _ => Vec::new(),
        }
    }
}

impl DetachedAction {
    pub fn part_ids(&self) -> impl Iterator<Item = UniqueId> {
        let parts = if let DetachedAction::Put(parts) = self { parts.as_slice() } else { &[] };
        parts.iter().map(|part| part.id)
    }
}
