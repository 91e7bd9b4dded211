//! The formats in which a row is its values between fixed pieces of text.

use tally_types::text::{Printer, Style, escape};
use tally_types::{Block, Field, Result, Schema, Settings};

use super::{Extra, Output, printers};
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
}

impl RowLayout {
    /// `marks` open a row, part its values and close it. With `key_end`, a value follows its name and that.
    pub fn new(schema: &[Field], settings: &Settings, style: Style, marks: [&str; 3], key_end: Option<&str>) -> Self {
        let [open, between, close] = marks;
        let piece = |(index, field): (usize, &Field)| {
            let mut piece = Vec::from(if index == 0 { open } else { between });
            if let Some(key_end) = key_end {
                escape(field.name.as_bytes(), Style::Json, &mut piece);
                piece.extend(key_end.bytes());
            }
            piece
        };
        let pieces = schema.iter().enumerate().map(piece).chain([close.into()]).collect();

        let delimiter = between.bytes().next().unwrap_or(b',');
        let adapt = |printer: Printer| printer.with(delimiter, settings.output_format_json_quote_64bit_integers);
        RowLayout {
            printers: printers(schema, settings).into_iter().map(adapt).collect(),
            style,
            pieces,
            between: between.into(),
            null: None,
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

    /// Writes a row of a header: names, or types.
    fn write_texts(&self, texts: impl Iterator<Item = String>, out: &mut Vec<u8>) {
        for (index, text) in texts.enumerate() {
            out.extend_from_slice(if index == 0 { &self.pieces[0] } else { self.between.as_bytes() });
            escape(text.as_bytes(), self.style, out);
        }
        out.extend_from_slice(&self.pieces[self.printers.len()]);
    }
}

pub(super) struct Lines {
    format: Format,
    /// What the header lists.
    schema: Schema,
    layout: RowLayout,
    has_rows: bool,
}

impl Lines {
    pub fn new(format: Format, schema: &[Field], settings: &Settings) -> Result<Self> {
        let layout = |style, marks: [&str; 3], key_end| RowLayout::new(schema, settings, style, marks, key_end);
        let layout = match format {
            Format::Delimited(dialect, _) => {
                let (style, delimiter) = match dialect {
                    Dialect::Csv => (Style::Csv, csv_delimiter(settings)?),
                    Dialect::Tsv => (Style::Escaped, b'\t'),
                    Dialect::Raw => (Style::Plain, b'\t'),
                };
                let plain = layout(style, ["", &char::from(delimiter).to_string(), "\n"], None);
                RowLayout { null: Some(null_text(dialect, settings).into()), ..plain }
            }
            Format::JsonEachRow => layout(Style::Json, ["{", ",", "}\n"], Some(":")),
            Format::JsonCompactEachRow(_) => layout(Style::Json, ["[", ", ", "]\n"], None),
            _ => layout(Style::Quoted, ["(", ",", ")"], None),
        };

        let schema = match format {
            Format::Delimited(Dialect::Csv, _) => schema.iter().flat_map(spread).collect(),
            _ => schema.to_vec(),
        };
        Ok(Lines { format, schema, layout, has_rows: false })
    }
}

impl Output for Lines {
    fn header(&mut self, out: &mut Vec<u8>) -> Result<()> {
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
            if self.has_rows && self.format == Format::Values {
                out.push(b',');
            }
            self.has_rows = true;
            self.layout.write(block, row, out);
        }
        Ok(())
    }

    fn extra(&mut self, _extra: Extra, block: &Block, out: &mut Vec<u8>) {
        if matches!(self.format, Format::Delimited(..)) {
            out.push(b'\n');
            for row in 0..block.rows {
                self.layout.write(block, row, out);
            }
        }
    }
}
