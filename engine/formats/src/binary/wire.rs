//! The pieces that both binary formats are made of. Memory is taken only as the bytes arrive, and up to a limit.

use std::io::{BufRead, BufReader, Read};

use tally_types::key::{decode_varint, write_varint};
use tally_types::{DataType, Error, Result, TypeKind, bail, error};

use crate::Input;
use crate::input::source::MAX_BLOCK_BYTES;

pub(super) struct Wire {
    input: BufReader<Input>,
    /// What the block being read has taken.
    pub taken_bytes: usize,
}

fn cut_short() -> Error {
    error!(CANNOT_READ_ALL_DATA, "The data ends in the middle of a value")
}

impl Wire {
    pub fn new(input: Input) -> Self {
        Wire { input: BufReader::with_capacity(256 << 10, input), taken_bytes: 0 }
    }

    pub fn at_end(&mut self) -> Result<bool> {
        Ok(self.input.fill_buf()?.is_empty())
    }

    /// How many bytes have been taken from the input, and not yet read. They are the end of its last read.
    pub fn unread_bytes(&self) -> usize {
        self.input.buffer().len()
    }

    /// Counts `count` items of `width` bytes against the block's limit, and gives their size.
    pub fn claim(&mut self, count: u64, width: usize) -> Result<usize> {
        let bytes = (count as usize).saturating_mul(width);
        self.taken_bytes = self.taken_bytes.saturating_add(bytes);
        if self.taken_bytes > MAX_BLOCK_BYTES {
            let limit = MAX_BLOCK_BYTES >> 20;
            bail!(
                TOO_LARGE_ARRAY_SIZE,
                "A length of {count} takes the block over {limit} MiB, or the data is malformed"
            );
        }
        Ok(bytes)
    }

    /// Reads `count` items of `width` bytes onto the end of `out`.
    pub fn append(&mut self, count: u64, width: usize, out: &mut Vec<u8>) -> Result<()> {
        let bytes = self.claim(count, width)?;
        if let Some(ready) = self.input.buffer().get(..bytes) {
            out.extend_from_slice(ready);
            self.input.consume(bytes);
        } else if (&mut self.input).take(bytes as u64).read_to_end(out)? < bytes {
            return Err(cut_short());
        }
        Ok(())
    }

    pub fn fill(&mut self, out: &mut [u8]) -> Result<()> {
        self.claim(1, out.len())?;
        self.input.read_exact(out).map_err(|cause| match cause.kind() {
            std::io::ErrorKind::UnexpectedEof => cut_short(),
            _ => cause.into(),
        })
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    pub fn varint(&mut self) -> Result<u64> {
        // A length has at most 63 bits.
        let length = decode_varint(9, || self.array().map(|[byte]| byte))?;
        length.ok_or_else(|| error!(INCORRECT_DATA, "A length is malformed"))
    }

    /// A name or a type: a string that is read as UTF-8.
    pub fn text(&mut self) -> Result<String> {
        let mut text = Vec::new();
        self.string(&DataType::String, &mut text)?;
        Ok(String::from_utf8_lossy(&text).into())
    }

    /// One value of a type that is held as bytes.
    pub fn string(&mut self, base: &DataType, out: &mut Vec<u8>) -> Result<()> {
        let length = base.fixed_width().map_or_else(|| self.varint(), |width| Ok(width as u64))?;
        let start = out.len();
        self.claim(1, size_of::<u64>())?;
        self.append(length, 1, out)?;
        swap_order(base, &mut out[start..]);
        Ok(())
    }
}

/// Turns a value that is held as bytes into the order in which it travels, or back.
fn swap_order(base: &DataType, bytes: &mut [u8]) {
    use TypeKind::*;
    match base.kind() {
        // Two little-endian halves.
        Uuid => bytes.chunks_mut(8).for_each(<[u8]>::reverse),
        String | FixedString { .. } | Ipv6 | Json | Dynamic | State => {}
        // These are not held as bytes.
        Nothing
        | Bool
        | Unsigned
        | Signed
        | Float
        | Decimal { .. }
        | Ipv4
        | Date
        | DateTime
        | DateTime64 { .. }
        | Enum(_)
        | Interval
        | Composite
        | Wrapper => {}
    }
}

pub(super) fn put_varint(number: usize, out: &mut Vec<u8>) {
    write_varint(number as u64, out);
}

pub(super) fn put_text(text: &str, out: &mut Vec<u8>) {
    put_string(&DataType::String, text.as_bytes(), out);
}

/// Writes a value that is held as bytes, after its length unless the type fixes that.
pub(super) fn put_string(base: &DataType, bytes: &[u8], out: &mut Vec<u8>) {
    let width = base.fixed_width().unwrap_or_else(|| {
        put_varint(bytes.len(), out);
        bytes.len()
    });

    let start = out.len();
    out.extend_from_slice(bytes);
    // What lies under a NULL may be of any length.
    out.resize(start + width, 0);
    swap_order(base, &mut out[start..]);
}
