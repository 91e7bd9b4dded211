//! The second phase of GROUP BY: bringing together what several threads or shards have of each group.

use std::sync::Arc;

use parking_lot::Mutex;
use tally_types::{Block, Code, GroupByOverflowMode, Reservation, Result};

use super::buckets::Bucketer;
use super::collector::{Collector, CollectorOutput};
use super::runs::{Chunks, OVERFLOW_MARK, Run, SENT_BLOCK_BYTES, SortedRun};
use super::table::{BlockKind, GroupTable, Shape};
use crate::context::within;
use crate::sources::keep_alive;
use crate::{Pipeline, QueryContext, Stream, in_parallel, map_blocks, pieces, stream_from};

/// Up to this many bytes of groups, one thread merges tables sooner than all threads could sort them into buckets.
const SERIAL_MERGE_BYTES: usize = 6 << 20;

/// All the input of an aggregation, read and partly folded.
pub enum Gathered {
    /// Each group once.
    Groups(Block, Reservation),
    /// A group may be in several of them.
    Runs(Chunks),
}

/// Reads each stream of rows on a thread of its own.
pub fn gather(shape: &Shape, streams: Vec<Stream>, ctx: &QueryContext) -> Result<Gathered> {
    let sharers = streams.len();
    let collect = |(index, stream)| {
        let mut collected = Collector::new(shape, sharers, ctx).run(stream)?;
        // The first table may yet take in the others, whose groups are best taken out here, in parallel.
        let groups = match &mut collected {
            CollectorOutput::Table(table) if index > 0 => Some(table.take()?),
            _ => None,
        };
        Ok((collected, groups))
    };
    let mut parts = in_parallel(streams.into_iter().enumerate().collect(), ctx, collect)?;

    // Few groups are merged into the first table, on this thread.
    let other_bytes: Option<usize> =
        parts.iter().skip(1).map(|(_, groups)| groups.as_ref().map(Block::byte_size)).sum();
    let is_small = other_bytes.is_some_and(|bytes| bytes <= SERIAL_MERGE_BYTES || shape.key_types.is_empty());
    if is_small && let Some(((CollectorOutput::Table(first), _), others)) = parts.split_first_mut() {
        for groups in others.iter().flat_map(|(_, groups)| groups) {
            if !groups.is_empty() {
                first.add(BlockKind::Groups, groups)?;
            }
        }

        let groups = first.take()?;
        let mut held = ctx.memory.reserve();
        held.grow(groups.byte_size())?;
        check_count(groups.rows as u64, ctx)?;
        return Ok(Gathered::Groups(groups, held));
    }

    // Otherwise each table becomes a run, so that all threads can share the merge.
    let into_runs = |(collected, groups): (CollectorOutput, Option<Block>)| match collected {
        CollectorOutput::Runs(chunks) => Ok(chunks),
        CollectorOutput::Table(mut table) => {
            let groups = match groups {
                Some(groups) => groups,
                None => table.take()?,
            };
            drop(table);

            let mut held = ctx.memory.reserve();
            held.grow(groups.byte_size())?;
            let mut chunks = Chunks::new([Run::InMemory(Box::new(sorted(groups, shape)?))]);
            chunks.held.push(held);
            Ok(chunks)
        }
    };
    let mut all = Chunks::default();
    for mut chunks in in_parallel(parts, ctx, into_runs)? {
        all.runs.append(&mut chunks.runs);
        all.held.append(&mut chunks.held);
    }
    Ok(Gathered::Runs(all))
}

fn sorted(groups: Block, shape: &Shape) -> Result<SortedRun> {
    SortedRun::new(BlockKind::Groups, &[groups], &mut Bucketer::new(shape.key_types.len()))
}

/// Fails if there are more groups than `max_rows_to_group_by`, in the mode that makes that an error.
fn check_count(groups: u64, ctx: &QueryContext) -> Result<()> {
    match ctx.settings.group_by_overflow_mode {
        GroupByOverflowMode::Throw => {
            within(groups, ctx.settings.max_rows_to_group_by, "max_rows_to_group_by", Code::TOO_MANY_ROWS)
        }
        GroupByOverflowMode::Break | GroupByOverflowMode::Any => Ok(()),
    }
}

/// Gives the overflow groups, once the streams beside it have been read.
pub type Overflow = Box<dyn FnOnce() -> Result<Vec<Block>> + Send>;

impl Gathered {
    /// Streams that share out the finished groups.
    pub fn into_groups(self, shape: &Shape, ctx: &Arc<QueryContext>) -> (Vec<Stream>, Overflow) {
        let chunks = match self {
            Gathered::Runs(chunks) => Arc::new(Mutex::new(chunks)),
            Gathered::Groups(groups, held) => {
                let stream = Box::new(pieces(groups, ctx.settings.block_rows()).map(Ok));
                return (keep_alive(Pipeline::new(vec![stream]), held).streams, Box::new(|| Ok(Vec::new())));
            }
        };

        // Each stream takes the next chunk, and merges it outside the lock.
        let stream_count = if shape.key_types.is_empty() { 1 } else { ctx.settings.threads() };
        let group_count = Arc::new(Mutex::new(0));
        let mut streams = Vec::with_capacity(stream_count);
        for _ in 0..stream_count {
            let chunks = chunks.clone();
            let group_count = group_count.clone();
            let ctx = ctx.clone();
            let mut table = GroupTable::new(shape, &ctx);
            let groups = stream_from(move || {
                let Some(chunk) = chunks.lock().next()? else { return Ok(None) };
                let groups = chunk.merge(&mut table, &ctx)?;

                let mut group_count = group_count.lock();
                *group_count += groups.rows as u64;
                check_count(*group_count, &ctx)?;
                Ok(Some(groups))
            });
            streams.push(map_blocks(groups, Ok));
        }
        (streams, Box::new(move || chunks.lock().overflow()))
    }

    /// One streamed run for the coordinator. Chunks are merged on all threads, and leave in order.
    pub fn into_run(self, shape: Arc<Shape>, ctx: Arc<QueryContext>) -> Result<Vec<Stream>> {
        let mut chunks = match self {
            Gathered::Runs(chunks) => chunks,
            Gathered::Groups(groups, held) => {
                let stream = Box::new(sorted(groups, &shape)?.into_blocks(SENT_BLOCK_BYTES).map(Ok));
                return Ok(keep_alive(Pipeline::new(vec![stream]), held).streams);
            }
        };

        let worker = |_| (GroupTable::new(&shape, &ctx), Bucketer::slicing(shape.key_types.len()));
        let mut workers: Vec<_> = (0..ctx.settings.threads()).map(worker).collect();
        let mut ready = Vec::new().into_iter();
        // Chunks of fewer rows than this are sent unfolded. The first chunk decides it.
        let mut unfolded_rows = None;
        Ok(vec![stream_from(move || {
            while ready.len() == 0 {
                // One chunk for each worker. After the last come the overflow groups.
                let next = std::iter::from_fn(|| chunks.next().transpose()).take(workers.len());
                let work: Vec<_> = next.collect::<Result<Vec<_>>>()?.into_iter().zip(&mut workers).collect();
                let Some(first_rows) = work.first().map(|(chunk, _)| chunk.rows()) else {
                    let mut groups = chunks.overflow()?;
                    for block in &mut groups {
                        block.columns.push(vec![OVERFLOW_MARK; block.rows].into());
                    }
                    ready = groups.into_iter();
                    break;
                };

                let runs = in_parallel(work, &ctx, |(chunk, (table, slicer))| {
                    table.allow_repeats(unfolded_rows.is_some_and(|most| chunk.rows() < most));
                    chunk.merge_sorted(table, &shape, &ctx)?.sliced(slicer)
                })?;
                unfolded_rows.get_or_insert_with(|| rows_not_worth_folding(&shape, first_rows, runs[0].rows()));

                let blocks = runs.into_iter().flat_map(|run| run.into_blocks(SENT_BLOCK_BYTES));
                ready = blocks.collect::<Vec<_>>().into_iter();
            }
            Ok(ready.next())
        })])
    }
}

/// If folding hardly shortened the first chunk, others of about its size are left for the coordinator, which must look
/// up every key anyway. A much larger one holds a frequent key.
fn rows_not_worth_folding(shape: &Shape, rows: usize, groups: usize) -> usize {
    const LEAST_SAMPLE_ROWS: usize = 1000;
    let is_futile = rows >= LEAST_SAMPLE_ROWS && groups > rows / 20 * 17;
    if is_futile && shape.functions.iter().all(|function| function.has_small_state()) { rows / 2 * 3 } else { 0 }
}
