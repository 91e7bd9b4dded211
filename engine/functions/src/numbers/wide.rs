//! What integers of more than 64 bits cannot share with the narrower ones. One loop in 256 bits serves them all.

use tally_types::{Column, DataType, Integer, Native, Result, bail, i256};

use super::narrowed;
use crate::call::{Bound, Call, bound};
use crate::operands::binary;

/// An operation on two integers of any type.
pub(super) type Operation = fn(i256, i256) -> i256;

/// Applies the operation, and wraps what it gives to `result`.
pub(super) fn apply(result: DataType, operation: Operation) -> Bound {
    narrowed(result, move |args| compute(&args[0], &args[1], &operation))
}

/// Takes the operation by reference, so that the loop is compiled once.
pub(super) fn compute(a: &Column, b: &Column, operation: &dyn Fn(i256, i256) -> i256) -> Result<Column> {
    binary(a, b, operation)
}

/// The same function of the numbers of its addresses, if it has any among its arguments.
pub(super) fn of_addresses(call: &Call) -> Option<Bound> {
    if !call.any_type(DataType::is_address) {
        return None;
    }
    let as_number = |data_type: DataType| match data_type {
        DataType::Ipv4 => DataType::UInt32,
        DataType::Ipv6 => DataType::UInt128,
        other => other,
    };
    let numbers: Vec<DataType> = call.types().into_iter().map(as_number).collect();

    let kernel = match call.same_function(&numbers.iter().collect::<Vec<_>>()) {
        Ok(function) => bound(function.result_type().clone(), move |args, rows| function.call(args, rows)),
        Err(_) => Err(call.refusal()),
    };
    Some(call.with_casts(numbers, kernel))
}

/// The quotients, or zero where there is none. `lowest` is a dividend that overflows when it is divided by -1.
pub(super) fn quotients(a: &Column, b: &Column, lowest: Option<Integer>, forgives: bool) -> Result<Column> {
    let overflows = |a: i256, b: i256| b == i256::MINUS_ONE && lowest == Some(a.to_integer());
    if !forgives && lowest.is_some() {
        let marks = compute(a, b, &|a, b| i256::from(i8::from(overflows(a, b))))?;
        if marks.numbers::<i256>()?.contains(&i256::ONE) {
            bail!(ILLEGAL_DIVISION, "The lowest integer divided by -1 does not fit its type");
        }
    }
    compute(a, b, &|a, b| if overflows(a, b) { i256::ZERO } else { a.checked_div(b).unwrap_or_default() })
}

/// Zero where there is none.
pub(super) fn remainder(a: i256, b: i256) -> i256 {
    a.checked_rem(b).unwrap_or_default()
}

pub(super) fn gcd(a: i256, b: i256) -> i256 {
    let (mut divisor, mut rest) = (a, b);
    while rest != i256::ZERO {
        (divisor, rest) = (rest, remainder(divisor, rest));
    }
    divisor.wrapping_abs()
}

pub(super) fn lcm(a: i256, b: i256) -> i256 {
    a.checked_div(gcd(a, b)).unwrap_or_default().wrapping_mul(b).wrapping_abs()
}

pub(super) fn shift_left(bits: i256, places: i256) -> i256 {
    places.to_integer().narrow::<u8>().map_or(i256::ZERO, |places| bits << places)
}

pub(super) fn shift_right(bits: i256, places: i256) -> i256 {
    places.to_integer().narrow::<u8>().map_or(i256::ZERO, |places| bits >> places)
}
