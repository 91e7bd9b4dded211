//! Regular expressions in the syntax of RE2, which is ClickHouse's.

use regex::bytes::{Regex, RegexBuilder};
use tally_types::{Result, error};

pub fn compile(pattern: &[u8], ignore_case: bool) -> Result<Regex> {
    let mut text = String::new();
    for chunk in pattern.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("(?-u:\\x{byte:02X})")));
    }
    let built = RegexBuilder::new(&translate(&text))
        .case_insensitive(ignore_case)
        .dot_matches_new_line(true)
        .octal(true)
        .build();
    built.map_err(|problem| error!(CANNOT_COMPILE_REGEXP, "Cannot compile the regular expression: {problem}"))
}

/// Rewrites what the `regex` crate would refuse or read otherwise.
fn translate(mut rest: &str) -> String {
    let (mut out, mut in_class) = (String::new(), false);
    while let Some(next) = rest.chars().next() {
        let through = |end: &str| rest.find(end).map_or(rest.len(), |at| at + end.len());

        // The length of the next piece, and what replaces it if the two syntaxes differ.
        let (length, instead): (usize, Option<String>) = match rest.as_bytes() {
            [b'\\', b'Q', ..] => {
                let quoted = &rest[2..through("\\E")];
                (2 + quoted.len(), Some(regex::escape(quoted.strip_suffix("\\E").unwrap_or(quoted))))
            }
            [b'\\', b'p' | b'P' | b'x', b'{', ..] => (through("}"), None),
            [b'\\', ..] => {
                let escaped = rest[1..].chars().next();
                (1 + escaped.map_or(0, char::len_utf8), escaped.and_then(ascii_escape).map(String::from))
            }
            [b'[', b':', ..] if in_class => (through(":]"), None),
            // The crate reads these as nested classes and operations on sets, which RE2 lacks.
            [b'[' | b'&' | b'~', ..] if in_class => (1, Some(format!("\\{next}"))),
            [b'[', ..] => {
                in_class = true;
                // A bracket that comes first in a class is a member of it.
                (["[^]", "[]"].iter().find(|start| rest.starts_with(**start)).map_or(1, |start| start.len()), None)
            }
            [b']', ..] => {
                in_class = false;
                (1, None)
            }
            [b'(', b'?', b')', ..] if !in_class => (3, Some(String::new())),
            [b'{', after @ ..] if !is_repetition(after) => (1, Some("\\{".into())),
            _ => (next.len_utf8(), None),
        };

        out.push_str(instead.as_deref().unwrap_or(&rest[..length]));
        rest = &rest[length..];
    }
    out
}

/// RE2's shorthand classes know only ASCII.
fn ascii_escape(letter: char) -> Option<&'static str> {
    Some(match letter {
        'd' => "[0-9]",
        'D' => "[^0-9]",
        'w' => "[[:word:]]",
        'W' => "[^[:word:]]",
        's' => "[\\t\\n\\f\\r ]",
        'S' => "[^\\t\\n\\f\\r ]",
        'b' => "(?-u:\\b)",
        'B' => "(?-u:\\B)",
        'C' => "(?s-u:.)",
        '<' => "<",
        '>' => ">",
        _ => return None,
    })
}

fn is_repetition(after_brace: &[u8]) -> bool {
    let length = after_brace.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b',').count();
    after_brace.first().is_some_and(u8::is_ascii_digit) && after_brace.get(length) == Some(&b'}')
}
