//! Moving and rounding times by units below a second. These are elapsed time, so no zone changes them.

use tally_types::{DataType, IntervalUnit, Result};

use super::arithmetic::{saturate, shift_by};
use super::wall::limits;
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{binary, unary};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("addNanoseconds", |call| shift_by(call, IntervalUnit::Nanosecond, 1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves forward by that many nanoseconds, as a DateTime64.")
        .example("addNanoseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:29.000000002"),
    declare("addMicroseconds", |call| shift_by(call, IntervalUnit::Microsecond, 1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves forward by that many microseconds, as a DateTime64.")
        .example("addMicroseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:29.000002"),
    declare("addMilliseconds", |call| shift_by(call, IntervalUnit::Millisecond, 1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves forward by that many milliseconds, as a DateTime64.")
        .example("addMilliseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:29.002"),
    declare("subtractNanoseconds", |call| shift_by(call, IntervalUnit::Nanosecond, -1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves back by that many nanoseconds, as a DateTime64.")
        .example("subtractNanoseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:28.999999998"),
    declare("subtractMicroseconds", |call| shift_by(call, IntervalUnit::Microsecond, -1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves back by that many microseconds, as a DateTime64.")
        .example("subtractMicroseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:28.999998"),
    declare("subtractMilliseconds", |call| shift_by(call, IntervalUnit::Millisecond, -1))
        .takes("(t, count[, zone])", 2..=3)
        .about("Moves back by that many milliseconds, as a DateTime64.")
        .example("subtractMilliseconds(toDateTime('2024-05-17 13:47:29'), 2)", "2024-05-17 13:47:28.998"),
];

/// The ticks of a finer scale in one of a coarser.
fn ticks_in(coarse_scale: u8, fine_scale: u8) -> i128 {
    10i128.pow((fine_scale - coarse_scale).into())
}

/// The time at `index`, moved by the other argument, which counts ticks of `unit_scale`. A `sign` of -1 moves it back.
pub(super) fn shift(call: &Call, index: usize, unit_scale: u8, sign: i64) -> Bound {
    let mut targets = call.types();
    match targets[index] {
        DataType::String => targets[index] = DataType::DateTime64(unit_scale, None),
        DataType::DateTime(_) | DataType::DateTime64(..) => {}
        _ => return Err(call.refusal()),
    }

    let own_scale = targets[index].scale();
    let scale = own_scale.max(unit_scale);
    let result = DataType::DateTime64(scale, call.named_zone(index)?);
    let (lowest, highest) = limits(&result);
    let tick = ticks_in(own_scale, scale);
    let step = ticks_in(unit_scale, scale) * i128::from(sign);

    let moved = move |value: i64, count: i64| {
        saturate(i128::from(value) * tick + i128::from(count) * step).clamp(lowest, highest)
    };
    call.with_casts(targets, bound(result, move |args, _| binary(&args[index], &args[1 - index], moved)))
}

/// `dateTrunc`, whose result has just the unit's digits.
pub(super) fn truncate(call: &Call, unit_scale: u8) -> Bound {
    round_down(call, 1, unit_scale, unit_scale, 1, 0)
}

/// `toStartOfInterval`, to `count` ticks of `unit_scale`.
pub(super) fn start_of_interval(call: &Call, unit_scale: u8, count: i64) -> Bound {
    let scale = call.type_of(0).scale().max(unit_scale);
    round_down(call, 0, scale, unit_scale, count, origin_nanoseconds(call)?)
}

fn origin_nanoseconds(call: &Call) -> Result<i128> {
    let Some(origin) = call.args.get(2).filter(|arg| !arg.data_type.is_string()) else { return Ok(0) };
    call.require(matches!(origin.data_type, DataType::DateTime(_) | DataType::DateTime64(..)))?;
    Ok(call.integer_or(2, 0)? * ticks_in(origin.data_type.scale(), 9))
}

/// Rounds the DateTime64 at `index` to periods that are counted from `origin`, in nanoseconds.
fn round_down(call: &Call, index: usize, result_scale: u8, unit_scale: u8, count: i64, origin: i128) -> Bound {
    let &DataType::DateTime64(own_scale, _) = call.type_of(index) else { return Err(call.refusal()) };
    let result = DataType::DateTime64(result_scale, call.named_zone(index)?);
    let (lowest, highest) = limits(&result);
    let (own_tick, result_tick) = (ticks_in(own_scale, 9), ticks_in(result_scale, 9));
    let step = ticks_in(unit_scale, 9) * i128::from(count);

    bound(result, move |args, _| {
        unary(&args[index], |value: i64| {
            let nanoseconds = i128::from(value) * own_tick;
            let start = nanoseconds - (nanoseconds - origin).rem_euclid(step);
            saturate(start.div_euclid(result_tick)).clamp(lowest, highest)
        })
    })
}
