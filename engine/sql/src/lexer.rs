//! Splits text into tokens, one at a time.

use crate::dollar_tags::DollarTags;

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// A keyword or a bare identifier.
    Word,
    QuotedName(String),
    Number,
    Str(Vec<u8>),
    Symbol,
    /// Text that is no token, and why.
    Invalid(&'static str),
    End,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

const LONG_SYMBOLS: [&[u8]; 9] = [b"<=>", b"<=", b">=", b"<>", b"!=", b"==", b"||", b"->", b"::"];

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$' || byte >= 0x80
}

/// Where the run of wanted bytes that starts at `from` ends.
fn skip(text: &[u8], from: usize, wanted: impl Fn(u8) -> bool) -> usize {
    from + text[from..].iter().take_while(|&&byte| wanted(byte)).count()
}

/// The length of the space beyond ASCII that the text starts with. Text that was pasted from a page has such spaces.
fn wide_space(text: &[u8]) -> Option<usize> {
    let first = text[..text.len().min(3)].utf8_chunks().next()?.valid().chars().next()?;
    (!first.is_ascii() && first.is_whitespace()).then(|| first.len_utf8())
}

fn word_end(text: &[u8], start: usize) -> usize {
    let ends = |at: &usize| !is_word_byte(text[*at]) || (!text[*at].is_ascii() && wide_space(&text[*at..]).is_some());
    (start..text.len()).find(ends).unwrap_or(text.len())
}

/// The token at or after `from`. `previous` decides what a dot means: `t.1.2` has no fraction in it.
/// All calls for one text share their `tags`.
pub fn next_token<'a>(text: &'a [u8], from: usize, previous: Option<&Token>, tags: &mut DollarTags<'a>) -> Token {
    let Some(start) = skip_blanks(text, from) else {
        return Token { kind: Kind::Invalid("a comment is not closed"), start: from, end: text.len() };
    };

    // The last byte of the previous token, if no blank lies between the two.
    let touching = previous.filter(|token| token.end == start).map(|token| text[token.end - 1]);
    let after_value = touching.is_some_and(|byte| is_word_byte(byte) || b")]`\"".contains(&byte));

    let (kind, end) = match &text[start..] {
        [] => (Kind::End, start),
        [b'0'..=b'9', ..] if touching == Some(b'.') => {
            word_or_number(text, start, skip(text, start, |b| b.is_ascii_digit()))
        }
        [b'0'..=b'9', ..] => word_or_number(text, start, number_end(text, start)),
        [b'.', b'0'..=b'9', ..] if !after_value => word_or_number(text, start, number_end(text, start)),
        [b'\'' | b'"' | b'`', ..] => quoted(text, start),
        [b'x' | b'X' | b'b' | b'B', b'\'', ..] => spelled_bytes(text, start),
        // The opening curly quotes, single and double, in UTF-8.
        [0xE2, 0x80, 0x98, ..] => enclosed(text, start + 3, "’".as_bytes(), Kind::Str),
        [0xE2, 0x80, 0x9C, ..] => {
            enclosed(text, start + 3, "”".as_bytes(), |name| Kind::QuotedName(String::from_utf8_lossy(&name).into()))
        }
        [b'$', ..] if let Some(tag) = tags.opening(text, start) => enclosed(text, start + tag.len(), tag, Kind::Str),
        [byte, ..] if is_word_byte(*byte) => (Kind::Word, word_end(text, start)),
        rest => (Kind::Symbol, start + LONG_SYMBOLS.iter().find(|s| rest.starts_with(s)).map_or(1, |s| s.len())),
    };
    Token { kind, start, end }
}

/// Passes over spaces and comments. `None` if a comment is not closed.
fn skip_blanks(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match &text[at..] {
            [byte, ..] if byte.is_ascii_whitespace() => at += 1,
            // A byte order mark.
            [0xEF, 0xBB, 0xBF, ..] => at += 3,
            [b'-', b'-', ..] | [b'#', b' ' | b'!', ..] | [b'/', b'/', ..] => at = skip(text, at, |byte| byte != b'\n'),
            [b'/', b'*', ..] => {
                // Block comments nest.
                let mut depth = 0;
                loop {
                    match text.get(at..at + 2)? {
                        b"/*" => (depth, at) = (depth + 1, at + 2),
                        b"*/" => (depth, at) = (depth - 1, at + 2),
                        _ => at += 1,
                    }
                    if depth == 0 {
                        break;
                    }
                }
            }
            rest => match wide_space(rest) {
                Some(length) => at += length,
                None => return Some(at),
            },
        }
    }
}

fn number_end(text: &[u8], start: usize) -> usize {
    // Hexadecimal or binary, perhaps with a binary exponent.
    if matches!(&text[start..], [b'0', b'x' | b'X' | b'b' | b'B', digit, ..] if digit.is_ascii_hexdigit()) {
        let end = skip(text, start + 2, |byte| byte.is_ascii_hexdigit() || byte == b'.' || byte == b'_');
        return match &text[end..] {
            [b'p' | b'P', b'+' | b'-' | b'0'..=b'9', ..] => skip(text, end + 2, |byte| byte.is_ascii_digit()),
            _ => end,
        };
    }

    // An underscore belongs to the number only before a digit.
    let digits = |mut at: usize| loop {
        at = skip(text, at, |byte| byte.is_ascii_digit());
        match &text[at..] {
            [b'_', b'0'..=b'9', ..] => at += 1,
            _ => return at,
        }
    };
    let mut end = digits(start);
    if text.get(end) == Some(&b'.') {
        end = digits(end + 1);
    }

    match &text[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(end + 2),
        _ => end,
    }
}

/// A name may begin with digits.
fn word_or_number(text: &[u8], start: usize, end: usize) -> (Kind, usize) {
    let goes_on = word_end(text, end) > end;
    if goes_on && !text[start..end].contains(&b'.') { (Kind::Word, word_end(text, start)) } else { (Kind::Number, end) }
}

/// A string or a quoted name, with its backslash escapes and doubled quotes decoded.
fn quoted(text: &[u8], start: usize) -> (Kind, usize) {
    let mark = text[start];
    let mut at = start + 1;
    let mut out = Vec::new();
    loop {
        match &text[at..] {
            [] => return (Kind::Invalid("a quote is not closed"), at),
            [b'\\', rest @ ..] => at += 1 + tally_types::text::unescape_one(rest, &mut out),
            [a, b, ..] if *a == mark && *b == mark => {
                out.push(mark);
                at += 2;
            }
            [byte, ..] if *byte != mark => {
                out.push(*byte);
                at += 1;
            }
            _ if mark == b'\'' => return (Kind::Str(out), at + 1),
            _ => return (Kind::QuotedName(String::from_utf8_lossy(&out).into_owned()), at + 1),
        }
    }
}

/// `x'4142'` or `b'01000001'`.
fn spelled_bytes(text: &[u8], start: usize) -> (Kind, usize) {
    let (radix, digits_per_byte) = if text[start].eq_ignore_ascii_case(&b'x') { (16, 2) } else { (2, 8) };
    let end = skip(text, start + 2, |byte| char::from(byte).is_digit(radix));
    if text.get(end) != Some(&b'\'') {
        return (Kind::Invalid("a string of digits holds something else"), end);
    }

    // Digits are grouped from the right, so only the first byte may have fewer.
    let add = |total: u32, digit: &u8| total * radix + char::from(*digit).to_digit(radix).unwrap_or(0);
    let bytes = text[start + 2..end].rchunks(digits_per_byte).rev().map(|digits| digits.iter().fold(0, add) as u8);
    (Kind::Str(bytes.collect()), end + 1)
}

/// Text that knows no escapes: between dollar tags, or the quotes that word processors make.
fn enclosed(text: &[u8], from: usize, close: &[u8], kind: fn(Vec<u8>) -> Kind) -> (Kind, usize) {
    match text[from..].windows(close.len()).position(|bytes| bytes == close) {
        Some(length) => (kind(text[from..from + length].to_vec()), from + length + close.len()),
        None => (Kind::Invalid("a quote is not closed"), text.len()),
    }
}
