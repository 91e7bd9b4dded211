//! The number of the last change that this replica has made to its `detached` folders, which `chores.json` keeps.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use tally_types::Result;

use crate::disk::files::read_json;
use crate::disk::folder::Folder;
use crate::disk::store::is_damage;

#[derive(Default, Serialize, Deserialize)]
struct ProgressFile {
    done: u64,
    /// `done` with every bit inverted. The first release did not write it.
    #[serde(default)]
    check: Option<u64>,
}

impl ProgressFile {
    fn new(done: u64) -> ProgressFile {
        ProgressFile { done, check: Some(!done) }
    }

    /// A damaged file counts as none. Repeating a change is safe, while skipping a DETACH would lose its rows.
    fn load(folder: &Folder) -> Result<ProgressFile> {
        match read_json::<ProgressFile>(&folder.detached_progress_file()) {
            Ok(None) => return Ok(ProgressFile::default()),
            Ok(Some(file)) if file.check.is_none_or(|check| check == !file.done) => return Ok(file),
            Err(error) if !is_damage(&error) => return Err(error),
            Ok(Some(_)) | Err(_) => {}
        }

        tracing::warn!("chores.json is damaged: repeating the unfinished changes to detached parts");
        Ok(ProgressFile::default())
    }
}

pub(crate) struct Progress(AtomicU64);

impl Progress {
    pub fn open(folder: &Folder) -> Result<Progress> {
        Ok(Progress(ProgressFile::load(folder)?.done.into()))
    }

    /// For a recovery, after which the log may give the numbers above `last_detached_change` to other changes.
    pub fn rewind(folder: &Folder, last_detached_change: u64) -> Result<()> {
        let done = Progress::open(folder)?.done().min(last_detached_change);
        folder.write_json(&folder.detached_progress_file(), &ProgressFile::new(done))
    }

    pub fn done(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Counts the change as made, once that is durable. Blocks.
    pub fn finish(&self, folder: &Folder, number: u64) -> Result<()> {
        folder.write_json(&folder.detached_progress_file(), &ProgressFile::new(number))?;
        self.0.store(number, Relaxed);
        Ok(())
    }
}
