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
use tally_types::DataType;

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
        match (data_type.base(), data_type.base().integer_range().and(data_type.base().fixed_width())) {
            (DataType::Float32, _) => Physical::Float,
            (DataType::Float64, _) => Physical::Double,
            (_, Some(..=4)) => Physical::Int32,
            (_, Some(8)) => Physical::Int64,
            _ => Physical::Bytes,
        }
    }

    fn is_narrow(self) -> bool {
        matches!(self, Physical::Int32 | Physical::Float)
    }
}
