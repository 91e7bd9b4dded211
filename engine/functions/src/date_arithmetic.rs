//! Moving dates and times, and the distance between them.

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY, days_from_civil, days_in_month};
use tally_types::{DataType, IntervalUnit, Result, error};

use crate::call::{Bound, Call, Entry, bound, entry};
use crate::cast::relayout;
use crate::dates::{Wall, civil};
use crate::operands::binary;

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

fn shift(c: &Call, index: usize, unit: IntervalUnit, sign: i64) -> Bound {
    let (result, mut targets) = match c.type_of(index) {
        DataType::Date if unit < IntervalUnit::Day => (DataType::DateTime(c.named_zone(index)?), c.types()),
        DataType::Date32 if unit < IntervalUnit::Day => (DataType::DateTime64(3, c.named_zone(index)?), c.types()),
        DataType::String => (DataType::DateTime64(3, None), c.types()),
        DataType::DateTime(_) => (DataType::DateTime(c.named_zone(index)?), c.types()),
        given if given.is_date_or_time() => (given.clone(), c.types()),
        _ => return Err(c.refusal()),
    };
    targets[index] = result.clone();
    let is_date = matches!(result, DataType::Date | DataType::Date32);
    let ticks = 10i64.pow(result.scale().into());
    let wall = Wall {
        clock: Clock::new(result.zone_or(&c.settings.session_timezone)),
        ticks_per_second: (!is_date).then_some(ticks),
    };
    let moved = move |value: i64, count: i64| {
        let (count, seconds) = (count.clamp(-1 << 36, 1 << 36) * sign, wall.seconds(value));
        let seconds = match unit.seconds() {
            Some(step) if unit < IntervalUnit::Day => return value.wrapping_add((step * count).wrapping_mul(ticks)),
            Some(step) => seconds + step * count,
            None => {
                let (year, month, day) = civil(seconds);
                let months = year * 12 + month - 1 + unit.months() * count;
                let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
                days_from_civil(year, month, day.min(days_in_month(year, month))) * DAY + seconds.rem_euclid(DAY)
            }
        };
        if is_date {
            seconds / DAY
        } else {
            wall.clock.instant(seconds).wrapping_mul(ticks).wrapping_add(value.rem_euclid(ticks))
        }
    };
    c.with_casts(
        targets,
        bound(result.clone(), move |args, _| relayout(&binary(&args[index], &args[1 - index], &moved)?, &result)),
    )
}

fn difference(c: &Call) -> Bound {
    let name = c.text(0)?.to_lowercase();
    if let Some(at) =
        ["millisecond", "microsecond", "nanosecond"].iter().position(|unit| *unit == name.trim_end_matches('s'))
    {
        c.expect("stts")?;
        let ticks = DataType::DateTime64(3 * (at as u8 + 1), None);
        let kernel = bound(DataType::Int64, |args, _| binary(&args[2], &args[1], i64::wrapping_sub));
        return c.with_casts(vec![DataType::String, ticks.clone(), ticks], kernel);
    }
    let (unit, from, to) = (unit_named(c.text(0)?)?, Wall::of(c, 1, c.clock(1)?)?, Wall::of(c, 2, c.clock(2)?)?);
    let number = move |wall: &Wall, value: i64| {
        let seconds = wall.seconds(value);
        let instant =
            || wall.ticks_per_second.map_or_else(|| wall.clock.instant(seconds), |ticks| value.div_euclid(ticks));
        match (unit, unit.seconds()) {
            (IntervalUnit::Week, _) => (seconds + 3 * DAY).div_euclid(7 * DAY),
            (IntervalUnit::Day, _) => seconds.div_euclid(DAY),
            // Elapsed time, but counted at the boundaries of the zone's own hours.
            (_, Some(step)) => (instant() + (seconds - instant()).rem_euclid(step)).div_euclid(step),
            (_, None) => (civil(seconds).0 * 12 + civil(seconds).1 - 1).div_euclid(unit.months()),
        }
    };
    bound(DataType::Int64, move |args, _| {
        binary(&args[1], &args[2], |a: i64, b| number(&to, b).wrapping_sub(number(&from, a)))
    })
}
