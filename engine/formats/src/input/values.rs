//! Values: rows of SQL literals, read directly, or of expressions, which go to the caller.

use std::ops::Range;

use tally_types::{Column, Result, Settings, TimeZone, bail};

use super::Evaluate;
use super::conform::conform;
use super::rows::{ColumnCells, RowParser, excerpt};
use super::source::{MAX_ROW_CELLS, Source, too_many_cells};

/// The most that an expression may take, apart from its strings. Its syntax tree is a hundred times that.
const MAX_EXPRESSION_BYTES: usize = 1 << 20;

pub(super) struct Values<'a> {
    source: Source,
    evaluate: &'a Evaluate<'a>,
    zone: TimeZone,
    items: Vec<Range<usize>>,
    /// Past a semicolon, only comments may follow.
    closed: bool,
}

/// The length of the comment that starts `text`: zero if there is none, and `None` if it has not ended.
fn comment_length(text: &[u8]) -> Option<usize> {
    match text {
        [b'-', b'-', ..] | [b'#', b' ' | b'!', ..] => memchr::memchr(b'\n', text),
        [b'/', b'*', rest @ ..] => memchr::memmem::find(rest, b"*/").map(|at| at + 4),
        [b'-' | b'/' | b'#'] => None,
        _ => Some(0),
    }
}

/// The length of the quoted text that starts `text`, with both quotes.
pub(super) fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(text[0], b'\\', text.get(at..)?)?;
        if text[at] != b'\\' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// How many bytes of an expression lie outside its strings.
fn unquoted_bytes(mut text: &[u8]) -> usize {
    let mut count = 0;
    while let Some(at) = memchr::memchr(b'\'', text) {
        count += at + 1;
        text = &text[at + quoted_length(&text[at..]).unwrap_or(1)..];
    }
    count + text.len()
}

/// Finds the items of the row that starts `text`, and gives its length if it has ended. Gives up at too many items.
fn split_row(text: &[u8], items: &mut Vec<Range<usize>>) -> Option<usize> {
    items.clear();
    let mut at = 1;
    let mut start = 1;
    let mut depth = 0usize;
    loop {
        match *text.get(at)? {
            b'\'' | b'"' | b'`' => at += quoted_length(&text[at..])? - 1,
            b'-' | b'/' => at += comment_length(&text[at..])?.saturating_sub(1),
            b'(' | b'[' | b'{' => depth += 1,
            b')' if depth == 0 => {
                if !text[start..at].trim_ascii().is_empty() {
                    items.push(start..at);
                }
                return Some(at + 1);
            }
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            b',' if items.len() == MAX_ROW_CELLS => return None,
            b',' if depth == 0 => {
                items.push(start..at);
                start = at + 1;
            }
            _ => {}
        }
        at += 1;
    }
}

/// The whole rows at the start of `text`, each with its brackets.
pub(super) fn first_rows(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut items = Vec::new();
    std::iter::from_fn(move || {
        let start = text.iter().position(|byte| !byte.is_ascii_whitespace() && *byte != b',')?;
        let rest = Some(&text[start..]).filter(|rest| rest[0] == b'(')?;
        let row;
        (row, text) = rest.split_at(split_row(rest, &mut items)?);
        Some(row)
    })
}

impl<'a> Values<'a> {
    pub fn new(source: Source, evaluate: &'a Evaluate<'a>, settings: &Settings) -> Self {
        Values { source, evaluate, zone: settings.session_timezone.clone(), items: Vec::new(), closed: false }
    }

    /// Moves to the bracket that opens a row. False at the end.
    fn seek_row(&mut self) -> Result<bool> {
        while let Some(next) = self.source.peek_past(|byte| byte.is_ascii_whitespace() || byte == b',')? {
            let window = self.source.window();
            let skipped = match (next, comment_length(window)) {
                (b'(', _) if !self.closed => return Ok(true),
                (b';', _) => 1,
                _ if window.starts_with("\u{feff}".as_bytes()) => 3,
                (_, Some(length @ 1..)) => length,
                // A comment may go on in data that has not been read yet.
                (_, None) if !self.source.ended() => self.source.fill().map(|_| 0)?,
                (_, None) if window.starts_with(b"--") || window.starts_with(b"#") => window.len(),
                _ => bail!(
                    CANNOT_PARSE_INPUT_ASSERTION_FAILED,
                    "Line {}: expected {}, found {}",
                    self.source.line(),
                    if self.closed { "nothing after the semicolon" } else { "a row in brackets" },
                    excerpt(window)
                ),
            };
            self.closed |= next == b';';
            self.source.consume(skipped);
        }
        Ok(false)
    }

    fn read_item(&self, text: &[u8], cells: &mut ColumnCells) -> Result<()> {
        if text.eq_ignore_ascii_case(b"null") {
            return cells.null();
        }
        if text.eq_ignore_ascii_case(b"default") {
            cells.omit();
            return Ok(());
        }

        // Most items are literals of the column's type, which need no evaluation.
        cells.check_encoding(text)?;
        let mut rest = text;
        if cells.reader.read_quoted(&mut rest, &mut cells.builder).is_some() && rest.is_empty() {
            return Ok(());
        }
        cells.undo();

        // As an expression, a refused string would become NULL in a Nullable column.
        if text.starts_with(b"'") && quoted_length(text) == Some(text.len()) {
            let mut string = Vec::new();
            tally_types::text::unescape(&text[1..text.len() - 1], &mut string);
            return cells.text(&string);
        }

        // Anything else is an expression.
        if text.len() > MAX_EXPRESSION_BYTES && unquoted_bytes(text) > MAX_EXPRESSION_BYTES {
            let mebibytes = MAX_EXPRESSION_BYTES >> 20;
            bail!(
                TOO_LARGE_ARRAY_SIZE,
                "{} is no literal of the type, and an expression must be under {mebibytes} MiB",
                excerpt(text)
            );
        }
        let (value, own_type) = (self.evaluate)(text, &cells.field.data_type)?;
        if value.is_null() {
            return cells.null();
        }
        let from = own_type.base();
        let to = cells.field.data_type.base();
        cells.builder.push_value(&conform(&Column::from_values(from, [&value]), from, to, &self.zone)?.value(0));
        Ok(())
    }
}

impl RowParser for Values<'_> {
    fn parse_row(&mut self, columns: &mut [ColumnCells]) -> Result<Option<usize>> {
        if !self.seek_row()? {
            return Ok(None);
        }

        // Read on until the window holds the whole row.
        let length = loop {
            match split_row(self.source.window(), &mut self.items) {
                Some(length) => break length,
                None if self.items.len() == MAX_ROW_CELLS => {
                    return Err(too_many_cells().context(format!("Line {}", self.source.line())));
                }
                None if self.source.fill()? => {}
                None => {
                    let line = self.source.line();
                    let row = excerpt(self.source.window());
                    bail!(SYNTAX_ERROR, "Line {line}: a bracket or a quote is never closed in {row}")
                }
            }
        };

        let row = &self.source.window()[..length];
        if self.items.len() != columns.len() {
            let line = self.source.line();
            let wanted = columns.len();
            let found = self.items.len();
            bail!(SYNTAX_ERROR, "Line {line}: expected {wanted} values, found {found}, in {}", excerpt(row));
        }

        for (item, cells) in self.items.iter().zip(columns) {
            self.read_item(row[item.clone()].trim_ascii(), cells)
                .map_err(|error| cells.locate(error, "Line", self.source.line()))?;
        }
        self.source.consume(length);
        Ok(Some(length))
    }
}
