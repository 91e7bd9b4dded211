//! Bitwise operations on integers.

use tally_types::{DataType, bail, i256};

use super::string_bits::Direction;
use super::{is_signed, narrowed, string_bits, wide};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{binary, unary};
use crate::supertype::{integer_type, width};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("bitAnd", |call| bitwise(call, and, |a, b| a & b))
        .aliases(&["bitwise_and"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in both.")
        .example("bitAnd(12, 10)", "8"),
    declare("bitOr", |call| bitwise(call, or, |a, b| a | b))
        .aliases(&["bitwise_or"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in either.")
        .example("bitOr(12, 10)", "14"),
    declare("bitXor", |call| bitwise(call, xor, |a, b| a ^ b))
        .aliases(&["bitwise_xor"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in just one.")
        .example("bitXor(12, 10)", "6"),
    declare("bitShiftLeft", |call| shift(call, Direction::Left))
        .takes("(a, b)", 2..=2)
        .about("`a` moved left by `b` bits. A String grows to hold them.")
        .example("bitShiftLeft(3, 2)", "12"),
    declare("bitShiftRight", |call| shift(call, Direction::Right))
        .takes("(a, b)", 2..=2)
        .about("`a` moved right by `b` bits. A String loses the bytes that empty.")
        .example("bitShiftRight(12, 2)", "3"),
    declare("bitNot", bit_not)
        .takes("(x)", 1..=1)
        .about("Every bit flipped. A float counts as its whole part.")
        .example("bitNot(1)", "254"),
    declare("bitTest", bit_test)
        .takes("(x, position)", 2..=2)
        .about("One bit, counted from zero.")
        .example("bitTest(5, 2)", "1"),
];

/// As wide as the wider argument, and signed if either is.
pub(super) fn result_type(call: &Call) -> DataType {
    let (a, b) = (call.type_of(0), call.type_of(1));
    integer_type(is_signed(a) || is_signed(b), width(a).max(width(b)))
}

fn bitwise(call: &Call, operation: fn(i128, i128) -> i128, of_wide: wide::Operation) -> Bound {
    if let Some(of_numbers) = wide::of_addresses(call) {
        return of_numbers;
    }
    if call.all_types(DataType::is_string) {
        return string_bits::combine(call, operation);
    }

    call.expect("i")?;
    if call.any_type(DataType::is_wide_integer) {
        return wide::apply(result_type(call), of_wide);
    }
    narrowed(result_type(call), move |args| binary(&args[0], &args[1], operation))
}

fn and(a: i128, b: i128) -> i128 {
    a & b
}

fn or(a: i128, b: i128) -> i128 {
    a | b
}

fn xor(a: i128, b: i128) -> i128 {
    a ^ b
}

fn shift(call: &Call, direction: Direction) -> Bound {
    if let Some(of_numbers) = wide::of_addresses(call) {
        return of_numbers;
    }
    if call.type_of(0).is_string() {
        return string_bits::shift(call, direction);
    }

    let (operation, of_wide): (fn(i128, i128) -> i128, wide::Operation) = match direction {
        Direction::Left => (shift_left, wide::shift_left),
        Direction::Right => (shift_right, wide::shift_right),
    };
    call.expect("i")?;
    call.require(!call.type_of(1).is_wide_integer())?;

    let is_wide = call.type_of(0).is_wide_integer();
    let all_bits = i256::from(8 * width(call.type_of(0)) as i64);
    let may_be_negative = is_signed(call.type_of(1));
    narrowed(result_type(call), move |args| {
        if may_be_negative && args[1].to_numbers::<i64>()?.iter().any(|places| *places < 0) {
            bail!(ARGUMENT_OUT_OF_BOUND, "A shift cannot be negative");
        }
        if is_wide {
            let shifted = |bits, places| if places < all_bits { of_wide(bits, places) } else { i256::ZERO };
            return wide::compute(&args[0], &args[1], &shifted);
        }
        binary(&args[0], &args[1], operation)
    })
}

fn shift_left(bits: i128, places: i128) -> i128 {
    bits << places.clamp(0, 64)
}

fn shift_right(bits: i128, places: i128) -> i128 {
    if places >= 64 { 0 } else { bits >> places.max(0) }
}

fn bit_not(call: &Call) -> Bound {
    let given = call.type_of(0);
    if given.is_string() {
        return string_bits::flip(call);
    }

    call.require(given.is_integer() || given.is_float())?;
    if given.is_wide_integer() {
        return narrowed(given.clone(), |args| unary(&args[0], |x: i256| x ^ i256::MINUS_ONE));
    }
    narrowed(integer_type(is_signed(given), width(given)), |args| unary(&args[0], |x: u64| !x))
}

fn bit_test(call: &Call) -> Bound {
    call.expect("i")?;
    if call.any_type(DataType::is_wide_integer) {
        return wide::apply(DataType::UInt8, |bits, position| wide::shift_right(bits, position) & i256::ONE);
    }
    bound(DataType::UInt8, |args, _| {
        binary(&args[0], &args[1], |bits: u64, position| bits.unbounded_shr(position.min(64) as u32) as u8 & 1)
    })
}
