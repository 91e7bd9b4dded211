//! Counting, testing and rotating the bits of a value, within the width of its type.

use tally_types::{DataType, bail, i256};

use super::narrowed;
use crate::call::{Bound, Call, bound, flat};
use crate::cast::relayout;
use crate::declaration::{Declaration, MANY, declare};
use crate::hashes::value_bytes;
use crate::operands::{Side, binary, numbers};
use crate::supertype::width;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("bitCount", bit_count)
        .takes("(x)", 1..=1)
        .about("How many bits of a number or a string are set.")
        .example("bitCount(7)", "3"),
    declare("bitHammingDistance", hamming_distance)
        .takes("(a, b)", 2..=2)
        .about("In how many of their 64 bits two integers differ.")
        .example("bitHammingDistance(12, 10)", "2"),
    declare("bitTestAll", |call| test_bits(call, |set, asked| set == asked))
        .takes("(x, position, ...)", 2..=MANY)
        .about("Whether all those bits are set. They count from zero.")
        .example("bitTestAll(5, 0, 2)", "1"),
    declare("bitTestAny", |call| test_bits(call, |set, _| set > 0))
        .takes("(x, position, ...)", 2..=MANY)
        .about("Whether any of those bits is set. They count from zero.")
        .example("bitTestAny(5, 1, 3)", "0"),
    declare("bitRotateLeft", |call| rotate(call, Side::Left))
        .takes("(x, places)", 2..=2)
        .about("`x` moved left, with the bits that fall off put back on the right.")
        .example("bitRotateLeft(129, 1)", "3"),
    declare("bitRotateRight", |call| rotate(call, Side::Right))
        .takes("(x, places)", 2..=2)
        .about("`x` moved right, with the bits that fall off put back on the left.")
        .example("bitRotateRight(3, 1)", "129"),
];

fn bit_count(call: &Call) -> Bound {
    let given = call.type_of(0);
    call.require(given.is_integer() || given.is_float() || given.is_string())?;
    let result = match given.fixed_width().filter(|_| !given.is_string()) {
        Some(..32) => DataType::UInt8,
        Some(_) => DataType::UInt16,
        None => DataType::UInt64,
    };

    flat(result.clone(), move |args, rows| {
        let ones = |row| value_bytes(&args[0], row).iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>();
        relayout(&numbers(rows, ones)?, &result)
    })
}

fn hamming_distance(call: &Call) -> Bound {
    call.expect("i")?;
    call.require(!call.any_type(DataType::is_wide_integer))?;
    bound(DataType::UInt8, |args, _| binary(&args[0], &args[1], |a: u64, b| (a ^ b).count_ones() as u8))
}

/// `answer` takes how many of the bits are set, and how many were asked about.
fn test_bits(call: &Call, answer: fn(usize, usize) -> bool) -> Bound {
    call.expect("i")?;
    call.require(call.args[1..].iter().all(|position| position.data_type.is_unsigned()))?;
    let bits = 8 * width(call.type_of(0)) as i64;

    flat(DataType::UInt8, move |args, rows| {
        let mut set = vec![0; rows];
        for positions in &args[1..] {
            for (row, &position) in positions.to_numbers::<i256>()?.iter().enumerate() {
                if position >= i256::from(bits) {
                    bail!(PARAMETER_OUT_OF_BOUND, "A number of {bits} bits has no bit {position}");
                }
                let position = position.as_i128() as usize;
                set[row] += usize::from((value_bytes(&args[0], row)[position / 8] >> (position % 8)) & 1);
            }
        }
        numbers(rows, |row| u8::from(answer(set[row], args.len() - 1)))
    })
}

fn rotate(call: &Call, side: Side) -> Bound {
    call.expect("i")?;
    call.require(!call.any_type(DataType::is_wide_integer))?;
    let result = super::bits::result_type(call);
    let bits = 8 * width(&result) as u64;

    narrowed(result, move |args| {
        binary(&args[0], &args[1], |x: u64, places| {
            let left = if side == Side::Left { places % bits } else { (bits - places % bits) % bits };
            let x = x & (u64::MAX >> (64 - bits));
            (x << left) | x.unbounded_shr((bits - left) as u32)
        })
    })
}
