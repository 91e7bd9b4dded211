//! Splits CSV and TabSeparated text into cells.
//!
//! CSV libraries will not do: they mend a broken quote silently, and do not say whether a cell was quoted, which is
//! what tells NULL from the text `\N` and a missing value from an empty string.

use std::borrow::Cow;
use std::ops::Range;

use tally_types::{DataType, Field, Result, Settings, TupleField, bail};

use super::rows::excerpt;
use super::source::{MAX_ROW_CELLS, Source, too_many_cells};
use crate::format::Dialect;

#[derive(Clone)]
pub(super) struct Cell {
    /// Without the quotes around it.
    pub range: Range<usize>,
    pub quoted: bool,
    /// Whether it holds a doubled quote or a backslash.
    escaped: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Splitter {
    pub dialect: Dialect,
    pub delimiter: u8,
    /// Whether a lone carriage return ends a line.
    return_ends_line: bool,
    /// Whether a quote inside a quoted cell is written `\"`, as by Spark, and not twice.
    backslash_escapes: bool,
}

/// One of the first records of some data.
pub(super) struct Record {
    pub cells: Vec<Vec<u8>>,
    pub is_quoted: Vec<bool>,
}

impl Record {
    /// The cells, but for the empty ones at the end.
    pub fn used_cells(&self) -> &[Vec<u8>] {
        let last_used = self.cells.iter().rposition(|cell| !cell.trim_ascii().is_empty());
        &self.cells[..last_used.map_or(0, |last| last + 1)]
    }

    /// Whether a quote lies in a cell that is not quoted, as when the wrong delimiter has cut a quoted cell in two.
    pub fn has_stray_quote(&self) -> bool {
        self.cells.iter().zip(&self.is_quoted).any(|(cell, &is_quoted)| !is_quoted && cell.contains(&b'"'))
    }

    pub fn is_all_quoted(&self) -> bool {
        !self.is_quoted.contains(&false)
    }
}

pub(crate) fn csv_delimiter(settings: &Settings) -> Result<u8> {
    match settings.format_csv_delimiter.as_bytes() {
        b"\\t" => Ok(b'\t'),
        &[delimiter] if !b"\"\r\n".contains(&delimiter) => Ok(delimiter),
        other => bail!(BAD_ARGUMENTS, "format_csv_delimiter must be one character, not {}", excerpt(other)),
    }
}

/// The cells that a column takes in CSV: a tuple `t` has one for each member, named `t.a` or `t.1`.
pub(crate) fn spread(field: &Field) -> Vec<Field> {
    let DataType::Tuple(members) = field.data_type.base() else { return vec![field.clone()] };
    let cells = |(member, number): (&TupleField, usize)| {
        let name = member.name.clone().unwrap_or_else(|| number.to_string());
        spread(&Field::new(format!("{}.{name}", field.name), member.data_type.clone()))
    };
    members.iter().zip(1..).flat_map(cells).collect()
}

impl Splitter {
    /// The splitters that the data may need, likeliest first. A `sep=` line is consumed, and leaves one.
    pub fn candidates(source: &mut Source, dialect: Dialect, settings: &Settings) -> Result<Vec<Splitter>> {
        let return_ends_line = dialect == Dialect::Csv || !source.window().contains(&b'\n');
        let delimiters = match (dialect, source.window()) {
            (_, &[b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', named, b'\r' | b'\n', ..]) => {
                source.consume(if source.window()[5..].starts_with(b"\r\n") { 7 } else { 6 });
                vec![named]
            }
            (Dialect::Csv, _) if settings.format_csv_delimiter == "," => b",;\t|".to_vec(),
            (Dialect::Csv, _) => vec![csv_delimiter(settings)?],
            _ => vec![b'\t'],
        };

        let splitter = |delimiter| Splitter { dialect, delimiter, return_ends_line, backslash_escapes: false };
        Ok(delimiters.into_iter().map(|delimiter| splitter(delimiter).with_escapes_of(source)).collect())
    }

    /// For cells between tabs that are quoted as in CSV.
    pub fn quoted_tabs(source: &Source) -> Splitter {
        Splitter { dialect: Dialect::Csv, delimiter: b'\t', return_ends_line: true, backslash_escapes: false }
            .with_escapes_of(source)
    }

    /// Takes a backslash for an escape if the window is well-formed only so.
    fn with_escapes_of(self, source: &Source) -> Splitter {
        let escaping = Splitter { backslash_escapes: true, ..self };
        let may_escape = self.dialect == Dialect::Csv && memchr::memmem::find(source.window(), b"\\\"").is_some();
        if may_escape && !self.is_well_formed(source) && escaping.is_well_formed(source) { escaping } else { self }
    }

    /// Whether all the whole records in the window can be split.
    pub fn is_well_formed(self, source: &Source) -> bool {
        let mut rest = source.window();
        let mut cells = Vec::new();
        loop {
            match self.split(rest, source.ended(), &mut cells) {
                Ok(Some(length)) => rest = &rest[length..],
                Ok(None) => return true,
                Err(_) => return false,
            }
        }
    }

    /// Splits the record at the front of the source and gives its length, or `None` at the end.
    #[inline]
    pub fn next(self, source: &mut Source, cells: &mut Vec<Cell>) -> Result<Option<usize>> {
        loop {
            match self.split(source.window(), source.ended(), cells) {
                Ok(None) if source.fill()? => {}
                Ok(length) => return Ok(length),
                Err(error) => return Err(error.context(format!("Line {}", source.line()))),
            }
        }
    }

    /// The first records in the window, up to any that is malformed.
    pub fn sample(self, source: &Source, most: usize) -> Vec<Record> {
        let mut records = Vec::new();
        let mut cells = Vec::new();
        let mut end = 0;
        while records.len() < most {
            let text = &source.window()[end..];
            let Ok(Some(length)) = self.split(text, source.ended(), &mut cells) else { break };
            end += length;
            records.push(Record {
                cells: cells.iter().map(|cell| self.text(text, cell).into_owned()).collect(),
                is_quoted: cells.iter().map(|cell| cell.quoted).collect(),
            });
        }
        records
    }

    /// `None` if `text` is empty, or more of it is needed.
    fn split(self, text: &[u8], ended: bool, cells: &mut Vec<Cell>) -> Result<Option<usize>> {
        cells.clear();
        if text.is_empty() {
            return Ok(None);
        }

        let mut at = 0;
        loop {
            let cell = match self.dialect {
                Dialect::Csv => self.csv_cell(text, &mut at),
                _ => Some(self.tsv_cell(text, &mut at)),
            };
            match cell {
                Some(cell) => cells.push(cell),
                None if ended => {
                    bail!(CANNOT_PARSE_QUOTED_STRING, "The quote in {} is never closed", excerpt(&text[at..]))
                }
                None => return Ok(None),
            }

            // A delimiter or the end of the line must follow the cell.
            match &text[at..] {
                [next, ..] if *next == self.delimiter && cells.len() < MAX_ROW_CELLS => at += 1,
                [next, ..] if *next == self.delimiter => return Err(too_many_cells()),
                [] | [b'\r'] if !ended => return Ok(None),
                [] => return Ok(Some(at)),
                [b'\r', b'\n', ..] => return Ok(Some(at + 2)),
                [b'\r' | b'\n', ..] => return Ok(Some(at + 1)),
                rest => bail!(
                    CANNOT_PARSE_QUOTED_STRING,
                    "Cell {} goes on after its closing quote, with {}: write a quote inside a cell twice",
                    cells.len(),
                    excerpt(rest.split(|&byte| byte == b'\n').next().unwrap_or_default())
                ),
            }
        }
    }

    /// The byte that comes before a quote inside a quoted cell.
    #[inline]
    fn escape(self) -> u8 {
        if self.backslash_escapes { b'\\' } else { b'"' }
    }

    /// `None` if a quote is still open at the end of `text`.
    #[inline]
    fn csv_cell(self, text: &[u8], at: &mut usize) -> Option<Cell> {
        let is_padding = |byte: &&u8| matches!(byte, b' ' | b'\t') && **byte != self.delimiter;
        *at += text[*at..].iter().take_while(is_padding).count();
        let start = *at;
        if text.get(start) != Some(&b'"') {
            *at += text[start..]
                .iter()
                .take_while(|&&byte| !matches!(byte, b'\n' | b'\r') && byte != self.delimiter)
                .count();
            let end = *at - text[start..*at].iter().rev().take_while(is_padding).count();
            return Some(Cell { range: start..end, quoted: false, escaped: false });
        }

        // The cell ends at the first quote that is not escaped.
        let escape = self.escape();
        let mut end = start + 1;
        let mut escaped = false;
        loop {
            end += memchr::memchr2(b'"', escape, text.get(end..)?)?;
            if text[end] == b'"' && text.get(end + 1) != Some(&b'"') {
                break;
            }
            end += 2;
            escaped = true;
        }
        *at = end + 1 + text[end + 1..].iter().take_while(is_padding).count();
        Some(Cell { range: start + 1..end, quoted: true, escaped })
    }

    #[inline]
    fn tsv_cell(self, text: &[u8], at: &mut usize) -> Cell {
        let start = *at;
        let mut escaped = false;
        while let Some(&byte) = text.get(*at) {
            match byte {
                b'\n' => break,
                b'\r' if self.return_ends_line || text.get(*at + 1).is_none_or(|&next| next == b'\n') => break,
                b'\\' if self.dialect == Dialect::Tsv => {
                    *at = text.len().min(*at + 2);
                    escaped = true;
                }
                _ if byte == self.delimiter => break,
                _ => *at += 1,
            }
        }
        Cell { range: start..*at, quoted: false, escaped }
    }

    /// A cell's text, with its escapes decoded.
    #[inline]
    pub fn text<'a>(self, record: &'a [u8], cell: &Cell) -> Cow<'a, [u8]> {
        let raw = &record[cell.range.clone()];
        if !cell.escaped {
            return Cow::Borrowed(raw);
        }

        let mut text = Vec::with_capacity(raw.len());
        if cell.quoted {
            // Of an escape and the quote or the escape after it, keep the second.
            let escape = self.escape();
            let mut bytes = raw.iter().copied().peekable();
            while let Some(byte) = bytes.next() {
                let is_escape = byte == escape || byte == b'"';
                text.push(bytes.next_if(|&next| is_escape && (next == b'"' || next == byte)).unwrap_or(byte));
            }
        } else {
            tally_types::text::unescape(raw, &mut text);
        }
        Cow::Owned(text)
    }
}

/// The text that stands for NULL in this dialect.
pub(crate) fn null_text(dialect: Dialect, settings: &Settings) -> &str {
    match dialect {
        Dialect::Csv => &settings.format_csv_null_representation,
        _ => &settings.format_tsv_null_representation,
    }
}

/// Whether a first row that looks like names is to be taken for a header.
pub(super) fn detects_header(dialect: Dialect, settings: &Settings) -> bool {
    match dialect {
        Dialect::Csv => settings.input_format_csv_detect_header,
        _ => settings.input_format_tsv_detect_header,
    }
}
