//! Runs: rows or groups in the order of their buckets. Threads, spill files and shards all produce them.
//!
//! Several runs are read in step, a chunk of buckets at a time, so a merge needs memory only for one chunk.

use std::ops::Range;

use tally_types::{Block, Column, Error, Reservation, Result};

use super::buckets::{BUCKETS, Bucketer, Starts};
use super::table::{BlockKind, GroupTable, Shape};
use crate::{QueryContext, Stream, pieces};

/// A stream marks each row with its bucket times this. If the bucket is sliced, it adds one more than the slice.
const MARKS_PER_BUCKET: usize = 2 * BUCKETS;

/// The mark of the one group that holds the rows which `max_rows_to_group_by` has turned away.
pub const OVERFLOW_MARK: u32 = (BUCKETS * MARKS_PER_BUCKET) as u32;

/// A shard slices a bucket that is larger than this, so that the coordinator need not hold all of it.
const SLICED_FROM_BYTES: usize = 1 << 20;

/// Buckets are taken together until they have about this many bytes.
const CHUNK_BYTES: usize = 512 << 10;

/// A reader holds one block of each stream, and there may be dozens of spilled ones.
pub const SPILLED_BLOCK_BYTES: usize = 256 << 10;
pub const SENT_BLOCK_BYTES: usize = 512 << 10;

/// A block's size without its dictionaries, which many blocks share.
pub fn own_bytes(block: &Block) -> usize {
    let bytes =
        |column: &Column| if let Column::Dict(dict) = column { 4 * dict.codes.len() } else { column.byte_size() };
    block.columns.iter().map(bytes).sum()
}

/// A run in memory.
pub struct SortedRun {
    pub kind: BlockKind,
    block: Block,
    starts: Starts,
    /// If set, all rows are of this bucket, and `starts` are those of its slices. Only for the wire.
    sliced_bucket: Option<usize>,
    pub bytes: usize,
}

impl SortedRun {
    /// Sorts the blocks, all of one kind, into a run.
    pub fn new(kind: BlockKind, blocks: &[Block], bucketer: &mut Bucketer) -> Result<Self> {
        let (block, starts) = bucketer.sort(blocks)?;
        Ok(SortedRun { kind, bytes: block.byte_size(), block, starts, sliced_bucket: None })
    }

    pub fn rows(&self) -> usize {
        self.block.rows
    }

    /// The same groups, by slices if they are one large bucket.
    pub fn sliced(self, slicer: &mut Bucketer) -> Result<Self> {
        let only_bucket = (0..BUCKETS).find(|&bucket| self.rows_of(bucket..bucket + 1).len() == self.block.rows);
        match only_bucket {
            Some(bucket) if own_bytes(&self.block) > SLICED_FROM_BYTES => {
                Ok(SortedRun { sliced_bucket: Some(bucket), ..SortedRun::new(self.kind, &[self.block], slicer)? })
            }
            _ => Ok(self),
        }
    }

    fn rows_of(&self, buckets: Range<usize>) -> Range<usize> {
        self.starts[buckets.start.min(BUCKETS)] as usize..self.starts[buckets.end.min(BUCKETS)] as usize
    }

    /// What it has in these buckets, if anything.
    pub fn piece(&self, buckets: Range<usize>) -> Option<(BlockKind, Block)> {
        let rows = self.rows_of(buckets);
        if rows.is_empty() { None } else { Some((self.kind, self.block.slice(rows))) }
    }

    /// A run of groups as the blocks of a stream.
    pub fn into_blocks(mut self, block_bytes: usize) -> impl Iterator<Item = Block> {
        let (first_mark, step) = match self.sliced_bucket {
            Some(bucket) => (bucket * MARKS_PER_BUCKET + 1, 1),
            None => (0, MARKS_PER_BUCKET),
        };
        let mut marks = Vec::with_capacity(self.block.rows);
        for (&end, mark) in self.starts[1..].iter().zip((first_mark as u32..).step_by(step)) {
            marks.resize(end as usize, mark);
        }
        debug_assert_eq!(marks.len(), self.block.rows, "every row has a mark");

        let block_count = own_bytes(&self.block).div_ceil(block_bytes).max(1);
        let block_rows = self.block.rows.div_ceil(block_count).max(1);

        let is_uniform = marks.len() > 1 && marks.first() == marks.last();
        let marks = Column::from(marks);
        self.block.columns.push(if is_uniform { marks.repeat_first(self.block.rows) } else { marks });
        pieces(self.block, block_rows)
    }
}

/// A run as a merge reads it: from memory, or from a spill file or a shard.
pub enum Run {
    InMemory(Box<SortedRun>),
    /// Blocks of groups, with the rows' marks as one more column. `unread` is what is left of the last one.
    Streamed {
        stream: Stream,
        unread: Block,
    },
}

impl Run {
    pub fn streamed(stream: Stream) -> Run {
        Run::Streamed { stream, unread: Block::default() }
    }

    /// The marks of a stream's rows in hand. Empty only at the end.
    fn marks<'a>(stream: &mut Stream, unread: &'a mut Block) -> Result<&'a [u32]> {
        while unread.is_empty() {
            let Some(block) = stream.next().transpose()? else { return Ok(&[]) };
            *unread = block;
            if let Some(marks) = unread.columns.last_mut() {
                *marks = marks.flatten();
            }
        }
        unread.columns.last().ok_or_else(|| Error::internal("a run without buckets"))?.numbers()
    }

    /// Keys spread evenly, so a stream's first block tells how large a bucket is.
    fn bytes_per_bucket(&mut self) -> Result<usize> {
        let (stream, unread) = match self {
            Run::InMemory(run) => return Ok(run.bytes / BUCKETS),
            Run::Streamed { stream, unread } => (stream, unread),
        };

        let Some(&last) = Run::marks(stream, unread)?.last() else { return Ok(0) };
        let slices = last as usize / MARKS_PER_BUCKET * BUCKETS + last as usize % MARKS_PER_BUCKET;
        // A block that ends within the first bucket may be any part of it.
        Ok((unread.byte_size() * BUCKETS).checked_div(slices).unwrap_or(CHUNK_BYTES))
    }

    /// Whether the next bucket, which starts at this mark, can be taken a few slices at a time.
    fn is_sliced_at(&mut self, mark: usize) -> Result<bool> {
        let Run::Streamed { stream, unread } = self else { return Ok(false) };
        Ok(Run::marks(stream, unread)?.first() != Some(&(mark as u32)))
    }

    /// Appends what lies at these marks. Those before them have been taken.
    fn take(&mut self, marks: Range<usize>, out: &mut Vec<(BlockKind, Block)>) -> Result<()> {
        match self {
            Run::InMemory(run) => out.extend(run.piece(buckets_of(&marks))),
            Run::Streamed { stream, unread } => loop {
                let count = Run::marks(stream, unread)?.partition_point(|&mark| (mark as usize) < marks.end);
                if count == 0 {
                    break;
                }

                let mut groups = unread.slice(0..count);
                groups.columns.pop();
                out.push((BlockKind::Groups, groups));
                *unread = unread.slice(count..unread.rows);
            },
        }
        Ok(())
    }
}

/// The buckets that these marks touch.
fn buckets_of(marks: &Range<usize>) -> Range<usize> {
    marks.start / MARKS_PER_BUCKET..marks.end.div_ceil(MARKS_PER_BUCKET)
}

/// All that some runs have in a few buckets, earlier runs first.
pub struct Chunk {
    pub buckets: Range<usize>,
    pub pieces: Vec<(BlockKind, Block)>,
}

impl Chunk {
    pub fn rows(&self) -> usize {
        self.pieces.iter().map(|(_, block)| block.rows).sum()
    }

    /// Its groups, each once. The table is empty before and after.
    pub fn merge(self, table: &mut GroupTable, ctx: &QueryContext) -> Result<Block> {
        ctx.check()?;
        for (kind, block) in self.pieces {
            table.add(kind, &block)?;
        }
        table.reserve()?;
        table.take()
    }

    /// [`merge`](Self::merge), as a run.
    pub fn merge_sorted(self, table: &mut GroupTable, shape: &Shape, ctx: &QueryContext) -> Result<SortedRun> {
        let buckets = self.buckets.clone();
        let block = self.merge(table, ctx)?;
        if buckets.len() > 1 {
            return SortedRun::new(BlockKind::Groups, &[block], &mut Bucketer::new(shape.key_types.len()));
        }

        // The groups of one bucket need no sorting.
        let starts = std::array::from_fn(|bucket| if bucket <= buckets.start { 0 } else { block.rows as u32 });
        Ok(SortedRun { kind: BlockKind::Groups, bytes: block.byte_size(), block, starts, sliced_bucket: None })
    }
}

/// Reads several runs in step.
#[derive(Default)]
pub struct Chunks {
    pub runs: Vec<Run>,
    /// The memory of the runs.
    pub held: Vec<Reservation>,
    /// All before this mark has been taken.
    next_mark: usize,
    /// Of all runs together. Zero until they have been looked at.
    bytes_per_bucket: usize,
}

impl Chunks {
    pub fn new(runs: impl IntoIterator<Item = Run>) -> Self {
        Chunks { runs: runs.into_iter().collect(), ..Chunks::default() }
    }

    /// About [`CHUNK_BYTES`] of the runs, or `None` after the last bucket.
    pub fn next(&mut self) -> Result<Option<Chunk>> {
        let start = self.next_mark;
        let last = OVERFLOW_MARK as usize;
        if start >= last {
            return Ok(None);
        }
        if self.bytes_per_bucket == 0 {
            self.bytes_per_bucket = self.runs.iter_mut().map(Run::bytes_per_bucket).sum::<Result<usize>>()?.max(1);
        }

        // A large bucket is taken a few slices at a time, if every run has it sliced.
        let bytes = self.bytes_per_bucket;
        let mut by_slices = bytes > 2 * CHUNK_BYTES;
        if by_slices && start.is_multiple_of(MARKS_PER_BUCKET) {
            for run in &mut self.runs {
                by_slices &= run.is_sliced_at(start)?;
            }
        }

        let end = if by_slices {
            let end = start + (CHUNK_BYTES * BUCKETS / bytes).max(2);
            let is_past_last_slice = end % MARKS_PER_BUCKET > BUCKETS;
            if is_past_last_slice { end.next_multiple_of(MARKS_PER_BUCKET) } else { end }
        } else {
            let bucket_count = (CHUNK_BYTES / bytes).max(1);
            last.min(start + bucket_count * MARKS_PER_BUCKET)
        };
        self.take(end).map(Some)
    }

    /// After the last chunk: the overflow groups.
    pub fn overflow(&mut self) -> Result<Vec<Block>> {
        self.next_mark = OVERFLOW_MARK as usize;
        Ok(self.take(self.next_mark + 1)?.pieces.into_iter().map(|(_, groups)| groups).collect())
    }

    fn take(&mut self, end: usize) -> Result<Chunk> {
        debug_assert!(end > self.next_mark, "a merge moves forwards");
        let marks = self.next_mark..end;
        self.next_mark = end;

        let mut pieces = Vec::new();
        for run in &mut self.runs {
            run.take(marks.clone(), &mut pieces)?;
        }
        Ok(Chunk { buckets: buckets_of(&marks), pieces })
    }
}
