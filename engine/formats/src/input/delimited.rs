//! CSV and TabSeparated: finds the delimiter and the header, and reads cells into columns.

use tally_types::text::{Style, escape, read_value};
use tally_types::{DataType, Error, Field, Result, Settings, error};

use super::csv::{Cell, Splitter, null_text, spread};
use super::names::Names;
use super::rows::{ColumnCells, RowParser, excerpt};
use super::source::Source;
use crate::format::{Dialect, Header};

/// How far down a header is looked for.
pub(super) const HEADER_SEARCH_ROWS: usize = 20;

pub(super) struct Delimited {
    source: Source,
    splitter: Splitter,
    record: Vec<Cell>,
    /// The column of each cell.
    columns: Vec<Option<usize>>,
    /// The cells of a row in which tuples are spread over a cell a member, as CSV writes them.
    spread_width: usize,
    null: Vec<u8>,
    /// Where a lone column can be empty, a blank line is one of its values.
    keeps_blank_lines: bool,
    /// Spreadsheets save the empty rows of a sheet as bare delimiters.
    skips_empty_rows: bool,
}

/// The cells of a record, but for the empty ones at its end.
pub(super) fn used_cells(cells: &[Vec<u8>]) -> &[Vec<u8>] {
    let last_used = cells.iter().rposition(|cell| !cell.trim_ascii().is_empty());
    &cells[..last_used.map_or(0, |last| last + 1)]
}

/// How many cells a value takes when each member of a tuple has its own.
fn spread_width(data_type: &DataType) -> usize {
    match data_type.base() {
        DataType::Tuple(members) => members.iter().map(|member| spread_width(&member.data_type)).sum(),
        _ => 1,
    }
}

/// Replaces the names of a tuple's cells by the tuple's own.
fn gather_names(header: &mut Vec<Vec<u8>>, field: &Field) {
    let cells: Vec<Vec<u8>> = spread(field).into_iter().map(|cell| cell.name.into()).collect();
    if let Some(start) = header.windows(cells.len().max(1)).position(|run| run == cells) {
        header.splice(start..start + cells.len(), [field.name.clone().into()]);
    }
}

/// The header's position among the first records, and how many columns it names. Only a title may stand above it: a
/// record that is as wide as the header would be data.
fn find_header(sample: &[(Vec<Vec<u8>>, usize)], names: &Names, is_promised: bool) -> Option<(usize, usize)> {
    let mut widest = 0;
    for (position, (cells, _)) in sample.iter().enumerate() {
        let cells = used_cells(cells);
        let known = cells.iter().filter(|cell| names.find(cell).is_some()).count();
        let is_header = if is_promised { known > 0 } else { known == cells.len() && known > 0 };
        if is_header && cells.len() > widest {
            return Some((position, known));
        }
        widest = widest.max(cells.len());
    }
    None
}

/// Whether a row of column names could also be a row of values. The table's own header, of several names, is not.
fn may_be_data(cells: &[Vec<u8>], schema: &[Field], settings: &Settings) -> bool {
    let is_exact = schema.len() > 1 && used_cells(cells).iter().eq(schema.iter().map(|field| field.name.as_bytes()));
    let is_value = |(cell, field): (&Vec<u8>, &Field)| {
        cell.is_empty() || read_value(cell.trim_ascii(), &field.data_type, &settings.session_timezone).is_ok()
    };
    !is_exact && cells.len() >= schema.len() && cells.iter().zip(schema).all(is_value)
}

impl Delimited {
    pub fn open(
        mut source: Source,
        dialect: Dialect,
        header: Header,
        schema: &[Field],
        settings: &Settings,
    ) -> Result<Self> {
        let names = Names::new(schema, settings);
        let detects_header = if dialect == Dialect::Csv {
            settings.input_format_csv_detect_header
        } else {
            settings.input_format_tsv_detect_header
        };

        let mut candidates = Splitter::candidates(&mut source, dialect, settings)?;
        // Some tools quote the cells of tab-separated files. Only a header can show that.
        if dialect == Dialect::Tsv && header != Header::None {
            candidates.extend(Splitter::candidates(&mut source, Dialect::Csv, settings)?);
        }

        // A splitter's score is how many columns its header names, and then whether the first row has a cell a column.
        let has_header = header != Header::None;
        let judge = |&splitter: &Splitter| {
            let sample = splitter.sample(&source, HEADER_SEARCH_ROWS);
            let found = find_header(&sample, &names, has_header).filter(|&(position, _)| {
                has_header || (detects_header && !may_be_data(&sample[position].0, schema, settings))
            });
            let first = sample.iter().position(|(cells, _)| !used_cells(cells).is_empty());
            let fits = splitter.dialect == dialect && first.is_some_and(|first| sample[first].0.len() == schema.len());
            let named_columns = found.map(|(_, named)| named);
            let position = found.map(|(position, _)| position).or(first.filter(|_| has_header));
            ((named_columns, fits), splitter, position)
        };

        // A lone column has no delimiter to find, and a wrong one would hide a row with too many cells.
        let tried = if schema.len() == 1 && header == Header::None { 1 } else { candidates.len() };
        // Of equal scores the last wins, so reversing prefers the likeliest splitter.
        let best = candidates[..tried].iter().rev().map(judge).max_by_key(|judged| judged.0);
        let (_, splitter, position) = best.ok_or_else(|| Error::internal("no delimiter to try"))?;

        let can_be_empty = |field: &Field| field.data_type.is_nullable() || field.data_type.base().is_string();
        let mut parser = Delimited {
            source,
            splitter,
            record: Vec::new(),
            columns: (0..schema.len()).map(Some).collect(),
            spread_width: 0,
            null: null_text(dialect, settings).into(),
            keeps_blank_lines: false,
            skips_empty_rows: position.is_some() && !schema.iter().all(|field| field.data_type.is_nullable()),
        };
        if let Some(position) = position.or((header != Header::None).then_some(0)) {
            parser.read_header(position, header, &names, schema, settings)?;
        }

        // These depend on which columns the header chose.
        let read = || parser.columns.iter().map(|column| column.map(|column| &schema[column]));
        parser.spread_width = read().map(|field| field.map_or(1, |field| spread_width(&field.data_type))).sum();
        parser.keeps_blank_lines = parser.columns.len() == 1 && read().flatten().all(can_be_empty);
        Ok(parser)
    }

    fn take_record(&mut self) -> Result<Vec<Vec<u8>>> {
        let length = self.splitter.next(&mut self.source, &mut self.record)?.unwrap_or_default();
        let cells = self.record.iter().map(|cell| self.splitter.text(self.source.window(), cell).into()).collect();
        self.source.consume(length);
        Ok(cells)
    }

    fn read_header(
        &mut self,
        position: usize,
        header: Header,
        names: &Names,
        schema: &[Field],
        settings: &Settings,
    ) -> Result<()> {
        // Pass over any title above the header.
        for _ in 0..position {
            self.take_record()?;
        }

        let line = self.source.line();
        let mut cells = self.take_record()?;
        for field in schema {
            gather_names(&mut cells, field);
        }
        if settings.input_format_with_names_use_header && !used_cells(&cells).is_empty() {
            self.columns =
                names.resolve_all(used_cells(&cells)).map_err(|error| error.context(format!("Line {line}")))?;
        }

        // A row of types may follow the names.
        let is_type = |cell: &Vec<u8>| DataType::parse(&String::from_utf8_lossy(cell)).is_ok();
        let has_types = self.splitter.sample(&self.source, 1).iter().any(|(cells, _)| cells.iter().all(is_type));
        if header == Header::NamesAndTypes && !has_types && !self.source.window().is_empty() {
            return Err(error!(INCORRECT_DATA, "Line {}: a row of types must follow the names", self.source.line()));
        }

        // Where every column is text, even a row of type names may be data.
        let only_strings = schema.iter().all(|field| field.data_type.base().is_string());
        if header == Header::NamesAndTypes || (header == Header::None && has_types && !only_strings) {
            self.take_record()?;
        }
        Ok(())
    }

    fn is_blank(&self) -> bool {
        let is_empty = |cell: &Cell| !cell.quoted && self.source.window()[cell.range.clone()].trim_ascii().is_empty();
        match self.record.as_slice() {
            // DOS ended a file with Ctrl-Z.
            [only] => (is_empty(only) && !self.keeps_blank_lines) || self.source.window() == b"\x1a",
            cells => self.skips_empty_rows && cells.iter().all(|cell| cell.range.is_empty() && !cell.quoted),
        }
    }

    #[inline]
    fn read_cell(&self, cell: &Cell, cells: &mut ColumnCells) -> Result<()> {
        let raw = &self.source.window()[cell.range.clone()];
        if !cell.quoted && raw == self.null {
            return cells.null();
        }
        if raw.is_empty() && !cell.quoted && self.splitter.dialect == Dialect::Csv {
            cells.omit();
            return Ok(());
        }

        cells.check_encoding(raw)?;
        // The escapes in a TabSeparated array belong to its strings.
        if cells.is_composite && !cell.quoted {
            return cells.text(raw);
        }
        cells.text(&self.splitter.text(self.source.window(), cell))
    }

    /// Gathers the cells of a spread tuple into one literal.
    fn gather(&self, data_type: &DataType, record: &mut std::slice::Iter<Cell>, literal: &mut Vec<u8>) {
        if let DataType::Tuple(members) = data_type.base() {
            literal.push(b'(');
            for (index, member) in members.iter().enumerate() {
                if index > 0 {
                    literal.push(b',');
                }
                self.gather(&member.data_type, record, literal);
            }
            literal.push(b')');
        } else if let Some(cell) = record.next() {
            match self.splitter.text(self.source.window(), cell) {
                text if !cell.quoted && (text.is_empty() || *text == self.null) => literal.extend(b"NULL"),
                text => escape(&text, Style::Quoted, literal),
            }
        }
    }

    /// A spreadsheet saves tab-separated text with CSV's quotes.
    fn other_format_hint(&self) -> &'static str {
        let text = |cell: &Cell| &self.source.window()[cell.range.clone()];
        let is_quoted = self.record.iter().any(|cell| text(cell).starts_with(b"\""));
        let has_other_delimiter =
            matches!(&self.record[..], [only] if text(only).iter().any(|byte| b",;".contains(byte)));
        if self.splitter.dialect != Dialect::Csv && (is_quoted || has_other_delimiter) {
            ". For quoted cells or another delimiter, use the format CSV"
        } else {
            ""
        }
    }

    fn read_record(&self, length: usize, columns: &mut [ColumnCells]) -> Result<()> {
        // A row may have more cells than columns only if its tuples are spread, or the extra cells are empty.
        let found = self.record.len();
        let wanted = self.columns.len();
        let is_spread = self.splitter.dialect == Dialect::Csv && found == self.spread_width;
        if !is_spread && (found < wanted || self.record[wanted..].iter().any(|cell| !cell.range.is_empty())) {
            let line = self.source.line();
            let row = excerpt(&self.source.window()[..length]);
            let hint = self.other_format_hint();
            return Err(error!(INCORRECT_DATA, "Line {line}: expected {wanted} cells, found {found}, in {row}{hint}"));
        }

        let mut record = self.record.iter();
        for column in &self.columns {
            let Some(cells) = column.map(|column| &mut columns[column]) else {
                record.next();
                continue;
            };
            let outcome = if cells.is_composite && is_spread && spread_width(&cells.field.data_type) > 1 {
                let mut literal = Vec::new();
                self.gather(&cells.field.data_type, &mut record, &mut literal);
                cells.text(&literal)
            } else {
                record.next().map_or(Ok(()), |cell| self.read_cell(cell, cells))
            };
            outcome.map_err(|error| cells.locate(error, "Line", self.source.line()))?;
        }
        Ok(())
    }
}

impl RowParser for Delimited {
    fn parse_row(&mut self, cells: &mut [ColumnCells]) -> Result<Option<usize>> {
        while let Some(length) = self.splitter.next(&mut self.source, &mut self.record)? {
            if self.is_blank() {
                self.source.consume(length);
                continue;
            }
            self.read_record(length, cells)?;
            self.source.consume(length);
            return Ok(Some(length));
        }
        Ok(None)
    }
}
