//! LIMIT and OFFSET.

use std::sync::Arc;

use tally_types::{Block, Result};

use crate::{Pipeline, QueryContext, stream_from};

pub fn build(input: Pipeline, offset: u64, limit: Option<u64>, ties: Vec<usize>, ctx: &Arc<QueryContext>) -> Pipeline {
    let (mut stream, totals) = input.into_stream();
    let mut window = Window { to_skip: offset, to_take: limit.unwrap_or(u64::MAX), ties, last: None };
    // Totals are known only once every row has been through.
    let (ctx, drain) = (ctx.clone(), totals.is_some());
    let stream = stream_from(move || {
        while drain || !window.is_closed() {
            let Some(block) = stream.next().transpose()? else { break };
            let kept = window.cut(&block)?;
            ctx.record_cut(block.rows - kept.rows);
            if !kept.is_empty() {
                return Ok(Some(kept));
            }
        }
        Ok(None)
    });
    Pipeline { streams: vec![stream], totals }
}

struct Window {
    to_skip: u64,
    to_take: u64,
    ties: Vec<usize>,
    /// The tie columns of the last row within the limit, while more rows may equal it.
    last: Option<Block>,
}

impl Window {
    fn is_closed(&self) -> bool {
        self.to_take == 0 && self.last.is_none()
    }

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
                match self.last == Some(keys.slice(end..end + 1)) {
                    true => end += 1,
                    false => self.last = None,
                }
            }
        }
        Ok(block.slice(start..end))
    }
}
