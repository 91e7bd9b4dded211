//! Cuts `numbers` down to the range that a filter allows, which is what ends a query of `system.numbers`.

use std::ops::Range;

use tally_functions::{Comparison, Predicate};
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::Value;

/// Every UInt64, in a type that also holds the ends beyond them.
const ALL: Range<i128> = 0..1 << 64;

pub fn narrow(start: &mut u64, count: &mut Option<u64>, conditions: &[Expr]) {
    let own = i128::from(*start)..count.map_or(ALL.end, |count| i128::from(*start) + i128::from(count));
    let kept = conditions.iter().map(allowed).fold(own.clone(), overlap);
    // A range that wraps round is left alone.
    if own.end <= ALL.end && kept != own {
        *start = u64::try_from(kept.start).unwrap_or(u64::MAX);
        *count = u64::try_from((kept.end - kept.start).max(0)).ok();
    }
}

fn overlap(a: Range<i128>, b: Range<i128>) -> Range<i128> {
    a.start.max(b.start)..a.end.min(b.end)
}

fn hull(ranges: impl Iterator<Item = Range<i128>>) -> Range<i128> {
    ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
}

/// An integer, brought to just outside [`ALL`] if it is further away.
fn clamped(value: &Value) -> Option<i128> {
    Some(value.as_int()?.saturate::<i128>().clamp(ALL.start - 1, ALL.end))
}

/// A range that holds every number which passes the condition.
fn allowed(condition: &Expr) -> Range<i128> {
    if let ExprKind::In { keys, set: SetSource::Constant(set), negated: false, .. } = &condition.kind
        && let ([key], [members]) = (&keys[..], &set.columns[..])
        && key.as_column().is_some()
    {
        return hull(members.values().filter_map(|member| clamped(&member)).map(|member| member..member + 1));
    }

    let Some((name, args)) = condition.as_call() else { return ALL };
    match (tally_functions::predicate(name), args) {
        (Some(Predicate::And), _) => args.iter().map(allowed).fold(ALL, overlap),
        (Some(Predicate::Or), _) => hull(args.iter().map(allowed)),
        (Some(Predicate::Comparison(comparison)), [left, right]) => {
            compared(left, comparison, right).or_else(|| compared(right, comparison.mirrored(), left)).unwrap_or(ALL)
        }
        _ => ALL,
    }
}

/// The range that a comparison allows, if it is one of the number with an integer.
fn compared(number: &Expr, comparison: Comparison, bound: &Expr) -> Option<Range<i128>> {
    if number.as_column().is_none() || !bound.data_type.base().is_integer() {
        return None;
    }

    let bound = clamped(bound.as_literal()?)?;
    Some(match comparison {
        Comparison::Equals => bound..bound + 1,
        Comparison::NotEquals => ALL,
        Comparison::Less => 0..bound,
        Comparison::LessOrEquals => 0..bound + 1,
        Comparison::Greater => bound + 1..ALL.end,
        Comparison::GreaterOrEquals => bound..ALL.end,
    })
}
