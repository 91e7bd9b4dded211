//! Guesses the columns of text from its first rows. A later row that does not fit is refused when it is read.

pub(super) mod delimited;
pub(super) mod exact;
mod header;
pub(super) mod json;
mod shape;

use tally_types::text::read_value;
use tally_types::{DataType, Error, Field, Result, Schema, Settings, TimeZone, error};

use super::names::positional_name;
use super::spelling::Spelling;

const SAMPLE_ROWS: usize = 25_000;
const SAMPLE_BYTES: usize = 4 << 20;

const NUMBERS: [DataType; 4] = [DataType::Bool, DataType::Int64, DataType::UInt64, DataType::Float64];
const TIMES: [DataType; 4] =
    [DataType::Date, DataType::Date32, DataType::DateTime(None), DataType::DateTime64(9, None)];

/// What inference has found out about text, which its columns alone do not tell a reader.
#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    /// A first row of the columns' names is a header, though it could be read as values.
    pub(super) has_header: bool,
    /// TabSeparated cells are quoted as in CSV.
    pub(super) has_quoted_cells: bool,
    /// No other delimiter is tried, and a bare word in JSON is refused.
    pub(super) is_exact: bool,
}

impl Layout {
    /// For data that is exactly in its format.
    pub fn exact() -> Self {
        Layout { is_exact: true, ..Layout::default() }
    }
}

/// What one or more inputs of a format suggest.
#[derive(Clone, Debug)]
pub struct Inferred {
    /// A column that has shown no value yet has the type Nothing.
    pub(super) columns: Schema,
    pub(super) is_declared: bool,
    pub layout: Layout,
}

impl Inferred {
    /// The columns that the data states.
    pub(super) fn declared(columns: Schema) -> Self {
        Inferred { columns, is_declared: true, layout: Layout::default() }
    }

    pub fn schema(&self) -> Schema {
        let mut schema = self.columns.clone();
        for field in &mut schema {
            if !self.is_declared && *field.data_type.base() == DataType::Nothing {
                field.data_type = DataType::String.nullable();
            }
        }
        schema
    }

    /// Widens the columns so that they hold another input's too. One that shares no column is left to fail when read.
    pub fn widen(&mut self, other: Inferred) {
        let position_of = |columns: &Schema, field: &Field| columns.iter().position(|known| known.name == field.name);
        if !other.columns.iter().any(|field| position_of(&self.columns, field).is_some()) {
            return;
        }

        self.layout.has_header |= other.layout.has_header;
        self.layout.has_quoted_cells |= other.layout.has_quoted_cells;
        for field in &mut self.columns {
            if position_of(&other.columns, field).is_none() {
                field.data_type = field.data_type.nullable();
            }
        }

        for field in other.columns {
            match position_of(&self.columns, &field) {
                Some(position) => {
                    let known = &mut self.columns[position].data_type;
                    *known = wider(known, &field.data_type, self.is_declared);
                }
                None => self.columns.push(Field::new(field.name, field.data_type.nullable())),
            }
        }
    }
}

/// A type for the values of two. Where declared types have none, the first stays, and what does not fit it is refused.
fn wider(first: &DataType, second: &DataType, is_declared: bool) -> DataType {
    if first == second {
        return first.clone();
    }
    if let Ok(common) = tally_functions::common_supertype(&[first.clone(), second.clone()]) {
        // In text, a column of `true` and of numbers is neither.
        let mixes_bool =
            [first, second].iter().any(|own| *own.base() == DataType::Bool) && *common.base() != DataType::Bool;
        if is_declared || !mixes_bool {
            return common;
        }
    }

    match (first.base(), second.base()) {
        (DataType::Int64 | DataType::UInt64, DataType::Float64) => second.nullable(),
        (DataType::Float64, DataType::Int64 | DataType::UInt64) => first.nullable(),
        _ if is_declared => first.clone(),
        _ => DataType::String.nullable(),
    }
}

fn no_rows() -> Error {
    error!(INCORRECT_DATA, "The data has no rows to tell its columns by: give its structure")
}

/// Whether text in the usual spelling is evidence for a type.
fn fits(text: &[u8], data_type: &DataType) -> bool {
    let has_shape = match data_type {
        DataType::Bool => text.eq_ignore_ascii_case(b"true") || text.eq_ignore_ascii_case(b"false"),
        // Codes such as 007 keep their zeros, and long ones their digits.
        _ if data_type.is_number() && matches!(text, [b'0', b'0'..=b'9', ..]) => false,
        DataType::Float64 => text.len() < 17 || !text.iter().all(u8::is_ascii_digit),
        DataType::Date | DataType::Date32 => text.len() == 10,
        DataType::DateTime(_) => text.get(4) == Some(&b'-') && !text.contains(&b'.'),
        DataType::DateTime64(..) => text.get(4) == Some(&b'-'),
        _ => true,
    };
    has_shape && read_value(text, data_type, &TimeZone::UTC).is_ok()
}

/// The first of `types` that reads all of `texts`, or else String. Nothing if there are no texts.
fn first_fit(texts: &[&[u8]], types: &[DataType], spelling: Spelling) -> DataType {
    if texts.is_empty() {
        return DataType::Nothing;
    }

    let reads = |text: &[u8], data_type: &DataType| match spelling.by_settings(text, data_type) {
        Some(usual) => fits(usual.as_bytes(), data_type),
        None => !spelling.overrides(data_type) && fits(text, data_type),
    };
    let found = types.iter().find(|data_type| texts.iter().all(|text| reads(text, data_type)));
    found.cloned().unwrap_or(DataType::String)
}

/// The type that inference gives a column of these texts, which are in the usual spelling.
pub fn infer_type(texts: &[&[u8]]) -> DataType {
    first_fit(texts, &[NUMBERS, TIMES].concat(), Spelling::new(&Settings::default()))
}

/// The schema that a header of names and types states.
fn of_header(names: &[Vec<u8>], types: &[Vec<u8>]) -> Result<Schema> {
    let field = |(name, data_type): (&Vec<u8>, &Vec<u8>)| {
        Ok(Field::new(String::from_utf8_lossy(name), DataType::parse(&String::from_utf8_lossy(data_type))?))
    };
    names.iter().zip(types).map(field).collect()
}

/// The header's name for a column, if it has one.
fn name_at(names: &[Vec<u8>], column: usize) -> String {
    let name = names.get(column).map(|name| String::from_utf8_lossy(name).trim().to_string());
    name.filter(|name| !name.is_empty()).unwrap_or_else(|| positional_name(column))
}
