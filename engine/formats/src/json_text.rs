//! The types JSON and Dynamic as strings, for the formats that carry them so.

use tally_types::text::{PrintOptions, Printer, Style};
use tally_types::{Column, DataType, DateTimeOutputFormat, Result, StrBuilder, TimeZone, TupleField};

/// Options under which a value reads back the same in any zone.
pub(crate) fn exact_options() -> PrintOptions {
    PrintOptions { time_format: DateTimeOutputFormat::Iso, quotes_denormals: true, ..PrintOptions::default() }
}

/// The text of each value in a flat column of JSON or Dynamic, without NULLs.
pub(crate) fn printed(column: &Column, base: &DataType) -> Result<Column> {
    let printer = Printer::new(base, &TimeZone::UTC).with(exact_options());
    let mut texts = StrBuilder::with_capacity(column.len(), column.strings()?.used_bytes().len());
    for row in 0..column.len() {
        printer.print(column, row, Style::Plain, &mut texts.bytes);
        texts.end_row();
    }
    Ok(texts.finish().into())
}

pub(crate) fn is_json(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Json(_))
}

/// The type with String in place of each type inside it that `is_replaced` picks.
pub(crate) fn with_strings(data_type: &DataType, is_replaced: fn(&DataType) -> bool) -> DataType {
    if !data_type.contains(&is_replaced) {
        return data_type.clone();
    }

    let replaced = |inner: &DataType| with_strings(inner, is_replaced);
    match data_type.plain() {
        DataType::Nullable(inner) => replaced(inner).nullable(),
        DataType::Array(element) => DataType::array(replaced(element)),
        DataType::Map(key, value) => DataType::Map(Box::new(replaced(key)), Box::new(replaced(value))),
        DataType::Tuple(fields) => {
            let field =
                |field: &TupleField| TupleField { name: field.name.clone(), data_type: replaced(&field.data_type) };
            DataType::Tuple(fields.iter().map(field).collect())
        }
        _ => DataType::String,
    }
}
