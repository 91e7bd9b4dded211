//! Runs: rows or groups in the order of their buckets. Threads, spill files and shards all produce them.
//!
//! Several runs are read in step, a chunk of buckets at a time, so a merge needs memory only for one chunk.

use std::ops::Range;

use tally_types::{Block, Error, Reservation, Result};

use super::buckets::{BUCKETS, Bucketer, Starts};
use super::table::{Kind, Shape, Table};
use crate::{QueryContext, Stream, pieces};

/// In a stream, the bucket of the one group that holds the rows which `max_rows_to_group_by` has turned away.
pub const OVERFLOW_BUCKET: u16 = BUCKETS as u16;

/// Buckets are taken together until they have about this many bytes.
const CHUNK_BYTES: usize = 512 << 10;

/// A reader holds one block of each stream.
const STREAMED_BLOCK_BYTES: usize = 256 << 10;

/// A run in memory.
pub struct Sorted {
    pub kind: Kind,
    block: Block,
    starts: Starts,
    pub bytes: usize,
}

impl Sorted {
    pub fn new(kind: Kind, blocks: &[Block], bucketer: &mut Bucketer) -> Result<Self> {
        let (block, starts) = bucketer.sort(blocks)?;
        Ok(Sorted { kind, bytes: block.byte_size(), block, starts })
    }

    fn rows_of(&self, buckets: Range<usize>) -> Range<usize> {
        self.starts[buckets.start.min(BUCKETS)] as usize..self.starts[buckets.end.min(BUCKETS)] as usize
    }

    pub fn piece(&self, buckets: Range<usize>) -> Option<(Kind, Block)> {
        Some(self.rows_of(buckets)).filter(|rows| !rows.is_empty()).map(|rows| (self.kind, self.block.slice(rows)))
    }

    /// A run of groups as the blocks of a stream.
    pub fn into_blocks(mut self) -> impl Iterator<Item = Block> {
        let mut buckets = Vec::with_capacity(self.block.rows);
        self.starts[1..].iter().zip(0u16..).for_each(|(&end, bucket)| buckets.resize(end as usize, bucket));
        self.block.columns.push(buckets.into());
        let rows = (STREAMED_BLOCK_BYTES * self.block.rows / self.bytes.max(1)).max(1);
        pieces(self.block, rows)
    }
}

pub enum Run {
    Sorted(Box<Sorted>),
    /// Blocks of groups, with the rows' buckets as one more column. `unread` is what is left of the last one.
    Streamed {
        stream: Stream,
        unread: Block,
    },
}

impl Run {
    pub fn streamed(stream: Stream) -> Run {
        Run::Streamed { stream, unread: Block::default() }
    }

    /// The buckets of a stream's rows in hand. Empty only at the end.
    fn buckets<'a>(stream: &mut Stream, unread: &'a mut Block) -> Result<&'a [u16]> {
        while unread.is_empty() {
            let Some(block) = stream.next().transpose()? else { return Ok(&[]) };
            *unread = block;
        }
        unread.columns.last().ok_or_else(|| Error::internal("a run without buckets"))?.numbers()
    }

    /// Keys spread evenly, so a stream's first block tells how large a bucket is.
    fn bytes_per_bucket(&mut self) -> Result<usize> {
        let (stream, unread) = match self {
            Run::Sorted(run) => return Ok(run.bytes / BUCKETS),
            Run::Streamed { stream, unread } => (stream, unread),
        };
        let Some(&last) = Run::buckets(stream, unread)?.last() else { return Ok(0) };
        // A block that ends within the first bucket may be any part of it.
        Ok(if last == 0 { CHUNK_BYTES } else { unread.byte_size() / usize::from(last) })
    }

    /// Appends what lies in these buckets. Those before them have been taken.
    fn take(&mut self, buckets: Range<usize>, out: &mut Vec<(Kind, Block)>) -> Result<()> {
        match self {
            Run::Sorted(run) => out.extend(run.piece(buckets)),
            Run::Streamed { stream, unread } => {
                while let count @ 1.. = Run::buckets(stream, unread)?.partition_point(|&b| usize::from(b) < buckets.end)
                {
                    let mut groups = unread.slice(0..count);
                    groups.columns.pop();
                    out.push((Kind::Groups, groups));
                    *unread = unread.slice(count..unread.rows);
                }
            }
        }
        Ok(())
    }
}

/// All that some runs have in a few buckets, earlier runs first.
pub struct Chunk {
    pub buckets: Range<usize>,
    pub pieces: Vec<(Kind, Block)>,
}

impl Chunk {
    /// Its groups, each once. The table is empty before and after.
    pub fn merge(self, table: &mut Table, ctx: &QueryContext) -> Result<Block> {
        ctx.check()?;
        self.pieces.into_iter().try_for_each(|(kind, block)| table.add(kind, &block))?;
        table.reserve()?;
        table.take()
    }

    /// [`merge`](Self::merge), as a run.
    pub fn merge_sorted(self, table: &mut Table, shape: &Shape, ctx: &QueryContext) -> Result<Sorted> {
        let (buckets, block) = (self.buckets.clone(), self.merge(table, ctx)?);
        if buckets.len() > 1 {
            return Sorted::new(Kind::Groups, &[block], &mut Bucketer::new(shape.key_types.len()));
        }
        let starts = std::array::from_fn(|bucket| if bucket <= buckets.start { 0 } else { block.rows as u32 });
        Ok(Sorted { kind: Kind::Groups, bytes: block.byte_size(), block, starts })
    }
}

/// Reads several runs in step.
#[derive(Default)]
pub struct Chunks {
    pub runs: Vec<Run>,
    /// The memory of the runs.
    pub held: Vec<Reservation>,
    next_bucket: usize,
    /// Zero until the runs have been looked at.
    buckets_per_chunk: usize,
}

impl Chunks {
    pub fn new(runs: impl IntoIterator<Item = Run>) -> Self {
        Chunks { runs: runs.into_iter().collect(), ..Chunks::default() }
    }

    pub fn next(&mut self) -> Result<Option<Chunk>> {
        if self.next_bucket >= BUCKETS {
            return Ok(None);
        }
        if self.buckets_per_chunk == 0 {
            let bytes: usize = self.runs.iter_mut().map(Run::bytes_per_bucket).sum::<Result<_>>()?;
            self.buckets_per_chunk = (CHUNK_BYTES / bytes.max(1)).max(1);
        }
        self.take(self.buckets_per_chunk.min(BUCKETS - self.next_bucket)).map(Some)
    }

    /// After the last chunk: the overflow groups.
    pub fn overflow(&mut self) -> Result<Vec<Block>> {
        self.next_bucket = BUCKETS;
        Ok(self.take(1)?.pieces.into_iter().map(|(_, groups)| groups).collect())
    }

    fn take(&mut self, count: usize) -> Result<Chunk> {
        let (buckets, mut pieces) = (self.next_bucket..self.next_bucket + count, Vec::new());
        self.next_bucket = buckets.end;
        self.runs.iter_mut().try_for_each(|run| run.take(buckets.clone(), &mut pieces))?;
        Ok(Chunk { buckets, pieces })
    }
}
