//! The blocks that wait for their results, in memory or on disk.

use std::collections::VecDeque;
use std::sync::Arc;

use tally_types::{Block, Reservation, Result};

use crate::QueryContext;
use crate::spill::Extent;

/// First in, first out. The older blocks are the ones on disk.
pub struct Queue {
    /// With their numbers of rows.
    spilled: VecDeque<(Extent, usize)>,
    in_memory: VecDeque<Block>,
    held: Reservation,
    /// How many queues share the query's memory.
    sharers: usize,
    ctx: Arc<QueryContext>,
}

impl Queue {
    pub fn new(sharers: usize, ctx: &Arc<QueryContext>) -> Self {
        let held = ctx.memory.reserve();
        Queue { spilled: VecDeque::new(), in_memory: VecDeque::new(), held, sharers, ctx: ctx.clone() }
    }

    pub fn first_block_rows(&self) -> Option<usize> {
        self.spilled.front().map(|(_, rows)| *rows).or(self.in_memory.front().map(|block| block.rows))
    }

    pub fn push(&mut self, block: Block) -> Result<()> {
        let is_refused = self.held.grow(block.byte_size()).is_err();
        self.in_memory.push_back(block);

        let threshold = self.ctx.settings.max_bytes_before_external_sort;
        if is_refused || self.ctx.should_spill(self.held.bytes() * self.sharers, threshold) {
            self.spill()?;
        }
        Ok(())
    }

    pub fn pop(&mut self) -> Result<Option<Block>> {
        if let Some((extent, _)) = self.spilled.pop_front() {
            return self.ctx.spill_file()?.read(extent).map(Some);
        }
        let Some(block) = self.in_memory.pop_front() else { return Ok(None) };
        self.held.resize(self.held.bytes() - block.byte_size())?;
        Ok(Some(block))
    }

    /// Moves every block to disk.
    pub fn spill(&mut self) -> Result<()> {
        while let Some(block) = self.in_memory.pop_front() {
            self.ctx.check()?;
            self.spilled.push_back((self.ctx.spill_file()?.write(&block)?, block.rows));
        }
        self.held.release();
        Ok(())
    }
}
