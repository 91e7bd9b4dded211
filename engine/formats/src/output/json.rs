//! JSON and JSONCompact: one document with the columns, the rows and statistics.

use std::io::Write;

use tally_types::text::{PrintOptions, Style};
use tally_types::{Block, Field, Result, Schema, Settings};

use super::lines::RowLayout;
use super::{Extra, Output, Summary};
use crate::format::Format;

pub(super) struct Document {
    schema: Schema,
    /// For the rows of `data` and `extremes`.
    nested: RowLayout,
    totals: RowLayout,
    /// What parts a key from a row: a space, or a line end before the indent.
    is_compact: bool,
    options: PrintOptions,
    with_statistics: bool,
    has_rows: bool,
    data_closed: bool,
}

impl Document {
    pub fn new(format: Format, schema: &[Field], settings: &Settings) -> Self {
        let is_compact = format == Format::JsonCompact;
        let layout = |indent: &str| {
            let marks = [format!("{{\n{indent}\t"), format!(",\n{indent}\t"), format!("\n{indent}}}")];
            if is_compact {
                RowLayout::new(schema, settings, Style::Json, ["[", ", ", "]"], None)
            } else {
                RowLayout::new(schema, settings, Style::Json, [&marks[0], &marks[1], &marks[2]], Some(": "))
            }
        };

        Document {
            schema: schema.to_vec(),
            nested: layout("\t\t"),
            totals: layout("\t"),
            is_compact,
            options: PrintOptions::new(settings),
            with_statistics: settings.output_format_write_statistics,
            has_rows: false,
            data_closed: false,
        }
    }

    fn close_data(&mut self, out: &mut Vec<u8>) {
        if !self.data_closed {
            self.data_closed = true;
            out.extend(b"\n\t]");
        }
    }

    fn write_key(&self, indent: &str, key: &str, out: &mut Vec<u8>) {
        _ = if self.is_compact {
            write!(out, "{indent}\"{key}\": ")
        } else {
            write!(out, "{indent}\"{key}\":\n{indent}")
        };
    }
}

impl Output for Document {
    fn header(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.extend(b"{\n\t\"meta\":\n\t[\n");
        for (index, field) in self.schema.iter().enumerate() {
            out.extend(if index == 0 { "" } else { ",\n" }.bytes());
            out.extend(b"\t\t{\n\t\t\t\"name\": ");
            self.options.escape(field.name.as_bytes(), Style::Json, out);
            out.extend(b",\n\t\t\t\"type\": ");
            self.options.escape(field.data_type.to_string().as_bytes(), Style::Json, out);
            out.extend(b"\n\t\t}");
        }
        out.extend(b"\n\t],\n\n\t\"data\":\n\t[\n");
        Ok(())
    }

    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        for row in 0..block.rows {
            out.extend(if self.has_rows { ",\n\t\t" } else { "\t\t" }.bytes());
            self.has_rows = true;
            self.nested.write_valid(block, row, out);
        }
        Ok(())
    }

    fn extra(&mut self, extra: Extra, block: &Block, out: &mut Vec<u8>) {
        self.close_data(out);
        out.extend(b",\n\n");
        if extra == Extra::Totals {
            self.write_key("\t", "totals", out);
            return self.totals.write_valid(block, 0, out);
        }

        out.extend(b"\t\"extremes\":\n\t{\n");
        for (row, (key, after)) in (0..block.rows).zip([("min", ",\n"), ("max", "\n\t}")]) {
            self.write_key("\t\t", key, out);
            self.nested.write_valid(block, row, out);
            out.extend(after.bytes());
        }
    }

    fn finish(&mut self, summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        self.close_data(out);
        write!(out, ",\n\n\t\"rows\": {}", summary.rows)?;
        if let Some(rows) = summary.rows_before_limit {
            write!(out, ",\n\n\t\"rows_before_limit_at_least\": {rows}")?;
        }

        if self.with_statistics {
            let seconds = summary.elapsed.as_secs_f64();
            let rows = summary.read_rows;
            let bytes = summary.read_bytes;
            write!(out, ",\n\n\t\"statistics\":\n\t{{\n\t\t\"elapsed\": {seconds},\n")?;
            write!(out, "\t\t\"rows_read\": {rows},\n\t\t\"bytes_read\": {bytes}\n\t}}")?;
        }
        out.extend(b"\n}\n");
        Ok(())
    }
}
