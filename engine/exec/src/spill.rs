//! Temporary files for operators that outgrow memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tally_types::wire::{decode_block, encode_block};
use tally_types::{Block, Error, Result};

use crate::{Progress, QueryContext};

/// Blocks written in any order by any threads, and read back by position.
///
/// The file has no name, so the system frees it on every exit path, a crash included.
#[derive(Debug)]
pub struct SpillFile {
    file: File,
    length_bytes: AtomicU64,
    progress: Arc<Progress>,
}

/// Where one block lies in a [`SpillFile`].
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    offset: u64,
    bytes: usize,
}

fn failed(error: std::io::Error) -> Error {
    Error::from(error).context("Cannot spill to disk")
}

impl SpillFile {
    pub fn create(ctx: &QueryContext) -> Result<Self> {
        std::fs::create_dir_all(&ctx.temp_dir).map_err(failed)?;
        let file = tempfile::tempfile_in(&ctx.temp_dir).map_err(failed)?;
        metrics::counter!("tallyhouse_spill_files_total").increment(1);
        Ok(SpillFile { file, length_bytes: AtomicU64::new(0), progress: ctx.progress.clone() })
    }

    /// Appends a block, and says where it lies.
    pub fn write(&self, block: &Block) -> Result<Extent> {
        let encoded = encode_block(block);
        let bytes = encoded.len() as u64;
        let offset = self.length_bytes.fetch_add(bytes, Relaxed);
        self.file.write_all_at(&encoded, offset).map_err(failed)?;

        self.progress.spilled_bytes.fetch_add(bytes, Relaxed);
        metrics::counter!("tallyhouse_spilled_bytes_total").increment(bytes);
        Ok(Extent { offset, bytes: encoded.len() })
    }

    pub fn read(&self, extent: Extent) -> Result<Block> {
        let mut encoded = vec![0; extent.bytes];
        self.file.read_exact_at(&mut encoded, extent.offset).map_err(failed)?;
        decode_block(&encoded)
    }
}
