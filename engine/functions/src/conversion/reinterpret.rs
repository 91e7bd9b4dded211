//! Reading the bytes of a value as those of another type. Numbers are little-endian.

use tally_types::{Column, DataType, Native, Result, bail, match_native_type};

use crate::call::{Bound, Call, flat};
use crate::cast::{is_numeric, unpadded};
use crate::declaration::{Declaration, declare};
use crate::hashes::value_bytes;
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("reinterpret", |call| reinterpret(call, DataType::parse(call.text(1)?)?))
        .takes("(x, type)", 2..=2)
        .about("The value's bytes as the named type.")
        .example("reinterpret(toInt8(-1), 'UInt8')", "255"),
    declare("reinterpretAsUInt8", |call| reinterpret(call, DataType::UInt8))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian UInt8.")
        .example("reinterpretAsUInt8('abc')", "97"),
    declare("reinterpretAsUInt16", |call| reinterpret(call, DataType::UInt16))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian UInt16.")
        .example("reinterpretAsUInt16('abc')", "25185"),
    declare("reinterpretAsUInt32", |call| reinterpret(call, DataType::UInt32))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian UInt32.")
        .example("reinterpretAsUInt32('abc')", "6513249"),
    declare("reinterpretAsUInt64", |call| reinterpret(call, DataType::UInt64))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian UInt64.")
        .example("reinterpretAsUInt64('abc')", "6513249"),
    declare("reinterpretAsUInt128", |call| reinterpret(call, DataType::UInt128))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian UInt128.")
        .example("reinterpretAsUInt128('abc')", "6513249"),
    declare("reinterpretAsInt8", |call| reinterpret(call, DataType::Int8))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int8.")
        .example("reinterpretAsInt8('abc')", "97"),
    declare("reinterpretAsInt16", |call| reinterpret(call, DataType::Int16))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int16.")
        .example("reinterpretAsInt16('abc')", "25185"),
    declare("reinterpretAsInt32", |call| reinterpret(call, DataType::Int32))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int32.")
        .example("reinterpretAsInt32('abc')", "6513249"),
    declare("reinterpretAsInt64", |call| reinterpret(call, DataType::Int64))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int64.")
        .example("reinterpretAsInt64('abc')", "6513249"),
    declare("reinterpretAsInt128", |call| reinterpret(call, DataType::Int128))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int128.")
        .example("reinterpretAsInt128('abc')", "6513249"),
    declare("reinterpretAsInt256", |call| reinterpret(call, DataType::Int256))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a little-endian Int256.")
        .example("reinterpretAsInt256('abc')", "6513249"),
    declare("reinterpretAsFloat32", |call| reinterpret(call, DataType::Float32))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a Float32.")
        .example("reinterpretAsFloat32(1065353216)", "1"),
    declare("reinterpretAsFloat64", |call| reinterpret(call, DataType::Float64))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a Float64.")
        .example("reinterpretAsFloat64(4607182418800017408)", "1"),
    declare("reinterpretAsDate", |call| reinterpret(call, DataType::Date))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a number of days.")
        .example("reinterpretAsDate('A')", "1970-03-07"),
    declare("reinterpretAsDateTime", |call| reinterpret(call, DataType::DateTime(None)))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as a number of seconds.")
        .example("reinterpretAsDateTime('A')", "1970-01-01 00:01:05"),
    declare("reinterpretAsUUID", |call| reinterpret(call, DataType::Uuid))
        .takes("(x)", 1..=1)
        .about("The value's first bytes as the two little-endian halves of a UUID.")
        .example("reinterpretAsUUID('abcdefghijklmnop')", "68676665-6463-6261-706f-6e6d6c6b6a69"),
    declare("reinterpretAsString", |call| reinterpret(call, DataType::String))
        .takes("(x)", 1..=1)
        .about("The value's bytes, without the zeros at their end.")
        .example("reinterpretAsString(6513249)", "abc"),
    declare("reinterpretAsFixedString", as_fixed_string)
        .takes("(x)", 1..=1)
        .about("All the bytes of a value of fixed width.")
        .example("hex(reinterpretAsFixedString(toUInt32(258)))", "02010000"),
];

fn as_fixed_string(call: &Call) -> Bound {
    let width = call.type_of(0).fixed_width().ok_or_else(|| call.refusal())?;
    reinterpret(call, DataType::parse(&format!("FixedString({width})"))?)
}

fn has_plain_bytes(data_type: &DataType) -> bool {
    data_type.is_string() || is_numeric(data_type) || matches!(data_type, DataType::Uuid | DataType::Ipv6)
}

fn reinterpret(call: &Call, to: DataType) -> Bound {
    let from = call.type_of(0).clone();
    let is_array_of_numbers =
        |data_type: &DataType| matches!(data_type, DataType::Array(element) if is_numeric(element));
    call.require(has_plain_bytes(&from) || (is_array_of_numbers(&from) && to == DataType::String))?;
    call.require(has_plain_bytes(&to) || (is_array_of_numbers(&to) && from.is_string()))?;

    flat(to.clone(), move |args, rows| {
        let source = if from == DataType::Uuid { with_halves_reversed(&args[0])? } else { args[0].clone() };
        match &to {
            DataType::String if from == DataType::String => Ok(source),
            DataType::String => strings(rows, |row, out| {
                match &source {
                    Column::Array(array) => out.extend(array.range(row).flat_map(|at| value_bytes(&array.values, at))),
                    scalars => out.extend(unpadded(value_bytes(scalars, row))),
                }
                Ok(())
            }),
            DataType::Uuid => with_halves_reversed(&resized(&source, 16)?),
            DataType::Array(element) => split_into_numbers(&source, element),
            _ => {
                let bytes = resized(&source, to.fixed_width().unwrap_or(0))?;
                if is_numeric(&to) { numbers_of_bytes(bytes.strings()?.used_bytes(), &to) } else { Ok(bytes) }
            }
        }
    })
}

/// The first `width` bytes of each value. Missing ones count as zero.
fn resized(column: &Column, width: usize) -> Result<Column> {
    strings(column.len(), |row, out| {
        let bytes = value_bytes(column, row);
        let end = out.len() + width;
        out.extend_from_slice(&bytes[..bytes.len().min(width)]);
        out.resize(end, 0);
        Ok(())
    })
}

/// We hold a UUID in the order of its text, and ClickHouse as two little-endian words.
fn with_halves_reversed(uuids: &Column) -> Result<Column> {
    let uuids = uuids.strings()?;
    strings(uuids.len(), |row, out| {
        out.extend(uuids.get(row).chunks(8).flat_map(|half| half.iter().rev()));
        Ok(())
    })
}

fn numbers_of_bytes(bytes: &[u8], to: &DataType) -> Result<Column> {
    fn read<T: Native>(bytes: &[u8]) -> Column {
        bytes.chunks_exact(size_of::<T>()).map(T::from_bytes).collect::<Vec<T>>().into()
    }
    match_native_type!(to, T => Ok(read::<T>(bytes)), _ => bail!(ILLEGAL_TYPE_OF_ARGUMENT, "Bytes cannot be read as {to}"))
}

fn split_into_numbers(column: &Column, element: &DataType) -> Result<Column> {
    let texts = column.strings()?;
    let width = element.fixed_width().unwrap_or(1).max(1);

    let mut offsets = vec![0];
    let mut total = 0;
    for text in texts.iter() {
        if !text.len().is_multiple_of(width) {
            bail!(BAD_ARGUMENTS, "{} bytes are not a whole number of {element} values", text.len());
        }
        total += (text.len() / width) as u64;
        offsets.push(total);
    }
    Ok(Column::array(offsets, numbers_of_bytes(texts.used_bytes(), element)?))
}
