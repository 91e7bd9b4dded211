//! Blocks into bytes.

mod json;
mod lines;
mod pretty;
mod vertical;

use std::time::Duration;

use tally_types::text::{PrintOptions, Printer};
use tally_types::{Block, Field, Result, Settings};

use crate::binary::native::NativeOutput;
use crate::binary::row_binary::RowBinaryOutput;
use crate::columnar::output::ColumnarOutput;
use crate::format::Format;

/// What the JSON formats report after the rows.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub rows: u64,
    pub rows_before_limit: Option<u64>,
    pub read_rows: u64,
    pub read_bytes: u64,
    pub elapsed: Duration,
}

/// Rows that are no part of the result proper.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extra {
    Totals,
    Extremes,
}

/// One format's output. Those with no place for totals and extremes leave them out.
pub(crate) trait Output: Send {
    fn header(&mut self, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()>;

    fn extra(&mut self, _extra: Extra, _block: &Block, _out: &mut Vec<u8>) {}

    fn finish(&mut self, _summary: &Summary, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

struct Discard;

impl Output for Discard {
    fn block(&mut self, _block: &Block, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

fn printers(schema: &[Field], settings: &Settings) -> Vec<Printer> {
    let options = PrintOptions::new(settings);
    schema.iter().map(|field| Printer::new(&field.data_type, &settings.session_timezone).with(options)).collect()
}

/// Writes one result. Call the methods in their order here; each appends to `out`.
pub struct Writer {
    output: Box<dyn Output>,
}

impl Writer {
    pub fn new(format: &str, schema: &[Field], settings: &Settings) -> Result<Writer> {
        let format = Format::for_output(format)?;
        let output: Box<dyn Output> = match format {
            Format::Delimited(..) | Format::Values | Format::JsonEachRow | Format::JsonCompactEachRow(_) => {
                Box::new(lines::Lines::new(format, schema, settings)?)
            }
            Format::Json | Format::JsonCompact => Box::new(json::Document::new(format, schema, settings)),
            Format::Pretty(grid) => Box::new(pretty::Pretty::new(grid, schema, settings)),
            Format::Vertical => Box::new(vertical::Vertical::new(schema, settings)),
            Format::Null => Box::new(Discard),
            Format::RowBinary(header) => Box::new(RowBinaryOutput::new(header, schema, settings)?),
            Format::RowBinaryWithDefaults(_) => unreachable!("it is for input only"),
            Format::Native => Box::new(NativeOutput::new(schema, settings)?),
            Format::Parquet | Format::Arrow | Format::ArrowStream => {
                Box::new(ColumnarOutput::new(format, schema, settings)?)
            }
        };
        Ok(Writer { output })
    }

    /// Writes what comes before the rows.
    pub fn header(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.output.header(out)
    }

    pub fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        self.output.block(block, out)
    }

    /// One row: that of WITH TOTALS.
    pub fn totals(&mut self, row: &Block, out: &mut Vec<u8>) -> Result<()> {
        self.output.extra(Extra::Totals, row, out);
        Ok(())
    }

    /// Two rows: the minimums and the maximums.
    pub fn extremes(&mut self, rows: &Block, out: &mut Vec<u8>) -> Result<()> {
        self.output.extra(Extra::Extremes, rows, out);
        Ok(())
    }

    /// Ends the result, and writes any rows that the format has held back.
    pub fn finish(&mut self, summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        self.output.finish(summary, out)
    }
}
