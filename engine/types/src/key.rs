//! Rows as byte strings that are equal exactly when the rows are: the fallback key for any type in a hash table.

use std::ops::Range;

use arrow_buffer::ToByteSlice;

use crate::{
    Column, ColumnBuilder, Native, Result, StrBuilder, StrColumn, Value, error, match_number, match_number_builder,
};

/// Appends one row's value. The bytes do not depend on the column's encoding, and floats compare by their bits.
pub fn encode_value(column: &Column, row: usize, out: &mut Vec<u8>) {
    match_number!(column, values => out.extend_from_slice(values[row].to_byte_slice()),
        Column::Str(strings) => {
            let bytes = strings.get(row);
            write_varint(bytes.len() as u64, out);
            out.extend_from_slice(bytes);
        }
        Column::Array(array) => {
            write_varint(array.range(row).len() as u64, out);
            encode_elements(&array.values, array.range(row), out);
        }
        Column::Tuple(tuple) => tuple.fields.iter().for_each(|field| encode_value(field, row, out)),
        Column::Nullable(nullable) => {
            out.push(nullable.nulls[row]);
            if nullable.nulls[row] == 0 {
                encode_value(&nullable.values, row, out);
            }
        }
        Column::Const(constant) => encode_value(&constant.value, 0, out),
        Column::Dict(dict) => encode_value(&dict.values, dict.codes[row] as usize, out),
    )
}

/// Numbers are copied in one piece: the states of `uniq` and `quantile` are long arrays of them.
fn encode_elements(column: &Column, elements: Range<usize>, out: &mut Vec<u8>) {
    match_number!(column, values => out.extend_from_slice(values[elements].to_byte_slice()),
        _ => {
            for element in elements {
                encode_value(column, element, out);
            }
        }
    )
}

/// Each row's values in all the columns, as one string a row.
pub fn encode_rows(columns: &[Column], rows: usize) -> StrColumn {
    let mut keys = StrBuilder::with_capacity(rows, rows * columns.len() * 8);
    for row in 0..rows {
        for column in columns {
            encode_value(column, row, &mut keys.bytes);
        }
        keys.end_row();
    }
    keys.finish()
}

/// Reads one value that [`encode_value`] wrote, and moves `input` past it.
pub fn decode_value(input: &mut &[u8], out: &mut ColumnBuilder) -> Result<()> {
    fn number<T: Native>(input: &mut &[u8]) -> Result<T> {
        take_bytes(input, size_of::<T>()).map(T::from_bytes)
    }
    match_number_builder!(out, values => values.push(number(input)?),
        ColumnBuilder::Str(strings) => {
            let length = read_varint(input)?;
            strings.push(take_bytes(input, length as usize)?);
        }
        ColumnBuilder::Array { offsets, values } => {
            // Empty tuples take no bytes, so only a cap stops a damaged length from spinning here.
            let length = read_varint(input)?;
            if length > input.len().max(1 << 16) as u64 {
                return Err(error!(INCORRECT_DATA, "An encoded array is longer than its data"));
            }
            decode_elements(input, length as usize, values)?;
            offsets.push(values.len() as u64);
        }
        ColumnBuilder::Tuple { fields, rows } => {
            fields.iter_mut().try_for_each(|field| decode_value(input, field))?;
            *rows += 1;
        }
        ColumnBuilder::Nullable { nulls, values, .. } => match take_bytes(input, 1)? {
            [0] => {
                nulls.push(0);
                decode_value(input, values)?;
            }
            _ => out.push_value(&Value::Null),
        },
    );
    Ok(())
}

fn decode_elements(input: &mut &[u8], count: usize, out: &mut ColumnBuilder) -> Result<()> {
    fn numbers<T: Native>(input: &mut &[u8], count: usize, out: &mut Vec<T>) -> Result<()> {
        let bytes = take_bytes(input, count * size_of::<T>())?;
        out.extend(bytes.chunks_exact(size_of::<T>()).map(T::from_bytes));
        Ok(())
    }
    match_number_builder!(out, values => numbers(input, count, values),
        _ => (0..count).try_for_each(|_| decode_value(input, out)),
    )
}

/// Takes `count` bytes off the front of `input`.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    input.split_off(..count).ok_or_else(|| error!(CANNOT_READ_ALL_DATA, "An encoded value ends too early"))
}

/// Unsigned LEB128.
#[inline]
pub fn write_varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub fn read_varint(input: &mut &[u8]) -> Result<u64> {
    decode_varint(LONGEST_VARINT_BYTES, || Ok(take_bytes(input, 1)?[0]))?
        .ok_or_else(|| error!(INCORRECT_DATA, "An encoded length is too long"))
}

/// Of a 64-bit number.
pub const LONGEST_VARINT_BYTES: u32 = 10;

/// Reads a varint from any source of bytes. Nothing if it has not ended within `most_bytes`.
#[inline]
pub fn decode_varint(most_bytes: u32, mut next_byte: impl FnMut() -> Result<u8>) -> Result<Option<u64>> {
    let mut value = 0;
    for place in 0..most_bytes.min(LONGEST_VARINT_BYTES) {
        let byte = next_byte()?;
        value |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// A 64-bit hash of each row that depends only on its values.
///
/// It places rows on shards and groups in buckets, and lies in stored `uniq` states: it must never change.
pub fn hash_rows(columns: &[Column], rows: usize) -> Vec<u64> {
    let mut hashes = vec![0u64; rows];
    for column in columns {
        for (hash, value) in hashes.iter_mut().zip(hash_values(column)) {
            *hash = mix(hash.rotate_left(23) ^ value);
        }
    }
    hashes
}

fn hash_values(column: &Column) -> Vec<u64> {
    let of_bytes = twox_hash::XxHash3_64::oneshot;
    let of_bits = |bits: u128| bits as u64 ^ mix((bits >> 64) as u64);
    match_number!(column, values => values.iter().map(|value| of_bits(value.hash_bits())).collect(),
        Column::Str(strings) => strings.iter().map(of_bytes).collect(),
        Column::Dict(dict) if dict.values.len() <= dict.codes.len() => {
            let entries = hash_values(&dict.values);
            dict.codes.iter().map(|&code| entries[code as usize]).collect()
        }
        Column::Dict(_) | Column::Const(_) => hash_values(&column.flatten()),
        _ => encode_rows(std::slice::from_ref(column), column.len()).iter().map(of_bytes).collect(),
    )
}

/// The finaliser of MurmurHash3: one-to-one, and every bit in changes half the bits out.
#[inline]
pub fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 33).wrapping_mul(0xff51_afd7_ed55_8ccd);
    word = (word ^ word >> 33).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    word ^ word >> 33
}
