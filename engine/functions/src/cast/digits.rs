//! Between floats and decimals. A float stands for the digits that it prints as: 19.99, and not the binary fraction
//! just below that.

use tally_types::text::{digit_counts, read_unscaled};
use tally_types::{Column, DataType, Exact, Integer, Result};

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
pub(super) struct Units<E> {
    /// The highest `E` for a float that is too large or not finite.
    pub count: E,
    /// Whether digits beyond the last place were dropped.
    pub is_cut: bool,
}

/// Counts floats of one width in units of 10^-scale.
pub(super) struct UnitCounter {
    is_float32: bool,
    scale: u8,
    units_per_one: f64,
    least_noise: f64,
}

impl UnitCounter {
    /// A Float64 may miss a whole number of units by `least_noise`.
    pub fn new(from: &DataType, scale: u8, least_noise: f64) -> UnitCounter {
        let units_per_one = Integer::power_of_ten(scale).as_f64();
        UnitCounter { is_float32: *from == DataType::Float32, scale, units_per_one, least_noise }
    }

    pub fn units_of<E: Exact>(&self, number: f64) -> Units<E> {
        let scaled = number * self.units_per_one;
        let sure_units = if self.is_float32 { FLOAT32_SURE_UNITS } else { FLOAT64_SURE_UNITS };
        if scaled.abs() < sure_units && self.scale <= MOST_EXACT_SCALE {
            let nearest = scaled.round();
            let is_nearest = if self.is_float32 {
                (nearest / self.units_per_one) as f32 == number as f32
            } else {
                (scaled - nearest).abs() <= (nearest.abs() * RELATIVE_NOISE).clamp(self.least_noise, LAST_PLACE_NOISE)
            };
            let count = if is_nearest { nearest } else { scaled };
            return Units { count: E::from(count as i64), is_cut: !is_nearest };
        }

        // Scaling has rounded, so the digits are taken from the float's text.
        let text = if self.is_float32 { format!("{:e}", number as f32) } else { format!("{number:e}") };
        Units {
            count: read_unscaled(text.as_bytes(), self.scale).unwrap_or(E::HIGHEST),
            is_cut: digit_counts(&text).fraction > self.scale.into(),
        }
    }
}

/// The nearest Float64 to each decimal. Dividing by the unit rounds twice where a decimal has many digits.
pub(super) fn nearest_floats<E: Exact>(column: &Column, scale: u8) -> Result<Column> {
    const MOST_EXACT_COUNT: i64 = 1 << f64::MANTISSA_DIGITS;
    let exact_counts = E::from(-MOST_EXACT_COUNT)..=E::from(MOST_EXACT_COUNT);
    let unit = E::power_of_ten(scale).as_f64();

    let convert = |count: &E| {
        let quotient = count.as_f64() / unit;
        if exact_counts.contains(count) && scale <= MOST_EXACT_SCALE {
            return quotient;
        }
        format!("{count}e-{scale}").parse().unwrap_or(quotient)
    };
    Ok(column.to_numbers::<E>()?.iter().map(convert).collect::<Vec<f64>>().into())
}
