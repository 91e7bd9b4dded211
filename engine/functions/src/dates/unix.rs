//! Times as counts of ticks since 1970, and the fractions of their seconds.

use tally_types::{DataType, bail};

use super::subsecond;
use super::wall::ticks_per_second;
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;
use crate::operands::{integers_or, numbers, unary};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("fromUnixTimestamp", from_seconds)
        .aliases(&["FROM_UNIXTIME"])
        .takes("(seconds[, format, zone])", 1..=3)
        .reads_zone()
        .about("The DateTime so many seconds after 1970 began, or its text as `formatDateTime` writes it.")
        .example("fromUnixTimestamp(1715953649)", "2024-05-17 13:47:29"),
    declare("fromUnixTimestamp64Second", |call| from_ticks(call, 0))
        .takes("(count[, zone])", 1..=2)
        .about("The DateTime64 so many seconds after 1970 began.")
        .example("fromUnixTimestamp64Second(1715953649)", "2024-05-17 13:47:29"),
    declare("fromUnixTimestamp64Milli", |call| from_ticks(call, 3))
        .takes("(count[, zone])", 1..=2)
        .about("The DateTime64 so many milliseconds after 1970 began.")
        .example("fromUnixTimestamp64Milli(1715953649123)", "2024-05-17 13:47:29.123"),
    declare("fromUnixTimestamp64Micro", |call| from_ticks(call, 6))
        .takes("(count[, zone])", 1..=2)
        .about("The DateTime64 so many microseconds after 1970 began.")
        .example("fromUnixTimestamp64Micro(1715953649123456)", "2024-05-17 13:47:29.123456"),
    declare("fromUnixTimestamp64Nano", |call| from_ticks(call, 9))
        .takes("(count[, zone])", 1..=2)
        .about("The DateTime64 so many nanoseconds after 1970 began.")
        .example("fromUnixTimestamp64Nano(1715953649123456789)", "2024-05-17 13:47:29.123456789"),
    declare("toUnixTimestamp64Second", |call| to_ticks(call, 0))
        .takes("(t)", 1..=1)
        .monotonic(Monotonic::always(0))
        .about("A DateTime64 as seconds since 1970.")
        .example("toUnixTimestamp64Second(toDateTime64('2024-05-17 13:47:29.123456', 6))", "1715953649"),
    declare("toUnixTimestamp64Milli", |call| to_ticks(call, 3))
        .takes("(t)", 1..=1)
        .monotonic(Monotonic::always(0))
        .about("A DateTime64 as milliseconds since 1970.")
        .example("toUnixTimestamp64Milli(toDateTime64('2024-05-17 13:47:29.123456', 6))", "1715953649123"),
    declare("toUnixTimestamp64Micro", |call| to_ticks(call, 6))
        .takes("(t)", 1..=1)
        .monotonic(Monotonic::always(0))
        .about("A DateTime64 as microseconds since 1970.")
        .example("toUnixTimestamp64Micro(toDateTime64('2024-05-17 13:47:29.123456', 6))", "1715953649123456"),
    declare("toUnixTimestamp64Nano", |call| to_ticks(call, 9))
        .takes("(t)", 1..=1)
        .monotonic(Monotonic::always(0))
        .about("A DateTime64 as nanoseconds since 1970.")
        .example("toUnixTimestamp64Nano(toDateTime64('2024-05-17 13:47:29.123456', 6))", "1715953649123456000"),
    declare("toStartOfSecond", |call| start_of_tick(call, 0))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds a DateTime64 down to a whole second.")
        .example("toStartOfSecond(toDateTime64('2024-05-17 13:47:29.123456', 6))", "2024-05-17 13:47:29.000000"),
    declare("toStartOfMillisecond", |call| start_of_tick(call, 3))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds a DateTime64 down to a whole millisecond.")
        .example("toStartOfMillisecond(toDateTime64('2024-05-17 13:47:29.123456', 6))", "2024-05-17 13:47:29.123000"),
    declare("toStartOfMicrosecond", |call| start_of_tick(call, 6))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds a DateTime64 down to a whole microsecond.")
        .example("toStartOfMicrosecond(toDateTime64('2024-05-17 13:47:29.123456', 6))", "2024-05-17 13:47:29.123456"),
    declare("toStartOfNanosecond", |call| start_of_tick(call, 9))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("A DateTime64 with nine digits after the point.")
        .example("toStartOfNanosecond(toDateTime64('2024-05-17 13:47:29.123456', 6))", "2024-05-17 13:47:29.123456000"),
    declare("toMillisecond", millisecond)
        .aliases(&["millisecond"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The millisecond of the second.")
        .example("toMillisecond(toDateTime64('2024-05-17 13:47:29.123456', 6))", "123"),
];

fn from_seconds(call: &Call) -> Bound {
    if call.args.len() == 1 {
        call.expect("i")?;
        return bound(DataType::DateTime(None), |args, rows| {
            let seconds = integers_or(args, 0, 0)?;
            numbers(rows, |row| seconds[row].clamp(0, u32::MAX.into()) as u32)
        });
    }

    let mut args = call.args.clone();
    if call.type_of(0).is_integer() {
        args[0] = DataType::DateTime64(0, None).into();
    }
    let format = crate::resolve("formatDateTime", &args, call.settings)?;
    let kernel = bound(DataType::String, move |args, rows| format.call(args, rows));
    call.with_casts(args.into_iter().map(|arg| arg.data_type).collect(), kernel)
}

fn from_ticks(call: &Call, scale: u8) -> Bound {
    call.expect("is")?;
    bound(DataType::DateTime64(scale, call.zone_at(1)?), |args, _| Ok(args[0].to_numbers::<i64>()?.to_vec().into()))
}

fn to_ticks(call: &Call, scale: u8) -> Bound {
    let &DataType::DateTime64(own_scale, _) = call.type_of(0) else { return Err(call.refusal()) };
    let factor = 10i64.pow(own_scale.abs_diff(scale).into());
    if own_scale >= scale {
        return bound(DataType::Int64, move |args, _| unary(&args[0], |ticks: i64| ticks / factor));
    }

    let name = call.name();
    bound(DataType::Int64, move |args, _| {
        if args[0].to_numbers::<i64>()?.iter().any(|ticks| ticks.checked_mul(factor).is_none()) {
            bail!(DECIMAL_OVERFLOW, "A time is too far from 1970 for {name}, which gives an Int64");
        }
        unary(&args[0], |ticks: i64| ticks * factor)
    })
}

fn start_of_tick(call: &Call, unit_scale: u8) -> Bound {
    call.expect("ts")?;
    subsecond::start_of_interval(call, unit_scale, 1)
}

fn millisecond(call: &Call) -> Bound {
    call.expect("ts")?;
    let ticks = ticks_per_second(call.type_of(0)).ok_or_else(|| call.refusal())?;
    bound(DataType::UInt16, move |args, _| {
        unary(&args[0], |value: i64| (value.rem_euclid(ticks) * 1000 / ticks) as u16)
    })
}
