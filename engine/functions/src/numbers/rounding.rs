//! Rounding numbers to some digits after the point, or before it if `digits` is negative.

use tally_types::{Column, DataType, bail};

use super::narrow_results;
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::binary;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("round", |call| round(call, f64::round_ties_even, half_away_from_zero))
        .takes("(x[, digits])", 1..=2)
        .about("The nearest; halves go to even for floats, and away from zero otherwise.")
        .example("round(1250, -2)", "1300"),
    declare("roundBankers", |call| round(call, f64::round_ties_even, half_to_even))
        .takes("(x[, digits])", 1..=2)
        .about("The nearest; halves go to even.")
        .example("roundBankers(1250, -2)", "1200"),
    declare("floor", |call| round(call, f64::floor, downwards))
        .takes("(x[, digits])", 1..=2)
        .about("Rounds down.")
        .example("floor(-2.5)", "-3"),
    declare("ceil", |call| round(call, f64::ceil, upwards))
        .aliases(&["ceiling"])
        .takes("(x[, digits])", 1..=2)
        .about("Rounds up.")
        .example("ceil(2.1)", "3"),
    declare("trunc", |call| round(call, f64::trunc, towards_zero))
        .aliases(&["truncate"])
        .takes("(x[, digits])", 1..=2)
        .about("Rounds towards zero.")
        .example("trunc(-2.78, 1)", "-2.7"),
];

/// How integers and decimals round: whether a number that lies `rest` above `below`, a multiple of `step`, goes up.
type GoesUp = fn(rest: i128, step: i128, below: i128) -> bool;

fn half_away_from_zero(rest: i128, step: i128, below: i128) -> bool {
    rest > step - rest || (rest == step - rest && below >= 0)
}

fn half_to_even(rest: i128, step: i128, below: i128) -> bool {
    rest > step - rest || (rest == step - rest && below / step % 2 != 0)
}

fn downwards(_rest: i128, _step: i128, _below: i128) -> bool {
    false
}

fn upwards(rest: i128, _step: i128, _below: i128) -> bool {
    rest > 0
}

fn towards_zero(rest: i128, _step: i128, below: i128) -> bool {
    rest > 0 && below < 0
}

fn round(call: &Call, round_float: fn(f64) -> f64, goes_up: GoesUp) -> Bound {
    call.expect("ni")?;
    let constant_digits = call.args.get(1).and_then(|digits| digits.constant.as_ref()?.as_int());
    if constant_digits.is_some_and(|digits| i16::try_from(digits).is_err()) {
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
            binary(&args[0], digits, |x: i128, digits| {
                let step = 10i128.pow((i128::from(result.scale()) - digits).clamp(0, 38) as u32);
                let rest = x.rem_euclid(step);
                let below = x.saturating_sub(rest);
                if goes_up(rest, step, below) { below.saturating_add(step) } else { below }
            })?
        };
        narrow_results(&rounded, &result)
    })
}
