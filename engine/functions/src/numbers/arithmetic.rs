//! The arithmetic operators. Integers widen by one step and then wrap; decimals fail instead.

use tally_types::{Column, DataType, Exact, Integer, Native, Result, bail, i256, match_exact_type, match_native_type};

use super::{composite, decimal, is_signed, narrow_results, narrowed, wide};
use crate::call::{Bound, Call, bound};
use crate::dates;
use crate::declaration::{Declaration, PassedOn, declare};
use crate::monotonic::Monotonic;
use crate::operands::{BinaryKernel, binary, unary};
use crate::revision::Revised;
use crate::supertype::{integer_type, next_width, width};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("plus", |call| additive(call, Operator::Plus))
        .takes("(a, b)", 2..=2)
        .passes_on(PassedOn::All)
        .revised(Revised::Moves)
        .wrapping_arithmetic()
        .about("`a + b`, also for dates, times and intervals.")
        .example("plus(2, 3)", "5"),
    declare("minus", |call| additive(call, Operator::Minus))
        .takes("(a, b)", 2..=2)
        .passes_on(PassedOn::All)
        .revised(Revised::Moves)
        .wrapping_arithmetic()
        .about("`a - b`, also for dates, times and intervals.")
        .example("minus(2, 3)", "-1"),
    declare("multiply", |call| basic(call, Operator::Multiply))
        .takes("(a, b)", 2..=2)
        .passes_on(PassedOn::All)
        .wrapping_arithmetic()
        .about("`a * b`.")
        .example("multiply(6, 7)", "42"),
    declare("divide", |call| basic(call, Operator::Divide))
        .takes("(a, b)", 2..=2)
        .about("`a / b`, as Float64 or a decimal.")
        .example("divide(7, 2)", "3.5"),
    declare("intDiv", |call| division(call, Operator::IntDiv))
        .takes("(a, b)", 2..=2)
        .monotonic(Monotonic::when(0, is_unsigned_division))
        .about("Division that drops the remainder.")
        .example("intDiv(7, 2)", "3"),
    declare("intDivOrZero", |call| division(call, Operator::IntDivOrZero))
        .takes("(a, b)", 2..=2)
        .about("Like `intDiv`, but zero where that fails.")
        .example("intDivOrZero(7, 0)", "0"),
    declare("modulo", |call| division(call, Operator::Modulo))
        .aliases(&["mod"])
        .takes("(a, b)", 2..=2)
        .about("`a % b`.")
        .example("modulo(7, 4)", "3"),
    declare("moduloOrZero", |call| division(call, Operator::ModuloOrZero))
        .takes("(a, b)", 2..=2)
        .about("Like `modulo`, but zero where an integer or a decimal is divided by zero.")
        .example("moduloOrZero(7, 0)", "0"),
    declare("negate", |call| change_sign(call, Operator::Negate))
        .takes("(x)", 1..=1)
        .passes_on(PassedOn::All)
        .wrapping_arithmetic()
        .about("`-x`.")
        .example("negate(5)", "-5"),
    declare("abs", |call| change_sign(call, Operator::Abs))
        .takes("(x)", 1..=1)
        .passes_on(PassedOn::All)
        .about("The absolute value.")
        .example("abs(-5)", "5"),
    declare("sign", sign)
        .takes("(x)", 1..=1)
        .revised(Revised::OverFloats)
        .about("-1 for a negative number, 0 for zero, and 1 for a positive number.")
        .example("sign(-2.5)", "-1"),
    declare("gcd", |call| of_nonzero_integers(call, gcd, wide::gcd))
        .takes("(a, b)", 2..=2)
        .about("The greatest common divisor.")
        .example("gcd(12, 18)", "6"),
    declare("lcm", |call| of_nonzero_integers(call, lcm, wide::lcm))
        .takes("(a, b)", 2..=2)
        .about("The least common multiple.")
        .example("lcm(12, 18)", "36"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Plus,
    Minus,
    Multiply,
    Divide,
    IntDiv,
    IntDivOrZero,
    Modulo,
    ModuloOrZero,
    Negate,
    Abs,
}

impl Operator {
    /// Whether a division by zero gives zero, and does not fail.
    pub fn forgives_zero(self) -> bool {
        matches!(self, Operator::IntDivOrZero | Operator::ModuloOrZero)
    }
}

/// The type of a sum or a product of the two arguments.
fn widened(call: &Call, may_be_negative: bool) -> DataType {
    let (a, b) = (call.type_of(0), call.type_of(1));
    if a.is_float() || b.is_float() {
        return DataType::Float64;
    }
    integer_type(may_be_negative || is_signed(a) || is_signed(b), next_width(width(a).max(width(b))))
}

/// `+` and `-`, which also take intervals, dates and times.
fn additive(call: &Call, operator: Operator) -> Bound {
    let (a, b) = (call.type_of(0), call.type_of(1));
    if a.is_number() && b.is_number() || call.any_type(DataType::is_address) {
        return basic(call, operator);
    }

    let adds = operator == Operator::Plus;
    if a == b && matches!(a, DataType::Interval(_)) {
        let operation = if adds { i64::wrapping_add } else { i64::wrapping_sub };
        return bound(a.clone(), move |args, _| binary(&args[0], &args[1], operation));
    }
    if let Some(composite) = composite::resolve(call, operator) {
        return composite;
    }
    if adds { dates::arithmetic::plus(call) } else { dates::arithmetic::minus(call) }
}

/// `+`, `-`, `*` and `/`.
fn basic(call: &Call, operator: Operator) -> Bound {
    if let Some(composite) = composite::resolve(call, operator) {
        return composite;
    }
    if let Some(of_numbers) = wide::of_addresses(call) {
        return of_numbers;
    }
    call.expect("n")?;
    if call.any_type(DataType::is_decimal) {
        return with_decimal(call, operator);
    }
    if operator == Operator::Divide {
        return bound(DataType::Float64, |args, _| binary(&args[0], &args[1], |a: f64, b| a / b));
    }

    let result = widened(call, operator == Operator::Minus);
    let kernel = match_native_type!(&result, T => wrapping_kernel::<T>(operator), _ => None);
    let kernel = kernel.ok_or_else(|| call.refusal())?;
    bound(result, move |args, _| kernel(&args[0], &args[1]))
}

/// The loop of `+`, `-` or `*` in one type.
fn wrapping_kernel<T: Native>(operator: Operator) -> Option<BinaryKernel> {
    let kernel: BinaryKernel = match operator {
        Operator::Plus => |a, b| binary(a, b, T::wrapping_plus),
        Operator::Minus => |a, b| binary(a, b, T::wrapping_minus),
        Operator::Multiply => |a, b| binary(a, b, T::wrapping_times),
        _ => return None,
    };
    Some(kernel)
}

/// An operator with a decimal on one side. Beside a float, the decimal becomes a float too.
fn with_decimal(call: &Call, operator: Operator) -> Bound {
    if !call.any_type(DataType::is_float) {
        return decimal::resolve(call, operator);
    }

    let function = call.same_function(&[&DataType::Float64, &DataType::Float64])?;
    let kernel = bound(function.result_type().clone(), move |args, rows| function.call(args, rows));
    call.with_casts(vec![DataType::Float64; 2], kernel)
}

/// `intDiv` and `modulo`, and their forms that forgive a zero.
fn division(call: &Call, operator: Operator) -> Bound {
    if let Some(composite) = composite::resolve(call, operator) {
        return composite;
    }
    if let Some(of_numbers) = wide::of_addresses(call) {
        return of_numbers;
    }
    let (a, b) = (call.type_of(0), call.type_of(1));
    call.require((a.is_number() || a.is_date_or_time()) && b.is_number())?;
    if a.is_decimal() || b.is_decimal() {
        return with_decimal(call, operator);
    }

    let is_modulo = matches!(operator, Operator::Modulo | Operator::ModuloOrZero);
    let has_float = a.is_float() || b.is_float();
    if is_modulo && has_float {
        return bound(DataType::Float64, |args, _| binary(&args[0], &args[1], |a: f64, b| a % b));
    }

    let has_signed = is_signed(a) || is_signed(b);
    let result = if is_modulo {
        integer_type(is_signed(a), if is_signed(a) { next_width(width(b)) } else { width(b) })
    } else {
        integer_type(has_signed, width(a))
    };
    let may_overflow = !is_modulo && a.is_signed_integer() && b.is_signed_integer();
    let division = WholeDivision {
        is_modulo,
        forgives_zero: operator.forgives_zero(),
        has_float,
        has_signed,
        has_wide: call.any_type(DataType::is_wide_integer),
        both_fit_i64: !matches!(a, DataType::UInt64) && !matches!(b, DataType::UInt64),
        lowest_dividend: a.integer_range().filter(|_| may_overflow).map(|range| *range.start()),
    };
    narrowed(result, move |args| division.compute(&args[0], &args[1]))
}

/// A division whose quotient or remainder is an integer.
struct WholeDivision {
    is_modulo: bool,
    forgives_zero: bool,
    has_float: bool,
    has_signed: bool,
    has_wide: bool,
    both_fit_i64: bool,
    /// The dividend that overflows when it is divided by -1, if the types allow that.
    lowest_dividend: Option<Integer>,
}

impl WholeDivision {
    fn compute(&self, a: &Column, b: &Column) -> Result<Column> {
        let divisors = if let Column::Const(constant) = b { &constant.value } else { b };
        if !self.forgives_zero && divisors.to_numbers::<f64>()?.contains(&0.0) {
            bail!(ILLEGAL_DIVISION, "Division by zero");
        }

        if self.has_wide {
            return self.compute_wide(a, b);
        }

        if let Some(lowest) = self.lowest_dividend.map(Integer::saturate::<i128>)
            && divisors.to_numbers::<i128>().is_ok_and(|divisors| divisors.contains(&-1))
        {
            let overflows = |a: i128, b: i128| a == lowest && b == -1;
            if !self.forgives_zero && binary(a, b, |a, b| u8::from(overflows(a, b)))?.numbers::<u8>()?.contains(&1) {
                bail!(ILLEGAL_DIVISION, "The lowest integer divided by -1 does not fit its type");
            }
            return binary(a, b, |a: i128, b| if overflows(a, b) { 0 } else { a.checked_div(b).unwrap_or(0) });
        }

        if self.has_float {
            return binary(a, b, |a: f64, b| if b == 0.0 { 0 } else { (a / b) as i64 });
        }
        match (self.is_modulo, self.has_signed) {
            (true, false) => {
                binary(a, b, |a: u64, b| if b.is_power_of_two() { a & (b - 1) } else { a.checked_rem(b).unwrap_or(0) })
            }
            (false, false) => binary(a, b, |a: u64, b| a.checked_div(b).unwrap_or(0)),
            (true, true) if self.both_fit_i64 => binary(a, b, |a: i64, b| a.checked_rem(b).unwrap_or(0)),
            (false, true) if self.both_fit_i64 => binary(a, b, |a: i64, b| a.checked_div(b).unwrap_or(0)),
            (true, true) => binary(a, b, |a: i128, b| a.checked_rem(b).unwrap_or(0)),
            (false, true) => binary(a, b, |a: i128, b| a.checked_div(b).unwrap_or(0)),
        }
    }

    fn compute_wide(&self, a: &Column, b: &Column) -> Result<Column> {
        if self.has_float {
            binary(a, b, |a: f64, b| if b == 0.0 { i256::ZERO } else { Integer::from_f64(a / b).into() })
        } else if self.is_modulo {
            wide::compute(a, b, &wide::remainder)
        } else {
            wide::quotients(a, b, self.lowest_dividend, self.forgives_zero)
        }
    }
}

fn is_unsigned_division(call: &Call, result: &DataType) -> bool {
    call.type_of(0).is_unsigned() && result.is_unsigned()
}

/// `negate` and `abs`.
fn change_sign(call: &Call, operator: Operator) -> Bound {
    if let Some(composite) = composite::resolve(call, operator) {
        return composite;
    }
    let given = call.type_of(0).clone();
    let negates = operator == Operator::Negate;
    call.require(given.is_number() || (negates && matches!(given, DataType::Interval(_))))?;
    if given.is_float() {
        return narrowed(given, move |args| unary(&args[0], |x: f64| if negates { -x } else { x.abs() }));
    }

    let result = if given.is_integer() {
        integer_type(negates, if negates && given.is_unsigned() { next_width(width(&given)) } else { width(&given) })
    } else {
        given
    };
    if result.is_wide_integer() {
        return narrowed(result, move |args| {
            unary(&args[0], |x: i256| if negates { x.wrapping_neg() } else { x.wrapping_abs() })
        });
    }
    bound(result.clone(), move |args, _| {
        let changed = match_exact_type!([&result], E => change_exact_sign::<E>(&args[0], negates))?;
        narrow_results(&changed, &result)
    })
}

/// The negation if `negates`, and otherwise the size.
fn change_exact_sign<E: Exact>(numbers: &Column, negates: bool) -> Result<Column> {
    unary(numbers, |x: E| if negates || x < E::ZERO { E::ZERO.saturating_minus(x) } else { x })
}

fn sign(call: &Call) -> Bound {
    call.expect("n")?;
    // NaN is neither negative nor zero, so it counts as positive, as in ClickHouse.
    bound(DataType::Int8, |args, _| unary(&args[0], |x: f64| if x < 0.0 { -1 } else { i8::from(x != 0.0) }))
}

fn of_nonzero_integers(call: &Call, operation: fn(i128, i128) -> i128, of_wide: wide::Operation) -> Bound {
    call.expect("i")?;
    let has_wide = call.any_type(DataType::is_wide_integer);
    narrowed(widened(call, false), move |args| {
        if args[0].to_numbers::<f64>()?.contains(&0.0) || args[1].to_numbers::<f64>()?.contains(&0.0) {
            bail!(ILLEGAL_DIVISION, "gcd and lcm cannot take zero");
        }
        if has_wide { wide::compute(&args[0], &args[1], &of_wide) } else { binary(&args[0], &args[1], operation) }
    })
}

fn gcd(a: i128, b: i128) -> i128 {
    let (mut divisor, mut rest) = (a.abs(), b.abs());
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    divisor
}

fn lcm(a: i128, b: i128) -> i128 {
    (a / gcd(a, b)).wrapping_mul(b).wrapping_abs()
}
