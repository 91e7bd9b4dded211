//! VersionedCollapsingMergeTree.
//!
//! The version is part of the sorting key, so rows of one key are of one version, and their order does not matter: a
//! row cancels the last one of the other sign. What is left has the key's sum of signs, however the rows were merged.

use tally_types::sort::run_starts;
use tally_types::{Block, Result};

/// Of a key's uncancelled rows, this many wait for the next block. Older ones are passed on.
const MOST_OPEN_ROWS: usize = 1 << 16;

pub(super) struct Canceller {
    sign: usize,
    first_key: usize,
    /// What is left of the last key so far. The next block may cancel it.
    open: Option<Block>,
}

impl Canceller {
    pub fn new(sign: usize, first_key: usize) -> Canceller {
        Canceller { sign, first_key, open: None }
    }

    /// Takes the next rows, and gives what is left of the keys that are complete.
    pub fn push(&mut self, mut block: Block) -> Result<Block> {
        if let Some(open) = self.open.take().filter(|open| !open.is_empty()) {
            block = Block::concat(&[open, block])?;
        }

        let (kept, of_last_key) = self.uncancelled(&block)?;
        let (complete, open) = kept.split_at(kept.len() - of_last_key.min(MOST_OPEN_ROWS));
        self.open = Some(block.take(open));
        Ok(block.take(complete))
    }

    /// What is left of the last key.
    pub fn finish(&mut self) -> Option<Block> {
        self.open.take()
    }

    /// Collapses a block that is the whole input.
    pub fn whole(&self, block: &Block) -> Result<Block> {
        Ok(block.take(&self.uncancelled(block)?.0))
    }

    /// The rows that stay, and how many of them are of the block's last key.
    fn uncancelled(&self, block: &Block) -> Result<(Vec<u32>, usize)> {
        let signs = block.columns[self.sign].to_numbers::<i8>()?;
        let starts = run_starts(&block.columns[self.first_key..], block.rows);

        let mut kept = Vec::<u32>::new();
        let mut of_key = 0;
        for (row, &start) in starts.iter().enumerate() {
            if start != 0 {
                of_key = 0;
            }
            if of_key > 0 && kept.pop_if(|last| (signs[*last as usize] > 0) != (signs[row] > 0)).is_some() {
                of_key -= 1;
            } else {
                kept.push(row as u32);
                of_key += 1;
            }
        }
        Ok((kept, of_key))
    }
}
