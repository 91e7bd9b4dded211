//! Searching, splitting and replacing in strings.

use memchr::memmem;
use regex::bytes::Regex;
use tally_types::{Column, DataType, Result, StrBuilder, StrColumn, bail};

use crate::call::{Bound, Call, Entry, bound, entry};
use crate::operands::{Strings, integers_or, numbers, strings};
use crate::re2::compile;

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "like notLike ilike notILike match",
        "(s, pattern)",
        "LIKE and ILIKE, or a regular expression anywhere in `s`.",
        matches,
    ),
    entry("startsWith endsWith", "(s, part)", "Whether a string or an array starts or ends so.", |c| {
        if c.expect("a").is_ok() {
            return crate::array_folding::has_end(c);
        }
        c.expect("s")?;
        let test = if c.name == "startsWith" { <[u8]>::starts_with } else { <[u8]>::ends_with };
        bound(DataType::UInt8, move |args, rows| {
            let (text, part) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
            numbers(rows, |row| u8::from(test(text.get(row), part.get(row))))
        })
    }),
    entry(
        "position positionCaseInsensitive positionUTF8",
        "(s, part[, start])",
        "Where `part` first occurs, from 1, or 0.",
        position,
    ),
    entry("extract extractAll", "(s, regex)", "The first match or all matches, or their first group.", extract),
    entry("replaceOne replaceAll", "(s, old, new)", "Replaces the first occurrence, or all.", replace),
    entry(
        "replaceRegexpOne replaceRegexpAll",
        "(s, regex, new)",
        "Replaces matches; `\\1` in `new` is a group.",
        replace,
    ),
    entry("splitByChar splitByString", "(separator, s[, most])", "The pieces between separators.", split),
];

fn like_to_regex(pattern: &[u8]) -> Vec<u8> {
    let (mut regex, mut bytes) = (b"\\A".to_vec(), pattern.iter().copied().peekable());
    while let Some(byte) = bytes.next() {
        match (byte, bytes.next_if(|next| byte == b'\\' && b"%_\\".contains(next))) {
            (b'%', _) => regex.extend(b"(?-u:.)*"),
            (b'_', _) => regex.push(b'.'),
            (_, Some(literal)) | (literal, None) if literal.is_ascii_punctuation() => {
                regex.extend(format!("\\x{literal:02X}").bytes())
            }
            _ => regex.push(byte),
        }
    }
    regex.extend(b"\\z");
    regex
}

/// Compiles the pattern of each row, or only once while it stays the same.
struct Patterns<'a> {
    patterns: Strings<'a>,
    compile: fn(&[u8]) -> Result<Regex>,
    last: Option<(&'a [u8], Regex)>,
}

impl<'a> Patterns<'a> {
    /// `known` is the compiled form of a constant pattern.
    fn new(column: &'a Column, compile: fn(&[u8]) -> Result<Regex>, known: &Option<Regex>) -> Result<Self> {
        let patterns = Strings::of(column)?;
        Ok(Patterns { patterns, compile, last: known.clone().map(|regex| (patterns.get(0), regex)) })
    }

    fn get(&mut self, row: usize) -> Result<&Regex> {
        let pattern = self.patterns.get(row);
        let regex = match self.last.take() {
            Some((last, regex)) if last == pattern => regex,
            _ => (self.compile)(pattern)?,
        };
        Ok(&self.last.insert((pattern, regex)).1)
    }
}

fn constant_pattern<'a>(c: &'a Call) -> Option<&'a [u8]> {
    c.args[1].constant.as_ref()?.as_bytes()
}

/// One search of all the rows' bytes, which beats a search of each short row by far.
fn containing(text: &StrColumn, finder: &memmem::Finder, found: u8) -> Column {
    let (mut marks, mut row) = (vec![found ^ 1; text.len()], 0);
    let (bytes, offsets): (&[u8], &[u64]) = (&text.bytes[..text.offsets[text.len()] as usize], &text.offsets);
    let mut from = offsets[0] as usize;
    while let Some(at) = finder.find(&bytes[from..]).map(|at| from + at) {
        row += offsets[row + 1..].iter().take_while(|&&end| end as usize <= at).count();
        if at + finder.needle().len() <= offsets[row + 1] as usize {
            marks[row] = found;
        }
        from = offsets[row + 1] as usize;
    }
    marks.into()
}

fn matches(c: &Call) -> Bound {
    c.require(c.type_of(1).is_string() && (c.type_of(0).is_string() || c.type_of(0).enum_values().is_some()))?;
    let (found, text_type) = (
        u8::from(!c.name.starts_with("not")),
        if c.type_of(0).is_string() { c.type_of(0).clone() } else { DataType::String },
    );
    let inner = constant_pattern(c).and_then(|pattern| pattern.strip_prefix(b"%")?.strip_suffix(b"%"));
    let kernel = match inner.filter(|inner| {
        matches!(c.name, "like" | "notLike") && !inner.is_empty() && !inner.iter().any(|b| b"%_\\".contains(b))
    }) {
        Some(inner) => {
            let finder = memmem::Finder::new(inner).into_owned();
            bound(DataType::UInt8, move |args, _| Ok(containing(args[0].flatten().strings()?, &finder, found)))
        }
        None => {
            let compile: fn(&[u8]) -> Result<Regex> = match c.name {
                "match" => |pattern| compile(pattern, false),
                "like" | "notLike" => |pattern| compile(&like_to_regex(pattern), false),
                _ => |pattern| compile(&like_to_regex(pattern), true),
            };
            let known = constant_pattern(c).map(compile).transpose()?;
            bound(DataType::UInt8, move |args, rows| {
                let (text, mut patterns) = (Strings::of(&args[0])?, Patterns::new(&args[1], compile, &known)?);
                let test = |row| Ok(u8::from(!patterns.get(row)?.is_match(text.get(row))) ^ found);
                Ok((0..rows).map(test).collect::<Result<Vec<_>>>()?.into())
            })
        }
    };
    c.with_casts(vec![text_type, c.type_of(1).clone()], kernel)
}

fn position(c: &Call) -> Bound {
    c.expect("ssi")?;
    let (ignore_case, by_character) = (c.name.ends_with("Insensitive"), c.name.ends_with("UTF8"));
    bound(DataType::UInt64, move |args, rows| {
        let (text, part, from) = (Strings::of(&args[0])?, Strings::of(&args[1])?, integers_or(args, 2, 1)?);
        let find = |row: usize| {
            let (text, part, skipped) = (text.get(row), part.get(row), (from[row].max(1) - 1) as usize);
            let skipped =
                if by_character { crate::strings::starts(text).chain([text.len()]).nth(skipped)? } else { skipped };
            let rest = text.get(skipped..)?;
            let at = skipped
                + if ignore_case {
                    memmem::find(&rest.to_ascii_lowercase(), &part.to_ascii_lowercase())
                } else {
                    memmem::find(rest, part)
                }?;
            Some(1 + if by_character { crate::strings::starts(&text[..at]).count() } else { at })
        };
        numbers(rows, |row| find(row).unwrap_or(0) as u64)
    })
}

/// An array of strings for each row, which `push` adds.
fn string_arrays(rows: usize, mut push: impl FnMut(usize, &mut StrBuilder)) -> Result<Column> {
    let (mut offsets, mut pieces) = (vec![0], StrBuilder::default());
    for row in 0..rows {
        push(row, &mut pieces);
        offsets.push(pieces.len() as u64);
    }
    Ok(Column::array(offsets, pieces.finish().into()))
}

fn extract(c: &Call) -> Bound {
    c.expect("s")?;
    let (regex, all) = (compile(c.constant(1)?.as_bytes().unwrap_or_default(), false)?, c.name == "extractAll");
    bound(if all { DataType::array(DataType::String) } else { DataType::String }, move |args, rows| {
        let (text, group) = (Strings::of(&args[0])?, usize::from(regex.captures_len() > 1));
        let found = |row| {
            regex
                .captures_iter(text.get(row))
                .map(|captures| captures.get(group).map_or(&[][..], |found| found.as_bytes()))
        };
        match all {
            true => string_arrays(rows, |row, pieces| {
                found(row).filter(|piece| group == 1 || !piece.is_empty()).for_each(|piece| pieces.push(piece))
            }),
            false => Ok(Column::Str((0..rows).map(|row| found(row).next().unwrap_or_default()).collect())),
        }
    })
}

fn replace(c: &Call) -> Bound {
    c.expect("s")?;
    let (is_regex, most) = (c.name.contains("Regexp"), if c.name.ends_with("One") { 1 } else { usize::MAX });
    let compile: fn(&[u8]) -> Result<Regex> = |pattern| compile(pattern, false);
    let known = constant_pattern(c).filter(|_| is_regex).map(compile).transpose()?;
    bound(DataType::String, move |args, rows| {
        let (text, old, new) = (Strings::of(&args[0])?, Strings::of(&args[1])?, Strings::of(&args[2])?);
        let mut patterns = Patterns::new(&args[1], compile, &known)?;
        strings(rows, |row, out| {
            let (text, old, new, mut done) = (text.get(row), old.get(row), new.get(row), 0);
            if is_regex && !old.is_empty() {
                for captures in patterns.get(row)?.captures_iter(text).take(most) {
                    let whole = captures.get_match().range();
                    if whole.is_empty() && whole.start == text.len() && done == text.len() && !text.is_empty() {
                        break;
                    }
                    out.extend(&text[std::mem::replace(&mut done, whole.end)..whole.start]);
                    expand(new, &captures, out)?;
                }
            } else if !old.is_empty() {
                for at in memmem::find_iter(text, old).take(most) {
                    out.extend(text[std::mem::replace(&mut done, at + old.len())..at].iter().chain(new));
                    crate::call::check_size(out.len() as u128)?;
                }
            }
            out.extend(&text[done..]);
            Ok(())
        })
    })
}

fn expand(template: &[u8], captures: &regex::bytes::Captures, out: &mut Vec<u8>) -> Result<()> {
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(digit @ b'0'..=b'9') if usize::from(digit - b'0') >= captures.len() => {
                bail!(BAD_ARGUMENTS, "The replacement names group {}, which the pattern lacks", digit - b'0')
            }
            Some(digit @ b'0'..=b'9') => {
                out.extend(captures.get(usize::from(digit - b'0')).map_or(&[][..], |group| group.as_bytes()))
            }
            Some(other) => out.push(other),
            None => out.push(byte),
        }
    }
    crate::call::check_size(out.len() as u128)
}

fn split(c: &Call) -> Bound {
    c.expect("ssi")?;
    let separator = c.constant(0)?.as_bytes().unwrap_or_default().to_vec();
    c.require(c.name == "splitByString" || separator.len() == 1)?;
    let most = usize::try_from(c.integer_or(2, 0)?).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
    bound(DataType::array(DataType::String), move |args, rows| {
        let text = Strings::of(&args[1])?;
        string_arrays(rows, |row, pieces| {
            let (text, mut done) = (text.get(row), 0);
            if separator.is_empty() {
                return text.chunks(1).take(most).for_each(|byte| pieces.push(byte));
            }
            for end in memmem::find_iter(text, &separator).chain([text.len()]).take(most) {
                pieces.push(&text[std::mem::replace(&mut done, end + separator.len())..end]);
            }
        })
    })
}
