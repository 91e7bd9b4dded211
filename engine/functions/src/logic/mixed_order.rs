//! The exact order of numbers, dates and times of two different types.
//!
//! No one type holds both a UInt64 and a Float64, or a Date and a DateTime, so casting to one would round, clamp or
//! fail. Here each value keeps its meaning:
//!
//! - A date beside a time is the instant at which it begins in the time's zone.
//! - A float with a fraction is the shortest decimal that prints it, so `19.99` equals the decimal 19.99.

use std::cmp::Ordering;

use tally_types::cpu::extremes;
use tally_types::time::Clock;
use tally_types::{Column, DataType, Exact, Result, TimeZone, match_exact_type};

use crate::dates::wall::ticks_per_second;
use crate::operands::{binary, unary};

/// From here on every float is a whole number, and not every whole number is a float.
const SPARSE_FLOATS_FROM: f64 = (1u64 << 53) as f64;

/// A decimal with fewer digits than this comes back from its nearest float unchanged.
const FAITHFUL_DIGITS_BELOW: f64 = 1e15;

/// The highest power of ten that is a float.
const MOST_EXACT_SCALE: u8 = 22;

/// Two columns that compare, row by row, as the given ones do.
pub(crate) enum Comparable {
    Int64(Column, Column),
    Float64(Column, Column),
}

/// Two types that are held as numbers.
pub(crate) struct MixedPair {
    left: DataType,
    right: DataType,
    zone: TimeZone,
}

impl MixedPair {
    /// `zone` applies to a time whose type names none.
    pub fn new(left: &DataType, right: &DataType, zone: &TimeZone) -> Self {
        MixedPair { left: left.clone(), right: right.clone(), zone: zone.clone() }
    }

    pub fn comparable(&self, left: &Column, right: &Column) -> Result<Comparable> {
        match_exact_type!([&self.left, &self.right], E => self.comparable_in::<E>(left, right))
    }

    fn comparable_in<E: Exact>(&self, left: &Column, right: &Column) -> Result<Comparable> {
        match (self.left.is_float(), self.right.is_float()) {
            (true, true) => Ok(Comparable::Float64(left.clone(), right.clone())),
            (false, true) => {
                let (left, right) = beside_floats::<E>(left, self.left.scale(), right)?;
                Ok(Comparable::Float64(left, right))
            }
            (true, false) => {
                let (right, left) = beside_floats::<E>(right, self.right.scale(), left)?;
                Ok(Comparable::Float64(left, right))
            }
            (false, false) => self.without_floats::<E>(left, right),
        }
    }

    /// Whether the first rows are equal.
    pub fn is_equal(&self, left: &Column, right: &Column) -> Result<bool> {
        Ok(match self.comparable(left, right)? {
            Comparable::Int64(left, right) => left.to_numbers::<i64>()?[0] == right.to_numbers::<i64>()?[0],
            Comparable::Float64(left, right) => left.to_numbers::<f64>()?[0] == right.to_numbers::<f64>()?[0],
        })
    }

    fn without_floats<E: Exact>(&self, left: &Column, right: &Column) -> Result<Comparable> {
        let left = self.beside(left, &self.left, &self.right)?;
        let right = self.beside(right, &self.right, &self.left)?;
        let fits_int64 = |data_type: &DataType| *data_type != DataType::UInt64 && data_type.fixed_width() <= Some(8);
        let shift = i32::from(self.right.scale()) - i32::from(self.left.scale());
        if shift == 0 && fits_int64(&self.left) && fits_int64(&self.right) {
            return Ok(Comparable::Int64(left, right));
        }

        let order = shifted_order(shift);
        let signs = binary(&left, &right, |left: E, right| order(left, right) as i64)?;
        let zeros = Column::from(vec![0i64]).repeat_first(signs.len());
        Ok(Comparable::Int64(signs, zeros))
    }

    /// Dates become seconds if the other side is a time. Anything else stays as it is.
    fn beside(&self, column: &Column, own: &DataType, other: &DataType) -> Result<Column> {
        if !matches!(own, DataType::Date | DataType::Date32) || ticks_per_second(other).is_none() {
            return Ok(column.clone());
        }
        let clock = Clock::new(other.zone_or(&self.zone));
        match column {
            Column::Const(constant) => {
                Ok(unary(&constant.value, |day: i64| clock.day_start(day))?.repeat_first(constant.rows))
            }
            _ => unary(column, |day: i64| clock.day_start(day)),
        }
    }
}

/// Stand-ins, as floats, for whole numbers of `10^-scale` and for the floats that they are compared with.
fn beside_floats<E: Exact>(numbers: &Column, scale: u8, floats: &Column) -> Result<(Column, Column)> {
    let unit = E::power_of_ten(scale).as_f64();

    // Nearly always every number has a float of its own.
    let rounded = numbers.to_numbers::<f64>()?;
    let (lowest, highest) = extremes(&rounded).unwrap_or_default();
    let limit = if scale == 0 { SPARSE_FLOATS_FROM } else { FAITHFUL_DIGITS_BELOW };
    if -limit < lowest && highest < limit && scale <= MOST_EXACT_SCALE {
        let values = if scale == 0 { rounded } else { rounded.iter().map(|number| number / unit).collect() };
        return Ok((Column::F64(values), floats.clone()));
    }

    let (numbers, floats) = (numbers.to_numbers::<E>()?, floats.to_numbers::<f64>()?);
    let sign = |row: usize| {
        let (estimate, float) = (rounded[row] / unit, floats[row]);
        // The estimate has been rounded three times, which is far less than this.
        let is_close = float.is_finite() && (estimate - float).abs() <= float.abs() * 1e-14;
        if is_close { f64::from(order_by_digits(numbers[row], scale, float) as i8) } else { estimate - float }
    };
    let signs: Vec<f64> = (0..numbers.len()).map(sign).collect();
    Ok((signs.into(), Column::from(vec![0f64]).repeat_first(numbers.len())))
}

fn order_by_digits<E: Exact>(number: E, scale: u8, float: f64) -> Ordering {
    let is_whole = float.fract() == 0.0;
    let (digits, exponent) =
        if is_whole { (E::from_f64(float), 0) } else { shortest_decimal(float).unwrap_or_default() };
    // No float is that odd number, so this one is beyond it.
    if digits == E::HIGHEST {
        return Ordering::Less;
    }
    shifted_order(-exponent - i32::from(scale))(number, digits)
}

/// The digits that a finite float prints with, and the power of ten that they are multiplied by.
fn shortest_decimal<E: Exact>(float: f64) -> Option<(E, i32)> {
    let text = format!("{float:e}");
    let (mantissa, exponent) = text.split_once('e')?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: i64 = format!("{whole}{fraction}").parse().ok()?;
    Some((E::from(digits), exponent.parse::<i32>().ok()? - fraction.len() as i32))
}

/// Orders `left * 10^shift` against `right`.
fn shifted_order<E: Exact>(shift: i32) -> impl Fn(E, E) -> Ordering {
    // A product that saturates is beyond any decimal.
    let factor = E::checked_power_of_ten(shift.unsigned_abs()).unwrap_or(E::HIGHEST);
    move |left: E, right: E| match shift.cmp(&0) {
        Ordering::Equal => left.cmp(&right),
        Ordering::Greater => left.saturating_times(factor).cmp(&right),
        Ordering::Less => left.cmp(&right.saturating_times(factor)),
    }
}
