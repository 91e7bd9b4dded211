//! Reading and printing the values of the type JSON.

use super::extract::Extractor;
use super::paths::{check_depth, leaves, write_nested};
use super::scan::{Kind, Node};
use super::write::write_compact;
use crate::text::{PrintOptions, Printer, Style};
use crate::{ColumnBuilder, DataType, DateTimeOutputFormat, JsonType, Result, TimeZone, bail, error, quote_string};

/// How canonical text spells values. It loses no digit, and means the same in every zone.
const STORED: PrintOptions = PrintOptions {
    csv_delimiter: b',',
    time_format: DateTimeOutputFormat::UnixTimestamp,
    cuts_time_zeros: false,
    keeps_decimal_zeros: false,
    quotes_wide_integers: false,
    quotes_wide_floats: false,
    quotes_decimals: false,
    quotes_denormals: true,
    keeps_slashes: true,
    maps_as_arrays: false,
    named_tuples_as_arrays: false,
    skips_null_members: false,
};

/// Passes the value of one typed path through its type.
#[derive(Clone)]
struct TypedPath {
    data_type: DataType,
    extractor: Extractor,
    printer: Printer,
}

impl TypedPath {
    fn all_of(json: &JsonType, zone: &TimeZone, options: PrintOptions) -> Vec<TypedPath> {
        let typed = |(_, data_type): &(String, DataType)| TypedPath {
            data_type: data_type.clone(),
            extractor: Extractor::strict(data_type, zone),
            printer: Printer::new(data_type, zone).with(options),
        };
        json.typed_paths().iter().map(typed).collect()
    }

    /// Appends the value as its type prints it. False if it is no value of that type.
    fn rewrite(&self, value: Node, out: &mut Vec<u8>) -> bool {
        let mut builder = ColumnBuilder::new(&self.data_type);
        let fits = self.extractor.push(Some(value), &mut builder);
        self.printer.print(&builder.finish(), 0, Style::Json, out);
        fits
    }
}

fn excerpt(text: &[u8]) -> String {
    quote_string(&String::from_utf8_lossy(&text[..text.len().min(100)]))
}

/// Turns JSON text into the canonical text of one JSON type.
#[derive(Clone)]
pub struct ObjectReader {
    json: JsonType,
    typed: Vec<TypedPath>,
}

impl ObjectReader {
    /// `zone` applies to the times at typed paths whose type names none.
    pub fn new(json: &JsonType, zone: &TimeZone) -> Self {
        ObjectReader { json: json.clone(), typed: TypedPath::all_of(json, zone, STORED) }
    }

    /// After an error, `out` may hold part of the object.
    pub fn read(&self, text: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let malformed = || error!(INCORRECT_DATA, "Cannot read {} as JSON: it is malformed", excerpt(text));
        self.read_node(Node::parse(text).ok_or_else(malformed)?, out)
    }

    /// The same, for text that is known to be valid. NULL stands for an empty object.
    pub fn read_node(&self, object: Node, out: &mut Vec<u8>) -> Result<()> {
        if !object.is_object() && !object.is_null() {
            bail!(INCORRECT_DATA, "Cannot read {} as JSON: a value of that type is an object", excerpt(object.0));
        }

        write_nested(&leaves(object, &self.json)?, &STORED, out, &mut |leaf, depth, out| {
            let Some(typed) = leaf.typed.map(|index| &self.typed[index]) else {
                return write_untyped(leaf.value, depth, out);
            };
            if !typed.rewrite(leaf.value, out) {
                let path = String::from_utf8_lossy(&leaf.path);
                let value = excerpt(leaf.value.0);
                bail!(INCORRECT_DATA, "Cannot read {value} as {}, at the JSON path {path}", typed.data_type);
            }
            Ok(())
        })
    }
}

/// The canonical text of `{}`.
pub(crate) fn default_text(json: &JsonType) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    ObjectReader::new(json, &TimeZone::UTC).read_node(Node(b"{}"), &mut text)?;
    Ok(text)
}

/// Appends the canonical text of a value with no declared type, which lies inside `depth` objects and arrays.
pub(crate) fn write_untyped(value: Node, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    check_depth(depth)?;
    match value.kind() {
        Kind::Object => {
            let leaves = leaves(value, JsonType::untyped())?;
            write_nested(&leaves, &STORED, out, &mut |leaf, below, out| write_untyped(leaf.value, depth + below, out))?;
        }
        Kind::Array => {
            out.push(b'[');
            for (index, element) in value.members().enumerate() {
                if index > 0 {
                    out.push(b',');
                }
                write_untyped(element.value, depth + 1, out)?;
            }
            out.push(b']');
        }
        Kind::Float64 => {
            // A whole float keeps a point, or it would be read back as an integer.
            let start = out.len();
            write_compact(value, &STORED, out);
            if !out[start..].iter().any(|byte| matches!(byte, b'.' | b'e' | b'n')) {
                out.extend(b".0");
            }
        }
        Kind::Null | Kind::Bool | Kind::Int64 | Kind::UInt64 | Kind::String => write_compact(value, &STORED, out),
    }
    Ok(())
}

/// Turns the canonical text of one JSON type into what a user sees.
#[derive(Clone)]
pub struct ObjectPrinter {
    json: JsonType,
    typed: Vec<TypedPath>,
    options: PrintOptions,
}

impl ObjectPrinter {
    /// `zone` applies to the times at typed paths whose type names none.
    pub fn new(json: &JsonType, zone: &TimeZone) -> Self {
        let options = PrintOptions::default();
        ObjectPrinter { json: json.clone(), typed: TypedPath::all_of(json, zone, options), options }
    }

    /// The same printer under other options.
    #[must_use]
    pub fn with(self, options: PrintOptions) -> Self {
        let typed = self.typed.into_iter().map(|path| TypedPath { printer: path.printer.with(options), ..path });
        ObjectPrinter { json: self.json, typed: typed.collect(), options }
    }

    pub fn print(&self, stored: &[u8], out: &mut Vec<u8>) {
        // What lies under a NULL may be empty.
        let object = Node(if stored.is_empty() { b"{}" } else { stored });
        let start = out.len();
        if self.typed.is_empty() || self.print_typed(object, out).is_err() {
            // Text that is not canonical, as only a damaged value's is, is shown as it is too.
            out.truncate(start);
            write_compact(object, &self.options, out);
        }
    }

    fn print_typed(&self, object: Node, out: &mut Vec<u8>) -> Result<()> {
        write_nested(&leaves(object, &self.json)?, &self.options, out, &mut |leaf, _, out| {
            match leaf.typed {
                Some(index) => _ = self.typed[index].rewrite(leaf.value, out),
                None => write_compact(leaf.value, &self.options, out),
            }
            Ok(())
        })
    }
}
