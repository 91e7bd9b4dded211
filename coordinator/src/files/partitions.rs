//! Folders named `key=value`, in which Hive, Spark and others keep the columns that they partition by.

use std::path::Path;

use tally_types::text::read_value;
use tally_types::{DataType, Field, Result, Schema, Settings, Value, bail};

/// The value in the name of the folder that holds the NULLs.
const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";

/// The keys in a file's path, outermost first, each with its value unless that is NULL.
fn pairs(path: &Path) -> Vec<(String, Option<Vec<u8>>)> {
    let decoded = |text: &str| percent_encoding::percent_decode_str(text).collect::<Vec<u8>>();
    let mut pairs = Vec::new();
    for folder in path.parent().into_iter().flatten() {
        if let Some((key, value)) = folder.to_string_lossy().split_once('=')
            && !key.is_empty()
        {
            pairs.push((String::from_utf8_lossy(&decoded(key)).into(), (value != NULL_FOLDER).then(|| decoded(value))));
        }
    }
    pairs
}

/// The text that a file's path gives a key. Of two folders with one key, the inner decides.
fn text_of(path: &Path, key: &str) -> Option<Vec<u8>> {
    pairs(path).into_iter().rfind(|(known, _)| known == key)?.1
}

/// A column for each key in any of the paths, of the type that its values suggest.
pub(super) fn infer_columns(paths: &[&Path]) -> Schema {
    let mut keys: Vec<String> = Vec::new();
    for (key, _) in paths.iter().flat_map(|path| pairs(path)) {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }

    let mut columns = Vec::new();
    for key in keys {
        let texts: Vec<Vec<u8>> = paths.iter().filter_map(|path| text_of(path, &key)).collect();

        // A month or an hour is a number in spite of its zero, unlike a longer code.
        let unpadded = texts.iter().map(|text| match &text[..] {
            [b'0', b'0'..=b'9'] => &text[1..],
            _ => &text[..],
        });
        let mut data_type = match tally_formats::infer_type(&unpadded.collect::<Vec<_>>()) {
            DataType::Nothing => DataType::String,
            other => other,
        };

        if texts.len() < paths.len() {
            data_type = data_type.nullable();
        }
        if *data_type.base() == DataType::String {
            data_type = DataType::LowCardinality(data_type.into());
        }
        columns.push(Field::new(key, data_type));
    }
    columns
}

/// The value that a file's path gives a column.
pub(super) fn value_of(path: &Path, column: &Field, settings: &Settings) -> Result<Value> {
    let Field { name, data_type } = column;
    match text_of(path, name) {
        Some(text) => read_value(&text, data_type, &settings.session_timezone)
            .map_err(|error| error.context(format!("The folder of column {name}"))),
        None if data_type.is_nullable() || settings.input_format_null_as_default => Ok(data_type.default_value()),
        None => {
            bail!(CANNOT_INSERT_NULL_IN_ORDINARY_COLUMN, "No folder gives {name} a value, and {data_type} has no NULL")
        }
    }
}
