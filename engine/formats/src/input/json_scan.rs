//! Cuts JSON values into the raw text of their members. Numbers stay text, so no digit is lost.

use std::borrow::Cow;

use tally_types::{Error, Result, error};

use super::rows::excerpt;
use super::source::{MAX_ROW_CELLS, too_many_cells};
use super::values::quoted_length;

/// One member of an object or, without a key, one element of an array.
pub(super) struct Member<'a> {
    pub key: Cow<'a, [u8]>,
    pub raw: &'a [u8],
}

pub(super) fn malformed(text: &[u8]) -> Error {
    error!(INCORRECT_DATA, "Malformed JSON at {}", excerpt(text))
}

/// Whether a value is in no quotes or brackets, and yet is neither a number nor one of JSON's words.
pub(super) fn is_bare_word(raw: &[u8]) -> bool {
    !matches!(raw, [b'"' | b'[' | b'{', ..] | b"true" | b"false" | b"null") && !is_number(raw)
}

pub(super) fn is_number(text: &[u8]) -> bool {
    std::str::from_utf8(text).is_ok_and(|text| text.parse::<f64>().is_ok())
}

/// The length of the value that starts `text`, if it ends there.
pub(super) fn value_length(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    let mut depth = 0usize;
    loop {
        match *text.get(at)? {
            b'"' => at += quoted_length(&text[at..])?,
            b'[' | b'{' => {
                at += 1;
                depth += 1;
            }
            b']' | b'}' if depth > 0 => {
                at += 1;
                depth -= 1;
            }
            _ if depth == 0 => return text.iter().position(|byte| matches!(byte, b',' | b':' | b']' | b'}' | ..=b' ')),
            _ => at += 1,
        }
        if depth == 0 {
            return Some(at);
        }
    }
}

/// The text of a string, or any other value as it is written.
pub(super) fn text_of(raw: &[u8]) -> Result<Cow<'_, [u8]>> {
    match raw {
        [b'"', inner @ .., b'"'] if !inner.contains(&b'\\') => Ok(Cow::Borrowed(inner)),
        [b'"', ..] => {
            let bytes = serde_json::from_slice::<serde_bytes::ByteBuf>(raw).map_err(|_| malformed(raw))?;
            // Half of a surrogate pair comes out as bytes that are no text.
            if std::str::from_utf8(&bytes).is_err() && std::str::from_utf8(raw).is_ok() {
                return Err(error!(INCORRECT_DATA, "{} escapes half of a surrogate pair", excerpt(raw)));
            }
            Ok(Cow::Owned(bytes.into_vec()))
        }
        _ => Ok(Cow::Borrowed(raw)),
    }
}

/// Takes the value at the start of `rest`, and the spaces after it.
pub(super) fn take_value<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = value_length(rest).filter(|length| *length > 0).ok_or_else(|| malformed(rest))?;
    let (value, after) = rest.split_at(length);
    *rest = after.trim_ascii_start();
    Ok(value)
}

/// The members of an object or an array, found one at a time, since a list of them would be many times its size.
pub(super) struct Members<'a> {
    has_keys: bool,
    /// Its last byte is the closing bracket.
    rest: &'a [u8],
}

pub(super) fn members(raw: &[u8]) -> Result<Members<'_>> {
    match raw {
        [b'{', .., b'}'] | [b'[', .., b']'] => {
            Ok(Members { has_keys: raw[0] == b'{', rest: raw[1..].trim_ascii_start() })
        }
        _ => Err(error!(INCORRECT_DATA, "Expected a JSON array or object, found {}", excerpt(raw))),
    }
}

/// The members of a row or a tuple, of which there can be only so many.
pub(super) fn row_members(raw: &[u8]) -> Result<Vec<Member<'_>>> {
    let mut all = Vec::with_capacity(16);
    for member in members(raw)? {
        if all.len() == MAX_ROW_CELLS {
            return Err(too_many_cells());
        }
        all.push(member?);
    }
    Ok(all)
}

impl<'a> Members<'a> {
    #[inline]
    fn take_member(&mut self) -> Result<Member<'a>> {
        let mut key = Cow::default();
        if self.has_keys {
            key = text_of(take_value(&mut self.rest)?)?;
            self.take_mark(b":")?;
        }

        let raw = take_value(&mut self.rest)?;
        if self.rest.len() > 1 {
            self.take_mark(b",")?;
        }
        Ok(Member { key, raw })
    }

    #[inline]
    fn take_mark(&mut self, mark: &[u8; 1]) -> Result<()> {
        self.rest = self.rest.strip_prefix(mark).ok_or_else(|| malformed(self.rest))?.trim_ascii_start();
        Ok(())
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = Result<Member<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        (self.rest.len() > 1).then(|| self.take_member().inspect_err(|_| self.rest = &[]))
    }
}
