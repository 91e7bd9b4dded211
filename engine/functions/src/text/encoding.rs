//! Bytes written as digits or in Base64, and read back.

use std::io::Write;

use base64::Engine;
use base64::alphabet;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use tally_types::{DataType, bail};

use super::map_strings;
use crate::call::{Bound, Call, bound, flat};
use crate::cast::is_numeric;
use crate::declaration::{Declaration, declare};
use crate::hashes::value_bytes;
use crate::operands::{Strings, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("hex", |call| to_digits(call, Radix::Hexadecimal))
        .aliases(&["to_hex"])
        .takes("(x)", 1..=1)
        .about("The bytes of a string or a number in hexadecimal.")
        .example("hex(255)", "FF"),
    declare("unhex", |call| from_digits(call, Radix::Hexadecimal))
        .aliases(&["from_hex"])
        .takes("(s)", 1..=1)
        .about("The bytes that hexadecimal text spells.")
        .example("unhex('4869')", "Hi"),
    declare("bin", |call| to_digits(call, Radix::Binary))
        .takes("(x)", 1..=1)
        .about("The bytes of a string or a number in binary.")
        .example("bin(5)", "00000101"),
    declare("unbin", |call| from_digits(call, Radix::Binary))
        .takes("(s)", 1..=1)
        .about("The bytes that binary text spells.")
        .example("unbin('1100001')", "a"),
    declare("base64Encode", |call| to_base64(call, &STANDARD))
        .aliases(&["TO_BASE64"])
        .takes("(s)", 1..=1)
        .about("The bytes in Base64.")
        .example("base64Encode('ab')", "YWI="),
    declare("base64Decode", |call| from_base64(call, &STANDARD, OnBadText::Fail))
        .aliases(&["FROM_BASE64"])
        .takes("(s)", 1..=1)
        .about("The bytes that Base64 spells.")
        .example("base64Decode('YWI=')", "ab"),
    declare("tryBase64Decode", |call| from_base64(call, &STANDARD, OnBadText::Empty))
        .takes("(s)", 1..=1)
        .about("Like `base64Decode`, but empty for text that is not Base64.")
        .example("empty(tryBase64Decode('$'))", "1"),
    declare("base64URLEncode", |call| to_base64(call, &FOR_URLS))
        .takes("(s)", 1..=1)
        .about("The bytes in the Base64 of URLs, without padding.")
        .example("base64URLEncode('a?>b')", "YT8-Yg"),
    declare("base64URLDecode", |call| from_base64(call, &FOR_URLS, OnBadText::Fail))
        .takes("(s)", 1..=1)
        .about("The bytes that the Base64 of URLs spells.")
        .example("base64URLDecode('YT8-Yg')", "a?>b"),
    declare("tryBase64URLDecode", |call| from_base64(call, &FOR_URLS, OnBadText::Empty))
        .takes("(s)", 1..=1)
        .about("Like `base64URLDecode`, but empty for text that is not Base64.")
        .example("empty(tryBase64URLDecode('$'))", "1"),
];

#[derive(Clone, Copy)]
enum Radix {
    Binary,
    Hexadecimal,
}

fn to_digits(call: &Call, radix: Radix) -> Bound {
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
                match radix {
                    Radix::Binary => write!(out, "{byte:08b}")?,
                    Radix::Hexadecimal => write!(out, "{byte:02X}")?,
                }
            }
            Ok(())
        })
    })
}

fn from_digits(call: &Call, radix: Radix) -> Bound {
    call.expect("s")?;
    let digit_bits = match radix {
        Radix::Binary => 1,
        Radix::Hexadecimal => 4,
    };
    let value_of = move |digit: &u8| char::from(*digit).to_digit(1 << digit_bits).unwrap_or(0) as u8;

    // Digits form bytes from the end, so the first byte may have fewer.
    map_strings(DataType::String, move |text, out| {
        for digits in text.rchunks(8 / digit_bits).rev() {
            out.push(digits.iter().fold(0, |byte, digit| byte << digit_bits | value_of(digit)));
        }
    })
}

const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true);
static STANDARD: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, LENIENT);
static FOR_URLS: GeneralPurpose = GeneralPurpose::new(
    &alphabet::URL_SAFE,
    LENIENT.with_encode_padding(false).with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnBadText {
    Fail,
    Empty,
}

fn to_base64(call: &Call, codec: &'static GeneralPurpose) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, move |bytes, out| out.extend(codec.encode(bytes).as_bytes()))
}

fn from_base64(call: &Call, codec: &'static GeneralPurpose, on_bad_text: OnBadText) -> Bound {
    call.expect("s")?;
    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let mut symbols = Vec::new();

        strings(rows, |row, out| {
            // Mail and PEM files break their lines.
            symbols.clear();
            symbols.extend(texts.get(row).iter().filter(|byte| !byte.is_ascii_whitespace()));

            let start = out.len();
            if let Err(problem) = codec.decode_vec(&symbols, out) {
                if on_bad_text == OnBadText::Fail {
                    bail!(INCORRECT_DATA, "The text is not Base64: {problem}");
                }
                out.truncate(start);
            }
            Ok(())
        })
    })
}
