//! Real functions and rounding.

use tally_types::{DataType, Result, bail};

use crate::arithmetic::narrow_results;
use crate::call::{Bound, Call, Entry, bound, constant, entry};
use crate::operands::{binary, unary};

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "sqrt cbrt exp exp2 exp10 log log2 log10 sin cos tan asin acos atan",
        "(x)",
        "Real functions, as Float64.",
        real,
    ),
    entry("pow", "(x, y)", "`x` to the power `y`.", |c| {
        c.expect("n")?;
        c.with_casts(
            vec![DataType::Float64; 2],
            bound(DataType::Float64, |args, _| binary(&args[0], &args[1], f64::powf)),
        )
    }),
    entry("pi", "()", "3.14159...", |_| constant(DataType::Float64, std::f64::consts::PI)),
    entry("e", "()", "2.71828...", |_| constant(DataType::Float64, std::f64::consts::E)),
    entry("isFinite isInfinite isNaN", "(x)", "What kind of float a number is.", |c| {
        c.expect("n")?;
        let test = [f64::is_finite, f64::is_infinite, f64::is_nan]
            [usize::from(c.name == "isInfinite") + 2 * usize::from(c.name == "isNaN")];
        bound(DataType::UInt8, move |args, _| unary(&args[0], |x: f64| u8::from(test(x))))
    }),
    entry("round", "(x[, digits])", "The nearest; halves go to even for floats, and away from zero otherwise.", round),
    entry("roundBankers floor ceil trunc", "(x[, digits])", "Rounding to even, down, up, and towards zero.", round),
];

fn real(c: &Call) -> Bound {
    c.expect("n")?;
    let function: fn(f64) -> f64 = match c.name {
        "sqrt" => f64::sqrt,
        "cbrt" => f64::cbrt,
        "exp" => f64::exp,
        "exp2" => f64::exp2,
        "exp10" => |x| 10f64.powf(x),
        "log2" => f64::log2,
        "log10" => f64::log10,
        "sin" => f64::sin,
        "cos" => f64::cos,
        "tan" => f64::tan,
        "asin" => f64::asin,
        "acos" => f64::acos,
        "atan" => f64::atan,
        _ => f64::ln,
    };
    c.with_casts(vec![DataType::Float64], bound(DataType::Float64, move |args, _| unary(&args[0], function)))
}

fn round(c: &Call) -> Bound {
    c.expect("ni")?;
    if c.args
        .get(1)
        .and_then(|digits| digits.constant.as_ref()?.as_int())
        .is_some_and(|digits| i16::try_from(digits).is_err())
    {
        bail!(ARGUMENT_OUT_OF_BOUND, "{} takes from -32768 to 32767 digits", c.name);
    }
    // For integers: whether to step up from the multiple below, given the remainder, the step and that multiple.
    type GoesUp = fn(i128, i128, i128) -> bool;
    let (floats, goes_up): (fn(f64) -> f64, GoesUp) = match c.name {
        "round" => {
            (f64::round_ties_even, |rest, step, below| rest > step - rest || (rest == step - rest && below >= 0))
        }
        "roundBankers" => (f64::round_ties_even, |rest, step, below| {
            rest > step - rest || (rest == step - rest && below / step % 2 != 0)
        }),
        "floor" => (f64::floor, |_, _, _| false),
        "ceil" => (f64::ceil, |rest, _, _| rest > 0),
        _ => (f64::trunc, |rest, _, below| rest > 0 && below < 0),
    };
    let result = c.type_of(0).clone();
    bound(result.clone(), move |args, rows| {
        let none = tally_types::Column::defaults(&DataType::Int8, rows);
        let digits = args.get(1).unwrap_or(&none);
        let rounded: Result<_> = match result.is_float() {
            true => binary(&args[0], digits, |x: f64, digits| {
                let unit = 10f64.powi(digits.abs().min(308.0) as i32);
                let rounded = if digits < 0.0 { floats(x / unit) * unit } else { floats(x * unit) / unit };
                if rounded.is_finite() { rounded } else { x }
            }),
            false => binary(&args[0], digits, |x: i128, digits| {
                let step = 10i128.pow((i128::from(result.scale()) - digits).clamp(0, 38) as u32);
                let below = x.saturating_sub(x.rem_euclid(step));
                if goes_up(x.rem_euclid(step), step, below) { below.saturating_add(step) } else { below }
            }),
        };
        narrow_results(&rounded?, &result)
    })
}
