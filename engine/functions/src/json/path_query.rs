//! The functions of standard SQL, which find values by a JSONPath.

use std::ops::{ControlFlow, Range};

use tally_types::json::Node;
use tally_types::{DataType, Result, error};

use super::extract::write_raw;
use super::lookup::over_text;
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::{Strings, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("JSON_EXISTS", exists)
        .takes("(json, path, ...)", 2..=MANY)
        .about("Whether a [JSONPath](../json.md#jsonpath) matches anything.")
        .example(r#"JSON_EXISTS('{"a":[1]}', '$.a[0]')"#, "1"),
    declare("JSON_VALUE", value)
        .takes("(json, path, ...)", 2..=MANY)
        .about("The first match that is no array or object, as text, or an empty string.")
        .example(r#"JSON_VALUE('{"a":{"b":"x"}}', '$.a.b')"#, "x"),
    declare("JSON_QUERY", query)
        .takes("(json, path, ...)", 2..=MANY)
        .about("All the matches as a JSON array, or an empty string if there is none.")
        .example(r#"JSON_QUERY('{"a":[1,2,3]}', '$.a[0 to 2]')"#, "[1, 2]"),
];

/// Matching takes a level of the stack for each step.
const MAX_STEPS: usize = 256;
/// Ranges that overlap multiply the matches at each step, so a path may repeat a value only this many times.
const MAX_REPEATS: usize = 1024;

enum Step {
    Key(String),
    /// Of an array's elements, from zero.
    Ranges(Vec<Range<usize>>),
}

struct JsonPath(Vec<Step>);

impl JsonPath {
    /// The path in a call's second argument.
    fn of(call: &Call) -> Result<JsonPath> {
        let text = call.text(1)?;
        JsonPath::parse(text).ok_or_else(|| {
            error!(BAD_ARGUMENTS, "Cannot read the JSONPath '{text}': write $ and then steps such as .key, [0] or [*]")
        })
    }

    fn parse(text: &str) -> Option<JsonPath> {
        let mut rest = text.trim().strip_prefix('$')?.trim_start();
        let mut steps = Vec::new();
        let mut repeats = 1usize;
        while !rest.is_empty() {
            let step = take_step(&mut rest)?;
            if let Step::Ranges(ranges) = &step {
                let holding = |start: usize| ranges.iter().filter(|range| range.contains(&start)).count();
                repeats = repeats.saturating_mul(ranges.iter().map(|range| holding(range.start)).max()?);
            }
            steps.push(step);
            rest = rest.trim_start();
        }
        (steps.len() <= MAX_STEPS && repeats <= MAX_REPEATS).then_some(JsonPath(steps))
    }

    /// Visits the matches in order, until `visit` breaks. Text that is not valid has none.
    fn each_match(&self, text: &[u8], visit: &mut dyn FnMut(Node) -> ControlFlow<()>) -> ControlFlow<()> {
        Node::parse(text).map_or(ControlFlow::Continue(()), |root| descend(root, &self.0, visit))
    }
}

fn descend(value: Node, steps: &[Step], visit: &mut dyn FnMut(Node) -> ControlFlow<()>) -> ControlFlow<()> {
    match steps {
        [] => visit(value)?,
        [Step::Key(key), rest @ ..] => {
            if let Some(member) = value.member(key.as_bytes()) {
                descend(member.value, rest, visit)?;
            }
        }
        [Step::Ranges(ranges), rest @ ..] if value.is_array() => {
            for range in ranges {
                for element in value.members().take(range.end).skip(range.start) {
                    descend(element.value, rest, visit)?;
                }
            }
        }
        [Step::Ranges(_), ..] => {}
    }
    ControlFlow::Continue(())
}

fn take_step(rest: &mut &str) -> Option<Step> {
    if let Some(after) = rest.strip_prefix('.') {
        *rest = after;
        return take_key(rest).map(Step::Key);
    }

    *rest = rest.strip_prefix('[')?.trim_start();
    if rest.starts_with(|first: char| first == '*' || first.is_ascii_digit()) {
        let (inside, after) = rest.split_once(']')?;
        *rest = after;
        let ranges = inside.split(',').map(read_range).collect::<Option<Vec<_>>>()?;
        return (ranges.len() <= MAX_REPEATS).then_some(Step::Ranges(ranges));
    }

    let key = take_key(rest)?;
    *rest = rest.trim_start().strip_prefix(']')?;
    Some(Step::Key(key))
}

/// `*`, one position, or `first to end`, which leaves out its end.
fn read_range(text: &str) -> Option<Range<usize>> {
    let range = match text.split_whitespace().collect::<Vec<_>>()[..] {
        ["*"] => 0..usize::MAX,
        [only] => only.parse().ok().map(|at: usize| at..at.saturating_add(1))?,
        [first, word, end] if word.eq_ignore_ascii_case("to") => first.parse().ok()?..end.parse().ok()?,
        _ => return None,
    };
    (!range.is_empty()).then_some(range)
}

/// A word, or any text in quotes.
fn take_key(rest: &mut &str) -> Option<String> {
    let Some(mark) = rest.chars().next().filter(|first| matches!(first, '"' | '\'' | '`')) else {
        let is_in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '$' || !c.is_ascii();
        let (word, after) = rest.split_at(rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()));
        *rest = after;
        return (!word.is_empty()).then(|| word.to_string());
    };

    let mut key = String::new();
    let mut characters = rest[1..].chars();
    loop {
        match characters.next()? {
            '\\' => key.push(characters.next()?),
            other if other != mark => key.push(other),
            _ => break,
        }
    }
    *rest = characters.as_str();
    Some(key)
}

fn exists(call: &Call) -> Bound {
    let path = JsonPath::of(call)?;
    let kernel = bound(DataType::UInt8, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| u8::from(path.each_match(texts.get(row), &mut |_| ControlFlow::Break(())).is_break()))
    });
    over_text(call, kernel)
}

/// A function that gives a string, which `write` makes from the path and one row's text.
fn writing(call: &Call, write: fn(&JsonPath, &[u8], &mut Vec<u8>)) -> Bound {
    let path = JsonPath::of(call)?;
    let kernel = bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            write(&path, texts.get(row), out);
            Ok(())
        })
    });
    over_text(call, kernel)
}

fn value(call: &Call) -> Bound {
    writing(call, |path, text, out| {
        _ = path.each_match(text, &mut |found| {
            match found.0 {
                [b'[' | b'{', ..] => return ControlFlow::Continue(()),
                [b'"', ..] => out.extend_from_slice(&found.text()),
                // An integer keeps all its digits, however many.
                digits if digits.iter().skip(1).all(u8::is_ascii_digit) => out.extend_from_slice(digits),
                _ => write_raw(found, out),
            }
            ControlFlow::Break(())
        });
    })
}

fn query(call: &Call) -> Bound {
    writing(call, |path, text, out| {
        let start = out.len();
        _ = path.each_match(text, &mut |found| {
            out.extend_from_slice(if out.len() == start { b"[" } else { b", " });
            write_raw(found, out);
            // The caller reports a result that is too large.
            if check_size(out.len() as u128).is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        if out.len() > start {
            out.push(b']');
        }
    })
}
