//! Sorts rows into several streams, so that each partition lies whole in one of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tally_plan::SortKey;
use tally_types::key::{hash_rows, mix};
use tally_types::{Block, Code, Result};

use super::keys::Keys;
use super::{Sorter, merge};
use crate::context::within;
use crate::{QueryContext, Stream, in_parallel};

/// Fewer rows are not worth several threads, and come out as one stream in the order of the keys.
const PARALLEL_FROM_ROWS: u64 = 1 << 16;

/// Reads the streams to their ends, and gives streams that are each sorted by `keys`. Rows that are equal in the columns
/// `spread_by` come in the same one.
pub fn sort_partitions(
    streams: Vec<Stream>,
    spread_by: &[usize],
    keys: &[SortKey],
    ctx: &Arc<QueryContext>,
) -> Result<Vec<Stream>> {
    let keys = Arc::new(Keys::new(keys)?);
    let lane_count = if spread_by.is_empty() { 1 } else { ctx.settings.threads() };
    let lanes: Vec<_> = (0..lane_count).map(|_| Mutex::new(Sorter::new(&keys, None, lane_count, ctx))).collect();

    let rows_seen = AtomicU64::new(0);
    in_parallel(streams, ctx, |stream| {
        for block in stream {
            let block = block?;
            let rows = rows_seen.fetch_add(block.rows as u64, Relaxed) + block.rows as u64;
            within(rows, ctx.settings.max_rows_to_sort, "max_rows_to_sort", Code::TOO_MANY_ROWS_OR_BYTES)?;
            for (lane, share) in lanes.iter().zip(scatter(block, spread_by, lane_count)?) {
                lane.lock().add(share)?;
            }
        }
        Ok(())
    })?;

    if rows_seen.into_inner() < PARALLEL_FROM_ROWS {
        let mut runs = Vec::new();
        for lane in lanes {
            runs.extend(lane.into_inner().finish()?);
        }
        return Ok(vec![merge::merge(runs, keys, ctx.clone())]);
    }
    in_parallel(lanes, ctx, |lane| Ok(merge::merge(lane.into_inner().finish()?, keys.clone(), ctx.clone())))
}

/// The rows of a block for each lane.
fn scatter(block: Block, spread_by: &[usize], lane_count: usize) -> Result<Vec<Block>> {
    if lane_count == 1 {
        return Ok(vec![block]);
    }

    let mut shares = vec![Vec::new(); lane_count];
    for (hash, row) in hash_rows(&block.project(spread_by)?.columns, block.rows).into_iter().zip(0..) {
        // The same hash may have placed the rows on this shard, so it is mixed once more.
        shares[mix(hash) as usize % lane_count].push(row);
    }
    Ok(shares.iter().map(|rows| block.take(rows)).collect())
}
