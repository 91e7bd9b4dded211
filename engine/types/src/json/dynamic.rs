//! The values of the type Dynamic: their types, and how they print.

use super::paths::MAX_OBJECT_DEPTH;
use super::scan::{Kind, Node};
use super::write::write_compact;
use crate::text::{PrintOptions, Style};
use crate::{DataType, JsonType};

/// Arrays that nest deeper are arrays of Dynamic.
const MAX_TYPED_DEPTH: usize = 16;

/// The type that ClickHouse gives to an untyped value. That of NULL is Nothing.
pub fn type_of(value: Node) -> DataType {
    match common_type(&[value], 0) {
        Some(DataType::Nullable(inner)) => *inner,
        Some(other) => other,
        None => DataType::Nothing,
    }
}

/// The type of an array's elements. `None` if none of them is more than NULL.
fn common_type(values: &[Node], depth: usize) -> Option<DataType> {
    let mut kinds = values.iter().map(|value| value.kind()).filter(|kind| *kind != Kind::Null);
    let mut common = kinds.next()?;
    for kind in kinds {
        common = match (common, kind) {
            _ if common == kind => common,
            (Kind::Float64, Kind::Int64 | Kind::UInt64) | (Kind::Int64 | Kind::UInt64, Kind::Float64) => Kind::Float64,
            _ => return Some(DataType::dynamic()),
        };
    }

    Some(match common {
        Kind::Bool => DataType::Bool.nullable(),
        Kind::Int64 => DataType::Int64.nullable(),
        Kind::UInt64 => DataType::UInt64.nullable(),
        Kind::Float64 => DataType::Float64.nullable(),
        Kind::String | Kind::Null => DataType::String.nullable(),
        Kind::Object if depth == 0 => DataType::Json(JsonType::untyped().clone()),
        Kind::Object => DataType::Json(JsonType::in_array().clone()),
        Kind::Array if depth == MAX_TYPED_DEPTH => DataType::dynamic(),
        Kind::Array => {
            let elements: Vec<Node> = values.iter().flat_map(|array| array.members()).map(|item| item.value).collect();
            DataType::array(common_type(&elements, depth + 1).unwrap_or_else(|| DataType::String.nullable()))
        }
    })
}

/// Appends a value as its own type would print it.
pub(crate) fn print_dynamic(value: Node, style: Style, options: &PrintOptions, out: &mut Vec<u8>) {
    if style == Style::Json {
        return if value.is_null() { out.extend(b"null") } else { write_compact(value, options, out) };
    }
    if style == Style::Csv && value.is_array() {
        let mut literal = Vec::new();
        print_as_sql(value, Style::Quoted, options, 0, &mut literal);
        return options.escape(&literal, style, out);
    }
    print_as_sql(value, style, options, 0, out);
}

fn print_as_sql(value: Node, style: Style, options: &PrintOptions, depth: usize, out: &mut Vec<u8>) {
    match value.kind() {
        Kind::Null => out.extend(b"NULL"),
        Kind::String => options.escape(&value.text(), style, out),
        Kind::Bool | Kind::Int64 | Kind::UInt64 | Kind::Float64 => write_compact(value, &PrintOptions::default(), out),
        Kind::Array if depth < MAX_OBJECT_DEPTH => {
            out.push(b'[');
            for (index, element) in value.members().enumerate() {
                if index > 0 {
                    out.push(b',');
                }
                print_as_sql(element.value, Style::Quoted, options, depth + 1, out);
            }
            out.push(b']');
        }
        Kind::Array | Kind::Object => {
            let mut text = Vec::new();
            write_compact(value, options, &mut text);
            options.escape(&text, style, out);
        }
    }
}
