//! A result as formatted bytes.

use std::io::Write;

use tally_coordinator::{ResultHeader, Sink, Statistics};
use tally_formats::{Summary, Writer};
use tally_types::{Block, Error, Result};

/// Formats a result into `out`, a piece at a time. The next result starts afresh.
pub struct FormatSink<W> {
    out: W,
    writer: Option<Writer>,
    buffer: Vec<u8>,
}

impl<W: Write> FormatSink<W> {
    pub fn new(out: W) -> Self {
        FormatSink { out, writer: None, buffer: Vec::new() }
    }

    pub fn into_inner(self) -> W {
        self.out
    }

    fn write(&mut self, piece: impl FnOnce(&mut Writer, &mut Vec<u8>) -> Result<()>) -> Result<()> {
        let writer = self.writer.as_mut().ok_or_else(|| Error::internal("rows came before their header"))?;
        self.buffer.clear();
        piece(writer, &mut self.buffer)?;
        Ok(self.out.write_all(&self.buffer)?)
    }
}

impl<W: Write> Sink for FormatSink<W> {
    fn start(&mut self, header: &ResultHeader) -> Result<()> {
        self.writer = Some(Writer::new(&header.format, &header.schema, &header.settings)?);
        self.write(Writer::header)
    }

    fn block(&mut self, block: Block) -> Result<()> {
        self.write(|writer, out| writer.block(&block, out))
    }

    fn totals(&mut self, row: Block) -> Result<()> {
        self.write(|writer, out| writer.totals(&row, out))
    }

    fn extremes(&mut self, rows: Block) -> Result<()> {
        self.write(|writer, out| writer.extremes(&rows, out))
    }

    fn finish(&mut self, statistics: &Statistics) -> Result<()> {
        let summary = Summary {
            rows: statistics.result_rows,
            rows_before_limit: statistics.rows_before_limit,
            read_rows: statistics.counts.read_rows,
            read_bytes: statistics.counts.read_bytes,
            elapsed: statistics.elapsed,
        };
        self.write(|writer, out| writer.finish(&summary, out))?;
        Ok(self.out.flush()?)
    }
}
