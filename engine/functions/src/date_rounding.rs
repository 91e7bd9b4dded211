//! Rounding dates and times down.
//!
//! Days and longer periods begin when the wall clock first shows them. An hour and shorter periods are stretches of
//! elapsed time, so an hour that the clocks repeat is two hours. Where each is counted from is ClickHouse's choice.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil};
use tally_types::{DataType, IntervalUnit, bail};

use crate::call::{Bound, Call, bound};
use crate::date_arithmetic::unit_named;
use crate::wall::{Moment, Wall, civil, limits, ticks_per_second};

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

/// `toStartOfHour` and the others whose name says the period.
pub(crate) fn start_of(c: &Call) -> Bound {
    c.expect("ts")?;
    let (unit, count) = match c.name.trim_start_matches("toStartOf") {
        "toMonday" => (IntervalUnit::Week, 1),
        "FiveMinutes" => (IntervalUnit::Minute, 5),
        "TenMinutes" => (IntervalUnit::Minute, 10),
        "FifteenMinutes" => (IntervalUnit::Minute, 15),
        unit => (unit_named(unit)?, 1),
    };
    let result = if unit <= IntervalUnit::Day { DataType::DateTime(c.named_zone(0)?) } else { DataType::Date };
    Rounding { wall: Wall::of(c, 0, c.clock(0)?)?, index: 0, result }.to_named_period(unit, count)
}

pub(crate) fn start_of_week(c: &Call, on_monday: bool) -> Bound {
    let origin = if on_monday { FIRST_MONDAY } else { FIRST_SUNDAY };
    let rounding = Rounding { wall: Wall::of(c, 0, c.clock(0)?)?, index: 0, result: DataType::Date };
    rounding.on_wall_clock(DAY, move |wall| floor(wall, WEEK, origin))
}

/// `dateTrunc`.
pub(crate) fn truncate(c: &Call) -> Bound {
    let unit = unit_named(c.text(0)?)?;
    let is_wide = matches!(c.type_of(1), DataType::Date32 | DataType::DateTime64(..));
    let result = match (unit <= IntervalUnit::Day, is_wide) {
        (true, true) => DataType::DateTime64(0, c.named_zone(1)?),
        (true, false) => DataType::DateTime(c.named_zone(1)?),
        (false, true) => DataType::Date32,
        (false, false) => DataType::Date,
    };
    Rounding { wall: Wall::of(c, 1, c.clock(1)?)?, index: 1, result }.to_named_period(unit, 1)
}

pub(crate) fn start_of_interval(c: &Call) -> Bound {
    let &DataType::Interval(unit) = c.type_of(1) else { return Err(c.refusal()) };
    let Some(count) = i64::try_from(c.integer_or(1, 1)?).ok().filter(|count| (1..1 << 32).contains(count)) else {
        bail!(ARGUMENT_OUT_OF_BOUND, "{} needs a positive interval", c.name);
    };

    let result = match c.type_of(0) {
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, c.named_zone(0)?),
        date @ (DataType::Date | DataType::Date32) if unit >= IntervalUnit::Day => date.clone(),
        _ => DataType::DateTime(c.named_zone(0)?),
    };
    let rounding = Rounding { wall: Wall::of(c, 0, c.clock(0)?)?, index: 0, result };
    if c.args.get(2).is_none_or(|arg| arg.data_type.is_string()) {
        return rounding.to_period(unit, count);
    }

    let step = unit.seconds().ok_or_else(|| c.refusal())? * count;
    let origin_wall = Wall::of(c, 2, c.clock(0)?)?;
    let origin = c.integer_or(2, 0)? as i64;
    if unit < IntervalUnit::Day && rounding.takes_time() {
        let origin = origin_wall.instant(origin).rem_euclid(step);
        rounding.in_elapsed_time(1, move |at| floor(at.instant, step, origin))
    } else {
        let origin = origin_wall.seconds(origin);
        rounding.on_wall_clock(1, move |wall| floor(wall, step, origin))
    }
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
    fn to_named_period(self, unit: IntervalUnit, count: i64) -> Bound {
        if unit == IntervalUnit::Day && matches!(self.result, DataType::DateTime(_)) {
            return self.on_wall_clock(DAY, |wall| floor(wall, DAY, 0).max(0));
        }
        self.to_period(unit, count)
    }

    fn to_period(self, unit: IntervalUnit, count: i64) -> Bound {
        let Some(unit_seconds) = unit.seconds() else { return self.to_months(unit, count) };
        let step = unit_seconds * count;
        match unit {
            IntervalUnit::Week => self.on_wall_clock(DAY, move |wall| floor(wall, step, FIRST_MONDAY)),
            IntervalUnit::Day => self.on_wall_clock(DAY, move |wall| floor(wall, step, 0)),
            // Several hours are counted on the clock's face from midnight, so a change stretches or shrinks one period.
            IntervalUnit::Hour if count > 1 => {
                self.on_wall_clock(HOUR, move |wall| floor(wall, step, floor(wall, DAY, 0)))
            }
            _ if self.takes_time() => self.to_short_period(unit_seconds, step),
            _ => self.on_wall_clock(DAY, move |wall| floor(wall, step, 0)),
        }
    }

    fn to_months(self, unit: IntervalUnit, count: i64) -> Bound {
        let step = unit.months() * count;
        let origin = if unit == IntervalUnit::Year { 0 } else { 1900 * 12 };
        self.on_wall_clock(DAY, move |wall| {
            let (year, month, _) = civil(wall);
            let months = floor(year * 12 + month - 1, step, origin);
            days_from_civil(months.div_euclid(12), months.rem_euclid(12) + 1, 1) * DAY
        })
    }

    /// One hour, or any number of minutes or seconds. They are counted from 1970 where the zone's offsets allow it,
    /// and otherwise from the start of the day.
    fn to_short_period(self, unit_seconds: i64, step: i64) -> Bound {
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
