//! INTO OUTFILE: a new file on the client's machine, compressed if its name says so.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tally_formats::{Codec, Compressor};
use tally_types::{Error, Result, bail};

struct Outfile {
    file: File,
    compressor: Option<Compressor>,
}

impl Outfile {
    /// Writes what the compressor still holds.
    fn finish(mut self) -> Result<()> {
        if let Some(compressor) = self.compressor {
            self.file.write_all(&compressor.finish(&[])?)?;
        }
        Ok(())
    }
}

impl Write for Outfile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(compressor) = &mut self.compressor else { return self.file.write(bytes) };
        self.file.write_all(&compressor.push(bytes)?)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Leaves no file if `produce` fails, since half a result must not pass for the whole.
pub(super) fn write(path: &str, produce: impl FnOnce(&mut (dyn Write + Send)) -> Result<()>) -> Result<()> {
    let compressor = Codec::of_path(Path::new(path)).map(|codec| Compressor::new(codec, 0)).transpose()?;
    let file = match File::create_new(path) {
        Ok(file) => file,
        Err(problem) if problem.kind() == io::ErrorKind::AlreadyExists => {
            bail!(CANNOT_OPEN_FILE, "{path} exists; remove it, or name another file")
        }
        Err(problem) => return Err(Error::from(problem).context(path)),
    };

    let mut out = Outfile { file, compressor };
    let outcome = produce(&mut out).and_then(|()| out.finish());
    if outcome.is_err() {
        _ = std::fs::remove_file(path);
    }
    outcome
}
