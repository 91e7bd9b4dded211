//! DISTINCT and LIMIT BY: the first rows for each key, as a stream that a LIMIT can stop early.

use std::sync::Arc;

use parking_lot::Mutex;
use tally_grouping::Grouper;
use tally_types::{Block, Code, DataType, OverflowMode, Reservation, Result};

use crate::context::within;
use crate::{Pipeline, QueryContext, stream_from};

/// Which rows are wanted, and which limits apply.
pub enum Use {
    /// All columns, for the set of an IN, which has limits of its own.
    Set,
    /// The first row for each value of these columns.
    Distinct(Vec<usize>),
    /// For each value of `keys`, `limit` rows after the first `offset`.
    LimitBy { keys: Vec<usize>, offset: u64, limit: u64 },
}

/// All streams share one table of the keys seen, so each row passes in only one of them.
pub fn build(input: Pipeline, types: &[DataType], purpose: Use, ctx: &Arc<QueryContext>) -> Pipeline {
    let has_limits = matches!(purpose, Use::Distinct(_));
    let (keys, offset, limit) = match purpose {
        Use::Set => ((0..types.len()).collect(), 0, 1),
        Use::Distinct(keys) => (keys, 0, 1),
        Use::LimitBy { keys, offset, limit } => (keys, offset, limit),
    };

    let key_types: Vec<DataType> = keys.iter().filter_map(|&key| types.get(key).cloned()).collect();
    let index = Grouper::new(&key_types);
    let kept = offset..offset.saturating_add(limit);
    let seen = Arc::new(Mutex::new(Seen { keys, index, counts: Vec::new(), kept, held: ctx.memory.reserve() }));

    input.map_streams(|mut stream| {
        let seen = seen.clone();
        let ctx = ctx.clone();
        stream_from(move || {
            while let Some(block) = stream.next().transpose()? {
                let mut seen = seen.lock();

                // In the mode `break`, the block that crosses a limit still passes, and the next ends the stream.
                let mode = ctx.settings.distinct_overflow_mode;
                if has_limits && let Err(error) = seen.check_limits(&ctx) {
                    if mode == OverflowMode::Break {
                        break;
                    }
                    return Err(error);
                }

                let mask = seen.admit(&block)?;
                if has_limits && mode == OverflowMode::Throw {
                    seen.check_limits(&ctx)?;
                }
                drop(seen);

                if mask.contains(&1) {
                    return Ok(Some(block.filter(&mask)));
                }
            }
            Ok(None)
        })
    })
}

/// The keys met so far.
struct Seen {
    keys: Vec<usize>,
    index: Grouper,
    /// The rows met so far with each key.
    counts: Vec<u64>,
    /// Which of a key's rows pass.
    kept: std::ops::Range<u64>,
    held: Reservation,
}

impl Seen {
    /// Counts a block's rows, and marks those that pass.
    fn admit(&mut self, block: &Block) -> Result<Vec<u8>> {
        let mut numbers = Vec::new();
        self.index.number(&block.project(&self.keys)?.columns, block.rows, &mut numbers)?;
        self.counts.resize(self.index.len(), 0);
        self.held.resize(self.index.byte_size() + 8 * self.counts.len())?;

        let passes = |number: u32| {
            let count = &mut self.counts[number as usize];
            *count += 1;
            u8::from(self.kept.contains(&(*count - 1)))
        };
        Ok(numbers.into_iter().map(passes).collect())
    }

    fn check_limits(&self, ctx: &QueryContext) -> Result<()> {
        let (settings, code) = (&ctx.settings, Code::SET_SIZE_LIMIT_EXCEEDED);
        within(self.index.len() as u64, settings.max_rows_in_distinct, "max_rows_in_distinct", code)?;
        within(self.held.bytes() as u64, settings.max_bytes_in_distinct, "max_bytes_in_distinct", code)
    }
}
