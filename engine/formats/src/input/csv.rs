//! Splits CSV and TabSeparated text into cells.
//!
//! CSV libraries will not do: they mend a broken quote silently, and do not say whether a cell was quoted, which is
//! what tells NULL from the text `\N` and a missing value from an empty string.

use std::borrow::Cow;
use std::ops::Range;

use tally_types::{DataType, Field, Result, Settings, TupleField, bail};

use super::rows::excerpt;
use super::source::Source;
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
        Ok(delimiters.into_iter().map(|delimiter| Splitter { dialect, delimiter, return_ends_line }).collect())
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

    /// The first records in the window, each with where it ends, up to any that is malformed.
    pub fn sample(self, source: &Source, most: usize) -> Vec<(Vec<Vec<u8>>, usize)> {
        let mut records = Vec::new();
        let mut cells = Vec::new();
        let mut end = 0;
        while records.len() < most {
            let text = &source.window()[end..];
            let Ok(Some(length)) = self.split(text, source.ended(), &mut cells) else { break };
            end += length;
            records.push((cells.iter().map(|cell| self.text(text, cell).into_owned()).collect(), end));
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
                [next, ..] if *next == self.delimiter => at += 1,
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

        // The cell ends at the first quote that is not doubled.
        let mut end = start + 1;
        let mut escaped = false;
        loop {
            end += memchr::memchr(b'"', &text[end..])?;
            if text.get(end + 1) != Some(&b'"') {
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
            // Keep the second quote of each pair.
            let mut is_second = true;
            text.extend(raw.iter().filter(|&&byte| {
                is_second ^= byte == b'"';
                byte != b'"' || is_second
            }));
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
