//! ORDER BY. Each stream sorts its own rows into runs, in memory or on disk, and the runs are merged.

mod keys;
mod merge;
mod partitions;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keys::Keys;
pub use partitions::sort_partitions;
use tally_plan::SortKey;
use tally_types::cpu::with_avx2;
use tally_types::sort::SortOrder;
use tally_types::{Block, Code, Column, Native, Reservation, Result, match_number, selected_rows};

use crate::context::within;
use crate::{Pipeline, QueryContext, Stream, in_parallel, lazy, stream_from};

/// A merge holds one block of each run, so spilled blocks are small.
const SPILLED_BLOCK_BYTES: usize = 256 << 10;

/// Scratch space for each row while a run is sorted: two words and two row numbers, and the key being ranked.
const SORTING_BYTES_PER_ROW: usize = 32;

/// Row numbers are 32 bits wide.
const MAX_RUN_ROWS: usize = 1 << 30;

/// One sorted stream of at most `limit` rows. With `merge_only`, each input stream is sorted already.
pub fn build(
    input: Pipeline,
    keys: &[SortKey],
    limit: Option<u64>,
    merge_only: bool,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    let keys = Arc::new(Keys::new(keys)?);
    let ctx = ctx.clone();
    let Pipeline { streams, totals } = input;

    let sorted = lazy(move || {
        let rows_seen = AtomicU64::new(0);
        let sharers = streams.len();
        let sort = |stream: Stream| {
            let mut sorter = Sorter::new(&keys, limit, sharers, &ctx);
            for block in stream {
                let block = block?;
                let rows = rows_seen.fetch_add(block.rows as u64, Relaxed) + block.rows as u64;
                within(rows, ctx.settings.max_rows_to_sort, "max_rows_to_sort", Code::TOO_MANY_ROWS_OR_BYTES)?;
                sorter.add(block)?;
            }
            sorter.finish()
        };

        let runs = if merge_only { streams } else { in_parallel(streams, &ctx, sort)?.into_iter().flatten().collect() };
        let merged = merge::merge(runs, keys, ctx.clone());
        Ok(match limit {
            Some(limit) => first_rows(merged, limit, ctx),
            None => merged,
        })
    });
    Ok(Pipeline { streams: vec![sorted], totals })
}

/// Merges streams that are each sorted by the given columns, ascending. Among equal rows, earlier streams come first.
pub fn merge_sorted(streams: Vec<Stream>, columns: std::ops::Range<usize>, ctx: &Arc<QueryContext>) -> Result<Stream> {
    Ok(merge::merge(streams, ascending(columns)?, ctx.clone()))
}

/// Sorts a stream by the given columns, ascending. Equal rows keep their order. `sharers` is the number of streams that
/// are sorted at once.
pub fn sorted(stream: Stream, columns: std::ops::Range<usize>, sharers: usize, ctx: &Arc<QueryContext>) -> Stream {
    let ctx = ctx.clone();
    lazy(move || {
        let keys = ascending(columns)?;
        let mut sorter = Sorter::new(&keys, None, sharers, &ctx);
        for block in stream {
            sorter.add(block?)?;
        }
        let runs = sorter.finish()?;
        Ok(merge::merge(runs, keys, ctx))
    })
}

fn ascending(columns: std::ops::Range<usize>) -> Result<Arc<Keys>> {
    let keys: Vec<SortKey> =
        columns.map(|column| SortKey { column, order: SortOrder::default(), collation: None }).collect();
    Ok(Arc::new(Keys::new(&keys)?))
}

/// Every run was cut to the limit, so reading them out is cheap, and makes `rows_before_limit` exact.
fn first_rows(mut stream: Stream, limit: u64, ctx: Arc<QueryContext>) -> Stream {
    let mut wanted = limit;
    stream_from(move || {
        let Some(block) = stream.next().transpose()? else { return Ok(None) };
        let kept = wanted.min(block.rows as u64) as usize;
        wanted -= kept as u64;
        ctx.record_cut(block.rows - kept);

        if wanted == 0 {
            for rest in stream.by_ref() {
                ctx.record_cut(rest?.rows);
            }
            stream = Box::new(std::iter::empty());
        }
        Ok(Some(block.slice(0..kept)).filter(|block| !block.is_empty()))
    })
}

/// Sorts one stream into runs.
struct Sorter<'a> {
    keys: &'a Keys,
    ctx: &'a Arc<QueryContext>,
    limit: usize,
    /// How many sorters share the query's memory.
    sharers: usize,
    /// The rows of the next run, not yet sorted.
    blocks: Vec<Block>,
    rows: usize,
    held: Reservation,
    /// Under a limit, the keys of the worst row kept: only rows before it can matter.
    cutoff: Option<Vec<Column>>,
    runs: Vec<Stream>,
}

impl<'a> Sorter<'a> {
    fn new(keys: &'a Keys, limit: Option<u64>, sharers: usize, ctx: &'a Arc<QueryContext>) -> Self {
        let limit = limit.map_or(usize::MAX, |limit| limit as usize);
        let held = ctx.memory.reserve();
        Sorter { keys, ctx, limit, sharers, blocks: vec![], rows: 0, held, cutoff: None, runs: vec![] }
    }

    fn add(&mut self, mut block: Block) -> Result<()> {
        const TRIM_FROM_ROWS: usize = 1024;
        if self.cutoff.is_none() && self.limit < TRIM_FROM_ROWS / 2 && block.rows > TRIM_FROM_ROWS {
            // The first few rows give a cutoff that spares most of the others the sort.
            self.add(block.slice(0..TRIM_FROM_ROWS))?;
            block = block.slice(TRIM_FROM_ROWS..block.rows);
        }

        // Drop the rows past the cutoff: most by a quick test of the first key, the others by all keys.
        if let (Some(cutoff), Some(order)) = (&self.cutoff, self.keys.first_order()) {
            let keys = self.keys.of(&block)?;
            let mut rows = selected_rows(&not_after(&keys[0], &cutoff[0], order));
            rows.retain(|&row| self.keys.compare(&keys, row as usize, cutoff, 0).is_lt());
            self.ctx.record_cut(block.rows - rows.len());
            block = block.take(&rows);
        }
        if block.is_empty() {
            return Ok(());
        }

        let bytes = block.byte_size() + SORTING_BYTES_PER_ROW * block.rows;
        if self.held.grow(bytes).is_err() {
            self.spill()?;
            self.held.grow(bytes)?;
        }
        self.rows += block.rows;
        self.blocks.push(block);

        if self.rows >= self.limit.saturating_mul(2).max(TRIM_FROM_ROWS) {
            self.trim()?;
        }
        let threshold = self.ctx.settings.max_bytes_before_external_sort;
        if self.rows >= MAX_RUN_ROWS || self.ctx.should_spill(self.held.bytes() * self.sharers, threshold) {
            self.spill()?;
        }
        Ok(())
    }

    /// The held rows as one block, and the order of those within the limit.
    fn sort(&mut self) -> Result<(Block, Vec<u32>)> {
        let block = Block::concat(&std::mem::take(&mut self.blocks))?;
        let mut order = self.keys.order(&block)?;
        order.truncate(self.limit);
        self.ctx.record_cut(block.rows - order.len());
        self.rows = 0;
        Ok((block, order))
    }

    /// Keeps only the rows within the limit, and makes the last of them the cutoff.
    fn trim(&mut self) -> Result<()> {
        let (block, order) = self.sort()?;
        let best = block.take(&order).flatten();
        if let Some(last) = best.rows.checked_sub(1) {
            self.cutoff = Some(self.keys.of(&best.slice(last..best.rows))?);
        }
        self.held.resize(best.byte_size() + SORTING_BYTES_PER_ROW * best.rows)?;
        self.rows = best.rows;
        self.blocks = vec![best];
        Ok(())
    }

    /// Sorts the held rows into a run on disk.
    fn spill(&mut self) -> Result<()> {
        if self.rows == 0 {
            return Ok(());
        }

        let file = self.ctx.spill_file()?;
        let (block, order) = self.sort()?;
        let fitting_rows = SPILLED_BLOCK_BYTES * block.rows / block.byte_size().max(1);
        let block_rows = fitting_rows.clamp(1, self.ctx.settings.block_rows());

        let mut extents = Vec::new();
        for rows in order.chunks(block_rows) {
            self.ctx.check()?;
            extents.push(file.write(&block.take(rows))?);
        }
        self.runs.push(Box::new(extents.into_iter().map(move |extent| file.read(extent))));
        self.held.release();
        Ok(())
    }

    /// All the runs, oldest first. The last stays in memory.
    fn finish(mut self) -> Result<Vec<Stream>> {
        if self.rows > 0 {
            let (block, order) = self.sort()?;
            let held = self.held;
            let rows = self.ctx.settings.block_rows();
            let ctx = self.ctx.clone();
            let mut starts = (0..order.len()).step_by(rows);
            self.runs.push(stream_from(move || {
                let _held_until_dropped = &held;
                ctx.check()?;
                Ok(starts.next().map(|start| block.take(&order[start..order.len().min(start + rows)])))
            }));
        }
        Ok(self.runs)
    }
}

/// Marks at least the rows that do not sort after the single row of `cutoff`.
fn not_after(column: &Column, cutoff: &Column, order: SortOrder) -> Vec<u8> {
    // Written as "not worse" so that a NaN on either side keeps the row.
    fn numbers<T: Native>(values: &[T], cutoff: &Column, descending: bool) -> Vec<u8> {
        let cutoff = T::from_value(&cutoff.value(0));
        let mut marks = vec![0; values.len()];
        let mark = |(mark, &value): (&mut u8, &T)| {
            *mark = 1 - u8::from(if descending { value < cutoff } else { value > cutoff })
        };
        with_avx2(|| marks.iter_mut().zip(values).for_each(mark));
        marks
    }
    match_number!(column, values => numbers(values, cutoff, order.descending),
        _ => vec![1; column.len()],
    )
}
