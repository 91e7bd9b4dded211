//! Searching in strings, for text, LIKE patterns and regular expressions.

use std::borrow::Cow;

use memchr::memmem;
use regex::bytes::{Captures, Regex};
use tally_types::{Column, DataType, Result, StrColumn};

use super::splitting::string_arrays;
use super::{Counting, character_starts, clues, re2};
use crate::arrays;
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{Side, Strings, integers_or, numbers};
use crate::predicate::Predicate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("like", |call| matches(call, Syntax::Like, Wanted::Match))
        .takes("(s, pattern)", 2..=2)
        .predicate(Predicate::Text(clues::of_like))
        .harmless()
        .about("`s LIKE pattern`: `%` stands for any text, and `_` for one character.")
        .example("like('rollup', 'r_ll%')", "1"),
    declare("notLike", |call| matches(call, Syntax::Like, Wanted::Mismatch))
        .takes("(s, pattern)", 2..=2)
        .harmless()
        .about("`s NOT LIKE pattern`.")
        .example("notLike('rollup', 'r_ll%')", "0"),
    declare("ilike", |call| matches(call, Syntax::LikeInAnyCase, Wanted::Match))
        .takes("(s, pattern)", 2..=2)
        .about("`s ILIKE pattern`: LIKE that ignores case.")
        .example("ilike('Rollup', 'roll%')", "1"),
    declare("notILike", |call| matches(call, Syntax::LikeInAnyCase, Wanted::Mismatch))
        .takes("(s, pattern)", 2..=2)
        .about("`s NOT ILIKE pattern`.")
        .example("notILike('Rollup', 'roll%')", "0"),
    declare("match", |call| matches(call, Syntax::Regex, Wanted::Match))
        .aliases(&["REGEXP_MATCHES", "REGEXP_LIKE"])
        .takes("(s, pattern)", 2..=2)
        .predicate(Predicate::Text(clues::of_regex))
        .about("Whether a regular expression matches anywhere in `s`.")
        .example("match('order 66', '[0-9]+')", "1"),
    declare("startsWith", |call| has_end(call, Side::Left))
        .aliases(&["starts_with"])
        .takes("(s, part)", 2..=2)
        .predicate(Predicate::Text(clues::of_prefix))
        .about("Whether a string or an array starts with `part`.")
        .example("startsWith('rollup', 'roll')", "1"),
    declare("endsWith", |call| has_end(call, Side::Right))
        .aliases(&["ends_with"])
        .takes("(s, part)", 2..=2)
        .predicate(Predicate::Text(clues::of_suffix))
        .about("Whether a string or an array ends with `part`.")
        .example("endsWith([1, 2, 3], [2, 3])", "1"),
    declare("position", |call| position(call, Counting::Bytes, Case::Sensitive))
        .takes("(s, part[, start])", 2..=3)
        .about("Where `part` first occurs, from 1, or 0.")
        .example("position('größe', 'e')", "7"),
    declare("positionCaseInsensitive", |call| position(call, Counting::Bytes, Case::Insensitive))
        .aliases(&["instr"])
        .takes("(s, part[, start])", 2..=3)
        .about("Like `position`, ignoring the case of ASCII letters.")
        .example("positionCaseInsensitive('Rollup', 'UP')", "5"),
    declare("positionUTF8", |call| position(call, Counting::Characters, Case::Sensitive))
        .takes("(s, part[, start])", 2..=3)
        .about("Like `position`, counting characters.")
        .example("positionUTF8('größe', 'e')", "5"),
    declare("positionCaseInsensitiveUTF8", |call| position(call, Counting::Characters, Case::InsensitiveUnicode))
        .takes("(s, part[, start])", 2..=3)
        .about("Like `positionUTF8`, ignoring the case of all letters.")
        .example("positionCaseInsensitiveUTF8('größe', 'Ö')", "3"),
    declare("locate", locate)
        .takes("(part, s[, start])", 2..=3)
        .about("`position` with its arguments in MySQL's order.")
        .example("locate('up', 'rollup')", "5"),
    declare("extract", |call| extract(call, Occurrences::First))
        .takes("(s, regex)", 2..=2)
        .about("The first match, or its first group.")
        .example("extract('a=1, b=22', '[0-9]+')", "1"),
    declare("extractAll", |call| extract(call, Occurrences::All))
        .takes("(s, regex)", 2..=2)
        .about("All matches, or the first group of each.")
        .example("extractAll('a=1, b=22', '[0-9]+')", "['1','22']"),
];

/// The language of a pattern.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Like,
    LikeInAnyCase,
    Regex,
}

impl Syntax {
    pub(super) fn compile(self, pattern: &[u8]) -> Result<Regex> {
        match self {
            Syntax::Like => re2::compile(&like_to_regex(pattern), false),
            Syntax::LikeInAnyCase => re2::compile(&like_to_regex(pattern), true),
            Syntax::Regex => re2::compile(pattern, false),
        }
    }
}

/// The outcome for which a test gives 1.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Match,
    Mismatch,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Sensitive,
    /// For ASCII letters.
    Insensitive,
    InsensitiveUnicode,
}

impl Case {
    /// The form in which texts are compared. It has as many characters as `text`.
    #[inline]
    pub(super) fn fold(self, text: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Case::Sensitive => text.into(),
            Case::Insensitive => text.to_ascii_lowercase().into(),
            Case::InsensitiveUnicode => {
                let mut folded = Vec::with_capacity(text.len());
                for chunk in text.utf8_chunks() {
                    let lower = chunk.valid().chars().filter_map(|character| character.to_lowercase().next());
                    folded.extend(lower.collect::<String>().as_bytes());
                    folded.extend(chunk.invalid());
                }
                folded.into()
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Occurrences {
    First,
    All,
}

fn like_to_regex(pattern: &[u8]) -> Vec<u8> {
    let mut regex = b"\\A".to_vec();
    let mut bytes = pattern.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let escaped = bytes.next_if(|next| byte == b'\\' && b"%_\\".contains(next));
        match (byte, escaped) {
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
pub(super) struct Patterns<'a> {
    patterns: Strings<'a>,
    syntax: Syntax,
    last: Option<(&'a [u8], Regex)>,
}

impl<'a> Patterns<'a> {
    /// `known` is the compiled form of a constant pattern.
    pub(super) fn new(column: &'a Column, syntax: Syntax, known: &Option<Regex>) -> Result<Self> {
        let patterns = Strings::of(column)?;
        Ok(Patterns { patterns, syntax, last: known.clone().map(|regex| (patterns.get(0), regex)) })
    }

    pub(super) fn get(&mut self, row: usize) -> Result<&Regex> {
        let pattern = self.patterns.get(row);
        let regex = match self.last.take() {
            Some((last, regex)) if last == pattern => regex,
            _ => self.syntax.compile(pattern)?,
        };
        Ok(&self.last.insert((pattern, regex)).1)
    }
}

pub(super) fn constant_pattern<'a>(call: &'a Call) -> Option<&'a [u8]> {
    call.args[1].constant.as_ref()?.as_bytes()
}

/// The `text` of a LIKE pattern `%text%` that has no other wildcard or escape.
fn plain_infix(pattern: &[u8]) -> Option<&[u8]> {
    let infix = pattern.strip_prefix(b"%")?.strip_suffix(b"%")?;
    let is_plain = !infix.is_empty() && !infix.iter().any(|byte| b"%_\\".contains(byte));
    is_plain.then_some(infix)
}

/// One search of all the rows' bytes, which beats a search of each short row by far.
fn containing(texts: &StrColumn, finder: &memmem::Finder, mark_if_found: u8) -> Column {
    let offsets: &[u64] = &texts.offsets;
    let bytes: &[u8] = &texts.bytes[..offsets[texts.len()] as usize];
    let mut marks = vec![mark_if_found ^ 1; texts.len()];

    let mut row = 0;
    let mut from = offsets[0] as usize;
    while let Some(at) = finder.find(&bytes[from..]).map(|at| from + at) {
        row += offsets[row + 1..].iter().take_while(|&&end| end as usize <= at).count();

        // A match that runs on into the next row is none.
        let row_end = offsets[row + 1] as usize;
        if at + finder.needle().len() <= row_end {
            marks[row] = mark_if_found;
        }
        from = row_end;
    }
    marks.into()
}

fn matches(call: &Call, syntax: Syntax, wanted: Wanted) -> Bound {
    let (subject, pattern_type) = (call.type_of(0), call.type_of(1));
    call.require(pattern_type.is_string() && (subject.is_string() || subject.enum_values().is_some()))?;
    let text_type = if subject.is_string() { subject.clone() } else { DataType::String };
    let targets = vec![text_type, pattern_type.clone()];
    let wants_match = wanted == Wanted::Match;

    if syntax == Syntax::Like
        && let Some(infix) = constant_pattern(call).and_then(plain_infix)
    {
        let finder = memmem::Finder::new(infix).into_owned();
        let kernel = bound(DataType::UInt8, move |args, _| {
            Ok(containing(args[0].flatten().strings()?, &finder, u8::from(wants_match)))
        });
        return call.with_casts(targets, kernel);
    }

    let known = constant_pattern(call).map(|pattern| syntax.compile(pattern)).transpose()?;
    let kernel = bound(DataType::UInt8, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let mut patterns = Patterns::new(&args[1], syntax, &known)?;

        let mut marks = Vec::with_capacity(rows);
        for row in 0..rows {
            marks.push(u8::from(patterns.get(row)?.is_match(texts.get(row)) == wants_match));
        }
        Ok(marks.into())
    });
    call.with_casts(targets, kernel)
}

fn has_end(call: &Call, side: Side) -> Bound {
    if call.expect("a").is_ok() {
        return arrays::searching::has_end(call, side);
    }
    call.expect("s")?;

    let test = match side {
        Side::Left => <[u8]>::starts_with,
        Side::Right => <[u8]>::ends_with,
    };
    bound(DataType::UInt8, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let parts = Strings::of(&args[1])?;
        numbers(rows, |row| u8::from(test(texts.get(row), parts.get(row))))
    })
}

fn position(call: &Call, counting: Counting, case: Case) -> Bound {
    call.expect("ssi")?;
    bound(DataType::UInt64, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let parts = Strings::of(&args[1])?;
        let starts = integers_or(args, 2, 1)?;

        numbers(rows, |row| {
            let skipped = (starts[row].max(1) - 1) as usize;
            find(texts.get(row), parts.get(row), skipped, counting, case).map_or(0, |index| index as u64 + 1)
        })
    })
}

fn locate(call: &Call) -> Bound {
    let (result, kernel) = position(call, Counting::Bytes, Case::Sensitive)?;
    bound(result, move |args, rows| {
        let mut swapped = args.to_vec();
        swapped.swap(0, 1);
        kernel(&swapped, rows)
    })
}

/// Where `part` first occurs after the first `skipped` bytes or characters, counted from zero.
#[inline]
fn find(text: &[u8], part: &[u8], skipped: usize, counting: Counting, case: Case) -> Option<usize> {
    let skipped_bytes = match counting {
        Counting::Bytes => skipped,
        Counting::Characters => character_starts(text).chain([text.len()]).nth(skipped)?,
    };
    let rest = case.fold(text.get(skipped_bytes..)?);

    let in_rest = memmem::find(&rest, &case.fold(part))?;
    Some(match counting {
        Counting::Bytes => skipped + in_rest,
        Counting::Characters => skipped + character_starts(&rest[..in_rest]).count(),
    })
}

/// What a group matched, which is nothing if it took no part.
pub(super) fn group_text<'a>(captures: &Captures<'a>, group: usize) -> &'a [u8] {
    captures.get(group).map_or(&[][..], |found| found.as_bytes())
}

fn extract(call: &Call, occurrences: Occurrences) -> Bound {
    call.expect("s")?;
    let regex = Syntax::Regex.compile(call.constant(1)?.as_bytes().unwrap_or_default())?;
    let has_group = regex.captures_len() > 1;
    let result = match occurrences {
        Occurrences::First => DataType::String,
        Occurrences::All => DataType::array(DataType::String),
    };

    bound(result, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let group = usize::from(has_group);
        let found = |row| regex.captures_iter(texts.get(row)).map(move |captures| group_text(&captures, group));

        match occurrences {
            Occurrences::First => Ok(Column::Str((0..rows).map(|row| found(row).next().unwrap_or_default()).collect())),
            Occurrences::All => string_arrays(rows, |row, pieces| {
                for piece in found(row).filter(|piece| has_group || !piece.is_empty()) {
                    pieces.push(piece);
                }
            }),
        }
    })
}
