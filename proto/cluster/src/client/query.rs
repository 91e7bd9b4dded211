//! Running plan fragments on shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_exec::{QueryContext, Stream, stream_from};
use tally_plan::{Plan, Scan, TableId};
use tally_types::{Block, Result, error};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::Cluster;
use crate::dictionaries::{DICTIONARY_NOT_CACHED, detach_large};
use crate::router::{is_local_fault, is_passing};
use crate::{
    Catalog, Fragment, Frame, Frames, Group, PruningReport, ShardRequest, StreamRequest, frames_of, next_frame,
};

/// A running fragment reports ten times a second, so one that has not for this long is not running.
const LONGEST_GAP: Duration = Duration::from_millis(500);

/// What the fragments of one statement share.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Of the catalog that the statement was planned against.
    pub catalog_version: u64,
    pub query_id: String,
    /// Tables that have an [`Action::Pin`](crate::Action::Pin) for this view are read as they were then.
    pub pinned_for: Option<TableId>,
    /// The tables that the plan takes to be [placed](Cluster::is_placed), each with its [mark](Catalog::placement_mark).
    pub placed: Vec<(TableId, u32)>,
    /// Kept equal to the memory that the statement holds on shards.
    pub shard_memory_bytes: Arc<AtomicU64>,
}

impl Cluster {
    /// Starts `fragment` on each shard, and gives one stream for each. Dropping a stream stops its shard's work.
    ///
    /// A replica that fails before it has given any row is replaced by another.
    pub fn gather(
        &self,
        fragment: &Plan,
        shards: &[u32],
        tables: Vec<(u32, Vec<Block>)>,
        options: &ReadOptions,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        let mut shipped = Vec::new();
        for (id, blocks) in tables {
            shipped.extend(blocks.into_iter().map(|block| Frame::Block(id.into(), block)));
        }

        let mut fragment = fragment.clone();
        let dictionaries = detach_large(&mut fragment)?;

        // Shards on one host share its cores, so each is told how many others are there.
        let topology = self.router.topology();
        let mut hosts = Vec::with_capacity(shards.len());
        for &shard in shards {
            let address = topology.replicas(shard)?.first();
            hosts.push(address.and_then(|address| address.rsplit_once(':')).map(|(host, _)| host));
        }

        let mut streams = Vec::with_capacity(shards.len());
        for (&shard, host) in shards.iter().zip(&hosts) {
            let request = StreamRequest::Query(Box::new(Fragment {
                shard,
                catalog_version: options.catalog_version,
                query_id: options.query_id.clone(),
                plan: fragment.clone(),
                settings: ctx.settings.clone(),
                pinned_for: options.pinned_for,
                placed: options.placed.clone(),
                neighbours: hosts.iter().filter(|other| *other == host).count() - 1,
                has_zones: true,
            }));

            let router = self.router.clone();
            let shipped = shipped.clone();
            let dictionaries = dictionaries.clone();
            streams.push(self.receive(ctx, options.shard_memory_bytes.clone(), move |sink| async move {
                // Each attempt borrows these, where `async move` alone would take them.
                let request = &request;
                let shipped = &shipped;
                let dictionaries = &dictionaries;
                let sink = &sink;
                let attempt = |node: Arc<dyn crate::NodeApi>| async move {
                    let node = &node;
                    let send = |frames: Vec<Frame>| async move {
                        sink.drain(shard, node.stream(request.clone(), frames_of(frames)).await?).await
                    };
                    match send(shipped.clone()).await {
                        Err(error) if error.code == DICTIONARY_NOT_CACHED => {
                            send([&shipped[..], dictionaries].concat()).await
                        }
                        outcome => outcome,
                    }
                };
                router.retry_while(Group::Shard(shard), || sink.may_start_again(), attempt).await
            }));
        }
        Ok(streams)
    }

    /// A stream of what `produce`, which starts now, puts in its sink.
    pub(super) fn receive<F>(
        &self,
        ctx: &Arc<QueryContext>,
        memory_bytes: Arc<AtomicU64>,
        produce: impl FnOnce(Sink) -> F,
    ) -> Stream
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (blocks, mut receiver) = mpsc::channel(1);
        let work = produce(Sink {
            blocks,
            ctx: ctx.clone(),
            memory_bytes,
            reported_bytes: AtomicU64::new(0),
            gave_rows: AtomicBool::new(false),
            heard_at: Mutex::new(Instant::now()),
        });
        let mut task = AbortOnDropHandle::new(self.runtime.spawn(tracing::Instrument::in_current_span(work)));

        let cluster = self.clone();
        let ctx = ctx.clone();
        stream_from(move || {
            ctx.check()?;
            cluster.wait(&ctx, async {
                match receiver.recv().await {
                    Some(block) => Ok(Some(block)),
                    // The sink is gone, and the task's outcome says whether all rows came.
                    None => (&mut task).await.map_err(tally_types::Error::internal)?.map(|()| None),
                }
            })
        })
    }

    /// How much of its table a scan would read, over the given shards. Its filters must hold no subquery.
    pub fn explain(&self, catalog: &Catalog, scan: &Scan, shards: &[u32], ctx: &QueryContext) -> Result<PruningReport> {
        let request = ShardRequest::Explain { scan: Box::new(scan.clone()), settings: ctx.settings.clone() };
        let reports: Vec<PruningReport> = self.wait(ctx, self.on_shards(catalog, shards, request))?;

        let mut total = PruningReport::default();
        for report in reports {
            total.parts += report.parts;
            total.selected_parts += report.selected_parts;
            total.granules += report.granules;
            total.selected_granules += report.selected_granules;
            total.rollups.extend(report.rollups);

            total.indexes.resize(total.indexes.len().max(report.indexes.len()), Default::default());
            for (sum, index) in total.indexes.iter_mut().zip(report.indexes) {
                sum.add_shard(index);
            }
        }
        Ok(total)
    }

    /// Whether every row of the table lies on the shard that its placement picks among today's shards.
    pub fn is_placed(&self, catalog: &Catalog, table: TableId) -> Result<bool> {
        let mark = catalog.placement_mark(table, catalog.topology.shard_count());
        let request = ShardRequest::IsPlaced { table, shard_count: mark };
        let shards = catalog.topology.shard_numbers();
        Ok(self.block_on(self.on_shards::<bool>(catalog, &shards, request))?.into_iter().all(|placed| placed))
    }
}

/// Where one shard's result goes.
pub(super) struct Sink {
    blocks: mpsc::Sender<Block>,
    ctx: Arc<QueryContext>,
    /// The statement's memory on all shards.
    memory_bytes: Arc<AtomicU64>,
    /// This shard's part of that.
    reported_bytes: AtomicU64,
    gave_rows: AtomicBool,
    heard_at: Mutex<Instant>,
}

impl Sink {
    /// Whether to go to another replica would neither repeat rows nor throw away work that is going well.
    fn may_start_again(&self) -> bool {
        !self.gave_rows.load(Relaxed) && self.heard_at.lock().elapsed() >= LONGEST_GAP
    }

    /// Passes on a replica's frames. Once rows have gone, an error becomes one that is not retried.
    pub(super) async fn drain(&self, shard: u32, mut frames: Frames) -> Result<()> {
        loop {
            let frame = next_frame(&mut frames).await;
            *self.heard_at.lock() = Instant::now();
            match frame {
                Ok(Some(Frame::Block(_, block))) => {
                    self.gave_rows.store(true, Relaxed);
                    if self.blocks.send(block).await.is_err() {
                        return Ok(());
                    }
                }
                Ok(Some(Frame::Progress { counts, memory_bytes })) => {
                    self.ctx.add_progress(&counts);
                    self.report_memory(memory_bytes);
                }
                Ok(Some(_)) => return Err(tally_types::Error::internal("a stray frame in a result")),
                Ok(None) => return Ok(()),
                Err(error) if self.gave_rows.load(Relaxed) && (is_passing(&error) || is_local_fault(&error)) => {
                    let cause = error.message;
                    return Err(error!(
                        ABORTED,
                        "Shard {shard} failed after it had sent rows; run the query again: {cause}"
                    ));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Replaces this shard's part of the statement's memory. The sum wraps, so that a decrease is an addition too.
    fn report_memory(&self, bytes: u64) {
        let before = self.reported_bytes.swap(bytes, Relaxed);
        self.memory_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.report_memory(0);
    }
}
