//! Parquet and Arrow, through the Arrow libraries.

mod footer;
mod from_arrow;
pub(crate) mod ipc;
mod ipc_file;
mod meanings;
pub(crate) mod output;
mod pages;
pub(crate) mod parquet;
mod to_arrow;

use tally_types::{Result, error};

/// Runs a decoder of the Arrow libraries, which assert on some malformed data instead of returning an error.
fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(error!(INCORRECT_DATA, "The data is malformed")))
}
