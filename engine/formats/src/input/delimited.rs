//! CSV and TabSeparated: finds the delimiter and the header, and reads cells into columns.

use tally_types::text::{Style, escape};
use tally_types::{Code, DataType, Error, Field, Result, Settings, error};

use super::csv::{Cell, Splitter, detects_header, null_text};
use super::header::{HEADER_SEARCH_ROWS, find_header, header_columns, may_be_data, pad_short_header, quotes_all_text};
use super::infer::Layout;
use super::names::Names;
use super::quoting::quotes_only_to_escape;
use super::rows::{ColumnCells, RowParser, excerpt};
use super::source::{BadRow, Source};
use super::spelling::{Spelling, means_missing};
use crate::format::{Dialect, Header};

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
    /// R writes all text in quotes, and a missing value as a bare `NA`.
    quotes_all_text: bool,
    bad_row: Option<BadRow>,
}

/// How many cells a value takes when each member of a tuple has its own.
fn spread_width(data_type: &DataType) -> usize {
    match data_type.base() {
        DataType::Tuple(members) => members.iter().map(|member| spread_width(&member.data_type)).sum(),
        _ => 1,
    }
}

/// The splitters that the data may need, likeliest first.
fn splitters(
    source: &mut Source,
    dialect: Dialect,
    header: Header,
    layout: Layout,
    schema: &[Field],
    settings: &Settings,
) -> Result<Vec<Splitter>> {
    let mut candidates = Splitter::candidates(source, dialect, settings)?;
    if layout.is_exact {
        candidates.truncate(1);
        return Ok(candidates);
    }
    if layout.has_quoted_cells {
        return Ok(vec![Splitter::quoted_tabs(source)]);
    }

    // In a lone column of numbers, a decimal comma parts no cells.
    let is_one_number = matches!(schema, [only] if only.data_type.base().is_number());
    if candidates.len() > 1 && Spelling::new(settings).has_decimal_comma() {
        let comma = candidates.remove(0);
        if !is_one_number {
            candidates.insert(if schema.len() == 1 { 0 } else { candidates.len() }, comma);
        }
    }

    // Some tools quote the cells of tab-separated files. Only a header can show that.
    match (dialect, header) {
        (Dialect::Tsv, Header::None) => candidates.push(Splitter::quoted_tabs(source)),
        (Dialect::Tsv, _) => candidates.extend(Splitter::candidates(source, Dialect::Csv, settings)?),
        _ => {}
    }

    // A lone column has no delimiter to find, and a wrong one would hide a row with too many cells.
    if schema.len() == 1 && header == Header::None {
        candidates.truncate(1);
    }
    Ok(candidates)
}

impl Delimited {
    pub fn open(
        mut source: Source,
        dialect: Dialect,
        header: Header,
        layout: Layout,
        schema: &[Field],
        settings: &Settings,
    ) -> Result<Self> {
        let names = Names::new(schema, settings);
        let candidates = splitters(&mut source, dialect, header, layout, schema, settings)?;

        // A splitter's score is how many columns its header names, and then whether the first row has a cell a column.
        let has_header = header != Header::None;
        let judge = |&splitter: &Splitter| {
            let sample = splitter.sample(&source, HEADER_SEARCH_ROWS);
            let found = find_header(&sample, &names, has_header).filter(|&(position, _)| {
                has_header
                    || layout.has_header
                    || (detects_header(dialect, settings) && !may_be_data(&sample[position], schema, settings))
            });
            let first = sample.iter().position(|record| !record.used_cells().is_empty());
            let fits =
                splitter.dialect == dialect && first.is_some_and(|first| sample[first].cells.len() == schema.len());
            let named_columns = found.map(|(_, named)| named);
            let position = found.map(|(position, _)| position).or(first.filter(|_| has_header));
            let fits_cleanly = fits && !sample.iter().any(|record| record.has_stray_quote());
            ((named_columns, fits, fits_cleanly), splitter, position)
        };

        // Of equal scores the last wins, so reversing prefers the likeliest splitter.
        let best = candidates.iter().rev().map(judge).max_by_key(|judged| judged.0);
        let (_, mut splitter, position) = best.ok_or_else(|| Error::internal("no delimiter to try"))?;

        // Without a header, rows that have the right width as they stand are ClickHouse's own, and their quotes are text.
        if splitter.dialect == Dialect::Tsv && splitter.delimiter == b'\t' && !layout.is_exact {
            let is_ragged = || splitter.sample(&source, usize::MAX).iter().any(|row| row.cells.len() != schema.len());
            if quotes_only_to_escape(&source) && (position.is_some() || is_ragged()) {
                splitter = Splitter::quoted_tabs(&source);
            }
        }

        let can_be_empty = |field: &Field| field.data_type.is_nullable() || field.data_type.base().is_string();
        let mut parser = Delimited {
            source,
            splitter,
            record: Vec::new(),
            columns: (0..schema.len()).map(Some).collect(),
            spread_width: 0,
            null: null_text(dialect, settings).into(),
            keeps_blank_lines: false,
            quotes_all_text: false,
            bad_row: None,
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

    fn skip_record(&mut self) -> Result<()> {
        let length = self.splitter.next(&mut self.source, &mut self.record)?.unwrap_or_default();
        self.source.consume(length);
        Ok(())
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
            self.skip_record()?;
        }

        // Once the header is in the window, the rows after it show what its unnamed columns hold.
        let line = self.source.line();
        self.splitter.next(&mut self.source, &mut self.record)?;
        let mut sample = self.splitter.sample(&self.source, HEADER_SEARCH_ROWS);
        self.skip_record()?;
        pad_short_header(&mut sample);
        self.quotes_all_text = quotes_all_text(&sample);

        if let Some((first, rows)) = sample.split_first()
            && settings.input_format_with_names_use_header
            && !first.used_cells().is_empty()
        {
            self.columns = header_columns(first, rows, header == Header::None, names, schema)
                .map_err(|error| error.context(format!("Line {line}")))?;
        }

        // A row of types may follow the names.
        let is_type = |cell: &Vec<u8>| DataType::parse(&String::from_utf8_lossy(cell)).is_ok();
        let has_types = self.splitter.sample(&self.source, 1).iter().any(|row| row.cells.iter().all(is_type));
        if header == Header::NamesAndTypes && !has_types && !self.source.window().is_empty() {
            return Err(error!(INCORRECT_DATA, "Line {}: a row of types must follow the names", self.source.line()));
        }

        // Where every column is text, even a row of type names may be data.
        let only_strings = schema.iter().all(|field| field.data_type.base().is_string());
        if header == Header::NamesAndTypes || (header == Header::None && has_types && !only_strings) {
            self.skip_record()?;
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
        if self.quotes_all_text && !cell.quoted && raw == b"NA" && cells.field.data_type.is_nullable() {
            return cells.null();
        }

        // Where it cannot be a value of the type, a word such as `NA` is a missing one.
        match cells.text(&self.splitter.text(self.source.window(), cell)) {
            Err(_)
                if means_missing(raw)
                    && cells.field.data_type.is_nullable()
                    && !cells.field.data_type.base().is_string() =>
            {
                cells.undo();
                cells.null()
            }
            outcome => outcome,
        }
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
        } else if self.record.len() > self.columns.len() && self.source.line() == 1 {
            ". If it is a header, use the format's WithNames form, with input_format_skip_unknown_fields = 1"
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
        loop {
            let next = self.splitter.next(&mut self.source, &mut self.record).inspect_err(|error| {
                self.bad_row = (error.code == Code::CANNOT_PARSE_QUOTED_STRING).then_some(BadRow::Line);
            });
            let Some(length) = next? else { return Ok(None) };
            if self.is_blank() {
                self.source.consume(length);
                continue;
            }

            self.read_record(length, cells).inspect_err(|_| self.bad_row = Some(BadRow::Bytes(length)))?;
            self.source.consume(length);
            return Ok(Some(length));
        }
    }

    fn skip_bad_row(&mut self) -> Result<bool> {
        let Some(row) = self.bad_row.take() else { return Ok(false) };
        self.source.skip(row).map(|()| true)
    }
}
