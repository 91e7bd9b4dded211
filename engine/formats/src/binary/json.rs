//! The types JSON and Dynamic in RowBinary: an object is its paths and values, and an untyped value follows its type.

use tally_types::json::{Extractor, Kind, MAX_OBJECT_DEPTH, Node, ObjectReader, leaves};
use tally_types::text::{Printer, Style, escape};
use tally_types::{ColumnBuilder, DataType, JsonType, Result, TimeZone, bail};

use super::row_binary::{read_value, write_value};
use super::wire::{Wire, put_string, put_varint};
use crate::json_text::exact_options;

// The first byte of a type, in ClickHouse's binary encoding of types.
const NOTHING: u8 = 0x00;
const UINT64: u8 = 0x04;
const INT64: u8 = 0x0A;
const FLOAT64: u8 = 0x0E;
const STRING: u8 = 0x15;
const ARRAY: u8 = 0x1E;
const NULLABLE: u8 = 0x23;
const DYNAMIC: u8 = 0x2B;
const BOOL: u8 = 0x2D;
const JSON: u8 = 0x30;

/// What follows `JSON`: a version, 1024 paths, 32 types, and three empty lists of typed and skipped paths.
const NO_JSON_ARGUMENTS: [u8; 7] = [0, 0x80, 8, 32, 0, 0, 0];
const MAX_DYNAMIC_TYPES: u8 = 32;

pub(super) fn write_object(stored: &[u8], json: &JsonType, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let leaves = leaves(Node(stored), json)?;
    put_varint(leaves.len(), out);

    for leaf in leaves {
        put_string(&DataType::String, &leaf.path, out);
        match leaf.typed.map(|index| &json.typed_paths()[index].1) {
            Some(data_type) => {
                let mut value = ColumnBuilder::new(data_type);
                Extractor::strict(data_type, &TimeZone::UTC).push(Some(leaf.value), &mut value);
                write_value(&value.finish(), 0, data_type.base(), out)?;
            }
            None => write_dynamic(leaf.value, depth + 1, out)?,
        }
    }
    Ok(())
}

/// Every array goes as an `Array(Dynamic)`.
pub(super) fn write_dynamic(value: Node, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    check_depth(depth)?;
    let mut number = |code: u8, bits: u64| {
        out.push(code);
        out.extend(bits.to_le_bytes());
    };
    let integer = || std::str::from_utf8(value.0).ok().and_then(|digits| digits.parse::<i128>().ok()).unwrap_or(0);

    match value.kind() {
        Kind::Int64 => number(INT64, integer() as u64),
        Kind::UInt64 => number(UINT64, integer() as u64),
        Kind::Float64 => number(FLOAT64, value.float().unwrap_or_default().to_bits()),
        Kind::Null => out.push(NOTHING),
        Kind::Bool => out.extend([BOOL, u8::from(value.0 == b"true")]),
        Kind::String => {
            out.push(STRING);
            put_string(&DataType::String, &value.text(), out);
        }
        Kind::Array => {
            out.extend([ARRAY, DYNAMIC, MAX_DYNAMIC_TYPES]);
            put_varint(value.members().count(), out);
            for element in value.members() {
                write_dynamic(element.value, depth + 1, out)?;
            }
        }
        Kind::Object => {
            out.push(JSON);
            out.extend(NO_JSON_ARGUMENTS);
            write_object(value.0, JsonType::untyped(), depth, out)?;
        }
    }
    Ok(())
}

fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_OBJECT_DEPTH {
        bail!(TOO_DEEP_RECURSION, "A JSON value may nest at most {MAX_OBJECT_DEPTH} levels deep");
    }
    Ok(())
}

/// Reads an object, and appends its canonical text.
pub(super) fn read_object(wire: &mut Wire, json: &JsonType, out: &mut Vec<u8>) -> Result<()> {
    // Each object gains the typed paths that it lacks.
    wire.claim(1, json.default_text().len())?;

    let mut text = Vec::new();
    read_paths(wire, json, 0, &mut text)?;
    ObjectReader::new(json, &TimeZone::UTC).read(&text, out)
}

/// Appends an object as JSON, with its paths for keys.
fn read_paths(wire: &mut Wire, json: &JsonType, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    out.push(b'{');
    for index in 0..wire.varint()? {
        if index > 0 {
            out.push(b',');
        }
        let path = wire.text()?;
        escape(path.as_bytes(), Style::Json, out);
        out.push(b':');

        let declared = json.position(path.as_bytes()).map(|index| &json.typed_paths()[index].1);
        read_as_json(wire, declared.unwrap_or(&DataType::Dynamic), depth + 1, out)?;
    }
    out.push(b'}');
    Ok(())
}

/// Reads a value of any type, and appends it as JSON.
fn read_as_json(wire: &mut Wire, data_type: &DataType, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    check_depth(depth)?;
    match data_type.plain() {
        DataType::Nothing => out.extend(b"null"),
        dynamic if dynamic.is_dynamic() => {
            let own_type = read_type(wire, depth)?;
            read_as_json(wire, &own_type, depth + usize::from(own_type.is_dynamic()), out)?;
        }
        DataType::Json(json) => read_paths(wire, json, depth, out)?,
        DataType::Array(element) => {
            let length = wire.varint()?;
            wire.claim(length, "null,".len())?;
            out.push(b'[');
            for index in 0..length {
                if index > 0 {
                    out.push(b',');
                }
                read_as_json(wire, element, depth + 1, out)?;
            }
            out.push(b']');
        }
        _ => {
            let mut value = ColumnBuilder::new(data_type);
            read_value(wire, data_type.base(), &mut value)?;
            Printer::new(data_type, &TimeZone::UTC).with(exact_options()).print(&value.finish(), 0, Style::Json, out);
        }
    }
    Ok(())
}

/// Reads one of the types that ClickHouse gives to untyped values, or that a client would.
fn read_type(wire: &mut Wire, depth: usize) -> Result<DataType> {
    use DataType::*;
    check_depth(depth)?;
    let [code] = wire.array()?;
    Ok(match code {
        NOTHING => Nothing,
        0x01 => UInt8,
        0x02 => UInt16,
        0x03 => UInt32,
        UINT64 => UInt64,
        0x07 => Int8,
        0x08 => Int16,
        0x09 => Int32,
        INT64 => Int64,
        0x0D => Float32,
        FLOAT64 => Float64,
        0x0F => Date,
        0x10 => Date32,
        0x11 => DateTime(None),
        0x13 => DataType::parse(&format!("DateTime64({})", wire.array::<1>()?[0]))?,
        STRING => String,
        0x1D => Uuid,
        BOOL => Bool,
        ARRAY => DataType::array(read_type(wire, depth + 1)?),
        NULLABLE => match read_type(wire, depth + 1)? {
            Json(_) | Dynamic => bail!(INCORRECT_DATA, "An untyped JSON path cannot hold a Nullable object"),
            scalar => scalar.nullable(),
        },
        DYNAMIC => wire.array::<1>().map(|_| Dynamic)?,
        JSON => {
            // The version and the two limits do not matter here.
            wire.array::<1>()?;
            wire.varint()?;
            if wire.array::<4>()?[1..] != [0; 3] {
                bail!(NOT_IMPLEMENTED, "An object at an untyped JSON path cannot declare paths of its own");
            }
            Json(JsonType::untyped().clone())
        }
        _ => bail!(
            NOT_IMPLEMENTED,
            "An untyped JSON path cannot hold the type of code {code}: set input_format_binary_read_json_as_string"
        ),
    })
}
