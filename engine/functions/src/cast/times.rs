//! Conversion between dates and times. What the new type cannot reach becomes its nearer end, so order is kept.

use tally_types::time::{Clock, SECONDS_PER_DAY};
use tally_types::{Column, DataType, Result};

use super::relayout;
use crate::operands::unary;
use crate::wall::{limits, ticks_per_second};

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
