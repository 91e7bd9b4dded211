//! Rounding numbers to some digits after the point, or before it if `digits` is negative.

use tally_types::{Column, DataType, Exact, Result, bail, match_exact_type};

use super::narrow_results;
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::binary;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("round", |call| round(call, f64::round_ties_even, Direction::HalfAwayFromZero))
        .takes("(x[, digits])", 1..=2)
        .about("The nearest; halves go to even for floats, and away from zero otherwise.")
        .example("round(1250, -2)", "1300"),
    declare("roundBankers", |call| round(call, f64::round_ties_even, Direction::HalfToEven))
        .takes("(x[, digits])", 1..=2)
        .about("The nearest; halves go to even.")
        .example("roundBankers(1250, -2)", "1200"),
    declare("floor", |call| round(call, f64::floor, Direction::Down))
        .takes("(x[, digits])", 1..=2)
        .about("Rounds down.")
        .example("floor(-2.5)", "-3"),
    declare("ceil", |call| round(call, f64::ceil, Direction::Up))
        .aliases(&["ceiling"])
        .takes("(x[, digits])", 1..=2)
        .about("Rounds up.")
        .example("ceil(2.1)", "3"),
    declare("trunc", |call| round(call, f64::trunc, Direction::TowardsZero))
        .aliases(&["truncate"])
        .takes("(x[, digits])", 1..=2)
        .about("Rounds towards zero.")
        .example("trunc(-2.78, 1)", "-2.7"),
];

/// How integers and decimals round.
#[derive(Clone, Copy)]
enum Direction {
    HalfAwayFromZero,
    HalfToEven,
    Down,
    Up,
    TowardsZero,
}

impl Direction {
    /// Whether a number that lies `rest` above `below`, a multiple of `step`, goes up.
    fn goes_up<E: Exact>(self, rest: E, step: E, below: E) -> bool {
        let is_over_half = rest > step - rest;
        let is_half = rest == step - rest;
        match self {
            Direction::HalfAwayFromZero => is_over_half || (is_half && below >= E::ZERO),
            Direction::HalfToEven => is_over_half || (is_half && below / step % E::from(2) != E::ZERO),
            Direction::Down => false,
            Direction::Up => rest > E::ZERO,
            Direction::TowardsZero => rest > E::ZERO && below < E::ZERO,
        }
    }
}

fn round(call: &Call, round_float: fn(f64) -> f64, direction: Direction) -> Bound {
    call.expect("ni")?;
    let constant_digits = call.args.get(1).and_then(|digits| digits.constant.as_ref()?.as_int());
    if constant_digits.is_some_and(|digits| digits.narrow::<i16>().is_none()) {
        bail!(ARGUMENT_OUT_OF_BOUND, "{} takes from -32768 to 32767 digits", call.name());
    }

    let result = call.type_of(0).clone();
    bound(result.clone(), move |args, rows| {
        let no_digits = Column::defaults(&DataType::Int8, rows);
        let digits = args.get(1).unwrap_or(&no_digits);

        let rounded = if result.is_float() {
            binary(&args[0], digits, |x: f64, digits| {
                let unit = 10f64.powi(digits.abs().min(308.0) as i32);
                let rounded = if digits < 0.0 { round_float(x / unit) * unit } else { round_float(x * unit) / unit };
                if rounded.is_finite() { rounded } else { x }
            })?
        } else {
            match_exact_type!([&result], E => round_exactly::<E>(&args[0], digits, result.scale(), direction))?
        };
        narrow_results(&rounded, &result)
    })
}

/// Rounds integers, or decimals of a scale. A result that is too large saturates.
fn round_exactly<E: Exact>(numbers: &Column, digits: &Column, scale: u8, direction: Direction) -> Result<Column> {
    let scale = E::from(scale.into());
    let most_places = E::from(E::DIGITS.into());
    binary(numbers, digits, |number: E, digits| {
        let places = scale.saturating_minus(digits).clamp(E::ZERO, most_places);
        let step = E::power_of_ten(places.convert());

        let remainder = number % step;
        let rest = if remainder < E::ZERO { remainder + step } else { remainder };
        let below = number.saturating_minus(rest);
        if direction.goes_up(rest, step, below) { below.saturating_plus(step) } else { below }
    })
}
