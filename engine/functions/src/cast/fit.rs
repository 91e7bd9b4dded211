//! The conversion of a value on its way into a table. It gives what CAST gives, or fails where CAST would wrap a
//! number or drop some of its digits. A float is an approximation, and a third fits no scale, so a computed one may
//! lose its surplus fraction.

use tally_types::text::{Style, digit_counts, print_value};
use tally_types::{Column, DataType, Error, Native, Result, TimeZone, error, match_number};

use super::digits::{DIFFERENCE_NOISE, floats_as_units, nearest_floats};
use super::times::{may_not_reach, rows_out_of_reach};
use super::{Caster, Rule, cast_by, relayout};

/// Converts to the type of a table's column, and fails if that cannot hold a number, at any depth.
pub fn checked_cast(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    cast_by(Rule::Store, column, from, to, zone)
}

/// The same, but a float must keep its fraction too: for values that are stored already.
pub fn lossless_cast(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    cast_by(Rule::Fit, column, from, to, zone)
}

/// Whether the types alone show that [`checked_cast`] has nothing to check.
pub fn always_fits(from: &DataType, to: &DataType) -> bool {
    if from.is_nullable() && !to.is_nullable() {
        return false;
    }
    let (from, to) = (from.base(), to.base());
    if from == to || *from == DataType::Nothing {
        return true;
    }
    if let DataType::AggregateFunction(_) = to {
        return false;
    }

    let (sources, targets) = (from.members(), to.members());
    if !targets.is_empty() {
        // Named members may change places, so only a tuple without names is judged member by member.
        let has_names = matches!(from, DataType::Tuple(fields) if fields.iter().any(|field| field.name.is_some()));
        return !has_names
            && std::mem::discriminant(from) == std::mem::discriminant(to)
            && sources.into_iter().zip(targets).all(|(from, to)| always_fits(from, to));
    }

    if may_not_reach(from, to) {
        return false;
    }
    if !holds_exact_numbers(to) {
        return !(*from == DataType::Float64 && *to == DataType::Float32);
    }
    match (from.integer_range(), to.integer_range()) {
        (Some(given), Some(held)) if from.is_integer() && to.is_integer() => {
            held.contains(given.start()) && held.contains(given.end())
        }
        _ => false,
    }
}

/// Whether it is a type for counts or money. A Bool is not: any number but zero is true.
pub fn holds_exact_numbers(data_type: &DataType) -> bool {
    data_type.is_decimal() || data_type.is_integer() && *data_type != DataType::Bool
}

impl Caster<'_> {
    /// Converts between types that are held as numbers, refusing the rows that do not fit.
    pub(super) fn fit_numbers(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        if from.is_decimal() && to.is_float() {
            return relayout(&nearest_floats(column, from.scale())?, to);
        }
        if from.is_float() && (to.is_decimal() || self.rule == Rule::Store && holds_exact_numbers(to)) {
            return self.fit_floats(column, from, to);
        }
        for row in misfits(column, from, to)? {
            self.fail(row, || misfit(column, row, from, to))?;
        }
        self.numbers(column, from, to)
    }

    /// Converts floats to the decimals or integers that they stand for.
    fn fit_floats(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        let range = to.integer_range().ok_or_else(|| Error::internal("an exact number has no range"))?;
        let floats = column.to_numbers::<f64>()?;
        let units = floats_as_units(column, from, to.scale(), DIFFERENCE_NOISE)?;

        let mut counts: Vec<i128> = Vec::with_capacity(units.len());
        for (row, (&float, units)) in floats.iter().zip(units).enumerate() {
            // A large whole float prints with zeros in place of its last digits, which an integer can keep.
            let count = if to.is_integer() && float.fract() == 0.0 { float as i128 } else { units.count };
            let is_cut = units.is_cut && self.rule == Rule::Fit;
            if is_cut || !float.is_finite() || !range.contains(&count) {
                self.fail(row, || misfit(column, row, from, to))?;
            }
            counts.push(count);
        }
        relayout(&counts.into(), to)
    }

    /// Refuses the text of a decimal if reading it has cut some digits.
    pub(super) fn fit_text(&mut self, row: usize, text: &[u8], to: &DataType) -> Result<()> {
        if !to.is_decimal() {
            return Ok(());
        }
        let text = String::from_utf8_lossy(text);
        if digit_counts(text.trim()).fraction > usize::from(to.scale()) {
            self.fail(row, || refusal(&text, to))?;
        }
        Ok(())
    }
}

/// The rows whose numbers the new type cannot hold.
fn misfits(column: &Column, from: &DataType, to: &DataType) -> Result<Vec<usize>> {
    if (from, to) == (&DataType::Float64, &DataType::Float32) {
        return Ok(rows_where(column.numbers::<f64>()?, |number| number.is_finite() && (number as f32).is_infinite()));
    }
    if may_not_reach(from, to) {
        return rows_out_of_reach(column, from, to);
    }
    let Some(range) = to.integer_range().filter(|_| holds_exact_numbers(to)) else { return Ok(Vec::new()) };

    if from.is_float() {
        let is_misfit = |number: f64| number.fract() != 0.0 || !range.contains(&(number as i128));
        return Ok(rows_where(&column.to_numbers::<f64>()?, is_misfit));
    }
    if from.scale() == to.scale() {
        return match_number!(column, values => Ok(rows_where(values, |value| !range.contains(&value.as_i128()))),
            other => Err(other.mismatch("numbers")),
        );
    }

    let factor = 10i128.pow(from.scale().abs_diff(to.scale()).into());
    let is_misfit = |number: i128| {
        if from.scale() < to.scale() {
            return number.checked_mul(factor).is_none_or(|scaled| !range.contains(&scaled));
        }
        // A time may lose its fraction of a second.
        let is_cut = from.is_decimal() && number % factor != 0;
        is_cut || !range.contains(&(number / factor))
    };
    Ok(rows_where(&column.to_numbers::<i128>()?, is_misfit))
}

fn rows_where<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> Vec<usize> {
    (0..values.len()).filter(|&row| test(values[row])).collect()
}

fn misfit(column: &Column, row: usize, from: &DataType, to: &DataType) -> Error {
    refusal(&print_value(&column.value(row), from, Style::Quoted), to)
}

fn refusal(value: &str, to: &DataType) -> Error {
    error!(
        VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE,
        "{value} does not fit {to}: use a wider type, or round or CAST the value to say what may be lost"
    )
}
