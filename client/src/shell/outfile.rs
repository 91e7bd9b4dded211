//! INTO OUTFILE: a file on the client's machine, compressed if its name says so.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tally_formats::{Codec, Compressor};
use tally_sql::IfFileExists;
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

/// Leaves things as they were if `produce` fails, since half a result must not pass for the whole.
pub(super) fn write(
    clause: &tally_sql::Outfile,
    produce: impl FnOnce(&mut (dyn Write + Send)) -> Result<()>,
) -> Result<()> {
    let path = &clause.path;
    let compressor = Codec::of_path(Path::new(path)).map(|codec| Compressor::new(codec, 0)).transpose()?;
    let in_path = |problem: io::Error| Error::from(problem).context(path);
    let fill = |file: File| {
        let mut out = Outfile { file, compressor };
        produce(&mut out).and_then(|()| out.finish())
    };

    match (File::create_new(path), clause.if_exists) {
        (Ok(file), _) => fill(file).inspect_err(|_| _ = std::fs::remove_file(path)),
        (Err(problem), _) if problem.kind() != io::ErrorKind::AlreadyExists => Err(in_path(problem)),
        (Err(_), IfFileExists::Refuse) => {
            bail!(CANNOT_OPEN_FILE, "{path} exists; name another file, or write TRUNCATE or APPEND after its name")
        }
        (Err(_), IfFileExists::Append) => {
            let file = File::options().append(true).open(path).map_err(in_path)?;
            let length = file.metadata()?.len();
            fill(file.try_clone()?).inspect_err(|_| _ = file.set_len(length))
        }
        (Err(_), IfFileExists::Truncate) => {
            // A device or a pipe must not be replaced, and a link stays one.
            let target = std::fs::canonicalize(path).map_err(in_path)?;
            let old = target.metadata()?;
            if !old.is_file() {
                return fill(File::create(path).map_err(in_path)?);
            }

            // The old file stays until the new one is whole.
            let draft = target.with_added_extension(format!("{}.partial", std::process::id()));
            let file = File::create_new(&draft).map_err(in_path)?;
            let replace = || {
                file.set_permissions(old.permissions())?;
                fill(file)?;
                std::fs::rename(&draft, &target).map_err(in_path)
            };
            replace().inspect_err(|_| _ = std::fs::remove_file(&draft))
        }
    }
}
