//! A ZIP archive of one file, read as that file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tally_types::{Error, Result, bail, error};
use zip::{CompressionMethod, ZipArchive};

use super::Decompressed;
use crate::Input;
use crate::input::spool::Spool;

/// An archive starts with this.
pub(crate) const MAGIC: &[u8] = b"PK\x03\x04";

fn unreadable(cause: impl std::fmt::Display) -> Error {
    error!(CANNOT_DECOMPRESS, "Cannot decompress the data as zip: {cause}")
}

/// The index and the name of the archive's only file.
fn only_file(archive: &ZipArchive<&File>) -> Result<(usize, String)> {
    let mut files = Vec::new();
    for (index, name) in archive.file_names_raw().enumerate() {
        if name == b"[Content_Types].xml" || name == b"mimetype" {
            bail!(INCORRECT_DATA, "The data is a workbook or a document: save it as CSV");
        }

        // Folders hold no data, and neither do the files that macOS adds.
        if !name.ends_with(b"/") && !name.starts_with(b"__MACOSX/") && !name.ends_with(b".DS_Store") {
            files.push((index, String::from_utf8_lossy(name).into_owned()));
        }
    }

    if archive.has_duplicate_names() {
        bail!(INCORRECT_DATA, "The ZIP archive has several files of one name: unpack it");
    }
    if files.len() != 1 {
        bail!(INCORRECT_DATA, "The ZIP archive has {} files, and only one can be read: unpack it", files.len());
    }
    Ok(files.remove(0))
}

/// The name of the only file in the archive at `path`.
pub(crate) fn name_inside(path: &Path) -> Option<String> {
    // Opening a pipe could block, and would use up its data.
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    only_file(&ZipArchive::new(&file).ok()?).ok().map(|(_, name)| name)
}

/// The contents of the archive's only file. The list of files is at the end, so the archive first goes to disk.
pub(crate) fn unpack(input: Input) -> Result<Input> {
    let spool = Spool::new(input)?;
    let mut archive = ZipArchive::new(spool.file()).map_err(unreadable)?;
    let (index, _) = only_file(&archive)?;
    let entry = archive.by_index_raw(index).map_err(unreadable)?;
    if entry.encrypted() {
        return Err(unreadable("it needs a password"));
    }

    // The library's own reader borrows the archive, so it could not be handed on.
    let start = entry.data_start().ok_or_else(|| unreadable("its file has no data"))?;
    let stored = spool.starting_at(start).take(entry.compressed_size());
    let contents: Input = match entry.compression() {
        CompressionMethod::Stored => Box::new(stored),
        CompressionMethod::Deflated => Box::new(flate2::read::DeflateDecoder::new(stored)),
        other => return Err(unreadable(format!("the method {other} is not supported; unpack it"))),
    };

    let checked = Checked { contents: flate2::CrcReader::new(contents), checksum: entry.crc32() };
    Ok(Box::new(Decompressed { name: "zip", decoder: Box::new(checked) }))
}

/// Fails at its end unless what it gave has the checksum.
struct Checked {
    contents: flate2::CrcReader<Input>,
    checksum: u32,
}

impl Read for Checked {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.contents.read(out)? {
            0 if self.contents.crc().sum() != self.checksum => Err(io::Error::other("the checksum does not match")),
            count => Ok(count),
        }
    }
}
