//! Between floats and decimals. A float stands for the digits that it prints as: 19.99, and not the binary fraction
//! just below that.

use tally_types::text::{digit_counts, read_decimal};
use tally_types::{Column, DataType, Result};

/// A float holds every whole number of this many digits, and tells it from its neighbours' fractions.
const FLOAT64_SURE_UNITS: f64 = 1e13;
const FLOAT32_SURE_UNITS: f64 = 1e6;
/// Greater powers of ten are not floats.
const MOST_EXACT_SCALE: u8 = 22;

/// Rounding errors leave `0.1 + 0.7` just below 0.8. A float counts as the nearest decimal if it misses that by no
/// more than this share of its size, and this share of the decimal's last place.
const RELATIVE_NOISE: f64 = 1e-12;
const LAST_PLACE_NOISE: f64 = 0.005;

/// A difference keeps the errors of its terms, which may be far larger than it: `100000.01 - 100000`. A column
/// therefore forgives this share of its last place at any size.
pub(super) const DIFFERENCE_NOISE: f64 = 1e-6;

/// A float as a count of a decimal's last place.
#[derive(Clone, Copy)]
pub(super) struct Units {
    /// `i128::MAX` for a float that is too large or not finite.
    pub count: i128,
    /// Whether digits beyond the last place were dropped.
    pub is_cut: bool,
}

/// Each float of a column in units of 10^-scale. A Float64 may miss a whole number of them by `least_noise`.
pub(super) fn floats_as_units(column: &Column, from: &DataType, scale: u8, least_noise: f64) -> Result<Vec<Units>> {
    let unit = 10i128.pow(scale.into()) as f64;
    let is_narrow = *from == DataType::Float32;
    let sure_units = if is_narrow { FLOAT32_SURE_UNITS } else { FLOAT64_SURE_UNITS };

    let convert = |&number: &f64| {
        let scaled = number * unit;
        if scaled.abs() < sure_units && scale <= MOST_EXACT_SCALE {
            let nearest = scaled.round();
            let is_nearest = if is_narrow {
                (nearest / unit) as f32 == number as f32
            } else {
                (scaled - nearest).abs() <= (nearest.abs() * RELATIVE_NOISE).clamp(least_noise, LAST_PLACE_NOISE)
            };
            let count = if is_nearest { nearest } else { scaled };
            return Units { count: (count as i64).into(), is_cut: !is_nearest };
        }

        let text = if is_narrow { format!("{:e}", number as f32) } else { format!("{number:e}") };
        Units {
            count: read_decimal(text.as_bytes(), scale).unwrap_or(i128::MAX),
            is_cut: digit_counts(&text).fraction > scale.into(),
        }
    };
    Ok(column.to_numbers::<f64>()?.iter().map(convert).collect())
}

/// The nearest Float64 to each decimal. Dividing by the unit rounds twice where a decimal has many digits.
pub(super) fn nearest_floats(column: &Column, scale: u8) -> Result<Column> {
    let unit = 10i128.pow(scale.into()) as f64;
    let convert = |&count: &i128| {
        let quotient = count as f64 / unit;
        if count.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS && scale <= MOST_EXACT_SCALE {
            return quotient;
        }
        format!("{count}e-{scale}").parse().unwrap_or(quotient)
    };
    Ok(column.to_numbers::<i128>()?.iter().map(convert).collect::<Vec<f64>>().into())
}
