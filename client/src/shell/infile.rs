//! FROM INFILE: an INSERT's data from a file on the client's machine.

use std::fs::File;

use tally_formats::{Codec, Input};
use tally_sql::Infile;
use tally_types::{Result, bail, error};

use super::lacks_data;

/// The INSERT to send, with a FORMAT clause, and its data.
pub(super) fn open(infile: Infile) -> Result<(String, Input)> {
    let Infile { statement, path, compression } = infile;

    let statement = if lacks_data(&statement) {
        statement
    } else if tally_sql::parse(statement.as_bytes()).is_ok() {
        bail!(BAD_ARGUMENTS, "An INSERT with FROM INFILE can have no other data, and no query");
    } else if let Some(format) = tally_formats::format_of_path(&path) {
        // On a line of its own, since the statement may end in a comment.
        format!("{statement}\nFORMAT {format}")
    } else {
        bail!(BAD_ARGUMENTS, "The name {path} does not tell the file's format: add a clause such as FORMAT CSV");
    };

    let file = File::open(&path).map_err(|problem| error!(CANNOT_OPEN_FILE, "Cannot open {path}: {problem}"))?;
    if file.metadata()?.is_dir() {
        bail!(CANNOT_OPEN_FILE, "{path} is a folder; FROM INFILE takes one file");
    }

    // Without the clause, the reader of the format knows compressed data by its first bytes.
    let data: Input = Box::new(file);
    match Codec::named(&compression.unwrap_or_default())? {
        Some(codec) => Ok((statement, codec.decompress(data)?)),
        None => Ok((statement, data)),
    }
}
