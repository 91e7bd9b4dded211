//! Conversion between the types that are held as numbers.

use std::ops::RangeInclusive;

use tally_types::time::{Clock, SECONDS_PER_DAY};
use tally_types::{
    Column, DataType, Error, Exact, Integer, Native, Result, TypeKind, error, match_exact_type, match_native_type,
    range_within,
};

use super::digits::UnitCounter;
use super::{Caster, times};
use crate::operands::{truth, unary};

/// The days that a number may stand for: all of a Date's, and for a Date32 those of the years 1900 to 2299.
const DATE_DAY_NUMBERS: RangeInclusive<i64> = 0..=65_535;
const DATE32_DAY_NUMBERS: RangeInclusive<i64> = -25_567..=120_529;

/// Whether a type's values mean a quantity, so that they convert to and compare with those of any other such type.
pub fn is_numeric(data_type: &DataType) -> bool {
    use TypeKind::*;
    match data_type.plain().kind() {
        Nothing | Bool | Unsigned | Signed | Float | Decimal { .. } => true,
        Date | DateTime | DateTime64 { .. } | Enum(_) | Interval | Ipv4 => true,
        String | FixedString { .. } | Uuid | Ipv6 | Composite | Json | Dynamic | State | Wrapper => false,
    }
}

/// Converts numbers to the layout of a type, wrapping.
pub fn relayout(column: &Column, to: &DataType) -> Result<Column> {
    match_native_type!(to, T => column.to_numbers::<T>().map(T::into_column), _ => Err(column.mismatch("numbers")))
}

/// Every number that the bits of an integer layout hold. As in ClickHouse, a computed decimal may use them all.
pub(crate) fn held_range<E: Exact>(data_type: &DataType) -> Result<RangeInclusive<E>> {
    let range = data_type.number_layout().and_then(|layout| layout.integer_range());
    Ok(range_within(&range.ok_or_else(|| not_integers(data_type))?))
}

/// The valid values of a type that is held as integers.
pub(super) fn valid_range(data_type: &DataType) -> Result<RangeInclusive<Integer>> {
    data_type.integer_range().ok_or_else(|| not_integers(data_type))
}

fn not_integers(data_type: &DataType) -> Error {
    Error::internal(format!("{data_type} is not held as integers"))
}

impl Caster<'_> {
    /// Converts as CAST does: integers wrap, and fractions are cut.
    pub(super) fn numbers(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        match_exact_type!([from, to], E => self.numbers_in::<E>(column, from, to))
    }

    fn numbers_in<E: Exact>(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        use TypeKind::*;
        let clock = Clock::new(to.zone_or(from.zone_or(self.zone)));
        let is_unscaled_number = from.is_number() && from.scale() == 0;
        let overflow = |_: E| error!(DECIMAL_OVERFLOW, "A value does not fit {to}");

        let converted = match to.kind() {
            Bool => truth(column)?.iter().map(|&mark| u8::from(mark != 0)).collect::<Vec<_>>().into(),
            Date | DateTime if from.is_date_or_time() => return times::saturating(column, from, to, &clock),
            Date if is_unscaled_number => days_of_numbers::<E>(column, to, &clock)?,
            DateTime if is_unscaled_number => unary(column, |second: E| second.clamp(E::ZERO, u32::MAX.convert()))?,
            Float if matches!(from.kind(), Decimal { .. } | DateTime64 { .. }) => {
                let unit = E::power_of_ten(from.scale()).as_f64();
                unary(column, |number: f64| number / unit)?
            }
            Decimal { scale } | DateTime64 { scale } => {
                let units = units_of::<E>(column, from, to, scale, &clock)?;
                // What has saturated or was not finite lies at the ends.
                let most = *held_range::<E>(to)?.end();
                self.check_each(&units, |number| (-most..most).contains(&number), overflow)?;
                units
            }
            Enum(values) => {
                let numbers = rescaled::<E>(column, from.scale(), 0)?;
                let is_member =
                    |number: E| number.to_integer().narrow().and_then(|number| values.name_of(number)).is_some();
                let stranger = |number: E| error!(UNKNOWN_ELEMENT_OF_ENUM, "{number} is not a member of {to}");
                self.check_each(&numbers, is_member, stranger)?;
                numbers
            }
            Unsigned | Signed if from.is_decimal() => {
                let wholes = rescaled::<E>(column, from.scale(), 0)?;
                let range = held_range::<E>(to)?;
                self.check_each(&wholes, |number| range.contains(&number), overflow)?;
                wholes
            }
            Interval if let (DataType::Interval(old), DataType::Interval(new)) = (from, to) => {
                times::in_other_unit(column, *old, *new)?
            }
            Nothing | Unsigned | Signed | Float | Date | DateTime | Interval | Ipv4 => {
                rescaled::<E>(column, from.scale(), 0)?
            }
            String | FixedString { .. } | Uuid | Ipv6 | Composite | Json | Dynamic | State | Wrapper => {
                return Err(Error::internal(format!("{to} is not numeric")));
            }
        };
        relayout(&converted, to)
    }

    /// Fails each row whose number is not valid.
    fn check_each<E: Exact>(
        &mut self,
        column: &Column,
        is_valid: impl Fn(E) -> bool,
        error: impl Fn(E) -> Error,
    ) -> Result<()> {
        for (row, &number) in column.to_numbers::<E>()?.iter().enumerate() {
            if !is_valid(number) {
                self.fail(row, || error(number))?;
            }
        }
        Ok(())
    }
}

/// A number too large to be a day is taken for a Unix time.
fn days_of_numbers<E: Exact>(column: &Column, to: &DataType, clock: &Clock) -> Result<Column> {
    let days = if *to == DataType::Date { DATE_DAY_NUMBERS } else { DATE32_DAY_NUMBERS };
    unary(column, |number: E| {
        let number: i64 = number.clamp(E::from(*days.start()), u32::MAX.convert()).convert();
        if days.contains(&number) { number } else { clock.wall(number).div_euclid(SECONDS_PER_DAY) }
    })
}

/// The values as counts of the last place of a Decimal or a DateTime64. Those that are too large saturate.
fn units_of<E: Exact>(column: &Column, from: &DataType, to: &DataType, scale: u8, clock: &Clock) -> Result<Column> {
    let unit = E::power_of_ten(scale);
    if from.is_float() && to.is_decimal() {
        let counter = UnitCounter::new(from, scale, 0.0);
        return unary(column, |number: f64| counter.units_of::<E>(number).count);
    }
    if from.is_float() {
        let is_float32 = *from == DataType::Float32;
        let ticks_per_second = unit.as_f64();
        return unary(column, |second: f64| {
            let ticks =
                if is_float32 { f64::from(second as f32 * ticks_per_second as f32) } else { second * ticks_per_second };
            if second.is_finite() { E::from_f64(ticks) } else { E::HIGHEST }
        });
    }
    if from.kind() == TypeKind::Date && !to.is_decimal() {
        return unary(column, |day: i64| E::from(clock.day_start(day)) * unit);
    }
    rescaled::<E>(column, from.scale(), scale)
}

/// Gains digits up to the ends of `E`, or cuts them.
fn rescaled<E: Exact>(column: &Column, from_scale: u8, to_scale: u8) -> Result<Column> {
    if from_scale == to_scale {
        return Ok(column.clone());
    }
    let factor = E::power_of_ten(from_scale.abs_diff(to_scale));
    if from_scale < to_scale {
        unary(column, |number: E| number.saturating_times(factor))
    } else {
        unary(column, |number: E| number / factor)
    }
}
