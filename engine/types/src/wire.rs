//! Blocks as bytes, for the network, spill files and a part's index. The form needs no schema.
//!
//! Integers are stored less their minimum, in as few whole bytes as their range needs; strings go through LZ4; a
//! dictionary is sent once for all the blocks of a stream. Little-endian. Parts store this form, so it may gain tags
//! and never change one.

use std::sync::{Arc, Weak};

use arrow_buffer::ToByteSlice;

use crate::cpu::with_avx2;
use crate::key::{read_varint, take_bytes, write_varint};
use crate::{Block, Column, DictColumn, Error, Native, Result, StrColumn, error, i256, match_number};

// A column's first byte. Those of numbers, which are 0 to 10, 18 and 19, are in `number_tag`.
const STRINGS: u8 = 11;
const ARRAY: u8 = 12;
const TUPLE: u8 = 13;
const NULLABLE: u8 = 14;
const CONSTANT: u8 = 15;
const NEW_DICTIONARY: u8 = 16;
const KNOWN_DICTIONARY: u8 = 17;

/// What the reader of a stream may be asked to keep.
const MOST_DICTIONARIES: usize = 64;
const MOST_DICTIONARY_BYTES: usize = 8 << 20;

const COMPRESS_FROM_BYTES: usize = 1024;
const LZ4_MOST_RATIO: usize = 255;
const MOST_DEPTH: usize = 512;

pub fn encode_block(block: &Block) -> Vec<u8> {
    Encoder::default().encode(block)
}

pub fn decode_block(bytes: &[u8]) -> Result<Block> {
    Decoder::default().decode(bytes)
}

/// Writes the blocks of one stream, which one [`Decoder`] must read in the same order.
#[derive(Default)]
pub struct Encoder {
    /// What the decoder holds, and its size.
    sent: Vec<Weak<Column>>,
    sent_bytes: usize,
    /// Dictionaries that have not yet been used by enough rows to be worth sending, with those rows.
    candidates: Vec<(Weak<Column>, usize)>,
}

impl Encoder {
    pub fn encode(&mut self, block: &Block) -> Vec<u8> {
        let mut out = Vec::with_capacity(block.byte_size() + 64);
        write_varint(block.rows as u64, &mut out);
        write_varint(block.columns.len() as u64, &mut out);
        block.columns.iter().for_each(|column| self.column(column, &mut out));
        out
    }

    fn column(&mut self, column: &Column, out: &mut Vec<u8>) {
        fn head(tag: u8, count: usize, out: &mut Vec<u8>) {
            out.push(tag);
            write_varint(count as u64, out);
        }
        match_number!(column, values => {
                out.push(number_tag(column));
                write_numbers(values, out);
            },
            Column::Str(strings) => {
                out.push(STRINGS);
                write_lengths(&strings.offsets, out);
                write_text(strings.used_bytes(), out);
            }
            Column::Array(array) => {
                out.push(ARRAY);
                write_lengths(&array.offsets, out);
                self.column(&array.values, out);
            }
            Column::Tuple(tuple) => {
                head(TUPLE, tuple.fields.len(), out);
                tuple.fields.iter().for_each(|field| self.column(field, out));
            }
            Column::Nullable(nullable) => {
                out.push(NULLABLE);
                write_text(&nullable.nulls, out);
                self.column(&nullable.values, out);
            }
            Column::Const(constant) => {
                out.push(CONSTANT);
                self.column(&constant.value, out);
            }
            Column::Dict(dict) => {
                if let Some(place) = self.sent.iter().position(|sent| sent.as_ptr() == Arc::as_ptr(&dict.values)) {
                    head(KNOWN_DICTIONARY, place, out);
                } else if self.admit(dict) {
                    head(NEW_DICTIONARY, self.sent.len() - 1, out);
                    write_varint(dict.values.len() as u64, out);
                    self.column(&dict.values, out);
                } else {
                    return self.column(&column.flatten(), out);
                }
                write_numbers(&dict.codes, out);
            }
        )
    }

    /// Gives a dictionary the next place once it has had as many rows as it has entries.
    fn admit(&mut self, dict: &DictColumn) -> bool {
        let known = self.candidates.iter().position(|known| known.0.as_ptr() == Arc::as_ptr(&dict.values));
        let rows = dict.codes.len() + known.map_or(0, |place| self.candidates.swap_remove(place).1);
        let bytes = dict.values.byte_size();
        // One that is too large to keep must pay for itself in this block.
        if dict.values.len() > if bytes > MOST_DICTIONARY_BYTES { dict.codes.len() } else { rows } {
            self.candidates.retain(|known| known.0.strong_count() > 0);
            self.candidates.truncate(MOST_DICTIONARIES);
            self.candidates.push((Arc::downgrade(&dict.values), rows));
            return false;
        }
        if self.sent.len() == MOST_DICTIONARIES || self.sent_bytes + bytes > MOST_DICTIONARY_BYTES {
            (self.sent, self.sent_bytes) = Default::default();
        }
        self.sent.push(Arc::downgrade(&dict.values));
        self.sent_bytes += bytes;
        true
    }
}

fn number_tag(column: &Column) -> u8 {
    match column {
        Column::U8(_) => 0,
        Column::U16(_) => 1,
        Column::U32(_) => 2,
        Column::U64(_) => 3,
        Column::I8(_) => 4,
        Column::I16(_) => 5,
        Column::I32(_) => 6,
        Column::I64(_) => 7,
        Column::I128(_) => 8,
        Column::F32(_) => 9,
        Column::F64(_) => 10,
        Column::U128(_) => 18,
        Column::I256(_) => 19,
        Column::Str(_)
        | Column::Array(_)
        | Column::Tuple(_)
        | Column::Nullable(_)
        | Column::Const(_)
        | Column::Dict(_) => {
            unreachable!("only a flat column of numbers has such a tag")
        }
    }
}

/// The width, and then either the values as they are, or their minimum and each one's distance from it.
fn write_numbers<T: Native>(values: &[T], out: &mut Vec<u8>) {
    fn distances<T: Native, const WIDTH: usize>(values: &[T], low: u64, out: &mut Vec<u8>) {
        out.push(WIDTH as u8);
        out.extend(low.to_le_bytes());
        let start = out.len();
        out.resize(start + WIDTH * values.len(), 0);
        let slots = out[start..].as_chunks_mut::<WIDTH>().0;
        with_avx2(
            #[inline(always)]
            move || {
                for (slot, value) in slots.iter_mut().zip(values) {
                    slot.copy_from_slice(&value.convert::<u64>().wrapping_sub(low).to_le_bytes()[..WIDTH]);
                }
            },
        );
    }

    let may_shrink = !T::IS_FLOAT && (2..=8).contains(&size_of::<T>());
    let ends = if may_shrink { crate::cpu::extremes(values) } else { None };
    let low_and_span =
        ends.map(|(low, high)| (low.convert::<u64>(), high.convert::<u64>().wrapping_sub(low.convert())));
    match low_and_span {
        Some((low, ..0x100)) => distances::<T, 1>(values, low, out),
        Some((low, ..0x1_0000)) if size_of::<T>() > 2 => distances::<T, 2>(values, low, out),
        Some((low, ..0x1_0000_0000)) if size_of::<T>() > 4 => distances::<T, 4>(values, low, out),
        _ => {
            out.push(size_of::<T>() as u8);
            out.extend_from_slice(values.to_byte_slice());
        }
    }
}

fn write_lengths(offsets: &[u64], out: &mut Vec<u8>) {
    write_numbers(&offsets.iter().zip(&offsets[1..]).map(|(start, end)| end - start).collect::<Vec<_>>(), out);
}

/// The stored size, and the bytes: compressed if that size is less than their own, which the reader knows.
fn write_text(bytes: &[u8], out: &mut Vec<u8>) {
    let compressed = (bytes.len() >= COMPRESS_FROM_BYTES).then(|| lz4_flex::block::compress(bytes));
    let stored = compressed.as_deref().filter(|compressed| compressed.len() < bytes.len()).unwrap_or(bytes);
    write_varint(stored.len() as u64, out);
    out.extend_from_slice(stored);
}

/// Reads what an [`Encoder`] wrote. It takes memory only in proportion to its input.
#[derive(Default)]
pub struct Decoder {
    dictionaries: Vec<Arc<Column>>,
}

fn malformed() -> Error {
    error!(INCORRECT_DATA, "An encoded block is malformed")
}

fn read_count(input: &mut &[u8]) -> Result<usize> {
    u32::try_from(read_varint(input)?).map(|count| count as usize).map_err(|_| malformed())
}

impl Decoder {
    pub fn decode(&mut self, mut bytes: &[u8]) -> Result<Block> {
        let (rows, count) = (read_count(&mut bytes)?, read_count(&mut bytes)?);
        let columns = (0..count).map(|_| self.column(&mut bytes, rows)).collect::<Result<_>>()?;
        if bytes.is_empty() { Ok(Block { columns, rows }) } else { Err(malformed()) }
    }

    fn column(&mut self, input: &mut &[u8], rows: usize) -> Result<Column> {
        let Some(&tag @ CONSTANT..=KNOWN_DICTIONARY) = input.first() else { return read_flat(input, rows, 0) };
        *input = &input[1..];
        if tag == CONSTANT {
            return Ok(read_flat(input, 1, 0)?.repeat_first(rows));
        }

        let place = read_count(input)?;
        if tag == NEW_DICTIONARY && place < MOST_DICTIONARIES {
            let entries = read_count(input)?;
            self.dictionaries.truncate(place);
            self.dictionaries.push(Arc::new(read_flat(input, entries, 0)?));
        }

        let values = self.dictionaries.get(place).ok_or_else(malformed)?;
        let codes = read_numbers::<u32>(input, rows)?;
        if crate::cpu::extremes(&codes).is_some_and(|(_, highest)| highest as usize >= values.len()) {
            return Err(malformed());
        }
        Ok(Column::Dict(DictColumn { codes: codes.into(), values: values.clone() }))
    }
}

fn read_flat(input: &mut &[u8], rows: usize, depth: usize) -> Result<Column> {
    if depth > MOST_DEPTH {
        return Err(malformed());
    }
    Ok(match take_bytes(input, 1)?[0] {
        0 => read_numbers::<u8>(input, rows)?.into(),
        1 => read_numbers::<u16>(input, rows)?.into(),
        2 => read_numbers::<u32>(input, rows)?.into(),
        3 => read_numbers::<u64>(input, rows)?.into(),
        4 => read_numbers::<i8>(input, rows)?.into(),
        5 => read_numbers::<i16>(input, rows)?.into(),
        6 => read_numbers::<i32>(input, rows)?.into(),
        7 => read_numbers::<i64>(input, rows)?.into(),
        8 => read_numbers::<i128>(input, rows)?.into(),
        9 => read_numbers::<f32>(input, rows)?.into(),
        10 => read_numbers::<f64>(input, rows)?.into(),
        18 => read_numbers::<u128>(input, rows)?.into(),
        19 => read_numbers::<i256>(input, rows)?.into(),
        STRINGS => {
            let offsets = read_offsets(input, rows)?;
            let bytes = read_text(input, offsets[rows] as usize)?;
            StrColumn { offsets: offsets.into(), bytes: bytes.into() }.into()
        }
        ARRAY => {
            let offsets = read_offsets(input, rows)?;
            let elements = u32::try_from(offsets[rows]).map_err(|_| malformed())?;
            Column::array(offsets, read_flat(input, elements as usize, depth + 1)?)
        }
        TUPLE => {
            let fields = (0..read_count(input)?).map(|_| read_flat(input, rows, depth + 1));
            Column::tuple(fields.collect::<Result<_>>()?, rows)
        }
        NULLABLE => {
            let mut nulls = read_text(input, rows)?;
            nulls.iter_mut().for_each(|null| *null &= 1);
            Column::nullable(nulls, read_flat(input, rows, depth + 1)?)
        }
        _ => return Err(malformed()),
    })
}

fn read_numbers<T: Native>(input: &mut &[u8], rows: usize) -> Result<Vec<T>> {
    fn distances<T: Native, D: Native>(input: &mut &[u8], rows: usize) -> Result<Vec<T>> {
        let (low, bytes) = (u64::from_bytes(take_bytes(input, 8)?), take_bytes(input, size_of::<D>() * rows)?);
        let value = |bytes: &[u8]| D::from_bytes(bytes).convert::<u64>().wrapping_add(low).convert();
        Ok(bytes.chunks_exact(size_of::<D>()).map(value).collect())
    }
    match usize::from(take_bytes(input, 1)?[0]) {
        width if width == size_of::<T>() => {
            Ok(take_bytes(input, width * rows)?.chunks_exact(size_of::<T>()).map(T::from_bytes).collect())
        }
        _ if T::IS_FLOAT => Err(malformed()),
        1 => distances::<T, u8>(input, rows),
        2 => distances::<T, u16>(input, rows),
        4 => distances::<T, u32>(input, rows),
        _ => Err(malformed()),
    }
}

fn read_offsets(input: &mut &[u8], rows: usize) -> Result<Vec<u64>> {
    let lengths = read_numbers::<u64>(input, rows)?;

    let mut end = 0u64;
    let mut offsets = Vec::with_capacity(rows + 1);
    offsets.push(end);
    for length in lengths {
        end = end.saturating_add(length);
        offsets.push(end);
    }
    Ok(offsets)
}

fn read_text(input: &mut &[u8], length: usize) -> Result<Vec<u8>> {
    let stored = read_varint(input)? as usize;
    let stored = take_bytes(input, stored)?;
    if stored.len() == length {
        return Ok(stored.to_vec());
    }
    let inflated = (length / LZ4_MOST_RATIO <= stored.len()).then(|| lz4_flex::block::decompress(stored, length).ok());
    inflated.flatten().filter(|bytes| bytes.len() == length).ok_or_else(malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_take_the_bytes_that_their_range_needs() {
        for (low, span, width) in [(-3, 255, 1), (i64::MIN, 256, 2), (i64::MAX - 65_536, 65_536, 4), (-1, 1 << 32, 8)] {
            let block = Block::from_columns(vec![[low, low + span].repeat(500).into()]);
            let bytes = encode_block(&block);
            assert_eq!((bytes.len() / 1000, decode_block(&bytes)), (width, Ok(block)));
        }
    }

    #[test]
    fn a_stream_sends_a_dictionary_once_it_has_paid_and_then_never_again() {
        let dictionary = |name: usize| Arc::new(StrColumn::from_iter((0..50).map(|n| format!("{name}/{n}"))).into());
        let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
        for values in (0..2 * MOST_DICTIONARIES + 1).map(dictionary) {
            let block = Block::from_columns(vec![Column::Dict(DictColumn { codes: (10..40).collect(), values })]);
            let sent = [(); 3].map(|()| encoder.encode(&block));
            assert_eq!([sent[0][2], sent[1][2], sent[2][2]], [STRINGS, NEW_DICTIONARY, KNOWN_DICTIONARY]);
            sent.iter().for_each(|bytes| assert_eq!(decoder.decode(bytes).as_ref(), Ok(&block)));
            assert!(decoder.dictionaries.len() <= MOST_DICTIONARIES && decode_block(&sent[2]).is_err());
        }
    }
}
