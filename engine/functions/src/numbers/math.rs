//! Real functions. They compute in Float64.

use tally_types::DataType;

use crate::call::{Bound, Call, bound, constant};
use crate::declaration::{Declaration, declare};
use crate::operands::{binary, unary};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("sqrt", |call| real(call, f64::sqrt))
        .takes("(x)", 1..=1)
        .about("The square root.")
        .example("sqrt(16)", "4"),
    declare("cbrt", |call| real(call, f64::cbrt))
        .takes("(x)", 1..=1)
        .about("The cube root.")
        .example("round(cbrt(27), 4)", "3"),
    declare("exp", |call| real(call, f64::exp))
        .takes("(x)", 1..=1)
        .about("e to the power `x`.")
        .example("round(exp(2), 4)", "7.3891"),
    declare("exp2", |call| real(call, f64::exp2))
        .takes("(x)", 1..=1)
        .about("2 to the power `x`.")
        .example("exp2(10)", "1024"),
    declare("exp10", |call| real(call, exp10))
        .takes("(x)", 1..=1)
        .about("10 to the power `x`.")
        .example("exp10(3)", "1000"),
    declare("log", |call| real(call, f64::ln))
        .aliases(&["ln"])
        .takes("(x)", 1..=1)
        .about("The natural logarithm.")
        .example("round(log(10), 4)", "2.3026"),
    declare("log2", |call| real(call, f64::log2))
        .takes("(x)", 1..=1)
        .about("The logarithm to base 2.")
        .example("log2(8)", "3"),
    declare("log10", |call| real(call, f64::log10))
        .takes("(x)", 1..=1)
        .about("The logarithm to base 10.")
        .example("log10(100)", "2"),
    declare("sin", |call| real(call, f64::sin))
        .takes("(x)", 1..=1)
        .about("The sine of an angle in radians.")
        .example("round(sin(1), 4)", "0.8415"),
    declare("cos", |call| real(call, f64::cos))
        .takes("(x)", 1..=1)
        .about("The cosine of an angle in radians.")
        .example("round(cos(1), 4)", "0.5403"),
    declare("tan", |call| real(call, f64::tan))
        .takes("(x)", 1..=1)
        .about("The tangent of an angle in radians.")
        .example("round(tan(1), 4)", "1.5574"),
    declare("asin", |call| real(call, f64::asin))
        .takes("(x)", 1..=1)
        .about("The angle in radians whose sine is `x`.")
        .example("round(asin(0.5), 4)", "0.5236"),
    declare("acos", |call| real(call, f64::acos))
        .takes("(x)", 1..=1)
        .about("The angle in radians whose cosine is `x`.")
        .example("round(acos(0.5), 4)", "1.0472"),
    declare("atan", |call| real(call, f64::atan))
        .takes("(x)", 1..=1)
        .about("The angle in radians whose tangent is `x`.")
        .example("round(atan(0.5), 4)", "0.4636"),
    declare("pow", power)
        .aliases(&["power"])
        .takes("(x, y)", 2..=2)
        .about("`x` to the power `y`.")
        .example("pow(2, 10)", "1024"),
    declare("pi", |_| constant(DataType::Float64, std::f64::consts::PI))
        .takes("()", 0..=0)
        .about("The ratio of a circle's circumference to its diameter.")
        .example("pi()", "3.141592653589793"),
    declare("e", |_| constant(DataType::Float64, std::f64::consts::E))
        .takes("()", 0..=0)
        .about("The base of the natural logarithm.")
        .example("e()", "2.718281828459045"),
    declare("isFinite", |call| classify(call, f64::is_finite))
        .aliases(&["is_finite"])
        .takes("(x)", 1..=1)
        .about("Whether a number is neither infinite nor NaN.")
        .example("isFinite(1 / 0)", "0"),
    declare("isInfinite", |call| classify(call, f64::is_infinite))
        .aliases(&["is_infinite"])
        .takes("(x)", 1..=1)
        .about("Whether a number is infinite.")
        .example("isInfinite(1 / 0)", "1"),
    declare("isNaN", |call| classify(call, f64::is_nan))
        .aliases(&["is_nan"])
        .takes("(x)", 1..=1)
        .about("Whether a number is NaN.")
        .example("isNaN(0 / 0)", "1"),
];

fn real(call: &Call, function: fn(f64) -> f64) -> Bound {
    call.expect("n")?;
    let kernel = bound(DataType::Float64, move |args, _| unary(&args[0], function));
    call.with_casts(vec![DataType::Float64], kernel)
}

fn exp10(exponent: f64) -> f64 {
    10f64.powf(exponent)
}

fn power(call: &Call) -> Bound {
    call.expect("n")?;
    let kernel = bound(DataType::Float64, |args, _| binary(&args[0], &args[1], f64::powf));
    call.with_casts(vec![DataType::Float64; 2], kernel)
}

fn classify(call: &Call, test: fn(f64) -> bool) -> Bound {
    call.expect("n")?;
    bound(DataType::UInt8, move |args, _| unary(&args[0], |x: f64| u8::from(test(x))))
}
