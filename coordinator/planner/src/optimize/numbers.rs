//! Cuts `numbers` down to the range that a filter allows, which is what ends a query of `system.numbers`.

use std::ops::Range;

use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::Value;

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

fn allowed(condition: &Expr) -> Range<i128> {
    let integer = |side: &Expr| clamped(side.as_literal()?).filter(|_| side.data_type.base().is_integer());
    match (&condition.kind, condition.as_call()) {
        (_, Some(("and", args))) => args.iter().map(allowed).fold(ALL, overlap),
        (_, Some(("or", args))) => hull(args.iter().map(allowed)),
        (_, Some((name, [left, right]))) => {
            let (bound, is_mirrored) = match (integer(left), integer(right)) {
                (_, Some(bound)) if left.as_column().is_some() => (bound, false),
                (Some(bound), _) if right.as_column().is_some() => (bound, true),
                _ => return ALL,
            };
            match (name, is_mirrored) {
                ("equals", _) => bound..bound + 1,
                ("less", false) | ("greater", true) => 0..bound,
                ("lessOrEquals", false) | ("greaterOrEquals", true) => 0..bound + 1,
                ("greater", false) | ("less", true) => bound + 1..ALL.end,
                ("greaterOrEquals", false) | ("lessOrEquals", true) => bound..ALL.end,
                _ => ALL,
            }
        }
        (ExprKind::In { keys, set: SetSource::Constant(set), negated: false, .. }, _) => {
            match (&keys[..], &set.columns[..]) {
                ([key], [members]) if key.as_column().is_some() => {
                    hull(members.values().filter_map(|member| clamped(&member)).map(|member| member..member + 1))
                }
                _ => ALL,
            }
        }
        _ => ALL,
    }
}
