//! Finds the header of CSV or TabSeparated text among its first records, and the columns that it names.

use tally_types::text::read_value;
use tally_types::{Field, Result, Settings};

use super::csv::{Record, spread};
use super::names::{Names, positional_name};

/// How far down a header is looked for.
pub(super) const HEADER_SEARCH_ROWS: usize = 20;

fn is_digits(cell: &[u8]) -> bool {
    !cell.is_empty() && cell.iter().all(u8::is_ascii_digit)
}

/// R's `write.table` numbers its rows in quotes, and gives that column no cell in the header. This adds an empty one.
pub(super) fn pad_short_header(records: &mut [Record]) {
    let [header, first, ..] = records else { return };
    let is_short = header.cells.len() + 1 == first.used_cells().len() && header.is_all_quoted();
    if is_short && first.is_quoted[0] && first.cells[0] == b"1" && !header.cells[0].is_empty() {
        header.cells.insert(0, Vec::new());
        header.is_quoted.insert(0, true);
    }
}

/// Whether records are as R writes them, with all text in quotes. A bare `NA` then cannot be text.
pub(super) fn quotes_all_text(records: &[Record]) -> bool {
    let is_bare_text = |(cell, &is_quoted): (&Vec<u8>, &bool)| {
        let is_keyword = matches!(&cell[..], b"NA" | b"NaN" | b"Inf" | b"TRUE" | b"FALSE");
        !is_quoted && !is_keyword && cell.first().is_some_and(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
    };
    records.first().is_some_and(Record::is_all_quoted)
        && !records.iter().any(|record| record.cells.iter().zip(&record.is_quoted).any(is_bare_text))
}

/// The header's position among the first records, and how many columns it names. Only a title may stand above it: a
/// record that is as wide as the header would be data.
pub(super) fn find_header(sample: &[Record], names: &Names, is_promised: bool) -> Option<(usize, usize)> {
    let mut widest = 0;
    for (position, record) in sample.iter().enumerate() {
        let cells = record.used_cells();
        let known = cells.iter().filter(|cell| names.find(cell).is_some()).count();

        // pandas and R leave the column of row labels unnamed.
        let unnamed = cells.iter().take_while(|cell| cell.is_empty() && names.find(cell).is_none()).count();
        let is_header = known > 0 && (is_promised || unnamed + known == cells.len());
        if is_header && cells.len() > widest {
            return Some((position, known));
        }
        widest = widest.max(cells.len());
    }
    None
}

/// Whether a row of column names could also be a row of values. The table's own header, of several names, is not.
pub(super) fn may_be_data(record: &Record, schema: &[Field], settings: &Settings) -> bool {
    let cells = record.used_cells();
    let named = &cells[cells.iter().take_while(|cell| cell.is_empty()).count()..];
    let last_fields = &schema[schema.len().saturating_sub(named.len())..];
    let is_exact = named.len() > 1
        && cells.len() >= schema.len()
        && named.iter().eq(last_fields.iter().map(|field| field.name.as_bytes()));

    let is_value = |(cell, field): (&Vec<u8>, &Field)| {
        cell.is_empty() || read_value(cell.trim_ascii(), &field.data_type, &settings.session_timezone).is_ok()
    };
    let is_too_wide = named.len() < cells.len() && cells.len() > schema.len();
    !is_exact && !is_too_wide && record.cells.len() >= schema.len() && record.cells.iter().zip(schema).all(is_value)
}

/// Replaces the names of a tuple's cells by the tuple's own.
fn gather_names(header: &mut Vec<Vec<u8>>, field: &Field) {
    let cells: Vec<Vec<u8>> = spread(field).into_iter().map(|cell| cell.name.into()).collect();
    if let Some(start) = header.windows(cells.len().max(1)).position(|run| run == cells) {
        header.splice(start..start + cells.len(), [field.name.clone().into()]);
    }
}

/// The column of each cell of `header`, which `rows` follow. `is_positional` says that the format promised no names.
pub(super) fn header_columns(
    header: &Record,
    rows: &[Record],
    is_positional: bool,
    names: &Names,
    schema: &[Field],
) -> Result<Vec<Option<usize>>> {
    let mut cells = header.used_cells().to_vec();
    for field in schema {
        gather_names(&mut cells, field);
    }

    // An unnamed column goes to the one that inference would make of it, or else to the one in its position.
    for position in 0..cells.len() {
        if !cells[position].is_empty() || names.find(b"").is_some() {
            continue;
        }
        let is_free = |column: usize| !cells.iter().any(|cell| names.find(cell) == Some(column));
        let in_position = (is_positional && cells.len() == schema.len()).then_some(position);
        if let Some(column) = names.find(positional_name(position).as_bytes()).or(in_position)
            && is_free(column)
        {
            cells[position] = schema[column].name.clone().into();
        }
    }

    // Row numbers that no column takes are no part of the data.
    let whole_rows = rows.iter().filter(|row| row.cells.len() >= cells.len());
    let mut labels = whole_rows.filter_map(|row| row.used_cells().first());
    let is_numbered =
        cells.len() > 1 && cells[0].is_empty() && names.find(b"").is_none() && labels.all(|label| is_digits(label));
    let mut columns = if is_numbered { vec![None] } else { Vec::new() };
    columns.extend(names.resolve_all(&cells[columns.len()..])?);
    Ok(columns)
}
