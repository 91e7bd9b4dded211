//! Standard output, for commands whose reader may leave early, as `head` does.

use std::io::{self, Write};

use tally_types::{Code, Error};

/// Nothing has gone wrong, so a command that ends with this code should end without a word.
pub const READER_HAS_LEFT: Code = Code::CANNOT_WRITE_TO_FILE_DESCRIPTOR;

/// Unlike `println!` it never panics, and its broken pipe can be told from that of a connection.
pub struct Stdout;

fn mark_broken_pipe(problem: io::Error) -> io::Error {
    match problem.kind() {
        io::ErrorKind::BrokenPipe => Error::new(READER_HAS_LEFT, "Standard output is closed").into(),
        _ => problem,
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write(bytes).map_err(mark_broken_pipe)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush().map_err(mark_broken_pipe)
    }
}
