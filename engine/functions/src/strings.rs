//! Measuring, cutting and building strings. They are bytes, except to the functions named UTF8.

use std::io::Write;

use tally_types::{Column, DataType, Result};

use crate::call::{Bound, Call, Entry, bound, check_size, entry, flat};
use crate::operands::{Strings, integers_or, numbers, slice_range, strings};

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "length empty notEmpty",
        "(x)",
        "The bytes of a string or the members of an array, or whether there are any.",
        length,
    ),
    entry("lengthUTF8", "(s)", "The number of characters.", |c| {
        c.expect("s")?;
        flat(DataType::UInt64, |args, _| {
            Ok(args[0].strings()?.iter().map(|s| starts(s).count() as u64).collect::<Vec<_>>().into())
        })
    }),
    entry("lower", "(s)", "ASCII letters in lower case.", |c| {
        rewrite(c, |s, out| out.extend(s.iter().map(u8::to_ascii_lowercase)))
    }),
    entry("upper", "(s)", "ASCII letters in upper case.", |c| {
        rewrite(c, |s, out| out.extend(s.iter().map(u8::to_ascii_uppercase)))
    }),
    entry("lowerUTF8", "(s)", "All letters in lower case.", |c| {
        rewrite(c, |s, out| out.extend(String::from_utf8_lossy(s).to_lowercase().bytes()))
    }),
    entry("upperUTF8", "(s)", "All letters in upper case.", |c| {
        rewrite(c, |s, out| out.extend(String::from_utf8_lossy(s).to_uppercase().bytes()))
    }),
    entry("reverse arrayReverse", "(x)", "The bytes of a string or the members of an array, last first.", |c| match c
        .type_of(0)
    {
        DataType::Array(_) => crate::array_building::select(c, |size, _, _| (0..size).rev().collect()),
        _ => rewrite(c, |s, out| out.extend(s.iter().rev())),
    }),
    entry("concat", "(x, ...)", "`a || b`: strings, or arrays, end to end.", concat),
    entry(
        "substring substringUTF8",
        "(s, start[, length])",
        "A part; `start` counts from 1, or from the end if negative.",
        substring,
    ),
    entry("left right", "(s, length)", "That many bytes from one end; if negative, all but that many.", |c| {
        c.expect("si")?;
        let is_left = c.name == "left";
        bound(DataType::String, move |args, rows| {
            let (text, lengths) = (Strings::of(&args[0])?, integers_or(args, 1, 0)?);
            strings(rows, |row, out| {
                let text = text.get(row);
                let kept = slice_range(text.len(), 1, lengths[row]).len();
                out.extend(if is_left { &text[..kept] } else { &text[text.len() - kept..] });
                Ok(())
            })
        })
    }),
    entry("repeat", "(s, count)", "The string, that many times.", |c| {
        c.expect("si")?;
        bound(DataType::String, |args, rows| {
            let (text, counts) = (Strings::of(&args[0])?, integers_or(args, 1, 0)?);
            strings(rows, |row, out| {
                cycle(text.get(row), counts[row].max(0) as u128 * text.get(row).len() as u128, out)
            })
        })
    }),
    entry("leftPad rightPad", "(s, length[, filler])", "Pads or cuts to a length.", pad),
    entry(
        "trimLeft trimRight trimBoth",
        "(s[, characters])",
        "Without spaces, or those characters, at that end.",
        trim,
    ),
    entry("hex", "(x)", "The bytes of a string or a number in hexadecimal.", hex),
    entry("unhex", "(s)", "The bytes that hexadecimal text spells.", |c| {
        c.expect("s")?;
        let digit = |byte: &u8| char::from(*byte).to_digit(16).unwrap_or(0) as u8;
        map(DataType::String, move |s, out| {
            out.extend(s.rchunks(2).rev().map(|pair| pair.iter().fold(0, |byte, d| byte << 4 | digit(d))))
        })
    }),
    entry("formatReadableSize", "(bytes)", "A size such as `1.50 KiB`.", readable_size),
    entry("domain domainWithoutWWW path", "(url)", "That part of a URL.", url_part),
    entry("extractURLParameter", "(url, name)", "The value of a query parameter.", |c| {
        c.expect("s")?;
        let prefix = format!("{}=", c.text(1)?);
        map(DataType::String, move |url, out| {
            let mut parameters = url.split(|byte| b"?#&".contains(byte)).skip(1);
            out.extend(parameters.find_map(|parameter| parameter.strip_prefix(prefix.as_bytes())).unwrap_or_default());
        })
    }),
];

/// Where each UTF-8 character starts.
pub fn starts(text: &[u8]) -> impl Iterator<Item = usize> {
    text.iter().enumerate().filter(|(_, byte)| **byte & 0xC0 != 0x80).map(|(at, _)| at)
}

fn map(result: DataType, write: impl Fn(&[u8], &mut Vec<u8>) + Send + Sync + 'static) -> Bound {
    bound(result, move |args, rows| {
        let text = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            write(text.get(row), out);
            Ok(())
        })
    })
}

fn rewrite(c: &Call, write: fn(&[u8], &mut Vec<u8>)) -> Bound {
    c.expect("s")?;
    map(if c.name.ends_with("UTF8") { DataType::String } else { c.type_of(0).clone() }, write)
}

fn length(c: &Call) -> Bound {
    let given = c.type_of(0);
    let padded = matches!(given, DataType::FixedString(_) | DataType::Uuid);
    c.require(padded || given.is_string() || given.element().is_some())?;
    let wanted_empty = (c.name != "length").then_some(c.name == "empty");
    flat(if wanted_empty.is_some() { DataType::UInt8 } else { DataType::UInt64 }, move |args, rows| {
        let offsets = args[0]
            .strings()
            .map(|strings| &strings.offsets)
            .or_else(|_| args[0].arrays().map(|array| &array.offsets))?;
        match (wanted_empty, &args[0]) {
            (None, _) => numbers(rows, |row| offsets[row + 1] - offsets[row]),
            (Some(wanted), Column::Str(text)) if padded => {
                numbers(rows, |row| u8::from(text.get(row).iter().all(|&byte| byte == 0) == wanted))
            }
            (Some(wanted), _) => numbers(rows, |row| u8::from((offsets[row + 1] == offsets[row]) == wanted)),
        }
    })
}

fn concat(c: &Call) -> Bound {
    if c.expect("a").is_ok() {
        return crate::array_building::concat(c);
    }
    let targets = c.types().into_iter().map(|given| if given.is_string() { given } else { DataType::String }).collect();
    c.with_casts(
        targets,
        bound(DataType::String, |args, rows| {
            let parts = args.iter().map(Strings::of).collect::<Result<Vec<_>>>()?;
            strings(rows, |row, out| {
                parts.iter().for_each(|part| out.extend_from_slice(part.get(row)));
                Ok(())
            })
        }),
    )
}

fn substring(c: &Call) -> Bound {
    c.require(c.args[1..].iter().all(|arg| !arg.data_type.is_decimal()))?;
    c.expect("sn")?;
    let by_character = c.name.ends_with("UTF8");
    bound(DataType::String, move |args, rows| {
        let (text, from, lengths) =
            (Strings::of(&args[0])?, integers_or(args, 1, 1)?, integers_or(args, 2, i128::MAX)?);
        strings(rows, |row, out| {
            let text = text.get(row);
            let range =
                slice_range(if by_character { starts(text).count() } else { text.len() }, from[row], lengths[row]);
            let byte = |index| if by_character { starts(text).nth(index).unwrap_or(text.len()) } else { index };
            out.extend_from_slice(&text[byte(range.start)..byte(range.end)]);
            Ok(())
        })
    })
}

fn cycle(filler: &[u8], bytes: u128, out: &mut Vec<u8>) -> Result<()> {
    check_size(bytes + out.len() as u128)?;
    let (start, end) = (out.len(), out.len() + if filler.is_empty() { 0 } else { bytes as usize });
    out.extend_from_slice(&filler[..filler.len().min(end - start)]);
    while out.len() < end {
        out.extend_from_within(start..start + (out.len() - start).min(end - out.len()));
    }
    Ok(())
}

fn pad(c: &Call) -> Bound {
    c.expect("sis")?;
    let (on_left, filler) = (c.name.starts_with('l'), if c.args.len() == 3 { c.text(2)? } else { " " }.to_string());
    bound(DataType::String, move |args, rows| {
        let (text, lengths) = (Strings::of(&args[0])?, integers_or(args, 1, 0)?);
        strings(rows, |row, out| {
            let kept = &text.get(row)[slice_range(text.get(row).len(), 1, lengths[row].max(0))];
            out.extend(if on_left { &[] } else { kept });
            cycle(filler.as_bytes(), lengths[row].max(0) as u128 - kept.len() as u128, out)?;
            out.extend(if on_left { kept } else { &[] });
            Ok(())
        })
    })
}

fn trim(c: &Call) -> Bound {
    c.expect("s")?;
    let unwanted = if c.args.len() == 2 { c.text(1)? } else { " " }.as_bytes().to_vec();
    let (left, right) = (c.name != "trimRight", c.name != "trimLeft");
    map(DataType::String, move |text, out| {
        let text = &text[text.iter().take_while(|byte| left && unwanted.contains(byte)).count()..];
        out.extend(&text[..text.len() - text.iter().rev().take_while(|byte| right && unwanted.contains(byte)).count()]);
    })
}

fn hex(c: &Call) -> Bound {
    c.require(c.type_of(0).members().is_empty())?;
    // Integers print as numbers; everything else as the bytes in memory.
    let as_number = crate::cast::is_numeric(c.type_of(0)) && !c.type_of(0).is_float() && !c.type_of(0).is_decimal();
    flat(DataType::String, move |args, rows| {
        strings(rows, |row, out| {
            let mut bytes = crate::hashes::value_bytes(&args[0], row).to_vec();
            if as_number {
                bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(1, |last| last + 1));
                bytes.reverse();
            }
            Ok(bytes.iter().try_for_each(|byte| write!(out, "{byte:02X}"))?)
        })
    })
}

fn readable_size(c: &Call) -> Bound {
    const UNITS: [&str; 9] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ZiB", "YiB"];
    c.expect("n")?;
    c.with_casts(
        vec![DataType::Float64],
        bound(DataType::String, |args, rows| {
            let sizes = args[0].to_numbers::<f64>()?;
            strings(rows, |row, out| {
                let step = (1..UNITS.len()).take_while(|&step| sizes[row].abs() >= 1024f64.powi(step as i32)).count();
                Ok(write!(out, "{:.2} {}", sizes[row] / 1024f64.powi(step as i32), UNITS[step])?)
            })
        }),
    )
}

fn url_part(c: &Call) -> Bound {
    c.expect("s")?;
    let (is_path, strip_www) = (c.name == "path", c.name == "domainWithoutWWW");
    map(DataType::String, move |url, out| {
        let before =
            |text: &'_ [u8], marks: &[u8]| text.iter().position(|byte| marks.contains(byte)).unwrap_or(text.len());
        let url = &url[..before(url, b"?#")];
        let rest = url[before(url, b"/")..].strip_prefix(b"//").unwrap_or(url);
        let (authority, path) = rest.split_at(before(rest, b"/"));
        let host = authority.rsplit(|&byte| byte == b'@').next().unwrap_or_default();
        let host = &host[..before(host, b":")];
        let is_host = host.contains(&b'.') && !host.ends_with(b".") && !host.contains(&b' ');
        out.extend(match (is_path, is_host) {
            (true, _) => path,
            (_, true) => host.strip_prefix(b"www.").filter(|_| strip_www).unwrap_or(host),
            _ => &[],
        });
    })
}
