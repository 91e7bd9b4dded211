//! Making UUIDs, and turning them into bytes and back. A UUID is held as 16 bytes in the order of its text.

use std::sync::{Mutex, PoisonError};

use tally_types::{Column, DataType, Result, TimeZone, bail};

use crate::call::{Bound, Call, bound};
use crate::cast::{cast, cast_leniently};
use crate::dates::clock::since_epoch;
use crate::declaration::{Declaration, Nulls, Volatility, declare};
use crate::operands::{Strings, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("generateUUIDv4", generate_v4)
        .takes("([x])", 0..=1)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerCall)
        .about("A random UUID. The argument only keeps two calls apart.")
        .example("substring(toString(generateUUIDv4()), 15, 1)", "4"),
    declare("generateUUIDv7", generate_v7)
        .takes("([x])", 0..=1)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerCall)
        .about("A UUID that starts with the time in milliseconds. The text of those from one process rises.")
        .example("substring(toString(generateUUIDv7()), 15, 1)", "7"),
    declare("UUIDv7ToDateTime", time_of_v7)
        .takes("(uuid[, zone])", 1..=2)
        .about("The time in a UUID of version 7, or zero for another version.")
        .example("UUIDv7ToDateTime(toUUID('018f05c9-4ab8-7b86-b64e-c9f03fbd45d1'))", "2024-04-22 12:30:29.048"),
    declare("UUIDStringToNum", text_to_bytes)
        .takes("(text[, variant])", 1..=2)
        .about("The 16 bytes of a UUID's text, or zeros if it is none. Variant 2 is Microsoft's order.")
        .example("hex(UUIDStringToNum('61f0c404-5cb3-11e7-907b-a6006ad3dba0'))", "61F0C4045CB311E7907BA6006AD3DBA0"),
    declare("UUIDNumToString", bytes_to_text)
        .takes("(bytes[, variant])", 1..=2)
        .about("The text of a UUID that is given as a FixedString(16).")
        .example("UUIDNumToString(toFixedString('abcdefghijklmnop', 16))", "61626364-6566-6768-696a-6b6c6d6e6f70"),
    declare("UUIDToNum", uuid_to_bytes)
        .takes("(uuid[, variant])", 1..=2)
        .about("The 16 bytes of a UUID.")
        .example("hex(UUIDToNum(toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0')))", "61F0C4045CB311E7907BA6006AD3DBA0"),
];

/// Sets the bits that say which kind of UUID it is, as RFC 9562 lays them out.
fn with_version(bits: u128, version: u128) -> [u8; 16] {
    let cleared = bits & !(0xF << 76) & !(0b11 << 62);
    (cleared | (version << 76) | (0b10 << 62)).to_be_bytes()
}

fn generate_v4(_: &Call) -> Bound {
    bound(DataType::Uuid, |_, rows| {
        strings(rows, |_, out| {
            out.extend(with_version(rand::random(), 4));
            Ok(())
        })
    })
}

const COUNTER_BITS: u32 = 42;

/// Reserves `count` rising stamps, and gives the first. A stamp is a millisecond and then a counter.
fn reserve_stamps(count: usize) -> u128 {
    static NEXT: Mutex<u128> = Mutex::new(0);

    // Each millisecond's counter starts at random in its lower half, which leaves room to count.
    let counter = rand::random::<u128>() % (1 << (COUNTER_BITS - 1));
    let fresh = (since_epoch().as_millis() << COUNTER_BITS) | counter;

    let mut next = NEXT.lock().unwrap_or_else(PoisonError::into_inner);
    let first = if fresh >> COUNTER_BITS > *next >> COUNTER_BITS { fresh } else { *next };
    *next = first + count as u128;
    first
}

fn generate_v7(_: &Call) -> Bound {
    bound(DataType::Uuid, |_, rows| {
        let first = reserve_stamps(rows);
        strings(rows, |row, out| {
            // The counter's upper 12 bits follow the version, and its lower 30 the variant.
            let stamp = first + row as u128;
            let milliseconds = stamp >> COUNTER_BITS;
            let upper = (stamp >> 30) & 0xFFF;
            let lower = stamp & ((1 << 30) - 1);
            let bits = (milliseconds << 80) | (upper << 64) | (lower << 32) | u128::from(rand::random::<u32>());
            out.extend(with_version(bits, 7));
            Ok(())
        })
    })
}

fn time_of_v7(call: &Call) -> Bound {
    call.require(*call.type_of(0) == DataType::Uuid)?;
    bound(DataType::DateTime64(3, call.zone_at(1)?), |args, rows| {
        let uuids = Strings::of(&args[0])?;
        numbers(rows, |row| {
            let bits = uuids.get(row).try_into().map_or(0, u128::from_be_bytes);
            if (bits >> 76) & 0xF == 7 { (bits >> 80) as i64 } else { 0 }
        })
    })
}

/// Whether the call asks for the order in which the first three groups are little-endian.
fn is_microsoft_order(call: &Call) -> Result<bool> {
    match call.integer_or(1, 1)? {
        1 => Ok(false),
        2 => Ok(true),
        other => bail!(ARGUMENT_OUT_OF_BOUND, "The variant of {} is 1 or 2, not {other}", call.name()),
    }
}

fn reordered(column: &Column, is_microsoft_order: bool) -> Result<Column> {
    const ORDER: [usize; 16] = [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15];
    if !is_microsoft_order {
        return Ok(column.clone());
    }

    let uuids = Strings::of(column)?;
    strings(column.len(), |row, out| {
        out.extend(ORDER.map(|at| uuids.get(row).get(at).copied().unwrap_or(0)));
        Ok(())
    })
}

fn sixteen_bytes() -> Result<DataType> {
    DataType::parse("FixedString(16)")
}

fn text_to_bytes(call: &Call) -> Bound {
    call.expect("si")?;
    let from = call.type_of(0).clone();
    let is_microsoft = is_microsoft_order(call)?;
    bound(sixteen_bytes()?, move |args, _| {
        let (uuids, _) = cast_leniently(&args[0], &from, &DataType::Uuid, &TimeZone::UTC)?;
        reordered(&uuids, is_microsoft)
    })
}

fn bytes_to_text(call: &Call) -> Bound {
    call.require(*call.type_of(0) == sixteen_bytes()?)?;
    let is_microsoft = is_microsoft_order(call)?;
    bound(DataType::String, move |args, _| {
        cast(&reordered(&args[0], is_microsoft)?, &DataType::Uuid, &DataType::String, &TimeZone::UTC)
    })
}

fn uuid_to_bytes(call: &Call) -> Bound {
    call.require(*call.type_of(0) == DataType::Uuid)?;
    let is_microsoft = is_microsoft_order(call)?;
    bound(sixteen_bytes()?, move |args, _| reordered(&args[0], is_microsoft))
}
