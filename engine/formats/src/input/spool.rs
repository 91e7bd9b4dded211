//! A copy on disk of a stream whose index is at its end.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tally_types::Result;

use super::Input;

/// A file without a name, which threads read by position.
#[derive(Clone)]
pub(crate) struct Spool {
    file: Arc<File>,
    pub length: u64,
    /// Where the next read starts.
    at: u64,
}

impl Spool {
    pub fn new(mut input: Input) -> Result<Self> {
        let mut file = io::BufWriter::with_capacity(1 << 20, tempfile::tempfile()?);
        let length = io::copy(&mut input, &mut file)?;
        file.flush()?;
        Ok(Spool { file: Arc::new(file.into_parts().0), length, at: 0 })
    }

    /// A reader of its own, from `start` on.
    pub fn starting_at(&self, start: u64) -> Spool {
        Spool { at: start, ..self.clone() }
    }

    /// No memory is taken for bytes that the file does not have.
    pub fn bytes(&self, start: u64, length: usize) -> io::Result<Vec<u8>> {
        if start.saturating_add(length as u64) > self.length {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "The file's index points beyond its end"));
        }
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, start)?;
        Ok(bytes)
    }

    /// For a library that seeks.
    pub fn file(&self) -> &File {
        &self.file
    }
}

impl Read for Spool {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(out, self.at)?;
        self.at += count as u64;
        Ok(count)
    }
}
