//! Bitwise operations on strings, byte by byte. They mask addresses that are held as FixedString(16).

use tally_types::DataType;

use crate::call::{Bound, Call, bound};
use crate::operands::{Strings, strings};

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
