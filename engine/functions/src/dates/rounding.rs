//! Rounding dates and times down.
//!
//! Days and longer periods begin when the wall clock first shows them. An hour and shorter periods are stretches of
//! elapsed time, so an hour that the clocks repeat is two hours. Where each is counted from is ClickHouse's choice.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil, days_in_month};
use tally_types::{DataType, IntervalUnit, bail};

use super::arithmetic::unit_named;
use super::parts::week_mode;
use super::subsecond;
use super::wall::{Moment, Wall, civil, limits, ticks_per_second};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;
use crate::operands::unary;
use crate::revision::Revised;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toStartOfYear", |call| start_of(call, IntervalUnit::Year, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the first day of the year.")
        .example("toStartOfYear(toDateTime('2024-05-17 13:47:29'))", "2024-01-01"),
    declare("toStartOfQuarter", |call| start_of(call, IntervalUnit::Quarter, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the first day of the quarter.")
        .example("toStartOfQuarter(toDateTime('2024-05-17 13:47:29'))", "2024-04-01"),
    declare("toStartOfMonth", |call| start_of(call, IntervalUnit::Month, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the first day of the month.")
        .example("toStartOfMonth(toDateTime('2024-05-17 13:47:29'))", "2024-05-01"),
    declare("toMonday", |call| start_of(call, IntervalUnit::Week, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds down to a Monday.")
        .example("toMonday(toDateTime('2024-05-17 13:47:29'))", "2024-05-13"),
    declare("toStartOfDay", |call| start_of(call, IntervalUnit::Day, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the start of the day.")
        .example("toStartOfDay(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 00:00:00"),
    declare("toStartOfHour", |call| start_of(call, IntervalUnit::Hour, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the start of the hour.")
        .example("toStartOfHour(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:00:00"),
    declare("toStartOfMinute", |call| start_of(call, IntervalUnit::Minute, 1))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to the start of the minute.")
        .example("toStartOfMinute(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:47:00"),
    declare("toStartOfFiveMinutes", |call| start_of(call, IntervalUnit::Minute, 5))
        .aliases(&["toStartOfFiveMinute"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to a multiple of five minutes.")
        .example("toStartOfFiveMinutes(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:45:00"),
    declare("toStartOfTenMinutes", |call| start_of(call, IntervalUnit::Minute, 10))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to a multiple of ten minutes.")
        .example("toStartOfTenMinutes(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:40:00"),
    declare("toStartOfFifteenMinutes", |call| start_of(call, IntervalUnit::Minute, 15))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("Rounds down to a quarter of an hour.")
        .example("toStartOfFifteenMinutes(toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:45:00"),
    declare("toStartOfWeek", start_of_week)
        .takes("(t[, mode, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .revised(Revised::Rounds)
        .about("The Sunday before, or the Monday if `mode` is odd.")
        .example("toStartOfWeek(toDate('2024-05-17'))", "2024-05-12"),
    declare("toStartOfInterval", start_of_interval)
        .aliases(&["date_bin", "time_bucket"])
        .takes("(t, interval[, origin, zone])", 2..=4)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, rounds_steadily))
        .revised(Revised::Rounds)
        .about("Rounds down to a multiple of the interval; up to weeks, counted from `origin`.")
        .example("toStartOfInterval(toDateTime('2024-05-17 13:47:29'), INTERVAL 20 MINUTE)", "2024-05-17 13:40:00"),
    declare("dateTrunc", truncate)
        .aliases(&["date_trunc"])
        .takes("(unit, t[, zone])", 2..=3)
        .monotonic(Monotonic::always(1))
        .revised(Revised::Rounds)
        .about("Rounds down to the named unit.")
        .example("dateTrunc('hour', toDateTime('2024-05-17 13:47:29'))", "2024-05-17 13:00:00"),
];

const HOUR: i64 = 3600;
const WEEK: i64 = 7 * DAY;

/// 1970-01-04 and 1970-01-05, on the wall clock.
const FIRST_SUNDAY: i64 = 3 * DAY;
const FIRST_MONDAY: i64 = 4 * DAY;

/// The last of `origin`, `origin + step` and so on that is not after `value`.
#[inline]
fn floor(value: i64, step: i64, origin: i64) -> i64 {
    value - (value - origin).rem_euclid(step)
}

/// Rounds down to a period of `count` units.
fn start_of(call: &Call, unit: IntervalUnit, count: i64) -> Bound {
    call.expect("ts")?;
    let result = if unit <= IntervalUnit::Day { DataType::DateTime(call.named_zone(0)?) } else { DataType::Date };
    Rounding { wall: Wall::of(call, 0, call.clock(0)?)?, index: 0, result }.down_to_named_period(unit, count)
}

fn start_of_week(call: &Call) -> Bound {
    let on_monday = week_mode(call)? % 2 == 1;
    let origin = if on_monday { FIRST_MONDAY } else { FIRST_SUNDAY };
    let rounding = Rounding { wall: Wall::of(call, 0, call.clock(0)?)?, index: 0, result: DataType::Date };
    rounding.on_wall_clock(DAY, move |wall| floor(wall, WEEK, origin))
}

fn truncate(call: &Call) -> Bound {
    let unit = unit_named(call.text(0)?)?;
    if let Some(scale) = unit.fraction_scale() {
        return subsecond::truncate(call, scale);
    }

    let is_wide = matches!(call.type_of(1), DataType::Date32 | DataType::DateTime64(..));
    let result = match (unit <= IntervalUnit::Day, is_wide) {
        (true, true) => DataType::DateTime64(0, call.named_zone(1)?),
        (true, false) => DataType::DateTime(call.named_zone(1)?),
        (false, true) => DataType::Date32,
        (false, false) => DataType::Date,
    };
    Rounding { wall: Wall::of(call, 1, call.clock(1)?)?, index: 1, result }.down_to_named_period(unit, 1)
}

fn start_of_interval(call: &Call) -> Bound {
    let &DataType::Interval(unit) = call.type_of(1) else { return Err(call.refusal()) };
    let most = if unit < IntervalUnit::Second { i64::MAX } else { u32::MAX.into() };
    let Some(count) = i64::try_from(call.integer_or(1, 1)?).ok().filter(|count| (1..=most).contains(count)) else {
        bail!(ARGUMENT_OUT_OF_BOUND, "{} needs a positive interval", call.name());
    };
    if let Some(scale) = unit.fraction_scale() {
        return subsecond::start_of_interval(call, scale, count);
    }

    let result = match call.type_of(0) {
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, call.named_zone(0)?),
        date @ (DataType::Date | DataType::Date32) if unit >= IntervalUnit::Day => date.clone(),
        _ => DataType::DateTime(call.named_zone(0)?),
    };
    let rounding = Rounding { wall: Wall::of(call, 0, call.clock(0)?)?, index: 0, result };
    if call.args.get(2).is_none_or(|arg| arg.data_type.is_string()) {
        return rounding.down_to_period(unit, count);
    }

    let origin_wall = Wall::of(call, 2, call.clock(0)?)?;
    let origin = call.integer_or(2, 0)? as i64;
    let Some(unit_seconds) = unit.seconds() else {
        return rounding.down_to_months_from(&origin_wall, origin, unit.months() * count);
    };

    let step = unit_seconds * count;
    if unit < IntervalUnit::Day && rounding.takes_time() {
        let origin = origin_wall.instant(origin).rem_euclid(step);
        rounding.in_elapsed_time(1, move |at| floor(at.instant, step, origin))
    } else {
        let origin = origin_wall.seconds(origin);
        rounding.on_wall_clock(1, move |wall| floor(wall, step, origin))
    }
}

/// Periods of several hours, and those with an origin, may have a boundary inside an hour that the clocks repeat.
fn rounds_steadily(call: &Call, _: &DataType) -> bool {
    let has_origin = call.args.get(2).is_some_and(|arg| !arg.data_type.is_string());
    let is_in_hours = call.args.get(1).is_some_and(|arg| arg.data_type == DataType::Interval(IntervalUnit::Hour));
    let is_several_hours = is_in_hours && call.integer_or(1, 1).is_ok_and(|count| count > 1);
    !(has_origin || is_several_hours) || call.clock(0).is_ok_and(|clock| clock.is_utc())
}

/// A call that rounds its argument at `index`.
struct Rounding {
    wall: Wall,
    index: usize,
    result: DataType,
}

impl Rounding {
    fn takes_time(&self) -> bool {
        self.wall.ticks_per_second.is_some()
    }

    /// Like [`to_period`](Self::to_period), but a DateTime's first day is 1970-01-01, as a Date's is.
    fn down_to_named_period(self, unit: IntervalUnit, count: i64) -> Bound {
        if unit == IntervalUnit::Day && matches!(self.result, DataType::DateTime(_)) {
            return self.on_wall_clock(DAY, |wall| floor(wall, DAY, 0).max(0));
        }
        self.down_to_period(unit, count)
    }

    fn down_to_period(self, unit: IntervalUnit, count: i64) -> Bound {
        let Some(unit_seconds) = unit.seconds() else { return self.down_to_months(unit, count) };
        let step = unit_seconds * count;
        match unit {
            IntervalUnit::Week => self.on_wall_clock(DAY, move |wall| floor(wall, step, FIRST_MONDAY)),
            IntervalUnit::Day => self.on_wall_clock(DAY, move |wall| floor(wall, step, 0)),
            // Several hours are counted on the clock's face from midnight, so a change stretches or shrinks one period.
            IntervalUnit::Hour if count > 1 => {
                self.on_wall_clock(HOUR, move |wall| floor(wall, step, floor(wall, DAY, 0)))
            }
            _ if self.takes_time() => self.down_to_short_period(unit_seconds, step),
            _ => self.on_wall_clock(DAY, move |wall| floor(wall, step, 0)),
        }
    }

    fn down_to_months(self, unit: IntervalUnit, count: i64) -> Bound {
        let step = unit.months() * count;
        let origin = if unit == IntervalUnit::Year { 0 } else { 1900 * 12 };
        self.on_wall_clock(DAY, move |wall| {
            let (year, month, _) = civil(wall);
            let months = floor(year * 12 + month - 1, step, origin);
            days_from_civil(months.div_euclid(12), months.rem_euclid(12) + 1, 1) * DAY
        })
    }

    /// Each period starts on the origin's day of the month, or a shorter month's last, and at its time of day.
    fn down_to_months_from(self, origin_wall: &Wall, origin: i64, step: i64) -> Bound {
        let origin_seconds = origin_wall.seconds(origin);
        let (year, month, day) = civil(origin_seconds);
        let first_month = year * 12 + month - 1;
        let time_of_day = if self.takes_time() { origin_seconds.rem_euclid(DAY) } else { 0 };
        let start_in = move |months: i64| {
            let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
            days_from_civil(year, month, day.min(days_in_month(year, month))) * DAY + time_of_day
        };

        let origin_ticks = origin_wall.ticks_per_second.unwrap_or(1);
        let fraction = origin.rem_euclid(origin_ticks) * self.wall.ticks_per_second.unwrap_or(1) / origin_ticks;
        let (result, in_seconds) = self.on_wall_clock(1, move |wall| {
            let (year, month, _) = civil(wall);
            let months = floor(year * 12 + month - 1, step, first_month);
            if start_in(months) <= wall { start_in(months) } else { start_in(months - step) }
        })?;
        if fraction == 0 {
            return Ok((result, in_seconds));
        }

        bound(result, move |args, rows| {
            let earlier = unary(&args[0], |ticks: i64| ticks.saturating_sub(fraction))?;
            unary(&in_seconds(&[earlier], rows)?, |ticks: i64| ticks.saturating_add(fraction))
        })
    }

    /// One hour, or any number of minutes or seconds. They are counted from 1970 where the zone's offsets allow it,
    /// and otherwise from the start of the day.
    fn down_to_short_period(self, unit_seconds: i64, step: i64) -> Bound {
        let clock = self.wall.clock.clone();
        if clock.is_utc() {
            return self.in_elapsed_time(unit_seconds, move |at| floor(at.instant, step, 0));
        }

        let offset_grain = clock.offset_grain();
        let counts_minutes = unit_seconds < HOUR && step % 60 == 0;
        let is_from_1970 = offset_grain >= if counts_minutes { 60 } else { HOUR };
        self.in_elapsed_time(unit_seconds.min(offset_grain), move |at| {
            // Before 1970 most zones had odd offsets at some time.
            let is_early = at.instant < 0 && HOUR % step == 0;
            let origin = if is_from_1970 && !is_early { 0 } else { day_start(&clock, at) };
            floor(at.instant, step, origin)
        })
    }

    /// `start` takes and gives a time on the wall clock, and changes only every `grain` seconds.
    fn on_wall_clock(self, grain: i64, start: impl Fn(i64) -> i64 + Send + Sync + 'static) -> Bound {
        if ticks_per_second(&self.result).is_none() {
            return self.bind(grain, move |at| start(at.wall).div_euclid(DAY));
        }
        let clock = self.wall.clock.clone();
        self.in_elapsed_time(grain, move |at| clock.first_instant(start(at.wall)))
    }

    /// `start` gives an instant.
    fn in_elapsed_time(self, grain: i64, start: impl Fn(Moment) -> i64 + Send + Sync + 'static) -> Bound {
        let ticks = ticks_per_second(&self.result).unwrap_or(1);
        self.bind(grain, move |at| start(at).saturating_mul(ticks))
    }

    fn bind(self, grain: i64, value: impl Fn(Moment) -> i64 + Send + Sync + 'static) -> Bound {
        let Rounding { wall, index, result } = self;
        let (lowest, highest) = limits(&result);
        bound(result.clone(), move |args, _| {
            wall.map(&args[index], grain, &result, |at| value(at).clamp(lowest, highest))
        })
    }
}

fn day_start(clock: &Clock, at: Moment) -> i64 {
    clock.day_start(at.wall.div_euclid(DAY))
}
