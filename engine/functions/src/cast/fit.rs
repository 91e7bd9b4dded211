//! The conversion of a value on its way into a table. It gives what CAST gives, or fails where CAST would wrap a
//! number or drop some of its digits. A float is an approximation, and a third fits no scale, so a computed one may
//! lose its surplus fraction.

use tally_types::text::{Style, digit_counts, print_value};
use tally_types::{Column, DataType, Error, Exact, Result, TimeZone, error, match_exact_type, range_within};

use super::digits::{DIFFERENCE_NOISE, UnitCounter, Units, nearest_floats};
use super::numbers::valid_range;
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
    if matches!(to, DataType::AggregateFunction(_) | DataType::Json(_)) || from.is_dynamic() {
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

    if may_not_reach(from, to) || *to == DataType::Ipv4 && from.is_integer() {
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
        match_exact_type!([from, to], E => self.fit_numbers_in::<E>(column, from, to))
    }

    fn fit_numbers_in<E: Exact>(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        if from.is_decimal() && to.is_float() {
            return relayout(&nearest_floats::<E>(column, from.scale())?, to);
        }
        if from.is_float() && holds_exact_numbers(to) {
            return self.fit_floats::<E>(column, from, to);
        }

        for row in misfits::<E>(column, from, to)? {
            self.fail(row, || misfit(column, row, from, to))?;
        }
        self.numbers(column, from, to)
    }

    /// Converts floats to the decimals or integers that they stand for.
    fn fit_floats<E: Exact>(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        let range = range_within::<E>(&valid_range(to)?);
        let counter = UnitCounter::new(from, to.scale(), DIFFERENCE_NOISE);
        let may_cut = self.rule == Rule::Store;
        let is_to_integer = to.is_integer();

        let mut counts: Vec<E> = Vec::with_capacity(column.len());
        for (row, &float) in column.to_numbers::<f64>()?.iter().enumerate() {
            // A large whole float prints with zeros in place of its last digits, which an integer can keep. And where
            // nothing may be cut, no rounding error is forgiven on the way to an integer.
            let is_whole = float.fract() == 0.0;
            let units = if is_to_integer && (is_whole || !may_cut) {
                Units { count: E::from_f64(float), is_cut: !is_whole }
            } else {
                counter.units_of(float)
            };

            // The ends of `E` may be within the type's range, and a float beyond them has stopped there.
            let has_saturated = units.count == E::HIGHEST || float < E::LOWEST.as_f64();
            if (units.is_cut && !may_cut) || !float.is_finite() || has_saturated || !range.contains(&units.count) {
                self.fail(row, || misfit(column, row, from, to))?;
            }
            counts.push(units.count);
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

/// The rows whose numbers the new type cannot hold. Floats that become exact numbers are judged by `fit_floats`.
fn misfits<E: Exact>(column: &Column, from: &DataType, to: &DataType) -> Result<Vec<usize>> {
    if (from, to) == (&DataType::Float64, &DataType::Float32) {
        return Ok(rows_where(column.numbers::<f64>()?, |number| number.is_finite() && (number as f32).is_infinite()));
    }
    if may_not_reach(from, to) {
        return rows_out_of_reach(column, from, to);
    }
    if !holds_exact_numbers(to) && *to != DataType::Ipv4 {
        return Ok(Vec::new());
    }

    let range = valid_range(to)?;
    if from.scale() == to.scale() {
        return column.rows_outside(&range);
    }

    let range = range_within::<E>(&range);
    let factor = E::power_of_ten(from.scale().abs_diff(to.scale()));
    let gains_digits = from.scale() < to.scale();
    let is_misfit = |number: E| {
        if gains_digits {
            return number.checked_times(factor).is_none_or(|scaled| !range.contains(&scaled));
        }
        // A time may lose its fraction of a second.
        let is_cut = from.is_decimal() && number % factor != E::ZERO;
        is_cut || !range.contains(&(number / factor))
    };
    Ok(rows_where(&column.to_numbers::<E>()?, is_misfit))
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
