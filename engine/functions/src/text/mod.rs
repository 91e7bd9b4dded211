//! Functions of strings. Strings are bytes, except to the functions named UTF8.

pub(crate) mod characters;
mod clues;
pub(crate) mod composing;
pub(crate) mod encoding;
pub(crate) mod groups;
pub(crate) mod patterns;
mod re2;
pub(crate) mod readable;
pub(crate) mod replacing;
pub(crate) mod several;
mod sparse_grams;
pub(crate) mod splitting;
pub(crate) mod strings;
pub(crate) mod tokenizer;
pub(crate) mod tokens;
mod url_parts;
pub(crate) mod urls;

use std::ops::Range;

use tally_types::DataType;

use crate::call::{Bound, bound};
use crate::operands::{self, Strings};

/// What positions and lengths in a string count.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Counting {
    Bytes,
    Characters,
}

impl Counting {
    #[inline]
    fn length(self, text: &[u8]) -> usize {
        match self {
            Counting::Bytes => text.len(),
            Counting::Characters => character_starts(text).count(),
        }
    }

    /// The bytes or characters of a range within [`length`](Self::length).
    #[inline]
    fn slice(self, text: &[u8], range: Range<usize>) -> &[u8] {
        let byte_of = |character| character_starts(text).nth(character).unwrap_or(text.len());
        match self {
            Counting::Bytes => &text[range],
            Counting::Characters => &text[byte_of(range.start)..byte_of(range.end)],
        }
    }
}

/// Where each UTF-8 character starts.
fn character_starts(text: &[u8]) -> impl DoubleEndedIterator<Item = usize> {
    text.iter().enumerate().filter(|(_, byte)| **byte & 0xC0 != 0x80).map(|(at, _)| at)
}

/// The kernel that makes a string of each string in the first argument. `write` appends it.
fn map_strings(result: DataType, write: impl Fn(&[u8], &mut Vec<u8>) + Send + Sync + 'static) -> Bound {
    bound(result, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        operands::strings(rows, |row, out| {
            write(texts.get(row), out);
            Ok(())
        })
    })
}
