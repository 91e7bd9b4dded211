//! Bitwise operations on integers.

use tally_types::{DataType, bail};

use super::{is_signed, narrowed};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{binary, unary};
use crate::supertype::{number_type, width};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("bitAnd", |call| bitwise(call, and))
        .aliases(&["bitwise_and"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in both.")
        .example("bitAnd(12, 10)", "8"),
    declare("bitOr", |call| bitwise(call, or))
        .aliases(&["bitwise_or"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in either.")
        .example("bitOr(12, 10)", "14"),
    declare("bitXor", |call| bitwise(call, xor))
        .aliases(&["bitwise_xor"])
        .takes("(a, b)", 2..=2)
        .about("The bits that are set in just one.")
        .example("bitXor(12, 10)", "6"),
    declare("bitShiftLeft", |call| shift(call, shift_left))
        .takes("(a, b)", 2..=2)
        .about("`a` moved left by `b` bits.")
        .example("bitShiftLeft(3, 2)", "12"),
    declare("bitShiftRight", |call| shift(call, shift_right))
        .takes("(a, b)", 2..=2)
        .about("`a` moved right by `b` bits.")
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
fn result_type(call: &Call) -> DataType {
    let (a, b) = (call.type_of(0), call.type_of(1));
    number_type(is_signed(a) || is_signed(b), false, width(a).max(width(b)))
}

fn bitwise(call: &Call, operation: fn(i128, i128) -> i128) -> Bound {
    call.expect("i")?;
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

fn shift(call: &Call, operation: fn(i128, i128) -> i128) -> Bound {
    call.expect("i")?;
    let may_be_negative = is_signed(call.type_of(1));
    narrowed(result_type(call), move |args| {
        if may_be_negative && args[1].to_numbers::<i64>()?.iter().any(|places| *places < 0) {
            bail!(ARGUMENT_OUT_OF_BOUND, "A shift cannot be negative");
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
    call.require(given.is_integer() || given.is_float())?;
    narrowed(number_type(is_signed(given), false, width(given)), |args| unary(&args[0], |x: u64| !x))
}

fn bit_test(call: &Call) -> Bound {
    call.expect("i")?;
    bound(DataType::UInt8, |args, _| {
        binary(&args[0], &args[1], |bits: u64, position| bits.unbounded_shr(position.min(64) as u32) as u8 & 1)
    })
}
