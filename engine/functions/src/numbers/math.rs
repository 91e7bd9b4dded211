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
    declare("sinh", |call| real(call, f64::sinh))
        .takes("(x)", 1..=1)
        .about("The hyperbolic sine.")
        .example("round(sinh(0.5), 4)", "0.5211"),
    declare("cosh", |call| real(call, f64::cosh))
        .takes("(x)", 1..=1)
        .about("The hyperbolic cosine.")
        .example("round(cosh(0.5), 4)", "1.1276"),
    declare("tanh", |call| real(call, f64::tanh))
        .takes("(x)", 1..=1)
        .about("The hyperbolic tangent.")
        .example("round(tanh(0.5), 4)", "0.4621"),
    declare("asinh", |call| real(call, f64::asinh))
        .takes("(x)", 1..=1)
        .about("The inverse of `sinh`.")
        .example("round(asinh(0.5), 4)", "0.4812"),
    declare("acosh", |call| real(call, f64::acosh))
        .takes("(x)", 1..=1)
        .about("The inverse of `cosh`.")
        .example("round(acosh(2), 4)", "1.317"),
    declare("atanh", |call| real(call, f64::atanh))
        .takes("(x)", 1..=1)
        .about("The inverse of `tanh`.")
        .example("round(atanh(0.5), 4)", "0.5493"),
    declare("log1p", |call| real(call, f64::ln_1p))
        .takes("(x)", 1..=1)
        .about("`log(1 + x)`, exact even for a tiny `x`.")
        .example("round(log1p(0.5), 4)", "0.4055"),
    declare("sigmoid", |call| real(call, |x| 1.0 / (1.0 + (-x).exp())))
        .takes("(x)", 1..=1)
        .about("`1 / (1 + exp(-x))`.")
        .example("round(sigmoid(0.5), 4)", "0.6225"),
    declare("erf", |call| real(call, libm::erf))
        .takes("(x)", 1..=1)
        .about("The error function.")
        .example("round(erf(0.5), 4)", "0.5205"),
    declare("erfc", |call| real(call, libm::erfc))
        .takes("(x)", 1..=1)
        .about("`1 - erf(x)`, exact even for a large `x`.")
        .example("round(erfc(0.5), 4)", "0.4795"),
    declare("tgamma", |call| real(call, libm::tgamma))
        .takes("(x)", 1..=1)
        .about("The gamma function.")
        .example("round(tgamma(0.5), 4)", "1.7725"),
    declare("lgamma", |call| real(call, libm::lgamma))
        .takes("(x)", 1..=1)
        .about("The logarithm of the gamma function's size.")
        .example("round(lgamma(0.5), 4)", "0.5724"),
    declare("degrees", |call| real(call, f64::to_degrees))
        .takes("(x)", 1..=1)
        .about("Radians as degrees.")
        .example("round(degrees(0.5), 4)", "28.6479"),
    declare("radians", |call| real(call, f64::to_radians))
        .takes("(x)", 1..=1)
        .about("Degrees as radians.")
        .example("round(radians(0.5), 4)", "0.0087"),
    declare("atan2", |call| of_two(call, f64::atan2))
        .takes("(y, x)", 2..=2)
        .about("The angle in radians of the point (x, y).")
        .example("round(atan2(3, 4), 4)", "0.6435"),
    declare("hypot", |call| of_two(call, f64::hypot))
        .takes("(x, y)", 2..=2)
        .about("The distance of the point (x, y) from the origin.")
        .example("round(hypot(3, 4), 4)", "5"),
    declare("min2", |call| of_two(call, |a, b| if a < b { a } else { b }))
        .takes("(a, b)", 2..=2)
        .about("The lesser of two numbers, as a Float64.")
        .example("round(min2(3, 4), 4)", "3"),
    declare("max2", |call| of_two(call, |a, b| if a > b { a } else { b }))
        .takes("(a, b)", 2..=2)
        .about("The greater of two numbers, as a Float64.")
        .example("round(max2(3, 4), 4)", "4"),
    declare("pow", |call| of_two(call, f64::powf))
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

fn of_two(call: &Call, function: fn(f64, f64) -> f64) -> Bound {
    call.expect("n")?;
    let kernel = bound(DataType::Float64, move |args, _| binary(&args[0], &args[1], function));
    call.with_casts(vec![DataType::Float64; 2], kernel)
}

fn classify(call: &Call, test: fn(f64) -> bool) -> Bound {
    call.expect("n")?;
    bound(DataType::UInt8, move |args, _| unary(&args[0], |x: f64| u8::from(test(x))))
}
