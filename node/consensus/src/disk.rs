//! Where a replica keeps its promises across a power cut.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use prost::Message;
use tally_types::{Error, Result, bail, error};
use twox_hash::XxHash3_64;

use crate::{Entry, HardState, Snapshot};

/// What a disk holds. A crash may leave entries that the snapshot covers or contradicts.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub hard_state: HardState,
    pub snapshot: Snapshot,
    pub entries: Vec<Entry>,
}

/// Each write is durable when it returns.
pub trait Disk: Send + 'static {
    fn load(&mut self) -> Result<Stored>;

    /// Stores both at once. The entries replace all from the first one's index on.
    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()>;

    /// Stores the snapshot, and then deletes the entries up to `drop_through`.
    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()>;
}

/// Makes a file's bytes, or a folder's names, durable.
pub fn sync_path(path: &Path) -> Result<()> {
    Ok(File::open(path)?.sync_all()?)
}

/// Durably replaces a file, so that a crash leaves the old one or the new.
pub fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = path.with_extension("draft");
    let mut file = File::create(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), sync_path)
}

const HARD_STATE_KEY: &[u8] = b"hard_state";
const CACHE_BYTES: u64 = 4 << 20;

/// The log and the vote in sled, and the snapshot in a file beside it.
pub struct SledDisk {
    db: sled::Db,
    dir: PathBuf,
    /// sled's one data file, unless syncs are off.
    data_file: Option<File>,
    synced_blobs: HashSet<OsString>,
}

fn entry_key(index: u64) -> [u8; 9] {
    let mut key = [b'e'; 9];
    key[1..].copy_from_slice(&index.to_be_bytes());
    key
}

fn failure(cause: sled::Error) -> Error {
    match cause {
        sled::Error::Io(cause) => Error::from(cause).context("The Raft log"),
        other => damaged(other),
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    error!(
        CORRUPTED_DATA,
        "The Raft log is damaged ({cause}): empty the data folder, and the node will rejoin its shard"
    )
}

impl SledDisk {
    /// Without `sync`, for data that is thrown away at exit, nothing is durable.
    pub fn open(dir: &Path, sync: bool) -> Result<Self> {
        let config = sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let db = config.open().map_err(failure)?;
        let data_file = sync.then(|| File::open(dir.join("db"))).transpose()?;
        if sync {
            [dir.join("conf"), dir.to_path_buf(), dir.join("..")].iter().try_for_each(|path| sync_path(path))?;
        }
        Ok(SledDisk { db, dir: dir.to_path_buf(), data_file, synced_blobs: HashSet::new() })
    }

    /// On Linux sled's `flush` ends in `sync_file_range`, which a power cut undoes, and it never syncs the files in
    /// which it keeps large pages.
    fn write(&mut self, batch: sled::Batch) -> Result<()> {
        self.db.apply_batch(batch).map_err(failure)?;
        let Some(data_file) = &self.data_file else { return Ok(()) };
        self.db.flush().map_err(failure)?;
        let folder = self.dir.join("blobs");
        let blobs = fs::read_dir(&folder)?.map(|entry| Ok(entry?.file_name())).collect::<Result<HashSet<_>>>()?;
        for name in blobs.difference(&self.synced_blobs) {
            match File::open(folder.join(name)) {
                Err(gone) if gone.kind() == ErrorKind::NotFound => {}
                blob => blob?.sync_all()?,
            }
        }
        if !blobs.is_subset(&self.synced_blobs) {
            sync_path(&folder)?;
        }
        self.synced_blobs = blobs;
        Ok(data_file.sync_data()?)
    }

    fn removal(&self, first: u64, last: u64) -> Result<sled::Batch> {
        let mut batch = sled::Batch::default();
        for key in self.db.range(entry_key(first)..=entry_key(last)).keys() {
            batch.remove(key.map_err(failure)?);
        }
        Ok(batch)
    }

    fn load_snapshot(&self) -> Result<Snapshot> {
        let bytes = match fs::read(self.dir.join("snapshot")) {
            Err(absent) if absent.kind() == ErrorKind::NotFound => return Ok(Snapshot::default()),
            bytes => bytes?,
        };
        match bytes.split_last_chunk() {
            Some((body, sum)) if XxHash3_64::oneshot(body) == u64::from_le_bytes(*sum) => {
                Snapshot::decode(body).map_err(damaged)
            }
            _ => Err(damaged("its snapshot fails its checksum")),
        }
    }
}

impl Disk for SledDisk {
    fn load(&mut self) -> Result<Stored> {
        let hard_state = self.db.get(HARD_STATE_KEY).map_err(failure)?.unwrap_or_default();
        let decode = |value: sled::Result<sled::IVec>| Entry::decode(&*value.map_err(failure)?).map_err(damaged);
        let stored = Stored {
            hard_state: HardState::decode(&*hard_state).map_err(damaged)?,
            snapshot: self.load_snapshot()?,
            entries: self.db.range(entry_key(0)..=entry_key(u64::MAX)).values().map(decode).collect::<Result<_>>()?,
        };
        if stored.entries.first().is_some_and(|first| first.index > stored.snapshot.index + 1) {
            bail!(CORRUPTED_DATA, "{}", damaged("entries are missing").message);
        }
        Ok(stored)
    }

    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        let mut batch =
            entries.first().map_or(Ok(sled::Batch::default()), |first| self.removal(first.index, u64::MAX))?;
        for entry in entries {
            batch.insert(&entry_key(entry.index), entry.encode_to_vec());
        }
        batch.insert(HARD_STATE_KEY, hard_state.encode_to_vec());
        self.write(batch)
    }

    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        let mut bytes = snapshot.encode_to_vec();
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        let path = self.dir.join("snapshot");
        if self.data_file.is_some() {
            replace_file(&path, &bytes)?
        } else {
            fs::write(path, bytes)?
        }
        self.write(self.removal(0, drop_through)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(index: u64, term: u64, bytes: usize) -> Entry {
        Entry { index, term, data: vec![7; bytes].into(), ..Entry::default() }
    }

    #[test]
    fn an_append_replaces_the_tail_and_a_snapshot_the_head() {
        let dir = tempfile::tempdir().unwrap();
        let mut disk = SledDisk::open(dir.path(), true).unwrap();
        let hard_state = HardState { term: 2, vote: 9, commit: 1 };
        disk.append(hard_state, &[entry(1, 1, 1), entry(2, 1, 1), entry(3, 1, 1), entry(4, 1, 1)]).unwrap();
        disk.append(hard_state, &[entry(3, 2, 1)]).unwrap();
        disk.save_snapshot(&Snapshot { index: 1, term: 1, ..Snapshot::default() }, 1).unwrap();
        let stored = disk.load().unwrap();
        assert_eq!((stored.hard_state, stored.snapshot.index), (hard_state, 1));
        assert_eq!(stored.entries, [entry(2, 1, 1), entry(3, 2, 1)]);
    }

    #[test]
    fn the_blob_of_a_large_entry_is_synced() {
        let dir = tempfile::tempdir().unwrap();
        let mut disk = SledDisk::open(dir.path(), true).unwrap();
        disk.append(HardState::default(), &[entry(1, 1, 1 << 20)]).unwrap();
        assert!(!disk.synced_blobs.is_empty());
    }

    #[test]
    fn a_damaged_snapshot_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let mut disk = SledDisk::open(dir.path(), true).unwrap();
        disk.save_snapshot(&Snapshot { index: 5, term: 1, ..Snapshot::default() }, 5).unwrap();
        let mut bytes = fs::read(dir.path().join("snapshot")).unwrap();
        bytes[1] ^= 1;
        fs::write(dir.path().join("snapshot"), bytes).unwrap();
        assert_eq!(disk.load().unwrap_err().code, tally_types::Code::CORRUPTED_DATA);
    }
}
