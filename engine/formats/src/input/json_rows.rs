//! Finds the rows in a stream of JSON, and the columns that it declares.

use tally_types::{Error, Result, error};

use super::json_scan::{malformed, row_members, take_value, text_of, value_length};
use super::rows::excerpt;
use super::source::{BadRow, MAX_ROW_CELLS, Source, too_many_cells};
use crate::format::{Format, Header};

/// The rows of any JSON format: one after another, in an array, or in the `data` of a document.
pub(super) struct JsonRows {
    pub source: Source,
    /// The names and the types that the data declares, if it does.
    pub names: Vec<Vec<u8>>,
    pub types: Vec<Vec<u8>>,
    in_array: bool,
    in_document: bool,
    /// Where bad rows are skipped, a line end and a row's opening bracket. A row that is cut short ends there, and does
    /// not swallow those after it.
    pub row_start: Option<&'static [u8]>,
    /// The row that has just been refused, if the rows after it can be found.
    pub bad_row: Option<BadRow>,
}

impl JsonRows {
    pub fn open(source: Source, format: Format) -> Result<Self> {
        let mut rows = JsonRows {
            source,
            names: Vec::new(),
            types: Vec::new(),
            in_array: false,
            in_document: false,
            row_start: None,
            bad_row: None,
        };
        match (format, rows.peek()?) {
            (Format::JsonCompactEachRow(header), _) => {
                rows.names = if header >= Header::Names { rows.take_strings()? } else { Vec::new() };
                rows.types = if header == Header::NamesAndTypes { rows.take_strings()? } else { Vec::new() };
            }
            (_, Some(b'[')) => rows.enter_array(),
            (Format::Json | Format::JsonCompact, Some(b'{')) if rows.starts_document() => rows.enter_document()?,
            _ => {}
        }
        Ok(rows)
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        self.source.peek_past(|byte| byte.is_ascii_whitespace() || byte == b',')
    }

    fn enter_array(&mut self) {
        self.source.consume(1);
        self.in_array = true;
    }

    /// Whether the object has an array of rows under `meta` or `data`, with only a document's keys before it.
    /// Otherwise it is itself a row.
    fn starts_document(&self) -> bool {
        const OTHER_KEYS: [&str; 5] = ["rows", "rows_before_limit_at_least", "statistics", "totals", "extremes"];
        let mut rest = self.source.window()[1..].trim_ascii_start();
        while let Ok(key) = take_value(&mut rest).and_then(text_of) {
            rest = rest.strip_prefix(b":").unwrap_or(rest).trim_ascii_start();
            if matches!(&*key, b"meta" | b"data") {
                let first = rest.strip_prefix(b"[").and_then(|items| items.trim_ascii_start().first());
                return matches!(first, Some(b'{' | b'[' | b']'));
            }
            if !OTHER_KEYS.iter().any(|other| other.as_bytes() == &*key) || take_value(&mut rest).is_err() {
                break;
            }
            rest = rest.strip_prefix(b",").unwrap_or(rest).trim_ascii_start();
        }
        false
    }

    fn enter_document(&mut self) -> Result<()> {
        self.source.consume(1);
        self.in_document = true;

        while let Some(key) = self.take_key()? {
            if key == b"\"data\"" && self.peek()? == Some(b'[') {
                self.enter_array();
                return Ok(());
            }

            // Of what comes before the rows, only `meta` matters: it lists the columns.
            let value = self.take_raw()?;
            if key != b"\"meta\"" {
                continue;
            }
            for column in row_members(&value)? {
                for member in row_members(column.raw)? {
                    match &*member.key {
                        b"name" => self.names.push(text_of(member.raw)?.into()),
                        b"type" => self.types.push(text_of(member.raw)?.into()),
                        _ => {}
                    }
                    if self.names.len().max(self.types.len()) > MAX_ROW_CELLS {
                        return Err(too_many_cells());
                    }
                }
            }
        }
        Err(error!(INCORRECT_DATA, "The JSON document has no array named data"))
    }

    /// The next key of the document, or `None` past its end.
    fn take_key(&mut self) -> Result<Option<Vec<u8>>> {
        if self.peek()? == Some(b'}') {
            self.source.consume(1);
            return Ok(None);
        }

        let key = self.take_raw()?;
        if self.peek()? != Some(b':') {
            return Err(self.locate(malformed(self.source.window())));
        }
        self.source.consume(1);
        Ok(Some(key))
    }

    /// Takes the next value, as it is written.
    fn take_raw(&mut self) -> Result<Vec<u8>> {
        self.peek()?;
        let length = self.next_value_length()?;
        let raw = self.source.window()[..length].to_vec();
        self.source.consume(length);
        Ok(raw)
    }

    /// Takes a row of a header: an array of names, or of types.
    fn take_strings(&mut self) -> Result<Vec<Vec<u8>>> {
        if self.peek()?.is_none() {
            return Ok(Vec::new());
        }
        row_members(&self.take_raw()?)?.iter().map(|member| Ok(text_of(member.raw)?.into())).collect()
    }

    /// Reads on until the window holds the whole of the next value, and gives its length.
    fn next_value_length(&mut self) -> Result<usize> {
        loop {
            let window = self.source.window();
            let row_start = self.row_start.filter(|_| !self.in_array && !self.in_document);
            let next_row = row_start.and_then(|start| memchr::memmem::find(window, start));

            match value_length(next_row.map_or(window, |end| &window[..=end])) {
                Some(length @ 1..) => return Ok(length),
                None if next_row.is_none() && self.source.fill()? => {}
                _ => {
                    self.bad_row = row_start.map(|_| BadRow::Line);
                    let rest = excerpt(self.source.window());
                    return Err(self.locate(error!(INCORRECT_DATA, "The JSON is cut short or malformed at {rest}")));
                }
            }
        }
    }

    /// The length of the row that now starts the source's window, for the caller to consume.
    pub fn next(&mut self) -> Result<Option<usize>> {
        loop {
            match self.peek()? {
                Some(b']') if self.in_array => {
                    self.source.consume(1);
                    self.in_array = false;
                    // Pass over whatever the document has after its rows.
                    while self.in_document && self.take_key()?.is_some() {
                        self.take_raw()?;
                    }
                    self.in_document = false;
                }
                // A statement's semicolon, or the Ctrl-Z with which DOS ended a file.
                Some(b';' | 0x1a) if !self.in_array => self.source.consume(1),
                None if !self.in_array => return Ok(None),
                _ => return self.next_value_length().map(Some),
            }
        }
    }

    /// Notes that the value of this length, which starts the window, is not a good row.
    pub fn refuse(&mut self, length: usize) {
        let is_stray_text = !self.in_array && !matches!(self.source.window()[0], b'{' | b'[');
        self.bad_row = Some(if is_stray_text { BadRow::Line } else { BadRow::Bytes(length) });
    }

    /// Adds the current line to an error.
    pub fn locate(&self, error: Error) -> Error {
        error.context(format!("Line {}", self.source.line()))
    }
}
