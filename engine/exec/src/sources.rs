//! Operators that make, join or hold whole streams without looking into their rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tally_types::{Block, Code, Column, DataType, Reservation, Result};

use crate::context::within;
use crate::{Collected, Pipeline, QueryContext, Stream, map_blocks};

/// Blocks that a plan carries, counted as read.
pub fn values(blocks: Vec<Block>, ctx: &Arc<QueryContext>) -> Pipeline {
    let ctx = ctx.clone();
    let rows = ctx.settings.block_rows();
    let stream = Box::new(blocks.into_iter().flat_map(move |block| pieces(block, rows)).map(Ok));
    Pipeline::new(vec![map_blocks(stream, move |block| ctx.record_read(block.rows, block.byte_size()).map(|()| block))])
}

/// A block in slices of at most `rows`.
pub fn pieces(block: Block, rows: usize) -> impl Iterator<Item = Block> {
    (0..block.rows).step_by(rows).map(move |start| block.slice(start..block.rows.min(start + rows)))
}

/// One stream, because queries rely on the order of `numbers`.
pub fn numbers(start: u64, count: Option<u64>, ctx: &Arc<QueryContext>) -> Pipeline {
    ctx.progress.total_rows_to_read.fetch_add(count.unwrap_or(0), Relaxed);

    let ctx = ctx.clone();
    let step = ctx.settings.block_rows();
    let count = count.unwrap_or(u64::MAX);
    let limits = ctx.clone();
    let starts = (0..count).step_by(step).take_while(move |_| !limits.has_read_enough());
    let block = move |done: u64| {
        let first = start.wrapping_add(done);
        let rows = (count - done).min(step as u64);
        ctx.record_read(rows as usize, 8 * rows as usize)?;
        Ok(Block::from_columns(vec![(0..rows).map(|row| first.wrapping_add(row)).collect::<Vec<_>>().into()]))
    };
    Pipeline::new(vec![Box::new(starts.map(block))])
}

/// Chains the inputs' n-th streams, so that a union needs no more threads than its widest input.
pub fn union(inputs: Vec<Pipeline>) -> Pipeline {
    let mut lanes: Vec<Vec<Stream>> = Vec::new();
    let mut totals = None;
    for input in inputs {
        lanes.resize_with(lanes.len().max(input.streams.len()), Vec::new);
        for (lane, stream) in lanes.iter_mut().zip(input.streams) {
            lane.push(stream);
        }
        totals = totals.or(input.totals);
    }

    let streams = lanes.into_iter().map(|lane| Box::new(lane.into_iter().flatten()) as Stream).collect();
    Pipeline { streams, totals }
}

/// Reads a pipeline into reserved memory. `check` sees the rows and bytes so far.
pub fn hold(
    input: Pipeline,
    ctx: &Arc<QueryContext>,
    held: &mut Reservation,
    check: impl Fn(u64, u64) -> Result<()> + Sync,
) -> Result<Collected> {
    let rows = AtomicU64::new(0);
    let bytes = AtomicU64::new(0);
    let held = Mutex::new(held);
    let add = |total: &AtomicU64, more: usize| total.fetch_add(more as u64, Relaxed) + more as u64;

    input.collect(ctx, |block| {
        check(add(&rows, block.rows), add(&bytes, block.byte_size()))?;
        held.lock().grow(block.byte_size())
    })
}

/// Reads a table that will go to the shards.
pub fn shipment(input: Pipeline, ctx: &Arc<QueryContext>, held: &mut Reservation) -> Result<Vec<Block>> {
    let settings = &ctx.settings;
    let collected = hold(input, ctx, held, |rows, bytes| {
        within(rows, settings.max_rows_to_transfer, "max_rows_to_transfer", Code::SET_SIZE_LIMIT_EXCEEDED)?;
        within(bytes, settings.max_bytes_to_transfer, "max_bytes_to_transfer", Code::SET_SIZE_LIMIT_EXCEEDED)
    })?;
    Ok(collected.blocks)
}

/// Holds a reservation for as long as any of the streams lives.
pub fn keep_alive(pipeline: Pipeline, held: Reservation) -> Pipeline {
    let held = Arc::new(held);
    pipeline.map_streams(|stream| {
        let held = held.clone();
        // Naming the reservation is what moves it into the stream.
        Box::new(stream.inspect(move |_| _ = held.bytes()))
    })
}

/// [`Block::concat`], for any number of blocks.
pub fn concat(types: &[DataType], blocks: &[Block]) -> Result<Block> {
    if blocks.is_empty() { Ok(Block::new(types.iter().map(Column::empty).collect(), 0)) } else { Block::concat(blocks) }
}

/// One row of defaults.
pub fn default_row(types: &[DataType]) -> Block {
    Block::new(types.iter().map(|data_type| Column::defaults(data_type, 1)).collect(), 1)
}
