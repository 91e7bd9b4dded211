//! OPTIMIZE ... DEDUPLICATE.

use std::collections::HashSet;

use tally_exec::{QueryContext, Stream, map_blocks};
use tally_types::key::encode_rows;
use tally_types::sort::run_starts;
use tally_types::{Block, Column};

/// What a set spends on a member, beside its bytes.
const MEMBER_OVERHEAD_BYTES: usize = 48;

/// Keeps the first of the rows that are equal in the columns at `compared`, which the sorting key must follow from.
/// The blocks are sorted and end with that key, so only one key's rows have to be remembered.
pub(crate) fn deduplicate(rows: Stream, compared: Vec<usize>, first_key: usize, ctx: &QueryContext) -> Stream {
    let mut seen = HashSet::<Vec<u8>>::new();
    let mut seen_bytes = 0;
    let mut memory = ctx.memory.reserve();
    let mut last_key: Option<Vec<Column>> = None;

    map_blocks(rows, move |block: Block| {
        if block.is_empty() {
            return Ok(block);
        }
        let key = &block.columns[first_key..];
        let mut starts = run_starts(key, block.rows);
        let is_same_key = |last: Vec<Column>| last.iter().zip(key).all(|(last, next)| last.compare(0, next, 0).is_eq());
        if last_key.take().is_some_and(is_same_key) {
            starts[0] = 0;
        }
        last_key = Some(key.iter().map(|column| column.take(&[block.rows as u32 - 1])).collect());

        let encoded = encode_rows(&block.project(&compared)?.columns, block.rows);
        let mut kept = vec![0; block.rows];
        for (row, &start) in starts.iter().enumerate() {
            if start != 0 {
                seen = HashSet::new();
                seen_bytes = 0;
            }
            let values = encoded.get(row);
            if seen.insert(values.to_vec()) {
                seen_bytes += values.len() + MEMBER_OVERHEAD_BYTES;
                kept[row] = 1;
            }
        }
        memory.resize(seen_bytes)?;
        Ok(block.filter(&kept))
    })
}
