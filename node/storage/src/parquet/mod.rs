//! The few Parquet encodings that parts use, written from and read into our columns with nothing in between.
//!
//! Integers are delta-packed, repeating strings and floats go through a dictionary, and strings are also compressed
//! with LZ4. Arrays, tuples and maps are one binary value a row, in the key encoding.

mod bits;
mod decode;
mod encode;
mod footer;

pub use decode::ChunkReader;
pub use encode::encode_chunk;
pub use footer::{ChunkPlace, MAGIC, footer};
use tally_types::{DataType, Layout, NumberLayout};

// Parquet's numbers for its encodings.
const PLAIN: u8 = 0;
const RLE: u8 = 3;
const DELTA: u8 = 5;
const DICTIONARY: u8 = 8;

/// Parquet's physical types, by their numbers.
#[derive(Clone, Copy, PartialEq)]
enum Physical {
    Int32 = 1,
    Int64 = 2,
    Float = 4,
    Double = 5,
    Bytes = 6,
}

impl Physical {
    fn of(data_type: &DataType) -> Physical {
        use NumberLayout::*;
        match data_type.base().layout() {
            Layout::Number(U8 | U16 | U32 | I8 | I16 | I32) => Physical::Int32,
            Layout::Number(U64 | I64) => Physical::Int64,
            Layout::Number(F32) => Physical::Float,
            Layout::Number(F64) => Physical::Double,
            // Big-endian, as Parquet's decimals are.
            Layout::Number(U128 | I128 | I256) => Physical::Bytes,
            Layout::Bytes | Layout::FixedBytes(_) => Physical::Bytes,
            // In the key encoding.
            Layout::Array(_) | Layout::Pairs(..) | Layout::Tuple(_) | Layout::Nullable(_) => Physical::Bytes,
        }
    }

    /// Whether a value takes 32 bits.
    fn is_narrow(self) -> bool {
        matches!(self, Physical::Int32 | Physical::Float)
    }
}
