//! The runs that one collector has set aside: in memory, folded together when they grow large, or on disk.

use tally_types::{Block, Reservation, Result};

use super::buckets::Bucketer;
use super::runs::{Chunk, Chunks, Run, SPILLED_BLOCK_BYTES, SortedRun};
use super::table::{BlockKind, GroupTable, Shape};
use crate::QueryContext;

/// Runs of fewer bytes than this are left for the final merge, which then does all the folding in one pass.
const FIRST_FOLD_BYTES: usize = 256 << 20;

/// A merge holds a block of each spilled run, so this many are merged into one.
const SPILLED_FAN_IN: usize = 48;

/// One collector's finished runs. They stay in the order that they were made.
pub struct RunStore<'a> {
    shape: &'a Shape,
    ctx: &'a QueryContext,
    bucketer: Bucketer,
    /// Oldest first, each with the number of merges that it has been through.
    spilled: Vec<(u32, Run)>,
    /// Oldest first, and newer than the spilled ones.
    sorted: Vec<SortedRun>,
    /// The size of `sorted`.
    bytes: usize,
    held: Reservation,
    /// The size at which it next tries to fold `sorted`.
    next_fold_bytes: usize,
}

impl<'a> RunStore<'a> {
    pub fn new(shape: &'a Shape, ctx: &'a QueryContext) -> Self {
        RunStore {
            shape,
            ctx,
            bucketer: Bucketer::new(shape.key_types.len()),
            spilled: Vec::new(),
            sorted: Vec::new(),
            bytes: 0,
            held: ctx.memory.reserve(),
            next_fold_bytes: FIRST_FOLD_BYTES,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.spilled.is_empty() && self.sorted.is_empty()
    }

    /// In memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Reserves its own memory, and some that is on its way here.
    pub fn reserve(&mut self, coming_bytes: usize) -> Result<()> {
        self.held.resize(self.bytes + coming_bytes)
    }

    /// Sorts the blocks into one more run.
    pub fn put(&mut self, kind: BlockKind, blocks: &[Block]) -> Result<()> {
        if blocks.iter().all(Block::is_empty) {
            return Ok(());
        }

        let run = SortedRun::new(kind, blocks, &mut self.bucketer)?;
        self.bytes += run.bytes;
        self.sorted.push(run);

        if self.bytes >= self.next_fold_bytes {
            self.fold()?;
            self.next_fold_bytes = FIRST_FOLD_BYTES.max(3 * self.bytes);
        }
        Ok(())
    }

    /// Merges the runs in memory, if a trial on one bucket says that this halves them.
    fn fold(&mut self) -> Result<()> {
        let mut table = GroupTable::new(self.shape, self.ctx);
        let trial = Chunk { buckets: 0..1, pieces: self.sorted.iter().filter_map(|run| run.piece(0..1)).collect() };
        let rows_before = trial.rows();
        let rows_after = trial.merge(&mut table, self.ctx)?.rows;
        if rows_after > rows_before / 2 {
            return Ok(());
        }

        let mut chunks = self.take_sorted();
        while let Some(chunk) = chunks.next()? {
            let run = chunk.merge_sorted(&mut table, self.shape, self.ctx)?;
            self.bytes += run.bytes;
            self.sorted.push(run);
        }
        Ok(())
    }

    fn take_sorted(&mut self) -> Chunks {
        self.bytes = 0;
        Chunks::new(self.sorted.drain(..).map(|run| Run::InMemory(Box::new(run))))
    }

    /// Writes all that is in memory as one run.
    pub fn spill(&mut self) -> Result<()> {
        // The merge below needs a little memory to free a lot, and must not be refused it.
        self.held.release();

        let run = match self.sorted.as_slice() {
            [] => return Ok(()),
            [SortedRun { kind: BlockKind::Groups, .. }] => {
                self.bytes = 0;
                write(self.sorted.drain(..).map(Ok), self.ctx)?
            }
            _ => {
                let chunks = self.take_sorted();
                self.merge_to_disk(chunks)?
            }
        };
        self.spilled.push((0, run));
        self.merge_spilled()
    }

    /// Merges the newest spilled runs, while [`SPILLED_FAN_IN`] of them have been through equally many merges.
    fn merge_spilled(&mut self) -> Result<()> {
        while let Some(first) = self.spilled.len().checked_sub(SPILLED_FAN_IN) {
            let (merges, _) = self.spilled[first];
            if self.spilled.last().is_some_and(|(newest_merges, _)| *newest_merges != merges) {
                break;
            }
            let chunks = Chunks::new(self.spilled.drain(first..).map(|(_, run)| run));
            self.spilled.push((merges + 1, self.merge_to_disk(chunks)?));
        }
        Ok(())
    }

    fn merge_to_disk(&self, mut chunks: Chunks) -> Result<Run> {
        let mut table = GroupTable::new(self.shape, self.ctx);
        let merged = |chunk: Result<Chunk>| chunk?.merge_sorted(&mut table, self.shape, self.ctx);
        write(std::iter::from_fn(|| chunks.next().transpose()).map(merged), self.ctx)
    }

    /// All the runs, oldest first.
    pub fn finish(mut self) -> Result<Chunks> {
        if self.reserve(0).is_err() {
            self.spill()?;
        }

        let sorted = self.take_sorted().runs;
        let mut chunks = Chunks::new(self.spilled.into_iter().map(|(_, run)| run).chain(sorted));
        chunks.held.push(self.held);
        Ok(chunks)
    }
}

/// Spills one run. Its `parts` follow each other in the order of buckets.
fn write(parts: impl Iterator<Item = Result<SortedRun>>, ctx: &QueryContext) -> Result<Run> {
    let file = ctx.spill_file()?;
    let mut extents = Vec::new();
    for part in parts {
        for block in part?.into_blocks(SPILLED_BLOCK_BYTES) {
            ctx.check()?;
            extents.push(file.write(&block)?);
        }
    }
    Ok(Run::streamed(Box::new(extents.into_iter().map(move |extent| file.read(extent)))))
}
