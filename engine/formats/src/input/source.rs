//! A window on the input, decompressed and in UTF-8, that grows until it holds a whole record.

use std::io::Read;

use tally_types::{Error, Result, Settings, bail, error};

use super::Input;
use super::decode::{READ_BYTES, decompressed, in_utf8};

/// The most that one row of text may take.
const MAX_RECORD_BYTES: usize = 256 << 20;

/// The most cells or members that one row of text may have. Each takes many times its one byte to keep track of.
pub(super) const MAX_ROW_CELLS: usize = 1 << 16;

/// The most that one block of a binary format may take, decompressed.
pub(crate) const MAX_BLOCK_BYTES: usize = 1 << 30;

pub(super) fn too_many_cells() -> Error {
    error!(TOO_LARGE_ARRAY_SIZE, "The row has over {MAX_ROW_CELLS} values, or its line never ends")
}

/// How far a row that could not be read reaches from the start of the window.
#[derive(Clone, Copy)]
pub(super) enum BadRow {
    Bytes(usize),
    /// Its quotes or brackets are broken, so the best place to go on from is the next line.
    Line,
}

pub(crate) struct Source {
    input: Input,
    buffer: Vec<u8>,
    start: usize,
    ended: bool,
    /// The line ends that have left the buffer.
    dropped_lines: usize,
}

impl Source {
    fn new(input: Input) -> Self {
        Source { input, buffer: Vec::new(), start: 0, ended: false, dropped_lines: 0 }
    }

    /// For text in any encoding, compressed or not. The window starts full.
    pub fn text(input: Input, settings: &Settings) -> Result<Self> {
        let mut source = Source::new(in_utf8(decompressed(input)?, &settings.input_format_encoding)?);
        source.fill()?;
        // A tool that adds a byte-order mark may not have looked for one.
        while source.window().starts_with("\u{feff}".as_bytes()) {
            source.consume(3);
        }
        Ok(source)
    }

    /// The bytes that have been read and not yet consumed.
    #[inline]
    pub fn window(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Whether the window holds all that is left.
    #[inline]
    pub fn ended(&self) -> bool {
        self.ended
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// The number of the line on which the window starts.
    pub fn line(&self) -> usize {
        self.dropped_lines + memchr::memchr_iter(b'\n', &self.buffer[..self.start]).count() + 1
    }

    /// Doubles the window, so that scanning a long record again and again stays linear. False at the end.
    pub fn fill(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }

        // Drop what has been consumed, keeping count of its lines.
        self.dropped_lines = self.line() - 1;
        self.buffer.drain(..self.start);
        self.start = 0;
        if self.buffer.len() >= MAX_RECORD_BYTES {
            let line = self.line();
            let mebibytes = MAX_RECORD_BYTES >> 20;
            bail!(TOO_LARGE_STRING_SIZE, "Line {line}: the row is over {mebibytes} MiB long, or has an open quote");
        }

        let wanted = self.buffer.len().min(MAX_RECORD_BYTES - self.buffer.len()).max(READ_BYTES);
        self.buffer.reserve_exact(wanted);
        self.ended = (&mut self.input).take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(true)
    }

    pub(super) fn skip(&mut self, row: BadRow) -> Result<()> {
        match row {
            BadRow::Bytes(length) => self.consume(length),
            BadRow::Line => {
                self.peek_past(|byte| !matches!(byte, b'\r' | b'\n'))?;
                for end in *b"\r\n" {
                    if self.peek_past(|_| false)? == Some(end) {
                        self.consume(1);
                    }
                }
            }
        }
        Ok(())
    }

    /// Skips bytes while `skipped` holds, and gives the next without consuming it.
    pub fn peek_past(&mut self, skipped: impl Fn(u8) -> bool) -> Result<Option<u8>> {
        loop {
            self.start += self.window().iter().take_while(|&&byte| skipped(byte)).count();
            if !self.window().is_empty() || !self.fill()? {
                return Ok(self.window().first().copied());
            }
        }
    }
}
