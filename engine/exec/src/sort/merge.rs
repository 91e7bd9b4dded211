//! Merges sorted streams, holding one block of each.

use std::sync::Arc;

use tally_types::{Block, Column, Result};

use super::keys::Keys;
use crate::{QueryContext, Stream, stream_from};

/// How far one stream has been merged.
struct Cursor {
    stream: Stream,
    block: Block,
    keys: Vec<Column>,
    next_row: usize,
}

impl Cursor {
    /// Moves on to a block with unread rows, if there is one.
    fn refill(&mut self, keys: &Keys) -> Result<bool> {
        while self.next_row == self.block.rows {
            let Some(block) = self.stream.next().transpose()? else { return Ok(false) };
            self.keys = keys.of(&block)?;
            self.block = block;
            self.next_row = 0;
        }
        Ok(true)
    }
}

/// Among equal rows, those of earlier streams come first.
pub fn merge(mut streams: Vec<Stream>, keys: Arc<Keys>, ctx: Arc<QueryContext>) -> Stream {
    if streams.len() == 1 {
        return streams.remove(0);
    }

    let open = |stream| Cursor { stream, block: Block::default(), keys: Vec::new(), next_row: 0 };
    let mut cursors: Vec<Cursor> = streams.into_iter().map(open).collect();
    stream_from(move || {
        ctx.check()?;
        // Streams that have ended drop out.
        for mut cursor in std::mem::take(&mut cursors) {
            if cursor.refill(&keys)? {
                cursors.push(cursor);
            }
        }
        step(&mut cursors, &keys)
    })
}

/// Takes from every cursor the rows up to the lowest last row, before which nothing can still arrive, and sorts them.
/// That uses up at least one block, and moves rows a column at a time.
fn step(cursors: &mut [Cursor], keys: &Keys) -> Result<Option<Block>> {
    let by_last_row = |a: &Cursor, b: &Cursor| keys.compare(&a.keys, a.block.rows - 1, &b.keys, b.block.rows - 1);
    let Some((lowest, cursor)) = cursors.iter().enumerate().min_by(|(_, a), (_, b)| by_last_row(a, b)) else {
        return Ok(None);
    };
    let bound = cursor.keys.clone();
    let bound_row = cursor.block.rows - 1;

    let mut ready = Vec::new();
    for (index, cursor) in cursors.iter_mut().enumerate() {
        // Search for the first row past the bound. In later streams, rows that equal it must wait.
        let mut low = cursor.next_row;
        let mut high = cursor.block.rows;
        while low < high {
            let middle = low.midpoint(high);
            let ordering = keys.compare(&cursor.keys, middle, &bound, bound_row).then(index.cmp(&lowest));
            if ordering.is_le() {
                low = middle + 1;
            } else {
                high = middle;
            }
        }

        if low > cursor.next_row {
            ready.push(cursor.block.slice(cursor.next_row..low));
            cursor.next_row = low;
        }
    }

    let block = Block::concat(&ready)?;
    Ok(Some(if ready.len() == 1 { block } else { block.take(&keys.order(&block)?) }))
}
