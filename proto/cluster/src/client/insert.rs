//! Inserts: staged on every shard before they commit on any.
//!
//! Whatever can refuse an insert is tried on all its shards first. After that only a lost shard, a stopped statement or
//! a change of schema can leave it partly stored, and a repeat under the same token completes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use tally_exec::QueryContext;
use tally_plan::TableId;
use tally_types::{Block, Code, Error, Result, bail, error};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::Cluster;
use crate::{
    Catalog, Frame, Frames, Group, InsertCommit, InsertHeader, NodeApi, REPLAN, Request, ShardRequest, Spread,
    StagedPart, StreamRequest, Token, TokenUse, UniqueId, next_frame,
};

/// A shard's rows stay here up to this size, and go in one call that can be repeated on another replica.
const SMALL_BYTES: usize = 1 << 20;

/// Where an insert's rows go.
#[derive(Clone, Debug)]
pub struct InsertOptions {
    /// The table that the statement names, and then every table that its views reach.
    pub tables: Vec<TableId>,
    /// The number of shards that the rows are split over: see [`Cluster::shard_count_for`].
    pub shard_count: u32,
    /// Whether the first table's rows go where its own `Placement::Hash` puts them.
    pub is_placed: bool,
}

/// An insert under way. Dropping it stores nothing.
pub struct Insert {
    cluster: Cluster,
    catalog: Arc<Catalog>,
    ctx: Arc<QueryContext>,
    header: InsertHeader,
    shard_count: u32,
    shards: BTreeMap<u32, Share>,
}

/// One shard's rows.
enum Share {
    /// Few enough to wait here for the commit.
    Held { blocks: Vec<(TableId, Block)>, bytes: usize },
    /// On their way to the shard, which builds parts of them.
    Streaming { input: mpsc::Sender<Result<Frame>>, output: Frames },
    /// Built into parts that a majority has.
    Staged(Vec<StagedPart>),
}

impl Cluster {
    /// Begins an insert that was planned against `catalog`. Any step may fail with [`REPLAN`].
    pub fn insert(&self, catalog: &Arc<Catalog>, options: InsertOptions, ctx: &Arc<QueryContext>) -> Insert {
        let placed_table = options.tables.first().filter(|_| options.is_placed);
        let placed_over = placed_table.map(|&table| catalog.placement_mark(table, options.shard_count));
        let header = InsertHeader {
            catalog_version: catalog.version,
            tables: options.tables,
            placed_over,
            optimize_on_insert: ctx.settings.optimize_on_insert,
        };
        Insert {
            cluster: self.for_query(ctx),
            catalog: catalog.clone(),
            ctx: ctx.clone(),
            header,
            shard_count: options.shard_count,
            shards: BTreeMap::new(),
        }
    }

    /// The number of shards to split an insert over: all of them, unless its token was first used when there were
    /// fewer. Costs nothing on a cluster that never grew.
    pub fn shard_count_for(&self, catalog: &Catalog, table: TableId, token: Option<&str>) -> Result<u32> {
        let earlier = match token {
            Some(token) if catalog.topology.has_grown => self.block_on(self.find_token(catalog, table, token))?,
            _ => Vec::new(),
        };
        Ok(earlier.first().map_or(catalog.topology.shard_count(), |(_, used)| used.spread.shard_count))
    }

    /// Whether any shard has stored an insert under this token.
    pub fn knows_token(&self, catalog: &Catalog, table: TableId, token: &str) -> Result<bool> {
        Ok(!self.block_on(self.find_token(catalog, table, token))?.is_empty())
    }

    /// The shards that know a token, each with what it recorded.
    async fn find_token(&self, catalog: &Catalog, table: TableId, token: &str) -> Result<Vec<(u32, TokenUse)>> {
        let shards = catalog.topology.shard_numbers();
        let request = ShardRequest::FindToken { table, token: token.to_string() };
        let found: Vec<Option<TokenUse>> = self.on_shards(catalog, &shards, request).await?;
        Ok(shards.into_iter().zip(found).filter_map(|(shard, used)| Some((shard, used?))).collect())
    }
}

impl Insert {
    /// Adds whole rows of one of the insert's tables, in the order of its schema's columns. Waits for a slow shard.
    pub fn write(&mut self, shard: u32, table: TableId, block: Block) -> Result<()> {
        self.catalog.topology.replicas(shard)?;
        if block.is_empty() {
            return Ok(());
        }

        // A shard's rows are held until they grow too many, and from then on are streamed.
        let share = self.shards.entry(shard).or_insert(Share::Held { blocks: Vec::new(), bytes: 0 });
        let mut to_send = vec![(table, block)];
        if let Share::Held { blocks, bytes } = share {
            *bytes += to_send[0].1.byte_size();
            blocks.append(&mut to_send);
            if *bytes <= SMALL_BYTES {
                return Ok(());
            }
            to_send = std::mem::take(blocks);
            *share = self.cluster.wait(&self.ctx, Share::open(&self.cluster, shard, &self.header))?;
        }

        for (table, block) in to_send {
            self.cluster.wait(&self.ctx, share.send(shard, Frame::Block(table, block)))?;
        }
        Ok(())
    }

    /// Commits on every shard that got rows. False if the token had been used, so that nothing was added.
    ///
    /// An insert left half done fails with `UNKNOWN_STATUS_OF_INSERT`, and names the token and the shards.
    pub fn commit(mut self, token: Option<Token>) -> Result<bool> {
        let spread = Spread { shard_count: self.shard_count, shards: self.shards.keys().copied().collect() };
        let commit = InsertCommit { id: UniqueId::generate(), token, spread };
        let cluster = self.cluster.clone();
        let ctx = self.ctx.clone();
        if !cluster.wait(&ctx, self.prepare(&commit))? {
            return Ok(false);
        }
        ctx.check()?;

        let mut commits = Vec::new();
        for (shard, share) in std::mem::take(&mut self.shards) {
            let header = self.header.clone();
            let commit = commit.clone();
            let catalog_version = header.catalog_version;
            let request = match share {
                Share::Held { blocks, .. } => ShardRequest::Insert { header, commit, blocks },
                Share::Staged(parts) => ShardRequest::Commit { header, commit, parts },
                Share::Streaming { .. } => return Err(Error::internal("an insert is still streaming")),
            };
            let cluster = cluster.without_query();
            commits.push(async move { cluster.on_shard::<bool>(catalog_version, shard, request).await });
        }

        // A statement that is stopped from here on cannot know what the shards will do.
        let outcomes = cluster.see_through(join_all(commits)).unwrap_or_else(|reason| {
            vec![Err(Error::new(Code::UNKNOWN_STATUS_OF_INSERT, reason.to_string())); commit.spread.shards.len()]
        });
        conclude(&commit, outcomes)
    }

    /// Does all that can fail before any shard commits. False if the insert is already stored.
    async fn prepare(&mut self, commit: &InsertCommit) -> Result<bool> {
        try_join_all(self.shards.iter_mut().map(|(&shard, share)| share.finish(shard))).await?;
        if self.is_already_stored(commit).await? {
            return Ok(false);
        }

        // A single shard stores all or nothing by itself.
        if self.shards.len() > 1 {
            let mut rehearsals = Vec::new();
            for (&shard, share) in &self.shards {
                let blocks = if let Share::Held { blocks, .. } = share { blocks.clone() } else { Vec::new() };
                let request = ShardRequest::Rehearse { header: self.header.clone(), commit: commit.clone(), blocks };
                rehearsals.push(self.cluster.on_shard::<()>(self.header.catalog_version, shard, request));
            }
            try_join_all(rehearsals).await?;
        }
        Ok(true)
    }

    /// Whether an earlier insert with this token reached all its shards. Fails if this one could not complete it.
    async fn is_already_stored(&self, commit: &InsertCommit) -> Result<bool> {
        let Some(token) = &commit.token else { return Ok(false) };
        let Some(&table) = self.header.tables.first() else { return Ok(false) };
        // The only shard checks the token itself, as it commits.
        if self.catalog.topology.shard_count() < 2 {
            return Ok(false);
        }

        let earlier = self.cluster.find_token(&self.catalog, table, &token.text).await?;
        let Some((_, TokenUse { digest, spread })) = earlier.first() else { return Ok(false) };
        token.check_digest(*digest)?;
        if spread.shards.iter().all(|shard| earlier.iter().any(|(holder, _)| holder == shard)) {
            return Ok(true);
        }

        // The missing shards get the right rows only if these are split as they were the first time.
        if spread.shard_count != self.shard_count {
            let text = &token.text;
            let count = spread.shard_count;
            bail!(
                ABORTED,
                "This insert was begun over {count} shards: retry with insert_deduplication_token = '{text}'"
            );
        }
        Ok(false)
    }
}

/// One answer from those of the shards.
fn conclude(commit: &InsertCommit, outcomes: Vec<Result<bool>>) -> Result<bool> {
    debug_assert_eq!(outcomes.len(), commit.spread.shards.len(), "each shard has one outcome");
    let Some(failure) = outcomes.iter().find_map(|outcome| outcome.as_ref().err()) else {
        return Ok(outcomes.contains(&Ok(true)));
    };

    // If every shard refused, nothing is stored.
    let in_doubt =
        |error: &Error| matches!(error.code, Code::ALL_CONNECTION_TRIES_FAILED | Code::UNKNOWN_STATUS_OF_INSERT);
    if outcomes.iter().all(|outcome| outcome.as_ref().is_err_and(|error| !in_doubt(error))) {
        return Err(failure.clone());
    }

    // With a token, planning again completes the insert: the shards that have it will drop the repeat.
    if commit.token.is_some() && failure.code == REPLAN {
        return Err(failure.clone());
    }

    let shards = |stored: bool| {
        let chosen = commit.spread.shards.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok() == stored);
        chosen.map(|(shard, _)| *shard).collect::<Vec<_>>()
    };
    let token = commit.token_text();
    let stored = shards(true);
    let unknown = shards(false);
    let cause = &failure.message;
    bail!(
        UNKNOWN_STATUS_OF_INSERT,
        "The insert is stored on shards {stored:?}, and may not be on shards {unknown:?}. Repeat it with \
         insert_deduplication_token = '{token}' to complete it. The cause: {cause}"
    )
}

impl Share {
    /// Starts to stage rows on the shard's leader.
    async fn open(cluster: &Cluster, shard: u32, header: &InsertHeader) -> Result<Share> {
        let attempt = |node: Arc<dyn NodeApi>| async move {
            let (input, frames) = mpsc::channel(2);
            let request = StreamRequest::Stage { shard, header: header.clone() };
            Ok(Share::Streaming { input, output: node.stream(request, Box::pin(ReceiverStream::new(frames))).await? })
        };
        cluster.router.retry(Group::Shard(shard), attempt).await
    }

    /// Sends a frame, if the share is streaming.
    async fn send(&mut self, shard: u32, frame: Frame) -> Result<()> {
        let Share::Streaming { input, output } = self else { return Ok(()) };
        // A shard speaks before the end of its input only to refuse it.
        let early = tokio::select! {
            biased;
            sent = input.send(Ok(frame)) => if sent.is_ok() { return Ok(()) } else { next_frame(output).await },
            early = next_frame(output) => early,
        };
        Err(staging_failure(shard, early.err()))
    }

    /// Ends the stream, if there is one, and waits for its parts.
    async fn finish(&mut self, shard: u32) -> Result<()> {
        self.send(shard, Frame::End).await?;
        let Share::Streaming { output, .. } = self else { return Ok(()) };
        match next_frame(output).await {
            Ok(Some(Frame::Staged(parts))) => *self = Share::Staged(parts),
            other => return Err(staging_failure(shard, other.err())),
        }
        Ok(())
    }
}

/// The error for a stream that ended before its parts came.
fn staging_failure(shard: u32, cause: Option<Error>) -> Error {
    let cause = cause.unwrap_or_else(|| error!(NETWORK_ERROR, "it stopped reading"));
    if crate::router::is_passing(&cause) {
        cause.context(format!("Shard {shard} failed, and nothing was stored"))
    } else {
        cause
    }
}

/// Frees the parts of an insert that was staged and never offered for commit. Shards would collect them in time.
impl Drop for Insert {
    fn drop(&mut self) {
        for (&shard, share) in &self.shards {
            let Share::Staged(parts) = share else { continue };
            let request = Request::Discard(parts.iter().map(|part| part.id).collect());

            let cluster = self.cluster.without_query();
            let catalog = self.catalog.clone();
            self.cluster
                .runtime
                .spawn(async move { cluster.on_replicas::<()>(&catalog, &[shard], |_| request.clone()).await });
        }
    }
}

impl Token {
    /// Fails unless this is the data that the token was first used with.
    pub fn check_digest(&self, recorded: Option<u64>) -> Result<()> {
        if recorded.is_some_and(|recorded| recorded != self.digest) {
            bail!(
                BAD_ARGUMENTS,
                "The token '{}' was already used for other data: give each insert its own token",
                self.text
            );
        }
        Ok(())
    }
}

impl InsertCommit {
    /// The token under which a retry finds this insert.
    pub fn token_text(&self) -> String {
        self.token.as_ref().map_or_else(|| self.id.to_string(), |token| token.text.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_insert_that_may_be_partly_stored_ends_in_doubt() {
        let commit =
            InsertCommit { id: UniqueId(1, 2), token: None, spread: Spread { shard_count: 3, shards: vec![1, 3] } };
        let (full, silent) = (error!(NOT_ENOUGH_SPACE, "full"), error!(ALL_CONNECTION_TRIES_FAILED, "silent"));
        assert_eq!(conclude(&commit, vec![Ok(false), Ok(true)]), Ok(true));
        assert_eq!(conclude(&commit, vec![Err(full.clone()), Err(full.clone())]), Err(full.clone()));
        assert_eq!(
            conclude(&commit, vec![Err(full.clone()), Err(silent)]).unwrap_err().code,
            Code::UNKNOWN_STATUS_OF_INSERT
        );
        let message = conclude(&commit, vec![Ok(true), Err(full)]).unwrap_err().message;
        assert!(message.contains("stored on shards [1], and may not be on shards [3]"));
        assert!(message.contains(&format!("insert_deduplication_token = '{}'", commit.id)));
    }
}
