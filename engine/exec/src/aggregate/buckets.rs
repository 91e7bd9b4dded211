//! Runs: streams of groups in the order of their buckets. Threads, spill files and shards all produce them.
//!
//! A run's block is a block of groups with the rows' buckets as one more column. A key lies in the same bucket
//! wherever it is met, so runs are merged a few buckets at a time, in bounded memory and in parallel.

use tally_types::key::hash_rows;
use tally_types::{Block, Error, Result};

use crate::Stream;

const BUCKETS: u16 = 256;

/// The bucket of the one group that holds the rows which `max_rows_to_group_by` has turned away.
pub const OVERFLOW_BUCKET: u16 = BUCKETS;

/// Buckets are taken together until they have this many groups.
const CHUNK_ROWS: usize = 32 * 1024;

/// Sorts a block of groups by bucket, and adds the bucket column.
pub fn into_run(groups: Block, key_count: usize) -> Block {
    let buckets: Vec<u8> =
        hash_rows(&groups.columns[..key_count], groups.rows).into_iter().map(|hash| (hash >> 56) as u8).collect();
    let (mut starts, mut sorted) = ([0u32; BUCKETS as usize], Vec::with_capacity(groups.rows));
    buckets.iter().for_each(|&bucket| starts[bucket as usize] += 1);
    for (bucket, start) in (0..BUCKETS).zip(&mut starts) {
        let count = std::mem::replace(start, sorted.len() as u32);
        sorted.resize(sorted.len() + count as usize, bucket);
    }
    let mut order = vec![0; groups.rows];
    for (&bucket, row) in buckets.iter().zip(0..) {
        order[starts[bucket as usize] as usize] = row;
        starts[bucket as usize] += 1;
    }
    let mut run = groups.take(&order);
    run.columns.push(sorted.into());
    run
}

struct Cursor {
    stream: Stream,
    block: Block,
    next_row: usize,
}

impl Cursor {
    /// The buckets of the unread rows in hand. Empty only at the end.
    fn buckets(&mut self) -> Result<&[u16]> {
        while self.next_row == self.block.rows {
            let Some(block) = self.stream.next().transpose()? else { return Ok(&[]) };
            (self.block, self.next_row) = (block, 0);
        }
        let column = self.block.columns.last().ok_or_else(|| Error::internal("a run without buckets"))?;
        Ok(&column.numbers()?[self.next_row..])
    }

    /// Appends the groups of all buckets up to `last`.
    fn take_through(&mut self, last: u16, out: &mut Vec<Block>) -> Result<()> {
        loop {
            let count = self.buckets()?.partition_point(|&bucket| bucket <= last);
            if count == 0 {
                return Ok(());
            }
            let mut groups = self.block.slice(self.next_row..self.next_row + count);
            groups.columns.pop();
            out.push(groups);
            self.next_row += count;
        }
    }
}

/// Reads several runs in step.
pub struct Chunks {
    cursors: Vec<Cursor>,
    next_bucket: u16,
}

impl Chunks {
    pub fn new(runs: Vec<Stream>) -> Self {
        let cursors = runs.into_iter().map(|stream| Cursor { stream, block: Block::default(), next_row: 0 }).collect();
        Chunks { cursors, next_bucket: 0 }
    }

    /// All the groups of the next few buckets, earlier runs first.
    pub fn next(&mut self) -> Result<Option<Vec<Block>>> {
        if self.next_bucket == BUCKETS {
            return Ok(None);
        }
        // Keys spread evenly, so the rows in hand tell how many a bucket has.
        let mut rows_per_bucket = 0;
        for cursor in &mut self.cursors {
            if let buckets @ ([first, .., last] | [first @ last]) = cursor.buckets()? {
                rows_per_bucket += buckets.len() / usize::from(last.saturating_sub(*first) + 1);
            }
        }
        let count = (CHUNK_ROWS / rows_per_bucket.max(1)).clamp(1, usize::from(BUCKETS - self.next_bucket));
        self.next_bucket += count as u16;
        self.take_through(self.next_bucket - 1).map(Some)
    }

    /// After the last chunk: the overflow groups.
    pub fn overflow(&mut self) -> Result<Vec<Block>> {
        self.take_through(OVERFLOW_BUCKET)
    }

    fn take_through(&mut self, last: u16) -> Result<Vec<Block>> {
        let mut blocks = Vec::new();
        self.cursors.iter_mut().try_for_each(|cursor| cursor.take_through(last, &mut blocks))?;
        Ok(blocks)
    }
}
