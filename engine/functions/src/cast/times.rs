//! Conversion between dates and times. What the new type cannot reach becomes its nearer end, so order is kept.

use tally_types::time::{Clock, SECONDS_PER_DAY};
use tally_types::{Column, DataType, IntervalUnit, Result, TimeZone};

use super::{cast_leniently, relayout};
use crate::comparison_type;
use crate::dates::wall::{limits, ticks_per_second};
use crate::operands::unary;

/// From any date or time to a Date, a Date32 or a DateTime.
pub(super) fn saturating(column: &Column, from: &DataType, to: &DataType, clock: &Clock) -> Result<Column> {
    let (lowest, highest) = limits(to);
    let day_of = |second: i64| clock.wall(second).div_euclid(SECONDS_PER_DAY).clamp(lowest, highest);
    let converted = match (from, to) {
        (DataType::DateTime(_), DataType::DateTime(_)) => return Ok(column.clone()),
        (DataType::DateTime(_), DataType::Date) if clock.is_utc() => {
            return unary(column, |second: u32| (second / SECONDS_PER_DAY as u32) as u16);
        }
        (DataType::DateTime(_), DataType::Date) => return unary(column, |second: u32| day_of(second.into()) as u16),
        _ => match (ticks_per_second(from), ticks_per_second(to)) {
            (Some(ticks), Some(_)) => unary(column, |value: i64| value.div_euclid(ticks).clamp(lowest, highest)),
            (Some(ticks), None) => unary(column, |value: i64| day_of(value.div_euclid(ticks))),
            (None, Some(_)) => unary(column, |day: i64| clock.day_start(day).clamp(lowest, highest)),
            (None, None) => unary(column, |day: i64| day.clamp(lowest, highest)),
        },
    };
    relayout(&converted?, to)
}

/// Intervals counted in another unit, without the remainder. As in ClickHouse, a month is a twelfth of a mean year.
pub(super) fn in_other_unit(column: &Column, from: IntervalUnit, to: IntervalUnit) -> Result<Column> {
    const NANOSECONDS_PER_MONTH: i64 = 2_629_746_000_000_000;
    let length = |unit: IntervalUnit| i128::from(unit.nanoseconds().unwrap_or(unit.months() * NANOSECONDS_PER_MONTH));
    let (from, to) = (length(from), length(to));
    unary(column, |count: i128| (count * from / to).clamp(i64::MIN.into(), i64::MAX.into()))
}

/// Whether one type has days or times beyond the ends of another.
pub(super) fn may_not_reach(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    matches!((from, to), (Date32 | DateTime64(..), Date | DateTime(_)) | (Date, DateTime(_)))
}

/// The rows that [`saturating`] would move to an end of the type.
///
/// Between days and times there is a day's leeway, so that a zero converts in any zone.
pub(super) fn rows_out_of_reach(column: &Column, from: &DataType, to: &DataType) -> Result<Vec<usize>> {
    let in_seconds = |value: i64, data_type: &DataType| match ticks_per_second(data_type) {
        Some(ticks) => value.div_euclid(ticks),
        None => value * SECONDS_PER_DAY,
    };
    let is_same_kind = ticks_per_second(from).is_some() == ticks_per_second(to).is_some();
    let leeway = if is_same_kind { 0 } else { SECONDS_PER_DAY };
    let (lowest, highest) = limits(to);
    let reach = in_seconds(lowest, to) - leeway..in_seconds(highest + 1, to) + leeway;

    let values = column.to_numbers::<i64>()?;
    Ok((0..values.len()).filter(|&row| !reach.contains(&in_seconds(values[row], from))).collect())
}

/// Marks the rows that a conversion from or to a DateTime has moved to another instant.
///
/// Converting back does not show them all. East of UTC, 1970-01-01 begins before the first DateTime, so each of the two
/// becomes the other.
pub(super) fn mark_moved(
    (given, from): (&Column, &DataType),
    (converted, to): (&Column, &DataType),
    zone: &TimeZone,
    marks: &mut [u8],
) -> Result<()> {
    let has_wider_time = |wide: &DataType| {
        holds(wide, |member| matches!(member, DataType::DateTime64(..)))
            && [from, to].into_iter().any(|side| holds(side, |member| matches!(member, DataType::DateTime(_))))
    };
    let Some(wide) = comparison_type(from, to).ok().filter(has_wider_time) else { return Ok(()) };

    let (before, _) = cast_leniently(given, from, &wide, zone)?;
    let (after, _) = cast_leniently(converted, to, &wide, zone)?;
    for (row, mark) in marks.iter_mut().enumerate() {
        *mark |= u8::from(before.compare(row, &after, row).is_ne());
    }
    Ok(())
}

fn holds(data_type: &DataType, test: fn(&DataType) -> bool) -> bool {
    test(data_type.base()) || data_type.base().members().into_iter().any(|member| holds(member, test))
}
