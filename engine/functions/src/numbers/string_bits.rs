//! Bitwise operations on strings, byte by byte. They mask addresses that are held as FixedString(16).

use tally_types::{DataType, bail};

use crate::call::{Bound, Call, bound};
use crate::operands::{Strings, integers_or, strings};

/// Of two FixedStrings of one length.
pub(super) fn combine(call: &Call, operation: fn(i128, i128) -> i128) -> Bound {
    call.require(call.type_of(0) == call.type_of(1) && *call.type_of(0) != DataType::String)?;
    bound(call.type_of(0).clone(), move |args, rows| {
        let (left, right) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
        strings(rows, |row, out| {
            let (left, right) = (left.get(row), right.get(row));
            out.extend(left.iter().zip(right).map(|(&a, &b)| operation(a.into(), b.into()) as u8));
            Ok(())
        })
    })
}

pub(super) fn flip(call: &Call) -> Bound {
    bound(call.type_of(0).clone(), |args, rows| {
        let texts = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            out.extend(texts.get(row).iter().map(|byte| !byte));
            Ok(())
        })
    })
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Left,
    Right,
}

/// Shifts a string as one big-endian number. A shift by all of its bits leaves nothing, or a FixedString of zeros.
pub(super) fn shift(call: &Call, direction: Direction) -> Bound {
    call.expect("si")?;
    call.require(!call.type_of(1).is_wide_integer())?;
    let is_fixed = *call.type_of(0) != DataType::String;

    bound(call.type_of(0).clone(), move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let shifts = integers_or(args, 1, 0)?;
        strings(rows, |row, out| {
            let text = texts.get(row);
            if shifts[row] < 0 {
                bail!(ARGUMENT_OUT_OF_BOUND, "A shift cannot be negative");
            }

            let all_bits = 8 * text.len();
            let places = shifts[row].min(all_bits as i128) as usize;
            let (length, lowest_bit) = match direction {
                Direction::Left if places == all_bits => (0, all_bits as isize),
                Direction::Left => (text.len() + places.div_ceil(8), -(places as isize)),
                Direction::Right => (text.len() - places / 8, places as isize),
            };

            let length = if is_fixed { text.len() } else { length };
            out.extend((0..length as isize).rev().map(|byte| eight_bits(text, lowest_bit + 8 * byte)));
            Ok(())
        })
    })
}

/// The eight bits from `lowest` upwards, counted from the end of the text. Beyond either end there are zeros.
fn eight_bits(text: &[u8], lowest: isize) -> u8 {
    let byte = |from_end: isize| {
        let found = usize::try_from(from_end).ok().and_then(|from_end| text.iter().nth_back(from_end));
        found.copied().unwrap_or(0)
    };
    let low = lowest.div_euclid(8);
    (u16::from_be_bytes([byte(low + 1), byte(low)]) >> lowest.rem_euclid(8)) as u8
}
