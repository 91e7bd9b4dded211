//! Guesses the columns of text from its first rows. A later row that does not fit is refused when it is read.

use tally_types::text::read_value;
use tally_types::{DataType, Error, Field, Result, Schema, Settings, TimeZone, error};

use super::csv::{Splitter, null_text};
use super::delimited::{HEADER_SEARCH_ROWS, used_cells};
use super::json_rows::JsonRows;
use super::json_scan::{members, text_of};
use super::source::Source;
use crate::format::{Dialect, Format, Header};

const SAMPLE_ROWS: usize = 25_000;
const SAMPLE_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 16;

fn no_rows() -> Error {
    error!(INCORRECT_DATA, "The data has no rows to tell its columns by: give its structure")
}

/// The first of `types` that reads all of `texts`, or else String.
fn first_fit<'a>(texts: impl Iterator<Item = &'a [u8]> + Clone, types: &[DataType]) -> DataType {
    let fits = |text: &[u8], data_type: &DataType| {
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
    };

    let has_texts = texts.clone().next().is_some();
    let found = types.iter().find(|data_type| has_texts && texts.clone().all(|text| fits(text, data_type)));
    found.cloned().unwrap_or(DataType::String)
}

const NUMBERS: [DataType; 4] = [DataType::Bool, DataType::Int64, DataType::UInt64, DataType::Float64];
const TIMES: [DataType; 4] =
    [DataType::Date, DataType::Date32, DataType::DateTime(None), DataType::DateTime64(9, None)];

/// The schema that a header of names and types states.
fn declared(names: &[Vec<u8>], types: &[Vec<u8>]) -> Result<Schema> {
    let field = |(name, data_type): (&Vec<u8>, &Vec<u8>)| {
        Ok(Field::new(String::from_utf8_lossy(name), DataType::parse(&String::from_utf8_lossy(data_type))?))
    };
    names.iter().zip(types).map(field).collect()
}

/// The header's name for a column, or else `c1`, `c2` and so on.
fn name_at(names: &[Vec<u8>], column: usize) -> String {
    names.get(column).map_or_else(|| format!("c{}", column + 1), |name| String::from_utf8_lossy(name).trim().into())
}

pub(super) fn delimited(mut source: Source, dialect: Dialect, header: Header, settings: &Settings) -> Result<Schema> {
    while source.window().len() < SAMPLE_BYTES && source.fill()? {}
    let candidates = Splitter::candidates(&mut source, dialect, settings)?;

    // The right delimiter gives many rows the same width, of more than one cell.
    let judge = |splitter: &Splitter| {
        let sample = splitter.sample(&source, 2 * HEADER_SEARCH_ROWS);
        let widths: Vec<usize> = sample.iter().map(|row| row.0.len()).filter(|width| *width > 1).collect();
        widths.iter().map(|width| (widths.iter().filter(|other| *other == width).count(), *width)).max()
    };
    let splitter = candidates.into_iter().rev().max_by_key(judge).ok_or_else(no_rows)?;
    let width = judge(&splitter).map_or(1, |(_, width)| width);

    // Blank rows, and titles above the table, say nothing about its columns.
    let sample = splitter.sample(&source, SAMPLE_ROWS).into_iter().map(|row| row.0);
    let is_title = |row: &Vec<Vec<u8>>| row.len() < width || used_cells(row).len() < width.min(2);
    let rows: Vec<_> = sample.filter(|row| !used_cells(row).is_empty()).skip_while(is_title).collect();
    let (first, rest) = rows.split_first().ok_or_else(no_rows)?;
    if header == Header::NamesAndTypes {
        return declared(first, rest.first().ok_or_else(no_rows)?);
    }

    let null = null_text(dialect, settings).as_bytes();
    let types = [NUMBERS, TIMES].concat();
    let type_at = |rows: &[Vec<Vec<u8>>], column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column)).map(Vec::as_slice);
        first_fit(cells.filter(|cell| !cell.is_empty() && *cell != null), &types)
    };
    let is_text = |rows, column| type_at(rows, column) == DataType::String;

    // A first row of text above a column that is not text is a header.
    let detects = match dialect {
        Dialect::Csv => settings.input_format_csv_detect_header,
        _ => settings.input_format_tsv_detect_header,
    };
    let looks_like_header = (0..used_cells(first).len())
        .all(|column| !first[column].is_empty() && is_text(&rows[..1], column))
        && (0..width).any(|column| !is_text(rest, column));

    let has_header = header == Header::Names || (detects && looks_like_header);
    let (names, data, width) =
        if has_header { (used_cells(first), rest, used_cells(first).len()) } else { (&[][..], &rows[..], width) };
    Ok((0..width).map(|column| Field::new(name_at(names, column), type_at(data, column).nullable())).collect())
}

pub(super) fn json(source: Source, format: Format) -> Result<Schema> {
    let mut rows = JsonRows::open(source, format)?;
    if !rows.types.is_empty() {
        return declared(&rows.names, &rows.types);
    }

    let mut sample = Vec::new();
    let mut bytes = 0;
    while sample.len() < SAMPLE_ROWS && bytes < SAMPLE_BYTES {
        let Some(length) = rows.next()? else { break };
        sample.push(rows.source.window()[..length].to_vec());
        rows.source.consume(length);
        bytes += length;
    }

    // Gather the values under each name, in the order in which the names first appear.
    let mut columns: Vec<(String, Vec<&[u8]>)> = Vec::new();
    let mut positions = std::collections::HashMap::new();
    for row in &sample {
        for (position, member) in members(row)?.into_iter().enumerate() {
            let name = match row[0] {
                b'[' => name_at(&rows.names, position),
                _ => String::from_utf8_lossy(&member.key).into(),
            };
            let column = *positions.entry(name).or_insert_with_key(|name| {
                columns.push((name.clone(), Vec::new()));
                columns.len() - 1
            });
            columns[column].1.push(member.raw);
        }
    }

    if columns.is_empty() {
        return Err(no_rows());
    }
    columns.into_iter().map(|(name, values)| Ok(Field::new(name, json_type(values, 0)?))).collect()
}

/// Objects, and values of mixed kinds, are kept as their text.
fn json_type(mut values: Vec<&[u8]>, depth: usize) -> Result<DataType> {
    values.retain(|raw| *raw != b"null");
    let all_start_with = |mark: &[u8]| !values.is_empty() && values.iter().all(|raw| raw.starts_with(mark));

    if all_start_with(b"[") && depth < MAX_DEPTH {
        let arrays = values.iter().map(|raw| members(raw)).collect::<Result<Vec<_>>>()?;
        let elements = arrays.into_iter().flatten().map(|member| member.raw).collect();
        return json_type(elements, depth + 1).map(DataType::array);
    }
    if all_start_with(b"\"") {
        let texts = values.iter().map(|raw| text_of(raw)).collect::<Result<Vec<_>>>()?;
        return Ok(first_fit(texts.iter().map(|text| &**text), &TIMES).nullable());
    }
    Ok(first_fit(values.iter().copied(), &NUMBERS).nullable())
}
