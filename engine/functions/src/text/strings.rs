//! Measuring, cutting and building strings.

use memchr::memmem;
use tally_types::{Column, DataType, Result, bail};

use super::{Counting, character_starts, composing, map_strings};
use crate::arrays;
use crate::call::{Bound, Call, bound, check_size, flat};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::{Side, Strings, integers_or, numbers, slice_range, strings};
use crate::predicate::Derivation;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("length", |call| length(call, Measure::Length))
        .aliases(&["OCTET_LENGTH", "CARDINALITY"])
        .takes("(x)", 1..=1)
        .about("The number of bytes in a string, or of members in an array or a map.")
        .example("length('größe')", "7"),
    declare("empty", |call| length(call, Measure::IsEmpty))
        .takes("(x)", 1..=1)
        .about("Whether a string, an array or a map is empty.")
        .example("empty('')", "1"),
    declare("notEmpty", |call| length(call, Measure::IsNotEmpty))
        .takes("(x)", 1..=1)
        .about("Whether a string, an array or a map has anything in it.")
        .example("notEmpty([1])", "1"),
    declare("lengthUTF8", length_in_characters)
        .aliases(&["char_length", "character_length"])
        .takes("(s)", 1..=1)
        .about("The number of characters.")
        .example("lengthUTF8('größe')", "5"),
    declare("lower", |call| rewrite_bytes(call, lower_ascii))
        .aliases(&["lcase"])
        .takes("(s)", 1..=1)
        .derives(Derivation::AsciiLowerCase)
        .about("ASCII letters in lower case.")
        .example("lower('Hello')", "hello"),
    declare("upper", |call| rewrite_bytes(call, upper_ascii))
        .aliases(&["ucase"])
        .takes("(s)", 1..=1)
        .about("ASCII letters in upper case.")
        .example("upper('Hello')", "HELLO"),
    declare("lowerUTF8", |call| rewrite_characters(call, lower_unicode))
        .takes("(s)", 1..=1)
        .about("All letters in lower case.")
        .example("lowerUTF8('ÉTÉ')", "été"),
    declare("upperUTF8", |call| rewrite_characters(call, upper_unicode))
        .takes("(s)", 1..=1)
        .about("All letters in upper case.")
        .example("upperUTF8('été')", "ÉTÉ"),
    declare("reverse", reverse)
        .takes("(x)", 1..=1)
        .about("The bytes of a string or the members of an array, last first.")
        .example("reverse('abc')", "cba"),
    declare("arrayReverse", reverse)
        .takes("(x)", 1..=1)
        .about("The members of an array, last first.")
        .example("arrayReverse([1, 2, 3])", "[3,2,1]"),
    declare("concat", concat)
        .takes("(x, ...)", 1..=MANY)
        .about("`a || b`: strings, or arrays, end to end.")
        .example("concat('page-', 7)", "page-7"),
    declare("substring", |call| substring(call, Counting::Bytes))
        .aliases(&["substr", "mid", "byteSlice"])
        .takes("(s, start[, length])", 2..=3)
        .about("A part; `start` counts from 1, or from the end if negative.")
        .example("substring('database', 5, 3)", "bas"),
    declare("substringUTF8", |call| substring(call, Counting::Characters))
        .takes("(s, start[, length])", 2..=3)
        .about("Like `substring`, counting characters.")
        .example("substringUTF8('größe', 3, 2)", "öß"),
    declare("left", |call| take_end(call, Side::Left, Counting::Bytes))
        .takes("(s, length)", 2..=2)
        .about("The first bytes; if `length` is negative, all but that many.")
        .example("left('database', 4)", "data"),
    declare("right", |call| take_end(call, Side::Right, Counting::Bytes))
        .takes("(s, length)", 2..=2)
        .about("The last bytes; if `length` is negative, all but that many.")
        .example("right('database', 3)", "ase"),
    declare("leftUTF8", |call| take_end(call, Side::Left, Counting::Characters))
        .takes("(s, length)", 2..=2)
        .about("Like `left`, counting characters.")
        .example("leftUTF8('größe', 3)", "grö"),
    declare("rightUTF8", |call| take_end(call, Side::Right, Counting::Characters))
        .takes("(s, length)", 2..=2)
        .about("Like `right`, counting characters.")
        .example("rightUTF8('größe', 2)", "ße"),
    declare("substringIndex", up_to_delimiter)
        .aliases(&["SUBSTRING_INDEX", "substringIndexUTF8"])
        .takes("(s, delimiter, count)", 3..=3)
        .about("What stands before that many delimiters; if `count` is negative, after that many from the end.")
        .example("substringIndex('www.example.com', '.', -2)", "example.com"),
    declare("repeat", repeat)
        .takes("(s, count)", 2..=2)
        .about("The string, that many times.")
        .example("repeat('ab', 3)", "ababab"),
    declare("leftPad", |call| pad(call, Side::Left, Counting::Bytes))
        .aliases(&["lpad"])
        .takes("(s, length[, filler])", 2..=3)
        .about("Pads on the left to a length, or cuts to it.")
        .example("leftPad('7', 3, '0')", "007"),
    declare("rightPad", |call| pad(call, Side::Right, Counting::Bytes))
        .aliases(&["rpad"])
        .takes("(s, length[, filler])", 2..=3)
        .about("Pads on the right to a length, or cuts to it.")
        .example("rightPad('7', 3, '0')", "700"),
    declare("leftPadUTF8", |call| pad(call, Side::Left, Counting::Characters))
        .takes("(s, length[, filler])", 2..=3)
        .about("Like `leftPad`, counting characters.")
        .example("leftPadUTF8('é', 3, '·')", "··é"),
    declare("rightPadUTF8", |call| pad(call, Side::Right, Counting::Characters))
        .takes("(s, length[, filler])", 2..=3)
        .about("Like `rightPad`, counting characters.")
        .example("rightPadUTF8('é', 3, '·')", "é··"),
    declare("trimLeft", |call| trim(call, &[Side::Left]))
        .aliases(&["ltrim"])
        .takes("(s[, characters])", 1..=2)
        .about("Without spaces, or those characters, at the start.")
        .example("trimLeft('--a--', '-')", "a--"),
    declare("trimRight", |call| trim(call, &[Side::Right]))
        .aliases(&["rtrim"])
        .takes("(s[, characters])", 1..=2)
        .about("Without spaces, or those characters, at the end.")
        .example("trimRight('--a--', '-')", "--a"),
    declare("trimBoth", |call| trim(call, &[Side::Left, Side::Right]))
        .aliases(&["trim"])
        .takes("(s[, characters])", 1..=2)
        .about("Without spaces, or those characters, at either end.")
        .example("trimBoth('--a--', '-')", "a"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Measure {
    Length,
    IsEmpty,
    IsNotEmpty,
}

fn length(call: &Call, measure: Measure) -> Bound {
    let given = call.type_of(0);
    if given.is_address() && measure != Measure::Length {
        return crate::addresses::is_unspecified(measure == Measure::IsEmpty);
    }

    if matches!(given, DataType::Json(_)) && measure != Measure::Length {
        return crate::json::objects::has_no_paths(measure == Measure::IsEmpty);
    }

    let has_fixed_size = matches!(given, DataType::FixedString(_) | DataType::Uuid);
    call.require(has_fixed_size || given.is_string() || given.element().is_some())?;

    let result = if measure == Measure::Length { DataType::UInt64 } else { DataType::UInt8 };
    let wants_empty = measure == Measure::IsEmpty;
    flat(result, move |args, rows| {
        let offsets = match args[0].strings() {
            Ok(texts) => &texts.offsets,
            Err(_) => &args[0].arrays()?.offsets,
        };
        if measure == Measure::Length {
            return numbers(rows, |row| offsets[row + 1] - offsets[row]);
        }

        // A value of a fixed size is empty if it is all padding.
        if has_fixed_size && let Column::Str(texts) = &args[0] {
            return numbers(rows, |row| u8::from(texts.get(row).iter().all(|&byte| byte == 0) == wants_empty));
        }
        numbers(rows, |row| u8::from((offsets[row + 1] == offsets[row]) == wants_empty))
    })
}

fn length_in_characters(call: &Call) -> Bound {
    call.expect("s")?;
    flat(DataType::UInt64, |args, _| {
        let lengths: Vec<u64> = args[0].strings()?.iter().map(|text| character_starts(text).count() as u64).collect();
        Ok(lengths.into())
    })
}

/// `write` keeps the number of bytes, so a FixedString stays one.
fn rewrite_bytes(call: &Call, write: fn(&[u8], &mut Vec<u8>)) -> Bound {
    call.expect("s")?;
    map_strings(call.type_of(0).clone(), write)
}

fn rewrite_characters(call: &Call, write: fn(&[u8], &mut Vec<u8>)) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, write)
}

fn lower_ascii(text: &[u8], out: &mut Vec<u8>) {
    out.extend(text.iter().map(u8::to_ascii_lowercase));
}

fn upper_ascii(text: &[u8], out: &mut Vec<u8>) {
    out.extend(text.iter().map(u8::to_ascii_uppercase));
}

fn lower_unicode(text: &[u8], out: &mut Vec<u8>) {
    out.extend(String::from_utf8_lossy(text).to_lowercase().bytes());
}

fn upper_unicode(text: &[u8], out: &mut Vec<u8>) {
    out.extend(String::from_utf8_lossy(text).to_uppercase().bytes());
}

fn reverse(call: &Call) -> Bound {
    if matches!(call.type_of(0), DataType::Array(_)) {
        return arrays::building::reverse(call);
    }
    rewrite_bytes(call, |text, out| out.extend(text.iter().rev()))
}

fn concat(call: &Call) -> Bound {
    if call.expect("a").is_ok() {
        return arrays::building::concat(call);
    }

    composing::end_to_end(call)
}

fn substring(call: &Call, counting: Counting) -> Bound {
    call.require(call.args[1..].iter().all(|arg| !arg.data_type.is_decimal()))?;
    call.expect("sn")?;

    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let starts = integers_or(args, 1, 1)?;
        let lengths = integers_or(args, 2, i128::MAX)?;

        strings(rows, |row, out| {
            let text = texts.get(row);
            let range = slice_range(counting.length(text), starts[row], lengths[row]);
            out.extend_from_slice(counting.slice(text, range));
            Ok(())
        })
    })
}

fn take_end(call: &Call, side: Side, counting: Counting) -> Bound {
    call.expect("si")?;
    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let lengths = integers_or(args, 1, 0)?;

        strings(rows, |row, out| {
            let text = texts.get(row);
            let length = counting.length(text);
            let kept = slice_range(length, 1, lengths[row]).len();
            out.extend(match side {
                Side::Left => counting.slice(text, 0..kept),
                Side::Right => counting.slice(text, length - kept..length),
            });
            Ok(())
        })
    })
}

fn up_to_delimiter(call: &Call) -> Bound {
    call.expect("ssi")?;
    call.require(!call.any_type(DataType::is_wide_integer))?;
    let delimiter = call.text(1)?.to_string();
    if delimiter.chars().count() != 1 {
        bail!(BAD_ARGUMENTS, "The delimiter of {} must be one character", call.name());
    }

    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let counts = integers_or(args, 2, 0)?;

        strings(rows, |row, out| {
            let text = texts.get(row);
            let count = usize::try_from(counts[row].unsigned_abs()).unwrap_or(usize::MAX);
            let Some(passed) = count.checked_sub(1) else { return Ok(()) };

            out.extend(if counts[row] > 0 {
                memmem::find_iter(text, &delimiter).nth(passed).map_or(text, |at| &text[..at])
            } else {
                memmem::rfind_iter(text, &delimiter).nth(passed).map_or(text, |at| &text[at + delimiter.len()..])
            });
            Ok(())
        })
    })
}

/// Appends so many bytes of `filler` over and over, or none if it is empty.
fn append_repeated(filler: &[u8], bytes: u128, out: &mut Vec<u8>) -> Result<()> {
    check_size(bytes + out.len() as u128)?;
    let start = out.len();
    let end = start + if filler.is_empty() { 0 } else { bytes as usize };

    // What is written doubles with each step.
    out.extend_from_slice(&filler[..filler.len().min(end - start)]);
    while out.len() < end {
        let copied = (out.len() - start).min(end - out.len());
        out.extend_from_within(start..start + copied);
    }
    Ok(())
}

fn repeat(call: &Call) -> Bound {
    call.expect("si")?;
    bound(DataType::String, |args, rows| {
        let texts = Strings::of(&args[0])?;
        let counts = integers_or(args, 1, 0)?;

        strings(rows, |row, out| {
            let text = texts.get(row);
            append_repeated(text, counts[row].max(0) as u128 * text.len() as u128, out)
        })
    })
}

fn pad(call: &Call, side: Side, counting: Counting) -> Bound {
    call.expect("sis")?;
    let filler = call.text_or(2, " ")?.to_string();

    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let lengths = integers_or(args, 1, 0)?;

        strings(rows, |row, out| {
            let text = texts.get(row);
            let length = lengths[row].max(0);
            let kept = counting.slice(text, slice_range(counting.length(text), 1, length));

            // Whole fillers, and then the start of one.
            let filler = filler.as_bytes();
            let missing = (length as u128).saturating_sub(counting.length(kept) as u128);
            let filler_length = counting.length(filler).max(1) as u128;
            let start = counting.slice(filler, 0..(missing % filler_length) as usize);
            let padding_bytes = (missing / filler_length).saturating_mul(filler.len() as u128) + start.len() as u128;

            if side == Side::Right {
                out.extend(kept);
            }
            append_repeated(filler, padding_bytes, out)?;
            if side == Side::Left {
                out.extend(kept);
            }
            Ok(())
        })
    })
}

fn trim(call: &Call, sides: &[Side]) -> Bound {
    call.expect("s")?;
    let unwanted = call.text_or(1, " ")?.as_bytes().to_vec();
    let trims_left = sides.contains(&Side::Left);
    let trims_right = sides.contains(&Side::Right);

    map_strings(DataType::String, move |mut text, out| {
        if trims_left {
            let leading = text.iter().take_while(|byte| unwanted.contains(byte)).count();
            text = &text[leading..];
        }
        if trims_right {
            let trailing = text.iter().rev().take_while(|byte| unwanted.contains(byte)).count();
            text = &text[..text.len() - trailing];
        }
        out.extend(text);
    })
}
