//! Infers columns as ClickHouse does, for data that is exactly in its format.
//!
//! Unlike the inference for files, it guesses no delimiter and no word for NULL, and it finds arrays, tuples and maps.

use std::collections::HashMap;

use tally_types::{DataType, Field, Result, Schema, Settings, bail};

use super::shape::{Judge, Shape};
use super::{Inferred, Layout, SAMPLE_BYTES, SAMPLE_ROWS, name_at, no_rows, of_header};
use crate::format::{Dialect, Format, Header};
use crate::input::csv::{Record, Splitter, detects_header, null_text};
use crate::input::json_rows::JsonRows;
use crate::input::json_scan::row_members;
use crate::input::source::{MAX_ROW_CELLS, Source, too_many_cells};
use crate::input::values::first_rows;

fn inferred(columns: Schema, has_header: bool) -> Result<Inferred> {
    if columns.is_empty() {
        return Err(no_rows());
    }
    Ok(Inferred { columns, is_declared: false, layout: Layout { has_header, ..Layout::exact() } })
}

fn fields(names: &[Vec<u8>], shapes: &[Shape]) -> Schema {
    shapes.iter().enumerate().map(|(column, shape)| Field::new(name_at(names, column), shape.data_type())).collect()
}

fn fill_sample(source: &mut Source) -> Result<()> {
    while source.window().len() < SAMPLE_BYTES && source.fill()? {}
    Ok(())
}

pub(crate) fn delimited(mut source: Source, dialect: Dialect, header: Header, settings: &Settings) -> Result<Inferred> {
    fill_sample(&mut source)?;
    let splitter = Splitter::candidates(&mut source, dialect, settings)?[0];

    // This reports a fault in the first record, which a sample would pass over in silence.
    splitter.next(&mut source, &mut Vec::new())?;
    let rows = splitter.sample(&source, SAMPLE_ROWS);
    let (first, rest) = rows.split_first().ok_or_else(no_rows)?;

    let judge = Judge::new(settings);
    let null = null_text(dialect, settings).as_bytes();
    let shapes_of = |rows: &[Record]| {
        let mut shapes = vec![Shape::Unknown; first.cells.len()];
        for row in rows {
            for ((shape, cell), &is_quoted) in shapes.iter_mut().zip(&row.cells).zip(&row.is_quoted) {
                let is_null = !is_quoted && (cell.is_empty() || cell == null);
                if !is_null {
                    shape.absorb(cell_shape(&judge, dialect, cell, is_quoted), Shape::join);
                }
            }
        }
        shapes.into_iter().map(|shape| if shape.is_complete() { shape } else { Shape::Unknown }).collect::<Vec<_>>()
    };

    // A row of text is a header if it stands above a column that is not text, or above a row of types.
    let may_be_header = detects_header(dialect, settings) && shapes_of(&rows[..1]).iter().all(|s| *s == Shape::Text);
    let is_type =
        |cell: &Vec<u8>| DataType::parse(&String::from_utf8_lossy(cell)).is_ok_and(|t| t != DataType::Nothing);
    let has_types = header == Header::None && may_be_header && rest.len() > 1 && rest[0].cells.iter().all(is_type);
    if header == Header::NamesAndTypes || has_types {
        return inferred(of_header(&first.cells, &rest.first().ok_or_else(no_rows)?.cells)?, true);
    }

    let below = shapes_of(rest);
    let is_typed = |shape: &Shape| !matches!(shape, Shape::Text | Shape::Unknown);
    if header == Header::Names || (may_be_header && below.iter().any(is_typed)) {
        return inferred(fields(&first.cells, &below), true);
    }
    inferred(fields(&[], &shapes_of(&rows)), false)
}

fn cell_shape(judge: &Judge, dialect: Dialect, cell: &[u8], is_quoted: bool) -> Shape {
    match (dialect, cell) {
        // CSV spreads a tuple over cells, so one in a cell is text.
        (Dialect::Csv, [b'(', ..]) => Shape::Text,
        _ if is_quoted => judge.composite(cell).unwrap_or_else(|| judge.string(cell)),
        (Dialect::Tsv | Dialect::Raw, [b'0', b'0'..=b'9', ..]) => judge.string(cell),
        _ => judge.bare_cell(cell),
    }
}

pub(crate) fn values(mut source: Source, settings: &Settings) -> Result<Inferred> {
    fill_sample(&mut source)?;
    let judge = Judge::new(settings);

    let mut shapes = Vec::new();
    for row in first_rows(source.window()).take(SAMPLE_ROWS) {
        let Some(Shape::Tuple(items)) = judge.literal(row) else {
            bail!(INCORRECT_DATA, "Only rows of literals tell their columns: give the structure of the data");
        };
        shapes.resize(shapes.len().max(items.len()), Shape::Unknown);
        for (shape, item) in shapes.iter_mut().zip(items) {
            shape.absorb(item, Shape::join);
        }
    }
    inferred(fields(&[], &shapes), false)
}

pub(crate) fn json(source: Source, format: Format, settings: &Settings) -> Result<Inferred> {
    let mut rows = JsonRows::open(source, format)?;
    if !rows.types.is_empty() {
        return inferred(of_header(&rows.names, &rows.types)?, false);
    }

    let judge = Judge::new(settings);
    let mut columns: Vec<(String, Shape)> = Vec::new();
    let mut positions = HashMap::new();
    let mut bytes = 0;
    for _ in 0..SAMPLE_ROWS {
        let Some(length) = rows.next()? else { break };
        let row = &rows.source.window()[..length];

        for (position, member) in row_members(row).map_err(|error| rows.locate(error))?.into_iter().enumerate() {
            let name = match row[0] {
                b'[' => name_at(&rows.names, position),
                _ => String::from_utf8_lossy(&member.key).into(),
            };
            let column = *positions.entry(name).or_insert_with_key(|name| {
                columns.push((name.clone(), Shape::Unknown));
                columns.len() - 1
            });
            let shape = judge.json(member.raw, 0).map_err(|error| rows.locate(error))?;
            columns[column].1.absorb(shape, Shape::join_json);
        }
        if columns.len() > MAX_ROW_CELLS {
            return Err(too_many_cells());
        }

        rows.source.consume(length);
        bytes += length;
        if bytes >= SAMPLE_BYTES {
            break;
        }
    }
    inferred(columns.into_iter().map(|(name, shape)| Field::new(name, shape.data_type())).collect(), false)
}
