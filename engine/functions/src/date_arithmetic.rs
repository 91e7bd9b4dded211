//! Moving dates and times, and the distance between them.
//!
//! Hours and shorter units are elapsed time; days and longer ones move the wall clock. A result stops at the ends of
//! its type.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil, days_in_month};
use tally_types::{DataType, IntervalUnit, Result, error};

use crate::call::{Bound, Call, Entry, bound, entry};
use crate::cast::relayout;
use crate::operands::binary;
use crate::wall::{Wall, civil, limits, ticks_per_second};

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "addSeconds addMinutes addHours addDays addWeeks addMonths addQuarters addYears subtractSeconds subtractMinutes \
         subtractHours subtractDays subtractWeeks subtractMonths subtractQuarters subtractYears",
        "(t, count[, zone])",
        "Moves by that many units. Days and longer units keep the time of day.",
        |c| {
            let unit = unit_named(c.name.trim_start_matches("add").trim_start_matches("subtract"))?;
            c.expect("_ns")?;
            shift(c, 0, unit, if c.name.starts_with("add") { 1 } else { -1 })
        },
    ),
    entry("dateDiff", "(unit, from, to[, zone])", "How many boundaries of the unit lie between two times.", difference),
];

pub fn unit_named(name: &str) -> Result<IntervalUnit> {
    IntervalUnit::named(name)
        .ok_or_else(|| error!(BAD_ARGUMENTS, "'{name}' is not a unit; use one from 'second' to 'year'"))
}

/// `plus` and `minus`, where a side is a date or a time.
pub fn operator(c: &Call) -> Bound {
    let (index, sign) =
        (usize::from(c.name == "plus" && c.type_of(1).is_date_or_time()), if c.name == "plus" { 1 } else { -1 });
    let is_date = matches!(c.type_of(index), DataType::Date | DataType::Date32);
    match c.type_of(1 - index) {
        DataType::Interval(unit) => shift(c, index, *unit, sign),
        count if count.is_integer() || count.is_float() => {
            shift(c, index, if is_date { IntervalUnit::Day } else { IntervalUnit::Second }, sign)
        }
        other if sign < 0 && other.is_date_or_time() && c.type_of(0).is_date_or_time() => {
            let common = crate::common_supertype(&c.types())?;
            let result = if let DataType::DateTime64(scale, _) = common {
                DataType::Decimal { precision: 18, scale }
            } else {
                DataType::Int32
            };
            c.with_casts(
                vec![common; 2],
                bound(result.clone(), move |args, _| {
                    relayout(&binary(&args[0], &args[1], i64::wrapping_sub)?, &result)
                }),
            )
        }
        _ => Err(c.refusal()),
    }
}

/// More units than the calendar has seconds, and few enough that no arithmetic on them overflows.
const MOST_UNITS: i64 = 1 << 39;

/// The argument at `index`, moved by the other one. A `sign` of -1 moves it back.
fn shift(c: &Call, index: usize, unit: IntervalUnit, sign: i64) -> Bound {
    let mut targets = c.types();
    if targets[index] == DataType::String {
        targets[index] = DataType::DateTime64(3, None);
    }
    let result = match &targets[index] {
        DataType::Date if unit < IntervalUnit::Day => DataType::DateTime(c.named_zone(index)?),
        DataType::Date32 if unit < IntervalUnit::Day => DataType::DateTime64(3, c.named_zone(index)?),
        DataType::DateTime(_) => DataType::DateTime(c.named_zone(index)?),
        DataType::DateTime64(scale, _) if c.type_of(index).is_string() => DataType::DateTime64(*scale, None),
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, c.named_zone(index)?),
        date @ (DataType::Date | DataType::Date32) => date.clone(),
        _ => return Err(c.refusal()),
    };

    let clock = Clock::new(result.zone_or(&c.settings.session_timezone));
    let wall = Wall { clock, ticks_per_second: ticks_per_second(&targets[index]) };
    let kernel = match (unit.seconds(), wall.ticks_per_second) {
        (Some(step), Some(ticks)) if unit < IntervalUnit::Day || wall.clock.is_utc() => {
            let step = i128::from(step * ticks);
            moving(index, sign, result, move |value, count| saturate(i128::from(value) + step * i128::from(count)))
        }
        (Some(step), None) if unit < IntervalUnit::Day => {
            let ticks = ticks_per_second(&result).unwrap_or(1);
            moving(index, sign, result, move |day, count| (wall.instant(day) + step * count).saturating_mul(ticks))
        }
        (Some(step), None) => moving(index, sign, result, move |day, count| day + step / DAY * count),
        (None, None) => {
            moving(index, sign, result, move |day, count| move_wall(wall.seconds(day), unit, count).div_euclid(DAY))
        }
        (_, Some(ticks)) => moving(index, sign, result, move |value, count| {
            // Its time on the wall clock may be one that is shown twice.
            if count == 0 {
                return value;
            }
            let second = landing(&wall.clock, move_wall(wall.seconds(value), unit, count));
            saturate(i128::from(second) * i128::from(ticks) + i128::from(value.rem_euclid(ticks)))
        }),
    };
    c.with_casts(targets, kernel)
}

#[inline]
fn saturate(ticks: i128) -> i64 {
    ticks.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// The kernel that applies `moved` to each value and its signed count.
fn moving(index: usize, sign: i64, result: DataType, moved: impl Fn(i64, i64) -> i64 + Send + Sync + 'static) -> Bound {
    let (lowest, highest) = limits(&result);
    bound(result.clone(), move |args, _| {
        let values = binary(&args[index], &args[1 - index], |value: i64, count| {
            moved(value, count.clamp(-MOST_UNITS, MOST_UNITS) * sign).clamp(lowest, highest)
        });
        relayout(&values?, &result)
    })
}

/// The same time of day, some days or months later. A day that the month lacks becomes its last.
fn move_wall(wall: i64, unit: IntervalUnit, count: i64) -> i64 {
    if let Some(step) = unit.seconds() {
        return wall + step * count;
    }
    const MOST_MONTHS: i64 = 12 * 20_000;
    let (year, month, day) = civil(wall);
    let months = year * 12 + month - 1 + (unit.months() * count).clamp(-MOST_MONTHS, MOST_MONTHS);
    let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
    days_from_civil(year, month, day.min(days_in_month(year, month))) * DAY + wall.rem_euclid(DAY)
}

/// The instant that a move to a time on the wall clock arrives at. As in ClickHouse, that is the earlier of a time
/// shown twice, and lies before the change for one that is skipped. But it never falls short of the day.
#[inline]
fn landing(clock: &Clock, wall: i64) -> i64 {
    clock.existing_instant(wall).unwrap_or_else(|| {
        let after_change = clock.instant(wall);
        let before_change = wall - clock.offset(after_change);
        let keeps_day = clock.wall(before_change).div_euclid(DAY) == wall.div_euclid(DAY);
        if keeps_day { before_change } else { after_change }
    })
}

/// The scale of the ticks that a unit below a second names.
fn fraction_scale(unit: &str) -> Option<u8> {
    match unit.to_lowercase().trim_end_matches('s') {
        "millisecond" => Some(3),
        "microsecond" => Some(6),
        "nanosecond" => Some(9),
        _ => None,
    }
}

fn difference(c: &Call) -> Bound {
    if let Some(scale) = fraction_scale(c.text(0)?) {
        c.expect("stts")?;
        let from = DataType::DateTime64(scale, c.named_zone(1)?);
        let to = DataType::DateTime64(scale, c.named_zone(2)?);
        let kernel = bound(DataType::Int64, |args, _| binary(&args[2], &args[1], i64::saturating_sub));
        return c.with_casts(vec![DataType::String, from, to], kernel);
    }

    let unit = unit_named(c.text(0)?)?;
    let from = Wall::of(c, 1, c.clock(1)?)?;
    let to = Wall::of(c, 2, c.clock(2)?)?;
    let Some(step) = unit.seconds().filter(|_| unit < IntervalUnit::Day) else {
        let periods = move |a: i64, b| period_number(to.seconds(b), unit) - period_number(from.seconds(a), unit);
        return bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &periods));
    };

    // Elapsed time, counted at the boundaries of the zone's own hours. If those have moved in between, at UTC's.
    let boundaries = move |a: i64, b| {
        let (start, end) = (from.instant(a), to.instant(b));
        let start_phase = from.clock.offset(start).rem_euclid(step);
        let end_phase = to.clock.offset(end).rem_euclid(step);
        let phase = if start_phase == end_phase { start_phase } else { 0 };
        let number = |instant: i64| instant.saturating_add(phase).div_euclid(step);
        number(end).saturating_sub(number(start))
    };
    bound(DataType::Int64, move |args, _| binary(&args[1], &args[2], &boundaries))
}

/// Numbers days, weeks from Monday, months, quarters or years.
fn period_number(wall: i64, unit: IntervalUnit) -> i64 {
    match unit {
        IntervalUnit::Day => wall.div_euclid(DAY),
        IntervalUnit::Week => (wall + 3 * DAY).div_euclid(7 * DAY),
        _ => {
            let (year, month, _) = civil(wall);
            (year * 12 + month - 1).div_euclid(unit.months())
        }
    }
}
