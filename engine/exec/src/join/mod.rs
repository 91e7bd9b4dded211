//! Hash joins of every kind. Left rows stream past the right side in their order, a bounded batch of pairs at a time.

mod asof;
mod right_side;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub use right_side::RightSide;
use tally_grouping::ABSENT;
use tally_plan::{Expr, Join, JoinKind, Strictness};
use tally_types::{Block, DataType, Result};

use crate::sources::default_row;
use crate::{Evaluator, Pipeline, QueryContext, Stream, Totals, stream_from};

/// What a kind and a strictness come to.
#[derive(Clone, Copy)]
struct Rules {
    /// Whether a matching pair is a result row. ANTI wants only the rows without one.
    emit_matches: bool,
    /// Whether a left row is paired only with its first match.
    once_per_left: bool,
    /// Whether a right row is in at most one pair.
    once_per_right: bool,
    keep_unmatched_left: bool,
    keep_unmatched_right: bool,
}

impl Rules {
    fn of(kind: JoinKind, strictness: Strictness) -> Rules {
        use Strictness::*;
        let by_right = kind == JoinKind::Right && matches!(strictness, AnyOnce | Semi | Anti);
        Rules {
            emit_matches: strictness != Anti,
            once_per_left: strictness != All && !by_right,
            once_per_right: by_right || (kind == JoinKind::Inner && strictness == AnyOnce),
            keep_unmatched_left: matches!(kind, JoinKind::Left | JoinKind::Full) && strictness != Semi,
            keep_unmatched_right: matches!(kind, JoinKind::Right | JoinKind::Full) && strictness != Semi,
        }
    }
}

/// What all the streams of one join use.
struct Shared {
    right: RightSide,
    rules: Rules,
    left_defaults: Block,
    /// Whether each right row has matched. Empty where the rules do not ask.
    used: Vec<AtomicBool>,
    /// The stream that brings this to zero gives the unmatched right rows.
    unfinished_streams: AtomicUsize,
    ctx: Arc<QueryContext>,
}

/// Joins each left stream, whose columns have `types`, with the right side.
pub fn build(
    spec: &Join,
    mut left: Pipeline,
    types: &[DataType],
    right: RightSide,
    ctx: &Arc<QueryContext>,
) -> Result<Pipeline> {
    // The unmatched right rows need a stream to come in.
    if left.streams.is_empty() {
        left.streams.push(Box::new(std::iter::empty()));
    }

    let rules = Rules::of(spec.kind, spec.strictness);
    let tracked_rows = if rules.once_per_right || rules.keep_unmatched_right { right.miss() } else { 0 };
    // A row that ANY has left out must not come back as unmatched.
    let used: Vec<AtomicBool> = (0..tracked_rows).map(|row| right.repeats.binary_search(&row).is_ok().into()).collect();

    let left_defaults = default_row(types);
    left.totals = totals(left.totals, &left_defaults, &right);
    let unfinished_streams = left.streams.len().into();
    let shared = Arc::new(Shared { right, rules, left_defaults, used, unfinished_streams, ctx: ctx.clone() });

    let key_exprs: Vec<Expr> = spec.keys.iter().map(|key| key.left.clone()).collect();
    let keys = Evaluator::new(&key_exprs, &ctx.settings)?;
    let residual = spec.residual.clone().map(|residual| Evaluator::new(&[residual], &ctx.settings)).transpose()?;
    Ok(left.map_streams(|input| {
        let mut prober = Prober {
            shared: shared.clone(),
            keys: keys.clone(),
            residual: residual.clone(),
            input,
            at: Position::default(),
            leftovers: None,
        };
        stream_from(move || prober.next())
    }))
}

fn side_by_side(left: Block, right: Block) -> Block {
    Block::new([left.columns, right.columns].concat(), right.rows)
}

/// The sides' totals rows together, with defaults for a side that has none.
fn totals(left: Option<Totals>, left_defaults: &Block, right: &RightSide) -> Option<Totals> {
    if left.is_none() && right.totals.is_none() {
        return None;
    }

    let right_row = right.totals.clone().unwrap_or_else(|| right.block.take(&[right.miss()]));
    let left_defaults = left_defaults.clone();
    Some(Box::new(move || {
        let left_row = left.map(|totals| totals()).transpose()?.flatten().unwrap_or(left_defaults);
        Ok(Some(side_by_side(left_row, right_row)))
    }))
}

/// How far a left block has been paired.
#[derive(Default)]
struct Position {
    block: Block,
    key_numbers: Vec<u32>,
    row: usize,
    /// The next of that row's candidates.
    candidate: usize,
    /// Whether that row has matched in an earlier batch.
    matched: bool,
}

/// Joins one left stream.
struct Prober {
    shared: Arc<Shared>,
    keys: Evaluator,
    residual: Option<Evaluator>,
    input: Stream,
    at: Position,
    /// Once the input has ended: the right rows still to be checked for a match.
    leftovers: Option<std::ops::Range<u32>>,
}

impl Prober {
    fn next(&mut self) -> Result<Option<Block>> {
        while self.leftovers.is_none() {
            self.shared.ctx.check()?;
            if self.at.row < self.at.block.rows {
                let block = self.pair()?;
                if !block.is_empty() {
                    return Ok(Some(block));
                }
            } else if let Some(block) = self.input.next().transpose()? {
                let key_numbers = self.shared.right.find(&self.keys.evaluate(&block)?, block.rows)?;
                self.at = Position { block, key_numbers, ..Position::default() };
            } else {
                let is_last = self.shared.unfinished_streams.fetch_sub(1, Ordering::AcqRel) == 1;
                let wanted = is_last && self.shared.rules.keep_unmatched_right;
                self.leftovers = Some(0..if wanted { self.shared.right.miss() } else { 0 });
            }
        }
        Ok(self.unmatched_right())
    }

    /// The next batch of right rows that nothing has matched, with defaults on the left.
    fn unmatched_right(&mut self) -> Option<Block> {
        let Shared { right, used, left_defaults, ctx, .. } = &*self.shared;
        let unused = self.leftovers.as_mut()?.filter(|&row| !used[row as usize].load(Ordering::Relaxed));
        let rows: Vec<u32> = unused.take(ctx.settings.block_rows()).collect();
        if rows.is_empty() {
            return None;
        }
        Some(side_by_side(left_defaults.take(&vec![0; rows.len()]), right.block.take(&rows)))
    }

    /// The next result rows for the left block in hand. There may be none.
    fn pair(&mut self) -> Result<Block> {
        let Shared { right, rules, used, .. } = &*self.shared;
        if right.finds_rows() && self.residual.is_none() && used.is_empty() && rules.emit_matches {
            return Ok(self.pair_unique());
        }

        let (left_rows, right_rows) = self.candidates();
        let passes = self.passes(&left_rows, &right_rows)?;
        let (left_rows, right_rows) = self.choose(&left_rows, &right_rows, passes.as_deref());
        Ok(side_by_side(self.at.block.take(&left_rows), self.shared.right.take(right_rows)))
    }

    /// The usual join with a dimension table, and ASOF: each left row's key number is its one right row.
    fn pair_unique(&mut self) -> Block {
        let right = &self.shared.right;
        let Position { block, key_numbers, .. } = std::mem::take(&mut self.at);

        // Every left row stays, so the left block is not copied.
        if self.shared.rules.keep_unmatched_left || !key_numbers.contains(&ABSENT) {
            let rows: Vec<u32> = key_numbers.iter().map(|&number| number.min(right.miss())).collect();
            return side_by_side(block, right.take(rows));
        }

        let found: Vec<u8> = key_numbers.iter().map(|&number| u8::from(number != ABSENT)).collect();
        let left_rows = tally_types::selected_rows(&found);
        let right_rows: Vec<u32> = left_rows.iter().map(|&row| key_numbers[row as usize]).collect();
        side_by_side(block.take(&left_rows), right.take(right_rows))
    }

    /// The next batch of pairs with equal keys. Each left row's list ends with the row that stands for a miss.
    fn candidates(&mut self) -> (Vec<u32>, Vec<u32>) {
        let Shared { right, rules, ctx, .. } = &*self.shared;
        let at = &mut self.at;
        let most_pairs = at.block.batch_rows(right.block.batch_rows(ctx.settings.block_rows()));

        let mut left_rows = Vec::new();
        let mut right_rows = Vec::new();
        while at.row < at.block.rows && right_rows.len() < most_pairs {
            let mut all = right.rows_with(at.key_numbers[at.row]);
            if rules.once_per_left && self.residual.is_none() {
                all = &all[..all.len().min(1)];
            }

            let end = all.len().min(at.candidate + most_pairs - right_rows.len());
            let is_row_done = end == all.len();
            right_rows.extend_from_slice(&all[at.candidate..end]);
            if is_row_done {
                right_rows.push(right.miss());
            }
            left_rows.resize(right_rows.len(), at.row as u32);

            if is_row_done {
                at.row += 1;
                at.candidate = 0;
            } else {
                at.candidate = end;
            }
        }
        (left_rows, right_rows)
    }

    /// The residual condition's verdict on each pair that is not a miss.
    fn passes(&mut self, left_rows: &[u32], right_rows: &[u32]) -> Result<Option<Vec<u8>>> {
        let Some(residual) = &mut self.residual else { return Ok(None) };
        let right = &self.shared.right;
        let real = left_rows.iter().zip(right_rows).filter(|(_, row)| **row != right.miss());
        let (left_rows, right_rows): (Vec<u32>, Vec<u32>) = real.unzip();
        let pairs = side_by_side(self.at.block.take(&left_rows), right.block.take(&right_rows));
        Ok(Some(residual.filter_mask(&pairs)?.to_vec()))
    }

    /// The candidates that are result rows under the join's rules. It notes which right rows have matched.
    fn choose(&mut self, left_rows: &[u32], right_rows: &[u32], passes: Option<&[u8]>) -> (Vec<u32>, Vec<u32>) {
        debug_assert_eq!(left_rows.len(), right_rows.len());
        let Shared { right, rules, used, .. } = &*self.shared;
        let matched = &mut self.at.matched;
        let mut verdicts = passes.unwrap_or_default().iter();

        let keep = |(_, right_row): &(u32, u32)| {
            // The miss ends a left row's candidates.
            if *right_row == right.miss() {
                return !std::mem::take(matched) && rules.keep_unmatched_left;
            }
            if verdicts.next() == Some(&0) {
                return false;
            }

            if std::mem::replace(matched, true) && rules.once_per_left {
                // It had a match, so it is not an unmatched row either.
                if !rules.once_per_right
                    && let Some(used) = used.get(*right_row as usize)
                {
                    used.store(true, Ordering::Relaxed);
                }
                return false;
            }

            let was_used = used.get(*right_row as usize).is_some_and(|used| used.swap(true, Ordering::Relaxed));
            rules.emit_matches && !(rules.once_per_right && was_used)
        };
        left_rows.iter().copied().zip(right_rows.iter().copied()).filter(keep).unzip()
    }
}
