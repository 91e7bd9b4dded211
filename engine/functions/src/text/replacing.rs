//! Replacing text, or the matches of a regular expression.

use memchr::memmem;
use regex::bytes::{Captures, Regex};
use tally_types::{DataType, Result, bail};

use super::patterns::{Occurrences, Patterns, Syntax, constant_pattern, group_text};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("replaceOne", |call| replace(call, Needle::Text, Occurrences::First))
        .takes("(s, old, new)", 3..=3)
        .about("Replaces the first occurrence.")
        .example("replaceOne('a-b-c', '-', '+')", "a+b-c"),
    declare("replaceAll", |call| replace(call, Needle::Text, Occurrences::All))
        .aliases(&["replace"])
        .takes("(s, old, new)", 3..=3)
        .about("Replaces every occurrence.")
        .example("replaceAll('a-b-c', '-', '+')", "a+b+c"),
    declare("replaceRegexpOne", |call| replace(call, Needle::Regex, Occurrences::First))
        .takes("(s, regex, new)", 3..=3)
        .about("Replaces the first match; `\\1` in `new` is a group.")
        .example("replaceRegexpOne('a1b22', '[0-9]+', '#')", "a#b22"),
    declare("replaceRegexpAll", |call| replace(call, Needle::Regex, Occurrences::All))
        .aliases(&["REGEXP_REPLACE"])
        .takes("(s, regex, new)", 3..=3)
        .about("Replaces every match; `\\1` in `new` is a group.")
        .example("replaceRegexpAll('a1b22', '([0-9]+)', '<\\\\1>')", "a<1>b<22>"),
];

/// What a replacement looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needle {
    Text,
    Regex,
}

fn replace(call: &Call, needle: Needle, occurrences: Occurrences) -> Bound {
    call.expect("s")?;
    let most = match occurrences {
        Occurrences::First => 1,
        Occurrences::All => usize::MAX,
    };
    let known = match (needle, constant_pattern(call)) {
        (Needle::Regex, Some(pattern)) => Some(Syntax::Regex.compile(pattern)?),
        _ => None,
    };

    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let olds = Strings::of(&args[1])?;
        let news = Strings::of(&args[2])?;
        let mut patterns = Patterns::new(&args[1], Syntax::Regex, &known)?;

        strings(rows, |row, out| {
            let (text, old, new) = (texts.get(row), olds.get(row), news.get(row));
            if old.is_empty() {
                out.extend(text);
                return Ok(());
            }
            match needle {
                Needle::Text => replace_text(text, old, new, most, out),
                Needle::Regex => replace_matches(text, patterns.get(row)?, new, most, out),
            }
        })
    })
}

fn replace_text(text: &[u8], old: &[u8], new: &[u8], most: usize, out: &mut Vec<u8>) -> Result<()> {
    let mut done = 0;
    for at in memmem::find_iter(text, old).take(most) {
        out.extend(&text[done..at]);
        out.extend(new);
        check_size(out.len() as u128)?;
        done = at + old.len();
    }
    out.extend(&text[done..]);
    Ok(())
}

fn replace_matches(text: &[u8], regex: &Regex, template: &[u8], most: usize, out: &mut Vec<u8>) -> Result<()> {
    let mut done = 0;
    for captures in regex.captures_iter(text).take(most) {
        // An empty match at the very end does not count if the match before it reached there.
        let whole = captures.get_match().range();
        if whole.is_empty() && whole.start == text.len() && done == text.len() && !text.is_empty() {
            break;
        }
        out.extend(&text[done..whole.start]);
        expand(template, &captures, out)?;
        done = whole.end;
    }
    out.extend(&text[done..]);
    Ok(())
}

/// Appends a replacement, in which `\0` to `\9` stand for groups.
fn expand(template: &[u8], captures: &Captures, out: &mut Vec<u8>) -> Result<()> {
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        let escaped = if byte == b'\\' { bytes.next() } else { None };
        match escaped {
            Some(digit @ b'0'..=b'9') => {
                let group = usize::from(digit - b'0');
                if group >= captures.len() {
                    bail!(BAD_ARGUMENTS, "The replacement names group {group}, which the pattern lacks");
                }
                out.extend(group_text(captures, group));
            }
            Some(other) => out.push(other),
            None => out.push(byte),
        }
    }
    check_size(out.len() as u128)
}
