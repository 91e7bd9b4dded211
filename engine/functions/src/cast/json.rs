//! Conversions to and from the types JSON and Dynamic.

use tally_types::json::{Extractor, Node};
use tally_types::text::{PrintOptions, Printer, Style};
use tally_types::{Column, ColumnBuilder, DataType, DateTimeOutputFormat, Result, error};

use super::{Caster, impossible};
use crate::json::dynamic::by_own_types;
use crate::operands::strings;

impl Caster<'_> {
    /// Each value converts as its own type does. NULL becomes the new type's default.
    pub(super) fn dynamic(&mut self, column: &Column, to: &DataType) -> Result<Column> {
        by_own_types(&[column], to, &mut |group| {
            let (own_type, values) = &group.columns[0];
            let failed = self.failed.as_ref().map(|_| vec![0; values.len()]);
            let mut inner = Caster { zone: self.zone, rule: self.rule, failed };
            let converted = inner.convert(values, own_type, to)?;

            if let Some((all, own)) = self.failed.as_mut().zip(inner.failed) {
                for (&row, mark) in group.rows.iter().zip(own) {
                    all[row as usize] |= mark;
                }
            }
            Ok(converted)
        })
    }

    /// Prints each value as JSON, and reads that as the new type. One of the two types is JSON or Dynamic.
    pub(super) fn through_json(&mut self, column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
        if matches!(from, DataType::AggregateFunction(_)) {
            return Err(impossible(from, to));
        }

        let mut options = PrintOptions { quotes_denormals: true, ..PrintOptions::default() };
        if matches!((from, to), (DataType::Json(_), DataType::Json(new)) if !new.typed_paths().is_empty()) {
            // A wall clock shows some times twice.
            options.time_format = DateTimeOutputFormat::Iso;
        }
        let printer = Printer::new(from, self.zone).with(options);
        let texts = strings(column.len(), |row, out| {
            printer.print(column, row, Style::Json, out);
            Ok(())
        })?;
        if matches!(to, DataType::Json(_) | DataType::Dynamic) {
            return self.parse(&texts, to);
        }

        let extractor = Extractor::strict(to, self.zone);
        let mut out = ColumnBuilder::new(to);
        for (row, text) in texts.strings()?.iter().enumerate() {
            if !extractor.push(Some(Node(text)), &mut out) {
                let shown = String::from_utf8_lossy(&text[..text.len().min(100)]);
                self.fail(row, || error!(TYPE_MISMATCH, "Cannot convert the JSON object {shown} to {to}"))?;
            }
        }
        Ok(out.finish())
    }
}
