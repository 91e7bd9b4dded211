//! The formats in which a row is its values between fixed pieces of text.

use tally_types::text::{PrintOptions, Printer, Style};
use tally_types::{Block, Field, Result, Schema, Settings};

use super::{Extra, Output, Summary, printers};
use crate::format::{Dialect, Format, Header};
use crate::input::csv::{csv_delimiter, null_text, spread};

/// How one row is laid out.
pub(super) struct RowLayout {
    printers: Vec<Printer>,
    style: Style,
    /// What comes before each value, and after the last.
    pieces: Vec<Vec<u8>>,
    between: String,
    null: Option<Vec<u8>>,
    options: PrintOptions,
}

impl RowLayout {
    /// `marks` open a row, part its values and close it. With `key_end`, a value follows its name and that.
    pub fn new(schema: &[Field], settings: &Settings, style: Style, marks: [&str; 3], key_end: Option<&str>) -> Self {
        let [open, between, close] = marks;
        let options =
            PrintOptions { csv_delimiter: between.bytes().next().unwrap_or(b','), ..PrintOptions::new(settings) };
        let piece = |(index, field): (usize, &Field)| {
            let mut piece = Vec::from(if index == 0 { open } else { between });
            if let Some(key_end) = key_end {
                options.escape(field.name.as_bytes(), Style::Json, &mut piece);
                piece.extend(key_end.bytes());
            }
            piece
        };
        let pieces = schema.iter().enumerate().map(piece).chain([close.into()]).collect();

        RowLayout {
            printers: printers(schema, settings).into_iter().map(|printer| printer.with(options)).collect(),
            style,
            pieces,
            between: between.into(),
            null: None,
            options,
        }
    }

    pub fn write(&self, block: &Block, row: usize, out: &mut Vec<u8>) {
        for ((printer, column), piece) in self.printers.iter().zip(&block.columns).zip(&self.pieces) {
            out.extend_from_slice(piece);
            match &self.null {
                Some(null) if column.is_null(row) => out.extend_from_slice(null),
                _ => printer.print(column, row, self.style, out),
            }
        }
        out.extend_from_slice(&self.pieces[self.printers.len()]);
    }

    /// As [`write`](Self::write), for JSON parsers, which refuse strings that are not UTF-8.
    pub fn write_valid(&self, block: &Block, row: usize, out: &mut Vec<u8>) {
        let start = out.len();
        self.write(block, row, out);
        if std::str::from_utf8(&out[start..]).is_err() {
            let row = out.split_off(start);
            out.extend(String::from_utf8_lossy(&row).bytes());
        }
    }

    /// Writes a row of a header: names, or types.
    fn write_texts(&self, texts: impl Iterator<Item = String>, out: &mut Vec<u8>) {
        for (index, text) in texts.enumerate() {
            out.extend_from_slice(if index == 0 { &self.pieces[0] } else { self.between.as_bytes() });
            self.options.escape(text.as_bytes(), self.style, out);
        }
        out.extend_from_slice(&self.pieces[self.printers.len()]);
    }
}

pub(super) struct Lines {
    format: Format,
    /// What the header lists.
    schema: Schema,
    layout: RowLayout,
    /// What comes before the rows, between two of them, and after them.
    frame: [&'static str; 3],
    line_end: &'static str,
    validates_utf8: bool,
    has_rows: bool,
}

impl Lines {
    pub fn new(format: Format, schema: &[Field], settings: &Settings) -> Result<Self> {
        let layout = |style, marks: [&str; 3], key_end| RowLayout::new(schema, settings, style, marks, key_end);
        let has_crlf = match format {
            Format::Delimited(Dialect::Csv, _) => settings.output_format_csv_crlf_end_of_line,
            _ => settings.output_format_tsv_crlf_end_of_line,
        };
        let line_end = if has_crlf { "\r\n" } else { "\n" };

        let is_array = format == Format::JsonEachRow && settings.output_format_json_array_of_rows;
        let frame = match format {
            Format::Values => ["", ",", ""],
            _ if is_array => ["[\n", ",\n", "\n]\n"],
            _ => [""; 3],
        };

        let layout = match format {
            Format::Delimited(dialect, _) => {
                let (style, delimiter) = match dialect {
                    Dialect::Csv => (Style::Csv, csv_delimiter(settings)?),
                    Dialect::Tsv => (Style::Escaped, b'\t'),
                    Dialect::Raw => (Style::Plain, b'\t'),
                };
                let plain = layout(style, ["", &char::from(delimiter).to_string(), line_end], None);
                RowLayout { null: Some(null_text(dialect, settings).into()), ..plain }
            }
            Format::JsonEachRow if is_array => layout(Style::Json, ["{", ",", "}"], Some(":")),
            Format::JsonEachRow => layout(Style::Json, ["{", ",", "}\n"], Some(":")),
            Format::JsonCompactEachRow(_) => layout(Style::Json, ["[", ", ", "]\n"], None),
            _ => layout(Style::Quoted, ["(", ",", ")"], None),
        };

        let schema = match format {
            Format::Delimited(Dialect::Csv, _) => schema.iter().flat_map(spread).collect(),
            _ => schema.to_vec(),
        };
        let validates_utf8 = layout.style == Style::Json && settings.output_format_json_validate_utf8;
        Ok(Lines { format, schema, layout, frame, line_end, validates_utf8, has_rows: false })
    }
}

impl Output for Lines {
    fn header(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.frame[0].bytes());

        let (Format::Delimited(_, header) | Format::JsonCompactEachRow(header)) = self.format else { return Ok(()) };
        if header >= Header::Names {
            self.layout.write_texts(self.schema.iter().map(|field| field.name.clone()), out);
        }
        if header == Header::NamesAndTypes {
            self.layout.write_texts(self.schema.iter().map(|field| field.data_type.to_string()), out);
        }
        Ok(())
    }

    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        for row in 0..block.rows {
            if self.has_rows {
                out.extend_from_slice(self.frame[1].as_bytes());
            }
            self.has_rows = true;

            if self.validates_utf8 {
                self.layout.write_valid(block, row, out);
            } else {
                self.layout.write(block, row, out);
            }
        }
        Ok(())
    }

    fn extra(&mut self, _extra: Extra, block: &Block, out: &mut Vec<u8>) {
        if matches!(self.format, Format::Delimited(..)) {
            out.extend(self.line_end.bytes());
            for row in 0..block.rows {
                self.layout.write(block, row, out);
            }
        }
    }

    fn finish(&mut self, _summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.frame[2].bytes());
        Ok(())
    }
}
