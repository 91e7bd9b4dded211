//! Vertical: each row under a title, with a line for each value.

use std::io::Write;

use tally_types::text::{Printer, Style};
use tally_types::{Block, Field, Result, Settings};
use unicode_width::UnicodeWidthStr;

use super::{Extra, Output, printers};

pub(super) struct Vertical {
    labels: Vec<String>,
    printers: Vec<Printer>,
    rows: usize,
    has_extras: bool,
}

impl Vertical {
    pub fn new(schema: &[Field], settings: &Settings) -> Self {
        let widest = schema.iter().map(|field| field.name.width()).max().unwrap_or_default();
        let label = |field: &Field| format!("{}: {}", field.name, " ".repeat(widest - field.name.width()));
        Vertical {
            labels: schema.iter().map(label).collect(),
            printers: printers(schema, settings),
            rows: 0,
            has_extras: false,
        }
    }

    fn write_row(&self, title: &str, block: &Block, row: usize, out: &mut Vec<u8>) {
        _ = writeln!(out, "{title}:\n{}", "─".repeat(title.len() + 1));
        for ((label, printer), column) in self.labels.iter().zip(&self.printers).zip(&block.columns) {
            out.extend(label.bytes());
            printer.print(column, row, Style::Plain, out);
            out.push(b'\n');
        }
    }
}

impl Output for Vertical {
    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        for row in 0..block.rows {
            if self.rows > 0 {
                out.push(b'\n');
            }
            self.rows += 1;
            self.write_row(&format!("Row {}", self.rows), block, row, out);
        }
        Ok(())
    }

    fn extra(&mut self, extra: Extra, block: &Block, out: &mut Vec<u8>) {
        let titles: &[&str] = if extra == Extra::Totals { &["Totals"] } else { &["Min", "Max"] };
        if !self.has_extras {
            out.push(b'\n');
            self.has_extras = true;
        }

        for (row, title) in (0..block.rows).zip(titles) {
            out.push(b'\n');
            self.write_row(title, block, row, out);
        }
    }
}
