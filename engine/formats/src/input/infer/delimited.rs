//! The columns of CSV and TabSeparated text.

use tally_types::{DataType, DecimalMark, Field, Result, Schema, Settings};

use super::header::is_header;
use super::{Inferred, Layout, NUMBERS, SAMPLE_BYTES, SAMPLE_ROWS, TIMES, first_fit, name_at, no_rows, of_header};
use crate::format::{Dialect, Header};
use crate::input::csv::{Record, Splitter, detects_header, null_text};
use crate::input::header::{HEADER_SEARCH_ROWS, pad_short_header};
use crate::input::source::Source;
use crate::input::spelling::{Spelling, means_missing};

/// How cells are read.
pub(super) struct Cells<'a> {
    null: &'a [u8],
    spelling: Spelling,
}

impl Cells<'_> {
    /// The cells of a column that are neither empty nor NULL.
    pub fn values<'r>(&self, rows: &'r [Record], column: usize) -> Vec<&'r [u8]> {
        let cells = rows.iter().filter_map(|row| row.cells.get(column)).map(Vec::as_slice);
        cells.filter(|cell| !cell.trim_ascii().is_empty() && *cell != self.null).collect()
    }

    /// The type of a column. Words such as `NA` say nothing about it.
    pub fn type_at(&self, rows: &[Record], column: usize) -> DataType {
        let mut values = self.values(rows, column);
        values.retain(|cell| !means_missing(cell));
        first_fit(&values, &[NUMBERS, TIMES].concat(), self.spelling)
    }
}

/// The commonest width of more than one cell among the first records, after how many of them have it.
fn commonest_width(splitter: Splitter, source: &Source) -> Option<(usize, usize)> {
    let mut sample = splitter.sample(source, 2 * HEADER_SEARCH_ROWS);
    pad_short_header(&mut sample);
    let widths: Vec<usize> = sample.iter().map(|row| row.cells.len()).filter(|width| *width > 1).collect();
    widths.iter().map(|width| (widths.iter().filter(|other| *other == width).count(), *width)).max()
}

/// The right delimiter gives many rows the same width. A decimal comma must do so for more rows than any other.
fn best_splitter(candidates: &[Splitter], source: &Source, cells: &Cells) -> Option<Splitter> {
    let is_decimal_mark = |splitter: Splitter| splitter.delimiter == b',' && cells.spelling.has_decimal_comma();
    let score = |splitter: &Splitter| {
        let is_clean = !splitter.sample(source, HEADER_SEARCH_ROWS).iter().any(Record::has_stray_quote);
        commonest_width(*splitter, source).map(|(rows, width)| (rows, is_clean, !is_decimal_mark(*splitter), width))
    };
    let best = candidates.iter().copied().rev().max_by_key(score)?;

    // Whole lines that are numbers make one column.
    if let Some(&other) = candidates.get(1).filter(|_| is_decimal_mark(best)) {
        let lines = other.sample(source, SAMPLE_ROWS);
        if lines.len() > 1 && !lines[0].cells[0].contains(&b',') && cells.type_at(&lines[1..], 0).is_number() {
            return Some(other);
        }
    }
    Some(best)
}

/// The first rows of the table, and its width. Blank rows, and titles above it, say nothing about its columns.
fn table(splitter: Splitter, source: &Source) -> (Vec<Record>, usize) {
    let width = commonest_width(splitter, source).map_or(1, |(_, width)| width);
    let mut sample = splitter.sample(source, SAMPLE_ROWS);
    pad_short_header(&mut sample);

    let is_title = |row: &Record| row.cells.len() < width || row.used_cells().len() < width.min(2);
    (sample.into_iter().filter(|row| !row.used_cells().is_empty()).skip_while(is_title).collect(), width)
}

/// Whether tab-separated text has CSV's quotes: around the whole first row, or around cells that need them.
fn has_quoted_cells(plain: Splitter, source: &Source) -> bool {
    let quoted = Splitter::quoted_tabs(source);
    if !source.window().contains(&b'"') || !quoted.is_well_formed(source) {
        return false;
    }

    let (rows, width) = table(quoted, source);
    let (plain_rows, plain_width) = table(plain, source);
    let holds_quote =
        |row: &Record| row.cells.iter().zip(&row.is_quoted).any(|(cell, &is_quoted)| is_quoted && cell.contains(&b'"'));
    let is_even = |rows: &[Record]| rows.windows(2).all(|pair| pair[0].cells.len() == pair[1].cells.len());
    rows.first().is_some_and(Record::is_all_quoted)
        || (is_even(&rows) && (rows.iter().any(holds_quote) || plain_width != width || !is_even(&plain_rows)))
}

pub(crate) fn infer(mut source: Source, dialect: Dialect, header: Header, settings: &Settings) -> Result<Inferred> {
    while source.window().len() < SAMPLE_BYTES && source.fill()? {}
    let candidates = Splitter::candidates(&mut source, dialect, settings)?;
    let cells = Cells { null: null_text(dialect, settings).as_bytes(), spelling: Spelling::new(settings) };

    // A first record that no splitter can take is longer than the window, or has a fault to report.
    if candidates.iter().all(|splitter| splitter.sample(&source, 1).is_empty()) {
        candidates[0].next(&mut source, &mut Vec::new())?;
    }

    let mut splitter = best_splitter(&candidates, &source, &cells).ok_or_else(no_rows)?;
    let has_quoted_cells =
        dialect == Dialect::Tsv && splitter.delimiter == b'\t' && has_quoted_cells(splitter, &source);
    if has_quoted_cells {
        splitter = Splitter::quoted_tabs(&source);
    }

    let (rows, width) = table(splitter, &source);
    let (first, rest) = rows.split_first().ok_or_else(no_rows)?;
    let has_header = header != Header::None || (detects_header(dialect, settings) && is_header(&rows, &cells));
    let layout = Layout { has_header, has_quoted_cells, is_exact: false };
    if header == Header::NamesAndTypes {
        let columns = of_header(&first.cells, &rest.first().ok_or_else(no_rows)?.cells)?;
        return Ok(Inferred { columns, is_declared: true, layout });
    }

    let names = if has_header { first.used_cells() } else { &[] };
    let (data, width) = if has_header { (rest, names.len()) } else { (&rows[..], width) };
    let field = |column| Field::new(name_at(names, column), cells.type_at(data, column).nullable());
    let mut columns: Schema = (0..width).map(field).collect();
    keep_doubtful_numbers_as_text(&mut columns, data, &cells);
    Ok(Inferred { columns, is_declared: false, layout })
}

/// Beside a column of numbers such as `1,5`, one of `1.200` may hold thousands. It stays text until a setting decides.
fn keep_doubtful_numbers_as_text(columns: &mut [Field], rows: &[Record], cells: &Cells) {
    let is_number_with = |mark: DecimalMark, column: usize| {
        Cells { null: cells.null, spelling: cells.spelling.assuming(mark) }.type_at(rows, column).is_number()
    };
    let has_decimal_commas = columns.iter().enumerate().any(|(column, field)| {
        *field.data_type.base() == DataType::String
            && is_number_with(DecimalMark::Comma, column)
            && !is_number_with(DecimalMark::Point, column)
    });
    if !has_decimal_commas {
        return;
    }

    for (column, field) in columns.iter_mut().enumerate() {
        let has_points = cells.values(rows, column).iter().any(|value| value.contains(&b'.'));
        if field.data_type.base().is_float() && has_points && is_number_with(DecimalMark::Comma, column) {
            field.data_type = DataType::String.nullable();
        }
    }
}
