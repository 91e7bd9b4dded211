//! Exact arithmetic on decimals, which fails where integers would wrap.

use std::ops::RangeInclusive;

use tally_types::{Column, DataType, Error, Result, error};

use super::arithmetic::Operator;
use super::narrowed;
use crate::call::{Bound, Call};
use crate::cast::relayout;
use crate::supertype::{number_type, width};

/// An operator of two decimals, or of a decimal and an integer.
pub(super) fn resolve(call: &Call, operator: Operator) -> Bound {
    let left_scale = call.type_of(0).scale();
    let right_scale = call.type_of(1).scale();
    let finer_scale = left_scale.max(right_scale);
    let aligned = [finer_scale - left_scale, finer_scale - right_scale];

    // How many places each side is shifted by, the result's scale, and the operation.
    let (shifts, scale, operation): (_, _, fn(i128, i128) -> Option<i128>) = match operator {
        Operator::Plus => (aligned, finer_scale, i128::checked_add),
        Operator::Minus => (aligned, finer_scale, i128::checked_sub),
        Operator::Multiply => ([0, 0], left_scale + right_scale, i128::checked_mul),
        Operator::Divide if call.type_of(0).is_decimal() => ([right_scale, 0], left_scale, i128::checked_div),
        Operator::Divide => ([2 * right_scale, 0], right_scale, i128::checked_div),
        Operator::IntDiv | Operator::IntDivOrZero => (aligned, 0, i128::checked_div),
        Operator::Modulo | Operator::ModuloOrZero => (aligned, finer_scale, i128::checked_rem),
        Operator::Negate | Operator::Abs => return Err(Error::internal("An operator of one argument was given two")),
    };
    let result = if matches!(operator, Operator::IntDiv | Operator::IntDivOrZero) {
        number_type(true, false, width(call.type_of(0)))
    } else {
        DataType::decimal(result_precision(call), scale.into())?
    };

    let units = shifts.map(|shift| 10i128.checked_pow(shift.into()));
    let divides = !matches!(operator, Operator::Plus | Operator::Minus | Operator::Multiply);
    let forgives_zero = operator.forgives_zero();
    let range = signed_range(&result);
    let compute = move |a: i128, b: i128| {
        if divides && b == 0 {
            return if forgives_zero { Ok(0) } else { Err(error!(ILLEGAL_DIVISION, "Division by zero")) };
        }
        let exact = || operation(a.checked_mul(units[0]?)?, b.checked_mul(units[1]?)?);
        exact().filter(|number| range.contains(number)).ok_or_else(overflow)
    };

    narrowed(result, move |args| {
        let left = args[0].to_numbers()?;
        let right = args[1].to_numbers()?;
        let results: Result<Vec<i128>> = left.iter().zip(right.iter()).map(|(&a, &b)| compute(a, b)).collect();
        Ok(results?.into())
    })
}

/// All the digits that the wider decimal argument has room for.
fn result_precision(call: &Call) -> i128 {
    let decimals = call.args.iter().filter(|arg| arg.data_type.is_decimal());
    match decimals.map(|arg| width(&arg.data_type)).max() {
        Some(4) => 9,
        Some(8) => 18,
        _ => 38,
    }
}

/// The values that the bits of a signed type hold. As in ClickHouse, a computed decimal may use them all.
fn signed_range(data_type: &DataType) -> RangeInclusive<i128> {
    let most = i128::MAX >> (128 - 8 * width(data_type));
    -most - 1..=most
}

fn overflow() -> Error {
    error!(DECIMAL_OVERFLOW, "A decimal result does not fit its type")
}

/// Brings results to the layout of their type. Integers wrap, and decimals fail instead.
pub(crate) fn narrow_results(results: &Column, data_type: &DataType) -> Result<Column> {
    if data_type.is_decimal() {
        // What has saturated lies at the ends.
        let (least, most) = signed_range(data_type).into_inner();
        let range = least.max(-i128::MAX + 1)..=most.min(i128::MAX - 1);
        if !results.to_numbers::<i128>()?.iter().all(|number| range.contains(number)) {
            return Err(overflow());
        }
    }
    relayout(results, data_type)
}
