//! Functions that keep a number within bounds, or put something in place of one that is of no use.

use tally_types::{Column, DataType, Result, bail};

use super::narrowed;
use crate::call::{Bound, Call, bound};
use crate::common_supertype;
use crate::declaration::{Declaration, Nulls, PassedOn, declare};
use crate::logic::conditional::common_type;
use crate::operands::{binary, choose, truth, unary};
use crate::supertype::{integer_type, width};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("positiveModulo", positive_modulo)
        .aliases(&["positive_modulo", "pmod"])
        .takes("(a, b)", 2..=2)
        .about("The remainder that is never negative.")
        .example("positiveModulo(-7, 3)", "2"),
    declare("divideOrNull", |call| null_for_zero(call, "divide"))
        .takes("(a, b)", 2..=2)
        .about("`a / b`, or NULL if `b` is zero.")
        .example("divideOrNull(7, 0)", "\\N"),
    declare("intDivOrNull", |call| null_for_zero(call, "intDivOrZero"))
        .takes("(a, b)", 2..=2)
        .about("`intDiv`, or NULL if `b` is zero.")
        .example("intDivOrNull(7, 0)", "\\N"),
    declare("moduloOrNull", |call| null_for_zero(call, "moduloOrZero"))
        .aliases(&["modOrNull"])
        .takes("(a, b)", 2..=2)
        .about("`a % b`, or NULL if `b` is zero.")
        .example("moduloOrNull(7, 0)", "\\N"),
    declare("clamp", clamp)
        .takes("(x, low, high)", 3..=3)
        .passes_on(PassedOn::All)
        .about("`x`, or the nearer bound if it is outside them.")
        .example("clamp(15, 1, 10)", "10"),
    declare("ifNotFinite", if_not_finite)
        .takes("(x, otherwise)", 2..=2)
        .nulls(Nulls::Seen)
        .about("`x`, unless it is infinite, NaN or NULL.")
        .example("ifNotFinite(1 / 0, 42)", "42"),
    declare("isZeroOrNull", is_zero_or_null)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .about("Whether a number is zero or NULL.")
        .example("isZeroOrNull(NULL)", "1"),
];

fn positive_modulo(call: &Call) -> Bound {
    let (dividend, divisor) = (call.type_of(0), call.type_of(1));
    call.require((dividend.is_number() || dividend.is_date_or_time()) && divisor.is_number())?;
    if call.any_type(DataType::is_float) {
        let kernel = bound(DataType::Float64, |args, _| binary(&args[0], &args[1], f64::rem_euclid));
        return call.with_casts(vec![DataType::Float64; 2], kernel);
    }
    if call.any_type(DataType::is_decimal) || call.any_type(DataType::is_wide_integer) {
        return wide_positive_modulo(call);
    }

    narrowed(integer_type(false, width(divisor)), |args| {
        if truth(&args[1])?.contains(&0) {
            bail!(ILLEGAL_DIVISION, "Division by zero");
        }
        binary(&args[0], &args[1], |a: i128, b| a.rem_euclid(b) as u64)
    })
}

/// The remainder, with the divisor's size added where it is negative.
fn wide_positive_modulo(call: &Call) -> Bound {
    let modulo = call.other("modulo", &[call.type_of(0), call.type_of(1)])?;
    let result = modulo.result_type().clone();
    let size = call.other("abs", &[call.type_of(1)])?;
    let plus = call.other("plus", &[&result, size.result_type()])?;
    let zone = call.settings.session_timezone.clone();

    bound(result.clone(), move |args, rows| {
        let remainders = modulo.call(args, rows)?;
        let raised = plus.call(&[remainders.clone(), size.call(&args[1..], rows)?], rows)?;
        let raised = crate::cast(&raised, plus.result_type(), &result, &zone)?;
        let signs = remainders.to_numbers::<f64>()?;
        choose(&[remainders, raised], signs.iter().map(|&remainder| usize::from(remainder < 0.0)))
    })
}

fn zero_marks(column: &Column) -> Result<Vec<u8>> {
    Ok(truth(column)?.iter().map(|&mark| u8::from(mark == 0)).collect())
}

fn null_for_zero(call: &Call, division: &str) -> Bound {
    call.expect("n")?;
    let divisor_type = call.type_of(1).clone();
    let divide = call.other(division, &[call.type_of(0), &divisor_type])?;

    bound(divide.result_type().nullable(), move |args, rows| {
        // A decimal cannot be divided by zero even for a result that is thrown away.
        let is_zero = zero_marks(&args[1])?;
        let one = crate::cast(&vec![1u8].into(), &DataType::UInt8, &divisor_type, &Default::default())?;
        let divisors = choose(&[args[1].clone(), one.repeat_first(rows)], is_zero.iter().map(|&mark| mark.into()))?;
        Ok(Column::nullable(is_zero, divide.call(&[args[0].clone(), divisors], rows)?.flatten()))
    })
}

fn clamp(call: &Call) -> Bound {
    let common = common_supertype(&call.types())?;
    let less = call.other("less", &[&common, &common])?;

    let kernel = bound(common.clone(), move |args, rows| {
        let is_less = |a: usize, b: usize| truth(&less.call(&[args[a].clone(), args[b].clone()], rows)?);
        if is_less(2, 1)?.contains(&1) {
            bail!(BAD_ARGUMENTS, "The lower bound of clamp cannot be above the upper");
        }
        let is_below = is_less(0, 1)?;
        let is_above = is_less(2, 0)?;
        choose(args, (0..rows).map(|row| if is_above[row] != 0 { 2 } else { usize::from(is_below[row] != 0) }))
    });
    call.with_casts(vec![common; 3], kernel)
}

fn if_not_finite(call: &Call) -> Bound {
    call.require(call.all_types(|given| given.base().is_number() || *given.base() == DataType::Nothing))?;
    let common = common_type(&[&call.args[0], &call.args[1]])?;

    let kernel = bound(common.clone(), |args, rows| {
        let given = args[0].flatten();
        let marks = unary(given.split_nulls().1, |x: f64| u8::from(!x.is_finite()))?;
        let marks = marks.numbers::<u8>()?;
        choose(args, (0..rows).map(|row| usize::from(marks[row] != 0 || given.is_null(row))))
    });
    call.with_casts(vec![common; 2], kernel)
}

fn is_zero_or_null(call: &Call) -> Bound {
    let given = call.type_of(0).base();
    call.require(given.is_number() || *given == DataType::Nothing)?;
    bound(DataType::UInt8, |args, _| Ok(zero_marks(&args[0])?.into()))
}
