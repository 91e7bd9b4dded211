//! Exact arithmetic on decimals, which fails where integers would wrap.

use tally_types::{Column, DataType, Error, Exact, Result, error, match_exact_type};

use super::arithmetic::Operator;
use super::narrowed;
use crate::call::{Bound, Call};
use crate::cast::{held_range, relayout};
use crate::supertype::{integer_type, width};

/// An operator of two decimals, or of a decimal and an integer.
pub(super) fn resolve(call: &Call, operator: Operator) -> Bound {
    match_exact_type!([call.type_of(0), call.type_of(1)], E => resolve_in::<E>(call, operator))
}

fn resolve_in<E: Exact>(call: &Call, operator: Operator) -> Bound {
    let left_scale = call.type_of(0).scale();
    let right_scale = call.type_of(1).scale();
    let finer_scale = left_scale.max(right_scale);
    let aligned = [finer_scale - left_scale, finer_scale - right_scale];

    // How many places each side is shifted by, the result's scale, and the operation.
    let (shifts, scale, operation): (_, _, fn(E, E) -> Option<E>) = match operator {
        Operator::Plus => (aligned, finer_scale, E::checked_plus),
        Operator::Minus => (aligned, finer_scale, E::checked_minus),
        Operator::Multiply => ([0, 0], left_scale + right_scale, E::checked_times),
        Operator::Divide if call.type_of(0).is_decimal() => ([right_scale, 0], left_scale, E::checked_quotient),
        Operator::Divide => ([2 * right_scale, 0], right_scale, E::checked_quotient),
        Operator::IntDiv | Operator::IntDivOrZero => (aligned, 0, E::checked_quotient),
        Operator::Modulo | Operator::ModuloOrZero => (aligned, finer_scale, E::checked_remainder),
        Operator::Negate | Operator::Abs => return Err(Error::internal("An operator of one argument was given two")),
    };
    let result = if matches!(operator, Operator::IntDiv | Operator::IntDivOrZero) {
        // The quotient of a Decimal128 is an Int64.
        let dividend = call.type_of(0);
        let is_wide = dividend.is_wide_integer() || dividend.exceeds_i128();
        integer_type(true, if is_wide { width(dividend) } else { width(dividend).min(8) })
    } else {
        DataType::decimal(result_precision(call).into(), scale.into())?
    };

    let units = shifts.map(|shift| E::checked_power_of_ten(shift.into()));
    let divides = !matches!(operator, Operator::Plus | Operator::Minus | Operator::Multiply);
    let forgives_zero = operator.forgives_zero();
    let range = held_range::<E>(&result)?;
    let compute = move |a: E, b: E| {
        if divides && b == E::ZERO {
            return if forgives_zero { Ok(E::ZERO) } else { Err(error!(ILLEGAL_DIVISION, "Division by zero")) };
        }
        let exact = || operation(a.checked_times(units[0]?)?, b.checked_times(units[1]?)?);
        exact().filter(|number| range.contains(number)).ok_or_else(overflow)
    };

    narrowed(result, move |args| {
        let left = args[0].to_numbers()?;
        let right = args[1].to_numbers()?;
        let results: Result<Vec<E>> = left.iter().zip(right.iter()).map(|(&a, &b)| compute(a, b)).collect();
        Ok(results?.into())
    })
}

/// All the digits that the wider decimal argument has room for.
fn result_precision(call: &Call) -> u8 {
    let mut most = 0;
    for arg in &call.args {
        if let DataType::Decimal { precision, .. } = arg.data_type {
            most = most.max(precision);
        }
    }
    DataType::full_precision(most)
}

fn overflow() -> Error {
    error!(DECIMAL_OVERFLOW, "A decimal result does not fit its type")
}

/// Brings results to the layout of their type. Integers wrap, and decimals fail instead.
pub(crate) fn narrow_results(results: &Column, data_type: &DataType) -> Result<Column> {
    if data_type.is_decimal() {
        match_exact_type!([data_type], E => check_overflow::<E>(results, data_type))?;
    }
    relayout(results, data_type)
}

fn check_overflow<E: Exact>(results: &Column, data_type: &DataType) -> Result<()> {
    // What has saturated lies at the ends.
    let unsaturated = E::HIGHEST - E::ONE;
    let (least, most) = held_range::<E>(data_type)?.into_inner();
    let range = least.max(-unsaturated)..=most.min(unsaturated);

    if results.to_numbers::<E>()?.iter().all(|number| range.contains(number)) { Ok(()) } else { Err(overflow()) }
}
