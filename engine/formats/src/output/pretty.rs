//! The Pretty formats: tables for people to read.

use std::io::Write;

use tally_types::text::{Printer, Style};
use tally_types::{Block, Column, Field, Result, Schema, Settings};
use unicode_width::UnicodeWidthStr;

use super::{Extra, Output, Summary, printers};
use crate::format::Grid;

/// One long value must not pad every row to its width.
const MAX_PAD_WIDTH: usize = 250;

/// Holds the rows until the end, since every row decides the widths; `max_rows` bounds them.
pub(super) struct Pretty {
    grid: Grid,
    schema: Schema,
    printers: Vec<Printer>,
    numbers_rows: bool,
    max_rows: usize,
    held: Vec<Vec<String>>,
    seen_rows: usize,
}

/// A value's text, with the control characters that would move a terminal's cursor made visible.
fn cell(printer: &Printer, column: &Column, row: usize) -> String {
    let mut text = Vec::new();
    printer.print(column, row, Style::Plain, &mut text);
    let visible = |character: char| match character {
        '\n' => character,
        '\0'..' ' => char::from_u32(0x2400 + u32::from(character)).unwrap_or(character),
        _ => character,
    };
    String::from_utf8_lossy(&text).replace('\t', "    ").chars().map(visible).collect()
}

impl Pretty {
    pub fn new(grid: Grid, schema: &[Field], settings: &Settings) -> Self {
        Pretty {
            grid,
            schema: schema.to_vec(),
            printers: printers(schema, settings),
            numbers_rows: settings.output_format_pretty_row_numbers,
            max_rows: settings.output_format_pretty_max_rows as usize,
            held: Vec::new(),
            seen_rows: 0,
        }
    }

    fn cells(&self, block: &Block, row: usize) -> Vec<String> {
        self.printers.iter().zip(&block.columns).map(|(printer, column)| cell(printer, column, row)).collect()
    }

    /// One line of the table. `marks` open it, part its cells and close it.
    fn line<'a>(&self, cells: impl Iterator<Item = &'a str>, widths: &[usize], fill: &str, marks: [&str; 3]) -> String {
        let pad = |((text, width), field): ((&str, &usize), &Field)| {
            let padding = fill.repeat(width.saturating_sub(text.width()));
            let base = field.data_type.base();
            let aligns_right = base.is_number() || base.is_date_or_time();
            if aligns_right { format!("{fill}{padding}{text}{fill}") } else { format!("{fill}{text}{padding}{fill}") }
        };
        let cells: Vec<String> = cells.zip(widths).zip(&self.schema).map(pad).collect();
        format!("{}{}{}\n", marks[0], cells.join(marks[1]), marks[2])
    }

    fn write_table(&self, rows: &[Vec<String>], out: &mut Vec<u8>) {
        let width = |(column, field): (usize, &Field)| {
            let widest = rows.iter().flat_map(|row| row[column].split('\n')).map(str::width).max();
            widest.unwrap_or_default().min(MAX_PAD_WIDTH).max(field.name.width())
        };
        let widths: Vec<usize> = self.schema.iter().enumerate().map(width).collect();

        // The margin holds the rows' numbers.
        let margin = if self.numbers_rows { rows.len().to_string().len() + 2 } else { 0 };
        let mut put = |label: &str, line: String| _ = write!(out, "{label:>margin$}{line}");
        let names = |fill, marks| self.line(self.schema.iter().map(|field| field.name.as_str()), &widths, fill, marks);
        let rule = |fill, marks| self.line(std::iter::repeat(""), &widths, fill, marks);

        match self.grid {
            Grid::Full => {
                put("", rule("━", ["┏", "┳", "┓"]));
                put("", names(" ", ["┃"; 3]));
                put("", rule("━", ["┡", "╇", "┩"]));
            }
            Grid::Compact => put("", names("─", ["┌", "┬", "┐"])),
            Grid::Space => put("", names(" ", ["", " ", "\n"])),
        }

        let marks = if self.grid == Grid::Space { ["", " ", ""] } else { ["│"; 3] };
        for (index, row) in rows.iter().enumerate() {
            if index > 0 && self.grid == Grid::Full {
                put("", rule("─", ["├", "┼", "┤"]));
            }

            // A value with line breaks takes several lines, of which only the first is numbered.
            let mut label = if self.numbers_rows { format!("{}. ", index + 1) } else { String::new() };
            let mut lines: Vec<_> = row.iter().map(|text| text.split('\n').peekable()).collect();
            while lines.iter_mut().any(|lines| lines.peek().is_some()) {
                let cells = lines.iter_mut().map(|lines| lines.next().unwrap_or_default());
                put(&std::mem::take(&mut label), self.line(cells, &widths, " ", marks));
            }
        }

        if self.grid != Grid::Space {
            put("", rule("─", ["└", "┴", "┘"]));
        }
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        let rows = std::mem::take(&mut self.held);
        let seen_rows = std::mem::take(&mut self.seen_rows);
        if !rows.is_empty() {
            self.write_table(&rows, out);
        }
        if seen_rows > rows.len() {
            _ = writeln!(out, "Showed {} out of {seen_rows} rows.", rows.len());
        }
    }
}

impl Output for Pretty {
    fn block(&mut self, block: &Block, _out: &mut Vec<u8>) -> Result<()> {
        for row in 0..block.rows.min(self.max_rows - self.held.len()) {
            self.held.push(self.cells(block, row));
        }
        self.seen_rows += block.rows;
        Ok(())
    }

    fn extra(&mut self, extra: Extra, block: &Block, out: &mut Vec<u8>) {
        self.flush(out);
        out.extend(if extra == Extra::Totals { "\nTotals:\n" } else { "\nExtremes:\n" }.bytes());
        self.write_table(&(0..block.rows).map(|row| self.cells(block, row)).collect::<Vec<_>>(), out);
    }

    fn finish(&mut self, _summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        self.flush(out);
        Ok(())
    }
}
