//! Checking JSON text, and finding its parts.

use std::borrow::Cow;

/// Text that nests deeper is not valid.
const MAX_DEPTH: usize = 1024;

/// What a value is. As in ClickHouse, an integer of more than 64 bits counts as a string, which keeps its digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool,
    Int64,
    UInt64,
    Float64,
    String,
    Array,
    Object,
}

/// The text of one value, without blanks around it.
#[derive(Clone, Copy, Debug)]
pub struct Node<'a>(pub &'a [u8]);

/// A member of an object or, with an empty key, an element of an array.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub key: Node<'a>,
    pub value: Node<'a>,
}

impl<'a> Node<'a> {
    /// `None` unless the whole text is one valid value.
    pub fn parse(text: &'a [u8]) -> Option<Node<'a>> {
        let start = skip_blanks(text, 0);
        let end = checked_value_end(text, start)?;
        (skip_blanks(text, end) == text.len()).then(|| Node(&text[start..end]))
    }

    pub fn kind(self) -> Kind {
        match self.0.first() {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b'"') => Kind::String,
            Some(b't' | b'f') => Kind::Bool,
            Some(b'-' | b'0'..=b'9') => number_kind(self.0),
            _ => Kind::Null,
        }
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with(b"{")
    }

    pub fn is_array(self) -> bool {
        self.0.starts_with(b"[")
    }

    pub fn is_null(self) -> bool {
        matches!(self.0, [] | [b'n', ..])
    }

    /// A string without its quotes and escapes, or any other value as it is written.
    #[inline]
    pub fn text(self) -> Cow<'a, [u8]> {
        match self.0 {
            [b'"', inner @ .., b'"'] if inner.contains(&b'\\') => Cow::Owned(decode_string(inner).unwrap_or_default()),
            [b'"', inner @ .., b'"'] => Cow::Borrowed(inner),
            other => Cow::Borrowed(other),
        }
    }

    /// A number as a float.
    pub fn float(self) -> Option<f64> {
        fast_float2::parse(self.0).ok()
    }

    /// The members of an object or an array. Other values have none.
    pub fn members(self) -> impl Iterator<Item = Member<'a>> {
        let text = self.0;
        let has_keys = self.is_object();
        let mut at = if has_keys || self.is_array() { 1 } else { text.len() };

        // Takes one value, and the colon, comma or bracket after it.
        let mut take = move || {
            let start = skip_blanks(text, at);
            let end = value_end(text, start).filter(|end| *end > start)?;
            at = skip_blanks(text, end) + 1;
            Some(Node(&text[start..end]))
        };
        std::iter::from_fn(move || {
            let key = if has_keys { take()? } else { Node(&[]) };
            Some(Member { key, value: take()? })
        })
    }

    /// The first member of an object with this key.
    pub fn member(self, key: &[u8]) -> Option<Member<'a>> {
        if self.is_object() { self.members().find(|member| *member.key.text() == *key) } else { None }
    }
}

fn number_kind(text: &[u8]) -> Kind {
    if text.iter().any(|byte| matches!(byte, b'.' | b'e' | b'E')) {
        return Kind::Float64;
    }
    if text.len() < 19 {
        return Kind::Int64;
    }

    let digits = std::str::from_utf8(text).unwrap_or_default();
    if digits.parse::<i64>().is_ok() {
        Kind::Int64
    } else if digits.parse::<u64>().is_ok() {
        Kind::UInt64
    } else {
        Kind::String
    }
}

#[inline]
fn skip_blanks(text: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\n' | b'\r' | b'\t') = text.get(at) {
        at += 1;
    }
    at
}

/// The place of the first quote, backslash or control character from `at` on. It looks at eight bytes at a time.
#[inline]
fn next_special(text: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    // Sets the top bit of the first byte that is under the limit, and of none before it.
    let under = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word & (ONES << 7);

    while let Some(chunk) = text.get(at..)?.first_chunk() {
        let word = u64::from_le_bytes(*chunk);
        let quotes = under(word ^ (ONES * u64::from(b'"')), 1);
        let backslashes = under(word ^ (ONES * u64::from(b'\\')), 1);
        let found = quotes | backslashes | under(word, b' '.into());
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    text[at..].iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' ')).map(|found| at + found)
}

/// The place after the string whose opening quote is at `start`. Its escapes are not checked.
#[inline]
pub fn string_end(text: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    loop {
        at = next_special(text, at)?;
        match text[at] {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The place after the value at `start`, in text that is taken to be valid.
#[inline]
pub(super) fn value_end(text: &[u8], start: usize) -> Option<usize> {
    match text.get(start)? {
        b'"' => return string_end(text, start),
        b'[' | b'{' => {}
        _ => {
            let length = text[start..].iter().take_while(|byte| !matches!(byte, b',' | b']' | b'}' | ..=b' ')).count();
            return Some(start + length);
        }
    }

    let mut at = start + 1;
    let mut depth = 1usize;
    while depth > 0 {
        match text.get(at)? {
            b'"' => at = string_end(text, at)? - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    Some(at)
}

/// The place after the value at `at`, if it is valid.
fn checked_value_end(text: &[u8], mut at: usize) -> Option<usize> {
    // A bit for each open bracket, set for an object.
    let mut objects = [0u64; MAX_DEPTH / 64];
    let mut depth = 0;

    loop {
        // Pass a scalar or an empty pair of brackets, or else go in to the first member.
        at = skip_blanks(text, at);
        match *text.get(at)? {
            open @ (b'[' | b'{') => {
                let is_object = open == b'{';
                at = skip_blanks(text, at + 1);
                if *text.get(at)? != closing(is_object) {
                    let bits = objects.get_mut(depth / 64)?;
                    *bits = (*bits & !(1 << (depth % 64))) | (u64::from(is_object) << (depth % 64));
                    depth += 1;
                    if is_object {
                        at = checked_key_end(text, at)?;
                    }
                    continue;
                }
                at += 1;
            }
            b'"' => at = checked_string_end(text, at)?,
            b't' => at += text[at..].starts_with(b"true").then_some(4)?,
            b'f' => at += text[at..].starts_with(b"false").then_some(5)?,
            b'n' => at += text[at..].starts_with(b"null").then_some(4)?,
            _ => at = checked_number_end(text, at)?,
        }

        // Close brackets until a comma leads to another member.
        loop {
            let Some(level) = depth.checked_sub(1) else { return Some(at) };
            let is_object = (objects[level / 64] >> (level % 64)) & 1 != 0;
            at = skip_blanks(text, at) + 1;
            match *text.get(at - 1)? {
                b',' if is_object => break at = checked_key_end(text, at)?,
                b',' => break,
                mark if mark == closing(is_object) => depth = level,
                _ => return None,
            }
        }
    }
}

fn closing(is_object: bool) -> u8 {
    if is_object { b'}' } else { b']' }
}

/// The place after a key and its colon.
#[inline]
fn checked_key_end(text: &[u8], at: usize) -> Option<usize> {
    let start = skip_blanks(text, at);
    if *text.get(start)? != b'"' {
        return None;
    }
    let colon = skip_blanks(text, checked_string_end(text, start)?);
    (*text.get(colon)? == b':').then_some(colon + 1)
}

#[inline]
fn checked_string_end(text: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    loop {
        at = next_special(text, at)?;
        match text[at] {
            b'"' => return Some(at + 1),
            b'\\' => at += decode_escape(&text[at..])?.1,
            _ => return None,
        }
    }
}

fn checked_number_end(text: &[u8], start: usize) -> Option<usize> {
    let digits_end = |from: usize| {
        let count = text.get(from..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(from + count)
    };

    let first = start + usize::from(text[start] == b'-');
    let mut at = if *text.get(first)? == b'0' { first + 1 } else { digits_end(first)? };
    if text.get(at) == Some(&b'.') {
        at = digits_end(at + 1)?;
    }
    if let Some(b'e' | b'E') = text.get(at) {
        let has_sign = matches!(text.get(at + 1), Some(b'+' | b'-'));
        at = digits_end(at + 1 + usize::from(has_sign))?;
        Node(&text[start..at]).float().filter(|number| number.is_finite())?;
    }
    Some(at)
}

/// The character of the escape that starts `text`, and the escape's length.
fn decode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))
    };

    match *text.get(1)? {
        mark @ (b'"' | b'\\' | b'/') => Some((mark.into(), 2)),
        b'b' => Some(('\x08', 2)),
        b'f' => Some(('\x0C', 2)),
        b'n' => Some(('\n', 2)),
        b'r' => Some(('\r', 2)),
        b't' => Some(('\t', 2)),
        _ => match unit(0)? {
            high @ 0xD800..0xDC00 => {
                let low = unit(6).filter(|low| (0xDC00..0xE000).contains(low))?;
                Some((char::from_u32(0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00))?, 12))
            }
            whole => Some((char::from_u32(whole)?, 6)),
        },
    }
}

/// What lies between a string's quotes, with its escapes decoded. `None` if one of them is malformed.
pub fn decode_string(mut inner: &[u8]) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(inner.len());
    while let Some(at) = memchr::memchr(b'\\', inner) {
        let (character, length) = decode_escape(&inner[at..])?;
        text.extend_from_slice(&inner[..at]);
        text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        inner = &inner[at + length..];
    }
    text.extend_from_slice(inner);
    Some(text)
}
