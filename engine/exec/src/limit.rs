//! LIMIT and OFFSET.

use std::sync::Arc;

use tally_types::{Block, Result};

use crate::{Pipeline, QueryContext, stream_from};

/// Rows past the limit also pass while they equal the last one in the columns `ties`.
pub fn build(input: Pipeline, offset: u64, limit: Option<u64>, ties: Vec<usize>, ctx: &Arc<QueryContext>) -> Pipeline {
    let (mut stream, totals) = input.into_stream();
    let mut remaining = RemainingLimit { to_skip: offset, to_take: limit.unwrap_or(u64::MAX), ties, last: None };

    // Totals are known only once every row has been through.
    let drain = totals.is_some();
    let ctx = ctx.clone();
    let stream = stream_from(move || {
        while drain || !remaining.is_closed() {
            let Some(block) = stream.next().transpose()? else { break };
            let kept = remaining.cut(&block)?;
            ctx.record_cut(block.rows - kept.rows);
            if !kept.is_empty() {
                return Ok(Some(kept));
            }
        }
        Ok(None)
    });
    Pipeline { streams: vec![stream], totals }
}

/// What is left of an OFFSET and a LIMIT.
struct RemainingLimit {
    to_skip: u64,
    to_take: u64,
    ties: Vec<usize>,
    /// The tie columns of the last row within the limit, while more rows may equal it.
    last: Option<Block>,
}

impl RemainingLimit {
    fn is_closed(&self) -> bool {
        self.to_take == 0 && self.last.is_none()
    }

    /// The rows of the next block that are in the result.
    fn cut(&mut self, block: &Block) -> Result<Block> {
        let start = self.to_skip.min(block.rows as u64) as usize;
        let mut end = start + self.to_take.min((block.rows - start) as u64) as usize;
        self.to_skip -= start as u64;
        self.to_take -= (end - start) as u64;

        if self.to_take == 0 && !self.ties.is_empty() {
            let keys = block.project(&self.ties)?;
            if end > start {
                self.last = Some(keys.slice(end - 1..end));
            }
            while end < block.rows && self.last.is_some() {
                if self.last == Some(keys.slice(end..end + 1)) {
                    end += 1;
                } else {
                    self.last = None;
                }
            }
        }
        Ok(block.slice(start..end))
    }
}
