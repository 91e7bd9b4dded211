//! Counting whole units: from a fixed moment in the past, or from one time to another.

use tally_types::time::{SECONDS_PER_DAY as DAY, days_from_civil};
use tally_types::{DataType, IntervalUnit};

use super::arithmetic::{period_number, saturate, unit_named};
use super::wall::{Wall, civil};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;
use crate::operands::binary;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toRelativeYearNum", |call| periods(call, DataType::UInt16, IntervalUnit::Year, 0))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The number of the year.")
        .example("toRelativeYearNum(toDateTime('2024-05-17 13:47:29'))", "2024"),
    declare("toRelativeQuarterNum", |call| periods(call, DataType::UInt32, IntervalUnit::Quarter, 0))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The number of the quarter, from the year 0.")
        .example("toRelativeQuarterNum(toDateTime('2024-05-17 13:47:29'))", "8097"),
    declare("toRelativeMonthNum", |call| periods(call, DataType::UInt32, IntervalUnit::Month, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The number of the month, from the year 0.")
        .example("toRelativeMonthNum(toDateTime('2024-05-17 13:47:29'))", "24293"),
    declare("toRelativeWeekNum", |call| periods(call, DataType::UInt32, IntervalUnit::Week, 0))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The number of the week from Monday, since 1970.")
        .example("toRelativeWeekNum(toDateTime('2024-05-17 13:47:29'))", "2837"),
    declare("toRelativeDayNum", |call| periods(call, DataType::UInt32, IntervalUnit::Day, 0))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The number of the day, since 1970.")
        .example("toRelativeDayNum(toDateTime('2024-05-17 13:47:29'))", "19860"),
    declare("toRelativeHourNum", |call| elapsed(call, HOUR))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The number of the hour, since about 1970.")
        .example("toRelativeHourNum(toDateTime('2024-05-17 13:47:29'))", "476653"),
    declare("toRelativeMinuteNum", |call| elapsed(call, 60))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The number of the minute, since 1970.")
        .example("toRelativeMinuteNum(toDateTime('2024-05-17 13:47:29'))", "28599227"),
    declare("toRelativeSecondNum", |call| elapsed(call, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The number of the second, since 1970.")
        .example("toRelativeSecondNum(toDateTime('2024-05-17 13:47:29'))", "1715953649"),
    declare("toDaysSinceYearZero", days_since_year_zero)
        .aliases(&["TO_DAYS"])
        .takes("(t[, zone])", 1..=2)
        .about("The days since 1 January of the year 0.")
        .example("toDaysSinceYearZero(toDate('2024-05-17'))", "739388"),
    declare("age", age)
        .takes("(unit, from, to[, zone])", 3..=4)
        .about("How many whole units have passed between two times.")
        .example("age('month', toDate('2024-01-31'), toDate('2024-03-01'))", "1"),
    declare("timeDiff", time_difference)
        .takes("(from, to)", 2..=2)
        .about("`dateDiff` in seconds.")
        .example("timeDiff(toDate('2024-05-17'), toDateTime('2024-05-17 13:47:29'))", "49649"),
    declare("addDate", |call| move_by_interval(call, "plus"))
        .takes("(t, interval)", 2..=2)
        .about("`t + interval`.")
        .example("addDate(toDate('2024-05-17'), INTERVAL 1 MONTH)", "2024-06-17"),
    declare("subDate", |call| move_by_interval(call, "minus"))
        .takes("(t, interval)", 2..=2)
        .about("`t - interval`.")
        .example("subDate(toDate('2024-05-17'), INTERVAL 1 MONTH)", "2024-04-17"),
];

const HOUR: i64 = 3600;
const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// Numbers days or longer periods, from `first`. As in ClickHouse, the numbers stop at the ends of a UInt16.
fn periods(call: &Call, result: DataType, unit: IntervalUnit, first: i64) -> Bound {
    call.expect("ts")?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;
    bound(result.clone(), move |args, _| {
        wall.map(&args[0], DAY, &result, |at| (first + period_number(at.wall, unit)).clamp(0, u16::MAX.into()))
    })
}

/// Numbers stretches of `step` seconds.
fn elapsed(call: &Call, step: i64) -> Bound {
    call.expect("ts")?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;

    // Where a zone's hours do not begin with UTC's, ClickHouse counts them from the day before 1970.
    let has_own_hours = step == HOUR && wall.clock.offset_grain() < HOUR;
    let lead = if has_own_hours { DAY - wall.clock.offset(0) } else { 0 };
    bound(DataType::UInt32, move |args, _| {
        crate::operands::unary(&args[0], |value: i64| {
            (wall.instant(value).saturating_add(lead) / step).clamp(0, u32::MAX.into()) as u32
        })
    })
}

fn days_since_year_zero(call: &Call) -> Bound {
    call.expect("ts")?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;
    let first_day = days_from_civil(0, 1, 1);
    bound(DataType::UInt32, move |args, _| {
        wall.map(&args[0], DAY, &DataType::UInt32, |at| at.wall.div_euclid(DAY) - first_day)
    })
}

/// A value's second, which is given, together with its fraction, in nanoseconds.
fn nanoseconds(wall: &Wall, value: i64, second: i64) -> i128 {
    let ticks = wall.ticks_per_second.unwrap_or(1);
    let fraction = value.rem_euclid(ticks) * (NANOSECONDS_PER_SECOND / ticks);
    i128::from(second) * i128::from(NANOSECONDS_PER_SECOND) + i128::from(fraction)
}

/// The number of a value's month, and how far into that month it is.
fn place_in_month(wall: &Wall, value: i64) -> (i64, i128) {
    let second = wall.seconds(value);
    let (year, month, day) = civil(second);
    (year * 12 + month, nanoseconds(wall, value, day * DAY + second.rem_euclid(DAY)))
}

fn age(call: &Call) -> Bound {
    call.expect("stts")?;
    let unit = unit_named(call.text(0)?)?;
    let from = Wall::of(call, 1, call.clock(1)?)?;
    let to = Wall::of(call, 2, call.clock(2)?)?;

    let Some(length) = unit.nanoseconds() else {
        let whole_periods = move |a: i64, b: i64| {
            let (first_month, first_place) = place_in_month(&from, a);
            let (last_month, last_place) = place_in_month(&to, b);
            let months = last_month - first_month;
            let is_unfinished = if months > 0 { last_place < first_place } else { last_place > first_place };
            (months - months.signum() * i64::from(is_unfinished)) / unit.months()
        };
        return bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &whole_periods));
    };

    // Days and weeks pass on the wall clock, and shorter units in elapsed time.
    let second_of = if unit < IntervalUnit::Day { Wall::instant } else { Wall::seconds };
    let whole_units = move |a: i64, b: i64| {
        let passed = nanoseconds(&to, b, second_of(&to, b)) - nanoseconds(&from, a, second_of(&from, a));
        saturate(passed / i128::from(length))
    };
    bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &whole_units))
}

fn time_difference(call: &Call) -> Bound {
    let from = Wall::of(call, 0, call.clock(0)?)?;
    let to = Wall::of(call, 1, call.clock(1)?)?;
    bound(DataType::Int64, move |args, _| {
        binary(&args[0], &args[1], |a: i64, b| to.instant(b).saturating_sub(from.instant(a)))
    })
}

fn move_by_interval(call: &Call, operator: &str) -> Bound {
    let is_time = call.type_of(0).is_date_or_time() || call.type_of(0).is_string();
    call.require(is_time && matches!(call.type_of(1), DataType::Interval(_)))?;
    let function = call.other(operator, &[call.type_of(0), call.type_of(1)])?;
    bound(function.result_type().clone(), move |args, rows| function.call(args, rows))
}
