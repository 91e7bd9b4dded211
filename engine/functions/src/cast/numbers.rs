//! Conversion between the types that are held as numbers.

use tally_types::time::{Clock, SECONDS_PER_DAY};
use tally_types::{Column, DataType, Native, Result, error, match_native_type};

use super::Caster;
use super::digits::floats_as_units;
use crate::operands::{truth, unary};

pub fn is_numeric(data_type: &DataType) -> bool {
    match_native_type!(data_type, T => size_of::<T>() > 0, _ => false)
}

/// Converts numbers to the layout of a type, wrapping.
pub fn relayout(column: &Column, to: &DataType) -> Result<Column> {
    match_native_type!(to, T => column.to_numbers::<T>().map(T::into_column), _ => Err(column.mismatch("numbers")))
}

impl Caster<'_> {
    pub(super) fn numbers(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use DataType::*;
        let (from_unit, to_unit) = (10i128.pow(from.scale().into()), 10i128.pow(to.scale().into()));
        let clock = Clock::new(to.zone_or(from.zone_or(self.zone)));
        let day_of = |second: i64| clock.wall(second).div_euclid(SECONDS_PER_DAY);
        let converted = match (from, to) {
            (_, Bool) => truth(column)?.iter().map(|&mark| u8::from(mark != 0)).collect::<Vec<_>>().into(),
            (_, Date | Date32 | DateTime(_)) if from.is_date_or_time() => {
                return super::times::saturating(column, from, to, &clock);
            }
            (Date | Date32, DateTime64(..)) => unary(column, |day: i64| i128::from(clock.day_start(day)) * to_unit)?,
            // A number too large to be a day is taken for a Unix time.
            (_, Date | Date32) if from.is_number() && from.scale() == 0 => {
                let last_day = if *to == Date { 65_535 } else { 120_529 };
                let floor = if *to == Date { 0 } else { -25_567 };
                unary(column, |number: i128| {
                    if number > last_day {
                        day_of(number.min(u32::MAX.into()) as i64)
                    } else {
                        number.max(floor) as i64
                    }
                })?
            }
            (_, DateTime(_)) if from.is_number() && from.scale() == 0 => {
                unary(column, |second: i128| second.clamp(0, u32::MAX.into()))?
            }
            (Decimal { .. } | DateTime64(..), Float32 | Float64) => {
                unary(column, |number: f64| number / from_unit as f64)?
            }
            (Float32 | Float64, Decimal { scale, .. }) => {
                floats_as_units(column, from, *scale, 0.0)?.iter().map(|units| units.count).collect::<Vec<_>>().into()
            }
            (Float32 | Float64, DateTime64(..)) => {
                let scale = |number: f64| {
                    if *from == Float32 { (number as f32 * to_unit as f32).into() } else { number * to_unit as f64 }
                };
                unary(column, |number: f64| if number.is_finite() { scale(number) as i128 } else { i128::MAX })?
            }
            _ if to_unit > from_unit => unary(column, |number: i128| number.saturating_mul(to_unit / from_unit))?,
            _ if to_unit < from_unit => unary(column, |number: i128| number / (from_unit / to_unit))?,
            _ => column.clone(),
        };
        match to {
            Decimal { .. } | DateTime64(..) => {
                let most = i128::MAX >> (128 - 8 * to.fixed_width().unwrap_or(16));
                // What has saturated or was not finite lies at the ends.
                let range = -most..most;
                let overflow = |_| error!(DECIMAL_OVERFLOW, "A value does not fit {to}");
                self.checked(&converted, to, |number| range.contains(&number), overflow)
            }
            Enum8(values) | Enum16(values) => {
                let is_member = |number| i16::try_from(number).is_ok_and(|number| values.name_of(number).is_some());
                self.checked(&converted, to, is_member, |number| {
                    error!(UNKNOWN_ELEMENT_OF_ENUM, "{number} is not a member of {to}")
                })
            }
            _ if from.is_decimal() && to.is_integer() => {
                let range = to.integer_range().unwrap_or(0..=0);
                self.checked(
                    &converted,
                    to,
                    |number| range.contains(&number),
                    |_| error!(DECIMAL_OVERFLOW, "A value does not fit {to}"),
                )
            }
            _ => relayout(&converted, to),
        }
    }

    fn checked(
        &mut self,
        column: &Column,
        to: &DataType,
        valid: impl Fn(i128) -> bool,
        error: impl Fn(i128) -> tally_types::Error,
    ) -> Result<Column> {
        for (row, &number) in column.to_numbers::<i128>()?.iter().enumerate() {
            if !valid(number) {
                self.fail(row, || error(number))?;
            }
        }
        relayout(column, to)
    }
}
