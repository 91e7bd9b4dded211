//! Bytes and numbers written out for people.

use std::io::Write;

use tally_types::DataType;

use super::map_strings;
use crate::call::{Bound, Call, bound, flat};
use crate::cast::is_numeric;
use crate::declaration::{Declaration, declare};
use crate::hashes::value_bytes;
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("hex", hex)
        .aliases(&["to_hex"])
        .takes("(x)", 1..=1)
        .about("The bytes of a string or a number in hexadecimal.")
        .example("hex(255)", "FF"),
    declare("unhex", unhex)
        .aliases(&["from_hex"])
        .takes("(s)", 1..=1)
        .about("The bytes that hexadecimal text spells.")
        .example("unhex('4869')", "Hi"),
    declare("formatReadableSize", readable_size)
        .aliases(&["FORMAT_BYTES"])
        .takes("(bytes)", 1..=1)
        .about("A size such as `1.50 KiB`.")
        .example("formatReadableSize(1536)", "1.50 KiB"),
];

fn hex(call: &Call) -> Bound {
    let given = call.type_of(0);
    call.require(given.members().is_empty())?;

    // Integers print as numbers; everything else as the bytes in memory.
    let as_number = is_numeric(given) && !given.is_float() && !given.is_decimal();
    flat(DataType::String, move |args, rows| {
        strings(rows, |row, out| {
            let mut bytes = value_bytes(&args[0], row).to_vec();
            if as_number {
                let significant = bytes.iter().rposition(|&byte| byte != 0).map_or(1, |last| last + 1);
                bytes.truncate(significant);
                bytes.reverse();
            }
            for byte in bytes {
                write!(out, "{byte:02X}")?;
            }
            Ok(())
        })
    })
}

fn unhex(call: &Call) -> Bound {
    call.expect("s")?;
    let value_of = |digit: &u8| char::from(*digit).to_digit(16).unwrap_or(0) as u8;

    // Digits pair up from the end, so an odd first one stands alone.
    map_strings(DataType::String, move |text, out| {
        let pairs = text.rchunks(2).rev();
        out.extend(pairs.map(|pair| pair.iter().fold(0, |byte, digit| byte << 4 | value_of(digit))));
    })
}

fn readable_size(call: &Call) -> Bound {
    const UNITS: [&str; 9] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ZiB", "YiB"];
    call.expect("n")?;

    let kernel = bound(DataType::String, |args, rows| {
        let sizes = args[0].to_numbers::<f64>()?;
        let bytes_in = |unit: usize| 1024f64.powi(unit as i32);
        strings(rows, |row, out| {
            let unit = (1..UNITS.len()).take_while(|&unit| sizes[row].abs() >= bytes_in(unit)).count();
            Ok(write!(out, "{:.2} {}", sizes[row] / bytes_in(unit), UNITS[unit])?)
        })
    });
    call.with_casts(vec![DataType::Float64], kernel)
}
