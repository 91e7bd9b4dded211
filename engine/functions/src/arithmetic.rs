//! Arithmetic and bitwise operators. Integers widen by one step and then wrap; decimals fail instead.

use std::ops::RangeInclusive;

use tally_types::{Column, DataType, Error, Native, Result, bail, error, match_native_type};

use crate::call::{Bound, Call, Entry, bound, entry};
use crate::cast::relayout;
use crate::composite_arithmetic;
use crate::operands::{binary, unary};
use crate::supertype::{number_type, width};

pub const FUNCTIONS: &[Entry] = &[
    entry("plus minus", "(a, b)", "`a + b` and `a - b`, also for dates, times and intervals.", additive),
    entry("multiply", "(a, b)", "`a * b`.", basic),
    entry("divide", "(a, b)", "`a / b`, as Float64 or a decimal.", basic),
    entry("intDiv intDivOrZero", "(a, b)", "Division that drops the remainder.", division),
    entry("modulo moduloOrZero", "(a, b)", "`a % b`.", division),
    entry("negate", "(x)", "`-x`.", signs),
    entry("abs", "(x)", "The absolute value.", signs),
    entry("sign", "(x)", "-1, 0 or 1.", |c| {
        c.expect("n")?;
        // NaN is neither negative nor zero, so it counts as positive, as in ClickHouse.
        bound(DataType::Int8, |args, _| unary(&args[0], |x: f64| if x < 0.0 { -1 } else { i8::from(x != 0.0) }))
    }),
    entry("gcd lcm", "(a, b)", "The greatest common divisor, and the least common multiple.", divisors),
    entry("bitAnd bitOr bitXor bitShiftLeft bitShiftRight", "(a, b)", "Bitwise operations.", bitwise),
    entry("bitNot", "(x)", "Every bit flipped. A float counts as its whole part.", |c| {
        let given = c.type_of(0);
        c.require(given.is_integer() || given.is_float())?;
        narrowed(number_type(is_signed(given), false, width(given)), |args| unary(&args[0], |x: u64| !x))
    }),
    entry("bitTest", "(x, position)", "One bit, counted from zero.", |c| {
        c.expect("i")?;
        bound(DataType::UInt8, |args, _| {
            binary(&args[0], &args[1], |x: u64, at| x.unbounded_shr(at.min(64) as u32) as u8 & 1)
        })
    }),
];

/// Computes in a wide type, and wraps the result to its own.
fn narrowed(result: DataType, kernel: impl Fn(&[Column]) -> Result<Column> + Send + Sync + 'static) -> Bound {
    bound(result.clone(), move |args, _| relayout(&kernel(args)?, &result))
}

fn is_signed(data_type: &DataType) -> bool {
    !data_type.is_unsigned() && !matches!(data_type, DataType::Date | DataType::DateTime(_))
}

/// The type of a sum or a product of the two arguments.
fn widened(c: &Call, signed: bool) -> DataType {
    let (a, b) = (c.type_of(0), c.type_of(1));
    let float = a.is_float() || b.is_float();
    number_type(signed || is_signed(a) || is_signed(b), float, if float { 8 } else { 2 * width(a).max(width(b)) })
}

fn additive(c: &Call) -> Bound {
    let is_interval = |index| matches!(c.type_of(index), DataType::Interval(_));
    match (c.type_of(0), c.type_of(1)) {
        (a, b) if a.is_number() && b.is_number() => basic(c),
        (a, b) if a == b && is_interval(0) => {
            let operation = if c.name == "plus" { i64::wrapping_add } else { i64::wrapping_sub };
            bound(a.clone(), move |args, _| binary(&args[0], &args[1], operation))
        }
        _ => composite_arithmetic::operator(c).unwrap_or_else(|| crate::date_arithmetic::operator(c)),
    }
}

fn basic(c: &Call) -> Bound {
    if let Some(composite) = composite_arithmetic::operator(c) {
        return composite;
    }
    c.expect("n")?;
    if c.args.iter().any(|arg| arg.data_type.is_decimal()) {
        return if c.args.iter().any(|arg| arg.data_type.is_float()) { as_floats(c) } else { decimal(c) };
    }
    if c.name == "divide" {
        return bound(DataType::Float64, |args, _| binary(&args[0], &args[1], |a: f64, b| a / b));
    }
    fn kernel<T: Native>(name: &str) -> fn(&Column, &Column) -> Result<Column> {
        #[inline]
        fn apply<T: Native>(a: T, b: T, floats: fn(f64, f64) -> f64, integers: fn(i128, i128) -> i128) -> T {
            if T::IS_FLOAT {
                T::from_f64(floats(a.as_f64(), b.as_f64()))
            } else {
                T::from_i128(integers(a.as_i128(), b.as_i128()))
            }
        }
        match name {
            "plus" => |a, b| binary(a, b, |a: T, b| apply(a, b, |a, b| a + b, i128::wrapping_add)),
            "minus" => |a, b| binary(a, b, |a: T, b| apply(a, b, |a, b| a - b, i128::wrapping_sub)),
            _ => |a, b| binary(a, b, |a: T, b| apply(a, b, |a, b| a * b, i128::wrapping_mul)),
        }
    }
    let result = widened(c, c.name == "minus");
    let kernel = match_native_type!(&result, T => kernel::<T>(c.name), _ => return Err(c.refusal()));
    bound(result, move |args, _| kernel(&args[0], &args[1]))
}

fn as_floats(c: &Call) -> Bound {
    let function = c.other(c.name, &[&DataType::Float64, &DataType::Float64])?;
    c.with_casts(
        vec![DataType::Float64; 2],
        bound(function.result_type().clone(), move |args, rows| function.call(args, rows)),
    )
}

fn decimal(c: &Call) -> Bound {
    let (a, b) = (c.type_of(0).scale(), c.type_of(1).scale());
    let bytes = c.args.iter().filter(|arg| arg.data_type.is_decimal()).map(|arg| width(&arg.data_type)).max();
    // How many places each side is shifted by, the result's scale, and the operation.
    let (shifts, scale, operation): (_, _, fn(i128, i128) -> Option<i128>) = match c.name {
        "multiply" => ([0, 0], a + b, i128::checked_mul),
        "divide" if c.type_of(0).is_decimal() => ([b, 0], a, i128::checked_div),
        "divide" => ([2 * b, 0], b, i128::checked_div),
        "plus" => ([a.max(b) - a, a.max(b) - b], a.max(b), i128::checked_add),
        "minus" => ([a.max(b) - a, a.max(b) - b], a.max(b), i128::checked_sub),
        "intDiv" | "intDivOrZero" => ([a.max(b) - a, a.max(b) - b], 0, i128::checked_div),
        _ => ([a.max(b) - a, a.max(b) - b], a.max(b), i128::checked_rem),
    };
    let precision = match bytes {
        Some(4) => 9,
        Some(8) => 18,
        _ => 38,
    };
    let result = if c.name.starts_with("intDiv") {
        number_type(true, false, width(c.type_of(0)))
    } else {
        DataType::decimal(precision, scale.into())?
    };

    let units = shifts.map(|shift| 10i128.checked_pow(shift.into()));
    let divides = !matches!(c.name, "plus" | "minus" | "multiply");
    let or_zero = c.name.ends_with("OrZero");
    let range = signed_range(&result);
    let compute = move |a: i128, b: i128| {
        if divides && b == 0 {
            return if or_zero { Ok(0) } else { Err(error!(ILLEGAL_DIVISION, "Division by zero")) };
        }
        let exact = || operation(a.checked_mul(units[0]?)?, b.checked_mul(units[1]?)?);
        exact().filter(|number| range.contains(number)).ok_or_else(decimal_overflow)
    };
    narrowed(result, move |args| {
        let (left, right) = (args[0].to_numbers()?, args[1].to_numbers()?);
        Ok(left.iter().zip(right.iter()).map(|(&a, &b)| compute(a, b)).collect::<Result<Vec<_>>>()?.into())
    })
}

/// The values that the bits of a signed type hold. As in ClickHouse, a computed decimal may use them all.
fn signed_range(data_type: &DataType) -> RangeInclusive<i128> {
    let most = i128::MAX >> (128 - 8 * width(data_type));
    -most - 1..=most
}

fn decimal_overflow() -> Error {
    error!(DECIMAL_OVERFLOW, "A decimal result does not fit its type")
}

/// Brings results to the layout of their type. Integers wrap, and decimals fail instead.
pub(crate) fn narrow_results(results: &Column, data_type: &DataType) -> Result<Column> {
    if data_type.is_decimal() {
        // What has saturated lies at the ends.
        let (least, most) = signed_range(data_type).into_inner();
        let range = least.max(-i128::MAX + 1)..=most.min(i128::MAX - 1);
        if !results.to_numbers::<i128>()?.iter().all(|number| range.contains(number)) {
            return Err(decimal_overflow());
        }
    }
    relayout(results, data_type)
}

fn division(c: &Call) -> Bound {
    if let Some(composite) = composite_arithmetic::operator(c) {
        return composite;
    }
    let (a, b) = (c.type_of(0), c.type_of(1));
    c.require((a.is_number() || a.is_date_or_time()) && b.is_number())?;
    let (is_modulo, or_zero, float) =
        (c.name.starts_with("modulo"), c.name.ends_with("OrZero"), a.is_float() || b.is_float());
    if a.is_decimal() || b.is_decimal() {
        return if float { as_floats(c) } else { decimal(c) };
    }
    if is_modulo && float {
        return bound(DataType::Float64, |args, _| binary(&args[0], &args[1], |a: f64, b| a % b));
    }
    let signed = is_signed(a) || is_signed(b);
    let result = match is_modulo {
        true => number_type(is_signed(a), false, width(b) * if is_signed(a) { 2 } else { 1 }),
        false => number_type(signed, false, width(a)),
    };
    let lowest_dividend = a
        .integer_range()
        .filter(|_| !is_modulo && a.is_signed_integer() && b.is_signed_integer())
        .map(|range| *range.start());
    let both_fit_i64 = !matches!(a, DataType::UInt64) && !matches!(b, DataType::UInt64);
    narrowed(result, move |args| {
        let (a, b) = (&args[0], &args[1]);
        let divisors = if let Column::Const(constant) = b { &constant.value } else { b };
        if !or_zero && divisors.to_numbers::<f64>()?.contains(&0.0) {
            bail!(ILLEGAL_DIVISION, "Division by zero");
        }
        if let Some(lowest) =
            lowest_dividend.filter(|_| divisors.to_numbers::<i128>().is_ok_and(|divisors| divisors.contains(&-1)))
        {
            if !or_zero && binary(a, b, |a: i128, b| u8::from(a == lowest && b == -1))?.numbers::<u8>()?.contains(&1) {
                bail!(ILLEGAL_DIVISION, "The lowest integer divided by -1 does not fit its type");
            }
            return binary(a, b, |a: i128, b| if a == lowest && b == -1 { 0 } else { a.checked_div(b).unwrap_or(0) });
        }
        match (is_modulo, signed) {
            _ if float => binary(a, b, |a: f64, b| if b == 0.0 { 0 } else { (a / b) as i64 }),
            (true, false) => {
                binary(a, b, |a: u64, b| if b.is_power_of_two() { a & (b - 1) } else { a.checked_rem(b).unwrap_or(0) })
            }
            (false, false) => binary(a, b, |a: u64, b| a.checked_div(b).unwrap_or(0)),
            (true, true) if both_fit_i64 => binary(a, b, |a: i64, b| a.checked_rem(b).unwrap_or(0)),
            (false, true) if both_fit_i64 => binary(a, b, |a: i64, b| a.checked_div(b).unwrap_or(0)),
            (true, true) => binary(a, b, |a: i128, b| a.checked_rem(b).unwrap_or(0)),
            (false, true) => binary(a, b, |a: i128, b| a.checked_div(b).unwrap_or(0)),
        }
    })
}

fn signs(c: &Call) -> Bound {
    if let Some(composite) = composite_arithmetic::operator(c) {
        return composite;
    }
    let (given, negate) = (c.type_of(0).clone(), c.name == "negate");
    c.require(given.is_number() || (negate && matches!(given, DataType::Interval(_))))?;
    if given.is_float() {
        return narrowed(given, move |args| unary(&args[0], |x: f64| if negate { -x } else { x.abs() }));
    }
    let result = match given.is_integer() {
        true => number_type(negate, false, width(&given) * if negate && given.is_unsigned() { 2 } else { 1 }),
        false => given,
    };
    let operation = move |x: i128| if negate { x.saturating_neg() } else { x.saturating_abs() };
    bound(result.clone(), move |args, _| narrow_results(&unary(&args[0], operation)?, &result))
}

fn divisors(c: &Call) -> Bound {
    c.expect("i")?;
    let is_lcm = c.name == "lcm";
    narrowed(widened(c, false), move |args| {
        if args[0].to_numbers::<i128>()?.contains(&0) || args[1].to_numbers::<i128>()?.contains(&0) {
            bail!(ILLEGAL_DIVISION, "gcd and lcm cannot take zero");
        }
        binary(&args[0], &args[1], |a: i128, b| {
            let (mut gcd, mut rest) = (a.abs(), b.abs());
            while rest != 0 {
                (gcd, rest) = (rest, gcd % rest);
            }
            if is_lcm { (a / gcd).wrapping_mul(b).wrapping_abs() } else { gcd }
        })
    })
}

fn bitwise(c: &Call) -> Bound {
    c.expect("i")?;
    let (a, b) = (c.type_of(0), c.type_of(1));
    let operation: fn(i128, i128) -> i128 = match c.name {
        "bitAnd" => |a, b| a & b,
        "bitOr" => |a, b| a | b,
        "bitXor" => |a, b| a ^ b,
        "bitShiftLeft" => |a, b| a << b.clamp(0, 64),
        _ => |a, b| if b >= 64 { 0 } else { a >> b.max(0) },
    };
    let may_go_backwards = c.name.starts_with("bitShift") && is_signed(b);
    narrowed(number_type(is_signed(a) || is_signed(b), false, width(a).max(width(b))), move |args| {
        if may_go_backwards && args[1].to_numbers::<i64>()?.iter().any(|places| *places < 0) {
            bail!(ARGUMENT_OUT_OF_BOUND, "A shift cannot be negative");
        }
        binary(&args[0], &args[1], operation)
    })
}
