//! Judging a condition by one note.

use tally_exec::Evaluator;
use tally_functions::{Predicate, Volatility};
use tally_plan::Expr;
use tally_types::wire::decode_block;
use tally_types::{Block, Result, Settings};

use super::bloom::may_contain;
use super::notes::is_unordered;
use crate::prune::Condition;

/// Tells from a note whether a condition may hold in its segment.
pub enum Judge {
    /// The note has all the distinct rows, and the condition runs on them.
    Set(Evaluator),
    /// `ordered` judges the range, and is missing if no such value passes. `unordered` runs on NULL and NaN.
    MinMax { ordered: Option<Condition>, unordered: Evaluator },
    /// The condition needs all the terms of any one of the alternatives.
    Bloom { hashes: u32, alternatives: Vec<Vec<u64>> },
}

impl Judge {
    /// For a condition that reads nothing but the set's members.
    pub fn of_set(condition: &Expr, members: &[Expr], settings: &Settings) -> Option<Judge> {
        evaluator_over(condition, members, settings).map(Judge::Set)
    }

    /// For a single test, which is `negated` in `condition` if that is its NOT.
    pub fn of_range(
        condition: &Expr,
        test: &Expr,
        negated: bool,
        ranged: &[Expr],
        settings: &Settings,
    ) -> Option<Judge> {
        let unordered = evaluator_over(condition, ranged, settings)?;

        if let Some((name, args)) = test.as_call()
            && let Some(Predicate::NullTest { holds_for_null }) = tally_functions::predicate(name)
            && args == ranged
        {
            let ordered = (holds_for_null == negated).then_some(Condition::Unknown);
            return Some(Judge::MinMax { ordered, unordered });
        }

        let ordered = Condition::new(condition, ranged, settings);
        ordered.is_useful().then_some(Judge::MinMax { ordered: Some(ordered), unordered })
    }

    pub fn may_hold(&mut self, note: &[u8]) -> Result<bool> {
        Ok(match self {
            Judge::Set(condition) => may_hold_in(condition, &decode_block(note)?),
            Judge::MinMax { ordered, unordered } => {
                let values = decode_block(note)?.flatten();
                let column = values.column(0)?;
                let end_count = if values.rows < 2 || is_unordered(column, 0) { 0 } else { 2 };

                let mut is_in_range = false;
                if let Some(ordered) = ordered.as_mut().filter(|_| end_count > 0) {
                    let ends = Block::from_columns(vec![column.slice(0..1), column.slice(1..2)]);
                    is_in_range = ordered.test_ends(&|_| Some(ends.clone()), 1) != [0];
                }
                is_in_range || may_hold_in(unordered, &values.slice(end_count..values.rows))
            }
            Judge::Bloom { hashes, alternatives } => {
                alternatives.iter().any(|terms| terms.iter().all(|&term| may_contain(note, *hashes, term)))
            }
        })
    }
}

/// An error is left for the scan to meet, if the rows that cause it get so far.
pub fn may_hold_in(condition: &mut Evaluator, rows: &Block) -> bool {
    !rows.is_empty() && condition.filter_mask(rows).map_or(true, |marks| marks.iter().any(|&mark| mark != 0))
}

/// Computes a condition from the values of `members`, if it reads them and nothing else.
pub fn evaluator_over(condition: &Expr, members: &[Expr], settings: &Settings) -> Option<Evaluator> {
    let varies = |node: &Expr| {
        node.as_call().is_some_and(|(name, _)| tally_functions::volatility(name) != Some(Volatility::Immutable))
    };
    if condition.any(&varies) || condition.columns().is_empty() {
        return None;
    }

    let mut rewritten = condition.clone();
    replace_members(&mut rewritten, members)?;
    Evaluator::new(&[rewritten], settings).ok()
}

/// Puts its position in place of each member. Fails at a column outside them.
fn replace_members(expr: &mut Expr, members: &[Expr]) -> Option<()> {
    if let Some(position) = members.iter().position(|member| member == expr) {
        *expr = Expr::column(position, expr.data_type.clone());
        return Some(());
    }
    if expr.as_column().is_some() {
        return None;
    }
    expr.operands_mut().try_for_each(|operand| replace_members(operand, members))
}
