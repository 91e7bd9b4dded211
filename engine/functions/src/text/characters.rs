//! Functions that look at a string one character at a time.

use std::collections::HashMap;

use tally_types::{DataType, Result, bail};

use super::{Counting, character_starts, map_strings};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, numbers};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("ascii", first_byte).takes("(s)", 1..=1).about("The first byte, or zero.").example("ascii('A')", "65"),
    declare("isValidUTF8", is_valid)
        .takes("(s)", 1..=1)
        .about("Whether the bytes are UTF-8.")
        .example("isValidUTF8(unhex('C3'))", "0"),
    declare("toValidUTF8", |call| rewrite(call, mend))
        .takes("(s)", 1..=1)
        .about("The text with `�` for each run of bytes that is not UTF-8.")
        .example("toValidUTF8(unhex('61C3C362'))", "a�b"),
    declare("reverseUTF8", |call| rewrite(call, reverse))
        .takes("(s)", 1..=1)
        .about("The characters, last first.")
        .example("reverseUTF8('größe')", "eßörg"),
    declare("initcap", |call| rewrite(call, capitalize_ascii))
        .takes("(s)", 1..=1)
        .about("Each word of ASCII letters and digits with a capital, and otherwise in lower case.")
        .example("initcap('new YORK')", "New York"),
    declare("initcapUTF8", |call| rewrite(call, capitalize_unicode))
        .takes("(s)", 1..=1)
        .about("Like `initcap`, for all letters.")
        .example("initcapUTF8('île de ré')", "Île De Ré"),
    declare("translate", |call| translate(call, Counting::Bytes))
        .takes("(s, from, to)", 3..=3)
        .about("Replaces each ASCII character of `from` by that of `to`, or drops it if `to` is too short.")
        .example("translate('1,5 kg', ', ', '.')", "1.5kg"),
    declare("translateUTF8", |call| translate(call, Counting::Characters))
        .takes("(s, from, to)", 3..=3)
        .about("Like `translate`, for any characters.")
        .example("translateUTF8('Münster', 'ü', 'u')", "Munster"),
];

fn rewrite(call: &Call, write: fn(&[u8], &mut Vec<u8>)) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, write)
}

fn first_byte(call: &Call) -> Bound {
    call.expect("s")?;
    bound(DataType::Int32, |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| texts.get(row).first().map_or(0, |&byte| i32::from(byte)))
    })
}

fn is_valid(call: &Call) -> Bound {
    call.expect("s")?;
    bound(DataType::UInt8, |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| u8::from(std::str::from_utf8(texts.get(row)).is_ok()))
    })
}

fn mend(text: &[u8], out: &mut Vec<u8>) {
    for (index, chunk) in text.utf8_chunks().enumerate() {
        out.extend(chunk.valid().as_bytes());
        let continues_run = index > 0 && chunk.valid().is_empty();
        if !chunk.invalid().is_empty() && !continues_run {
            out.extend("\u{FFFD}".as_bytes());
        }
    }
}

fn reverse(text: &[u8], out: &mut Vec<u8>) {
    let mut end = text.len();
    for start in character_starts(text).rev() {
        out.extend(&text[start..end]);
        end = start;
    }
    out.extend(&text[..end]);
}

fn capitalize_ascii(text: &[u8], out: &mut Vec<u8>) {
    let mut is_in_word = false;
    for byte in text {
        out.push(if is_in_word { byte.to_ascii_lowercase() } else { byte.to_ascii_uppercase() });
        is_in_word = byte.is_ascii_alphanumeric();
    }
}

fn capitalize_unicode(text: &[u8], out: &mut Vec<u8>) {
    let mut capitalized = String::new();
    let mut is_in_word = false;
    for character in String::from_utf8_lossy(text).chars() {
        if is_in_word {
            capitalized.extend(character.to_lowercase());
        } else {
            capitalized.extend(character.to_uppercase());
        }
        is_in_word = character.is_alphanumeric();
    }
    out.extend(capitalized.as_bytes());
}

/// What each character becomes. `None` drops it.
fn replacements(call: &Call, counting: Counting) -> Result<HashMap<char, Option<char>>> {
    let from = call.text(1)?;
    let to = call.text(2)?;
    if counting == Counting::Bytes && !(from.is_ascii() && to.is_ascii()) {
        bail!(BAD_ARGUMENTS, "translate replaces only ASCII characters; use translateUTF8 for others");
    }
    if to.chars().count() > from.chars().count() {
        bail!(BAD_ARGUMENTS, "The third argument of {} must not be longer than the second", call.name());
    }

    let mut new = to.chars();
    Ok(from.chars().map(|old| (old, new.next())).collect())
}

fn translate(call: &Call, counting: Counting) -> Bound {
    call.expect("s")?;
    let replacements = replacements(call, counting)?;

    if counting == Counting::Bytes {
        let mut table: [Option<u8>; 256] = std::array::from_fn(|byte| Some(byte as u8));
        for (old, new) in &replacements {
            table[*old as usize] = new.map(|new| new as u8);
        }

        let keeps_length = replacements.values().all(Option::is_some);
        let result = if keeps_length { call.type_of(0).clone() } else { DataType::String };
        return map_strings(result, move |text, out| out.extend(text.iter().filter_map(|&byte| table[byte as usize])));
    }

    map_strings(DataType::String, move |text, out| {
        for chunk in text.utf8_chunks() {
            for old in chunk.valid().chars() {
                if let Some(new) = replacements.get(&old).copied().unwrap_or(Some(old)) {
                    out.extend(new.encode_utf8(&mut [0; 4]).as_bytes());
                }
            }
            out.extend(chunk.invalid());
        }
    })
}
