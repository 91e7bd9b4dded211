//! The node protocol: every request and answer, as plain data.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};
use tally_exec::Counts;
use tally_plan::{ColumnId, Deadlines, Plan, Scan, TableId};
use tally_types::{Block, Code, Result, Settings, Value};

use crate::{Batch, Catalog, Feed, Parts, UniqueId, reports::*};

/// A node refuses requests of a later version than its own.
pub const PROTOCOL_VERSION: u32 = 1;

/// The code that refuses an insert planned before its tables last changed. Nothing was stored: plan it again.
pub const REPLAN: Code = Code::INCOMPATIBLE_COLUMNS;

/// Dropping it stops the work behind it.
pub type Frames = BoxStream<'static, Result<Frame>>;

/// A node, in this process or another. `NOT_A_LEADER` and `NETWORK_ERROR` mean that another replica should be tried,
/// and every request is safe to repeat.
#[async_trait]
pub trait NodeApi: Send + Sync {
    /// Sends a request that has one answer.
    async fn call(&self, request: Request) -> Result<Reply>;

    /// Both streams close with [`Frame::End`], so that a broken one is never taken for a whole one.
    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames>;
}

/// A request that has one [`Reply`]. The names of all these variants and fields go over the wire.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// This node's idea of the cluster's shape, which may be stale.
    Topology,
    Status,
    /// Answered from memory, whatever state the disk is in.
    Pulse,
    Processes,
    Catalog(CatalogRequest),
    /// Runs once the replica has seen every acknowledged write, and the catalog up to `catalog_version`.
    Shard {
        shard: u32,
        catalog_version: u64,
        request: ShardRequest,
    },
    /// Deletes staged parts that will never be committed.
    Discard(Vec<UniqueId>),
    /// What this node holds of the named backup.
    Backup(String),
    /// What this node holds of every backup.
    Backups,
    /// The parts of one shard of a frozen table.
    FrozenParts {
        backup: String,
        table: TableId,
        shard: u32,
    },
    /// Deletes what this node holds of the named backup, and answers whether there was anything.
    Unfreeze(String),
}

/// A request to the catalog's group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogRequest {
    /// Gives a [`CatalogUpdate`] from the version that the asker has.
    Read { cluster_id: UniqueId, known_version: u64 },
    /// Commits a batch, and answers whether it applied: it does not if another took its version.
    Change(Arc<Batch>),
    /// Also promises that the shard will never ask for anything up to `after_version` again.
    Feed {
        shard: u32,
        after_version: u64,
        is_recovered: bool,
        /// The cluster that the shard has followed so far.
        #[serde(default)]
        cluster_id: Option<UniqueId>,
        #[serde(default)]
        lineage: Option<Lineage>,
    },
}

/// Tells a shard's Raft group from those that a recovery has made since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub group_id: u64,
    /// Zero for the group that founded the shard.
    pub recovered_at_ms: u64,
}

/// A request to one shard's group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardRequest {
    /// Does nothing, and so only waits for the replica to catch up.
    Sync,
    /// Builds, replicates and commits a small insert, together with others that arrive meanwhile.
    Insert {
        header: InsertHeader,
        commit: InsertCommit,
        blocks: Vec<(TableId, Block)>,
    },
    /// Fails if that `Insert` would, and stores nothing.
    Rehearse {
        header: InsertHeader,
        commit: InsertCommit,
        blocks: Vec<(TableId, Block)>,
    },
    /// Commits the parts that [`StreamRequest::Stage`] gave.
    Commit {
        header: InsertHeader,
        commit: InsertCommit,
        parts: Vec<StagedPart>,
    },
    /// What the shard remembers of a deduplication token, if anything.
    FindToken {
        table: TableId,
        token: String,
    },
    /// Whether all the table's parts have this [mark](crate::Catalog::placement_mark).
    IsPlaced {
        table: TableId,
        shard_count: u32,
    },
    /// How much of its table the scan would read.
    Explain {
        scan: Box<Scan>,
        settings: Arc<Settings>,
    },
    Optimize {
        table: TableId,
        scope: Parts,
        is_final: bool,
        /// The columns of DEDUPLICATE.
        #[serde(default)]
        deduplicate_by: Option<Vec<ColumnId>>,
    },
    /// Answers when the mutation is written or has failed, and after a few seconds in any case.
    AwaitMutation {
        table: TableId,
        id: u64,
    },
    Attach {
        id: UniqueId,
        table: TableId,
        scope: Parts,
    },
    CopyPartition {
        id: UniqueId,
        from: TableId,
        to: TableId,
        scope: Parts,
        replace: bool,
    },
    DropDetached {
        table: TableId,
        scope: Parts,
    },
    Freeze {
        backup: String,
        frozen: FrozenTable,
        scope: Parts,
    },
    Check {
        table: TableId,
    },
    Parts {
        table: Option<TableId>,
        /// Also read each part's index, for [`PartReport::details`].
        #[serde(default)]
        with_details: bool,
    },
    Detached {
        table: Option<TableId>,
    },
    Mutations,
    Merges,
}

/// Opens a stream of [`Frame`]s in each direction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StreamRequest {
    /// In: the shipped tables' blocks. Out: blocks and progress.
    Query(Box<Fragment>),
    /// In: Raft packets, for as long as the connection lasts.
    Raft,
    /// In: blocks by table. Out: the parts, once a majority has them.
    Stage { shard: u32, header: InsertHeader },
    /// In: the files of parts, which the node syncs before it answers.
    Store { group_id: u64 },
    /// Out: a part's files, leaving out the bytes that the asker already has of each.
    Download { source: PartSource, have_bytes: Vec<(String, u64)> },
    /// Out: the files of a table's parts, as they would lie in `detached`.
    Export { shard: u32, catalog_version: u64, table: TableId, scope: Parts },
    /// In: what `Export` gave. It replaces in `detached` what an earlier import of the same `origin` left there.
    Import { shard: u32, catalog_version: u64, table: TableId, origin: String },
    /// Out: the rows of one shard of a frozen table.
    ReadBackup { backup: String, table: TableId, shard: u32 },
}

/// Where a part that is asked for lies on its node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PartSource {
    Stored(UniqueId),
    Detached { table: TableId, name: String },
}

/// The piece of a query's plan that one shard runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fragment {
    pub shard: u32,
    pub catalog_version: u64,
    pub query_id: String,
    pub plan: Plan,
    pub settings: Arc<Settings>,
    /// Tables that have a pin for this view are read as they were then.
    pub pinned_for: Option<TableId>,
    /// The plan is right only if all rows of each of these tables are placed over that many shards.
    #[serde(default)]
    pub placed: Vec<(TableId, u32)>,
    /// How many other shards of this query lie on the same host, and so compete for its cores.
    #[serde(default)]
    pub neighbours: usize,
    /// Whether the plan's calls carry their time zones. An older coordinator names the zone only in `settings`.
    #[serde(default)]
    pub has_zones: bool,
}

/// One message of a stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Frame {
    /// Rows of the table or input with this id; zero in a result.
    Block(u64, Block),
    /// The work done since the last such frame, and the memory now held.
    Progress { counts: Counts, memory_bytes: u64 },
    /// The next bytes of one file of one part.
    File { part: String, file: String, data: Bytes },
    /// The parts that a staged insert became.
    Staged(Vec<StagedPart>),
    /// A packet of one Raft group.
    Packet { group: crate::Group, data: Bytes },
    /// The stream is whole.
    End,
}

/// What is known of an insert before its rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InsertHeader {
    /// Of the catalog that it was planned against.
    pub catalog_version: u64,
    /// The table that the statement names, and then every table that its views reach.
    pub tables: Vec<TableId>,
    /// If the first table's rows were split by its own placement, the [mark](crate::Catalog::placement_mark) of that.
    pub placed_over: Option<u32>,
    pub optimize_on_insert: bool,
}

/// What makes an insert count once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InsertCommit {
    pub id: UniqueId,
    pub token: Option<Token>,
    pub spread: Spread,
}

/// A user's name for an insert, or a hash of its content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub text: String,
    /// A hash of the rows as the client sent them. The same text with another digest is an error.
    pub digest: u64,
}

/// What a shard remembers of a token.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenUse {
    /// None for an insert that had no token, and is remembered by its id.
    pub digest: Option<u64>,
    pub spread: Spread,
}

/// How an insert was split.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    pub shard_count: u32,
    /// Those that got rows.
    pub shards: Vec<u32>,
}

/// A part that a majority has synced, and that no log names yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StagedPart {
    pub id: UniqueId,
    pub table: TableId,
    pub partition_id: String,
    pub partition: Vec<Value>,
    pub rows: u64,
    pub bytes: u64,
    /// If the table's own placement put every one of its rows here, the [mark](crate::Catalog::placement_mark) of that.
    pub placed_over: Option<u32>,
    /// When its rows expire.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deadlines: Vec<Deadlines>,
}

/// What brings an asker's catalog up to date.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogUpdate {
    /// The batches after the known version, of which there may be none.
    Batches(Vec<Arc<Batch>>),
    Whole(Arc<Catalog>),
}

/// Declares [`Reply`], and the way from it to each kind of answer.
macro_rules! replies {
    ($($(#[$doc:meta])* $name:ident($kind:ty),)*) => {
        /// The answer to a [`Request`]. Callers convert it to the kind that they expect, with `try_into`.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Reply {
            $($(#[$doc])* $name($kind),)*
        }

        $(impl TryFrom<Reply> for $kind {
            type Error = tally_types::Error;

            fn try_from(reply: Reply) -> Result<Self> {
                let Reply::$name(answer) = reply else {
                    return Err(tally_types::Error::internal(concat!("a node's reply is not ", stringify!($name))));
                };
                Ok(answer)
            }
        })*
    };
}

replies! {
    Done(()),
    /// Whether a batch applied, an insert was new, a table is placed or a mutation is done.
    Flag(bool),
    Topology(crate::Topology),
    Catalog(CatalogUpdate),
    Feed(Feed),
    Token(Option<TokenUse>),
    Pruning(PruningReport),
    Status(StatusReport),
    Pulse(Pulse),
    Processes(Vec<ProcessReport>),
    Parts(Vec<PartReport>),
    Detached(Vec<DetachedReport>),
    Mutations(Vec<MutationReport>),
    Merges(Vec<MergeReport>),
    Checked(Vec<CheckReport>),
    Frozen(Vec<FrozenShard>),
    /// Each with its backup's name.
    Backups(Vec<(String, FrozenShard)>),
    /// The names of the parts that were attached, copied or dropped.
    Names(Vec<String>),
}

/// A stream of these frames and then [`Frame::End`].
pub fn frames_of(frames: Vec<Frame>) -> Frames {
    Box::pin(futures::stream::iter(frames.into_iter().chain([Frame::End]).map(Ok)))
}

/// The next frame before [`Frame::End`]. A stream that stops short of it is an error.
pub async fn next_frame(frames: &mut Frames) -> Result<Option<Frame>> {
    match futures::StreamExt::next(frames).await.transpose()? {
        Some(Frame::End) => Ok(None),
        Some(frame) => Ok(Some(frame)),
        None => Err(tally_types::error!(NETWORK_ERROR, "The stream broke off before its end")),
    }
}

/// The address of a node that lives in its coordinator's process.
pub const LOCAL_ADDRESS: &str = "local";

/// MessagePack with named fields: the encoding of requests and of log entries.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(tally_types::Error::internal)
}

/// Reads what [`encode`] wrote. The deepest expressions need a stack of some tens of MiB.
pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    const DEEPEST_NESTING: usize = 8192;
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(DEEPEST_NESTING);
    T::deserialize(&mut reader)
        .map_err(|cause| tally_types::error!(UNKNOWN_PROTOCOL, "A message is unreadable: {cause}"))
}

/// What an OPTIMIZE does beyond merging.
#[derive(Clone, Debug, Default)]
pub struct Optimization {
    /// Also rewrites a partition that is one part already.
    pub is_final: bool,
    /// Of the rows that are equal in these columns, only the first stays.
    pub deduplicate_by: Option<Vec<ColumnId>>,
}
