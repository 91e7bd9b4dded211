//! The file that holds a [`Mark`].
//!
//! It is overwritten in place, so that a save costs one small data sync and needs no free space. Saves take turns
//! between two slots in different pages, so that a torn one leaves the one before.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use prost::Message;
use tally_types::Result;
use twox_hash::XxHash3_64;

use crate::{Mark, sync_path};

const SLOT_BYTES: usize = 4096;
const SLOTS: usize = 2;

/// One saved mark.
#[derive(Clone, Copy, PartialEq, Message)]
struct Slot {
    /// Counts the saves, so that the newer slot is known.
    #[prost(uint64, tag = "1")]
    sequence: u64,
    #[prost(message, required, tag = "2")]
    mark: Mark,
}

impl Slot {
    /// The message with its length before it and its checksum after it.
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.encode_length_delimited_to_vec();
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Slot> {
        let slot = Slot::decode_length_delimited(bytes).ok()?;
        bytes.starts_with(&slot.to_bytes()).then_some(slot)
    }
}

/// An open mark file, and the newest sound slot in it.
pub(crate) struct MarkFile {
    file: File,
    newest: Option<Slot>,
    syncs: bool,
}

impl MarkFile {
    /// Makes the file if it is not there.
    pub fn open(path: &Path, syncs: bool) -> Result<MarkFile> {
        let bytes = match fs::read(path) {
            Err(absent) if absent.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        let newest = bytes.chunks(SLOT_BYTES).take(SLOTS).filter_map(Slot::from_bytes).max_by_key(|slot| slot.sequence);

        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let lacking = (SLOTS * SLOT_BYTES).saturating_sub(bytes.len());
        file.write_all_at(&vec![0; lacking], bytes.len() as u64)?;
        if syncs {
            file.sync_all()?;
            path.parent().map_or(Ok(()), sync_path)?;
        }
        Ok(MarkFile { file, newest, syncs })
    }

    /// The mark that was saved last, if any can be read.
    pub fn mark(&self) -> Option<Mark> {
        self.newest.map(|slot| slot.mark)
    }

    pub fn save(&mut self, mark: Mark) -> Result<()> {
        let slot = Slot { sequence: self.newest.map_or(1, |newest| newest.sequence + 1), mark };
        let offset = slot.sequence % SLOTS as u64 * SLOT_BYTES as u64;
        self.file.write_all_at(&slot.to_bytes(), offset)?;
        if self.syncs {
            self.file.sync_data()?;
        }

        self.newest = Some(slot);
        Ok(())
    }
}
