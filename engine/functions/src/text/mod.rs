//! Functions of strings. Strings are bytes, except to the functions named UTF8.

pub(crate) mod encoding;
pub(crate) mod patterns;
mod re2;
pub(crate) mod replacing;
pub(crate) mod splitting;
pub(crate) mod strings;
pub(crate) mod urls;

use tally_types::DataType;

use crate::call::{Bound, bound};
use crate::operands::{self, Strings};

/// What positions and lengths in a string count.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Counting {
    Bytes,
    Characters,
}

/// Where each UTF-8 character starts.
fn character_starts(text: &[u8]) -> impl Iterator<Item = usize> {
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
