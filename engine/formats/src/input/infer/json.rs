//! The columns of JSON.

use std::collections::HashMap;

use tally_types::{DataType, Field, Result, Settings};

use super::{Inferred, Layout, NUMBERS, SAMPLE_BYTES, SAMPLE_ROWS, TIMES, first_fit, name_at, no_rows, of_header};
use crate::format::Format;
use crate::input::json_rows::JsonRows;
use crate::input::json_scan::{members, row_members, text_of};
use crate::input::source::{MAX_ROW_CELLS, Source, too_many_cells};
use crate::input::spelling::Spelling;

const MAX_DEPTH: usize = 16;
/// As many as a sample of ordinary rows can hold. One long row could have far more.
const SAMPLE_ELEMENTS: usize = SAMPLE_BYTES / 2;

pub(crate) fn infer(source: Source, format: Format, settings: &Settings) -> Result<Inferred> {
    let mut rows = JsonRows::open(source, format)?;
    if !rows.types.is_empty() {
        return of_header(&rows.names, &rows.types).map(Inferred::declared);
    }

    let mut sample = Vec::new();
    let mut bytes = 0;
    while sample.len() < SAMPLE_ROWS && bytes < SAMPLE_BYTES {
        let Some(length) = rows.next()? else { break };
        row_members(&rows.source.window()[..length]).map_err(|error| rows.locate(error))?;
        sample.push(rows.source.window()[..length].to_vec());
        rows.source.consume(length);
        bytes += length;
    }

    // Gather the values under each name, in the order in which the names first appear.
    let mut columns: Vec<(String, Vec<&[u8]>)> = Vec::new();
    let mut positions = HashMap::new();
    for row in &sample {
        for (position, member) in row_members(row)?.into_iter().enumerate() {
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
        if columns.len() > MAX_ROW_CELLS {
            return Err(too_many_cells());
        }
    }

    if columns.is_empty() {
        return Err(no_rows());
    }
    let spelling = Spelling::new(settings).with_decimal_point();
    let field = |(name, values)| Ok(Field::new(name, json_type(values, 0, spelling)?));
    let columns = columns.into_iter().map(field).collect::<Result<_>>()?;
    Ok(Inferred { columns, is_declared: false, layout: Layout::default() })
}

/// Objects, and values of mixed kinds, are kept as their text.
fn json_type(mut values: Vec<&[u8]>, depth: usize, spelling: Spelling) -> Result<DataType> {
    values.retain(|raw| *raw != b"null");
    if values.is_empty() && depth > 0 {
        return Ok(DataType::String.nullable());
    }
    let all_start_with = |mark: &[u8]| !values.is_empty() && values.iter().all(|raw| raw.starts_with(mark));

    if all_start_with(b"[") && depth < MAX_DEPTH {
        let mut elements = Vec::new();
        for raw in values {
            for member in members(raw)?.take(SAMPLE_ELEMENTS - elements.len()) {
                elements.push(member?.raw);
            }
        }
        return json_type(elements, depth + 1, spelling).map(DataType::array);
    }
    if all_start_with(b"\"") {
        // A malformed string is left to the reader, which can say where it is and why.
        let Ok(texts) = values.iter().map(|raw| text_of(raw)).collect::<Result<Vec<_>>>() else {
            return Ok(DataType::String.nullable());
        };
        let texts: Vec<&[u8]> = texts.iter().map(|text| &**text).collect();

        // The elements of an array are read only in the usual spelling.
        let spelling = if depth == 0 { spelling } else { Spelling::new(&Settings::default()) };
        return Ok(first_fit(&texts, &TIMES, spelling).nullable());
    }
    Ok(first_fit(&values, &NUMBERS, spelling).nullable())
}
