//! Where a replica keeps its promises across a power cut.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use prost::Message;
use tally_types::{Code, Error, Result};
use twox_hash::XxHash3_64;

use crate::mark::damaged;
use crate::mark_file::MarkFile;
use crate::{Entry, HardState, Mark, Snapshot};

/// What a disk holds. A crash may leave entries that the snapshot covers or contradicts.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub hard_state: HardState,
    pub snapshot: Snapshot,
    pub entries: Vec<Entry>,
}

/// Each write is durable when it returns.
pub trait Disk: Send + 'static {
    /// All that has been stored. A new disk gives the defaults.
    fn load(&mut self) -> Result<Stored>;

    /// Stores both at once. The entries replace all from the first one's index on.
    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()>;

    /// Stores the snapshot, and then deletes the entries up to `drop_through`.
    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()>;

    /// The mark that was saved last, or none if there is none that can be read.
    fn load_mark(&mut self) -> Result<Option<Mark>>;

    /// Stores the mark apart from the log, so that damage to one does not reach the other.
    fn save_mark(&mut self, mark: Mark) -> Result<()>;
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
const SNAPSHOT_FILE: &str = "snapshot";
const CACHE_BYTES: u64 = 4 << 20;

/// The log and the vote in sled, the snapshot in a file beside it, and the mark in a file elsewhere.
pub struct SledDisk {
    db: sled::Db,
    dir: PathBuf,
    /// sled's one data file, unless syncs are off.
    data_file: Option<File>,
    /// The names of sled's files of large pages that are known to be durable.
    synced_blobs: HashSet<OsString>,
    mark: MarkFile,
}

/// Big-endian, so that keys sort as indexes do.
fn entry_key(index: u64) -> [u8; 9] {
    let mut key = [b'e'; 9];
    key[1..].copy_from_slice(&index.to_be_bytes());
    key
}

/// sled hands on copies of an error, which keep its kind and its text but not its number.
fn is_from_system(cause: &std::io::Error) -> bool {
    cause.raw_os_error().is_some() || cause.kind() == ErrorKind::Other || cause.to_string().contains("Os { code")
}

fn failure(cause: sled::Error) -> Error {
    match cause {
        // An error that the system did not report is sled's own word on what it read, such as a file that ends early.
        sled::Error::Io(cause) if is_from_system(&cause) => Error::from(cause).context("The Raft log"),
        other => damaged(other),
    }
}

/// sled asserts on some of the things that it reads from its files, and takes a missing blob for the system's fault.
fn without_panic<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(read)) {
        Err(_) => Err(damaged("sled cannot make sense of its files")),
        Ok(Err(absent)) if absent.code == Code::FILE_DOESNT_EXIST => Err(damaged("one of its files is missing")),
        Ok(outcome) => outcome,
    }
}

fn load_snapshot(dir: &Path) -> Result<Snapshot> {
    let bytes = match fs::read(dir.join(SNAPSHOT_FILE)) {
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

impl SledDisk {
    /// Without `sync`, for data that is thrown away at exit, nothing is durable.
    pub fn open(dir: &Path, mark_path: &Path, sync: bool) -> Result<Self> {
        let config = sled::Config::new().path(dir).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let db = without_panic(|| config.open().map_err(failure))?;
        let data_file = sync.then(|| File::open(dir.join("db"))).transpose()?;
        if sync {
            for path in [dir.join("conf"), dir.to_path_buf(), dir.join("..")] {
                sync_path(&path)?;
            }
        }

        let mark = MarkFile::open(mark_path, sync)?;
        Ok(SledDisk { db, dir: dir.to_path_buf(), data_file, synced_blobs: HashSet::new(), mark })
    }

    /// Whether the folder has ever held the log of a group. Every member starts from a snapshot.
    pub fn has_history(dir: &Path) -> bool {
        dir.join(SNAPSHOT_FILE).exists()
    }

    /// Starts a log in `to` from the snapshot in `from`, if that is sound: for when the rest cannot be read.
    pub fn salvage_snapshot(from: &Path, to: &Path) -> Result<()> {
        fs::create_dir_all(to)?;
        if load_snapshot(from).is_ok_and(|snapshot| snapshot.index > 0) {
            replace_file(&to.join(SNAPSHOT_FILE), &fs::read(from.join(SNAPSHOT_FILE))?)?;
        }
        Ok(())
    }

    /// On Linux sled's `flush` ends in `sync_file_range`, which a power cut undoes, and it never syncs the files in
    /// which it keeps large pages.
    fn write(&mut self, batch: sled::Batch) -> Result<()> {
        self.db.apply_batch(batch).map_err(failure)?;

        let Some(data_file) = &self.data_file else { return Ok(()) };
        self.db.flush().map_err(failure)?;

        // Sync the blobs that are new, and then their names.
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

    /// A batch that deletes the entries from `first` to `last`, both included.
    fn removal(&self, first: u64, last: u64) -> Result<sled::Batch> {
        let mut batch = sled::Batch::default();
        for key in self.db.range(entry_key(first)..=entry_key(last)).keys() {
            batch.remove(key.map_err(failure)?);
        }
        Ok(batch)
    }
}

impl Disk for SledDisk {
    fn load(&mut self) -> Result<Stored> {
        without_panic(|| {
            let hard_state = self.db.get(HARD_STATE_KEY).map_err(failure)?.unwrap_or_default();
            let hard_state = HardState::decode(&*hard_state).map_err(damaged)?;

            let mut entries = Vec::new();
            for value in self.db.range(entry_key(0)..=entry_key(u64::MAX)).values() {
                entries.push(Entry::decode(&*value.map_err(failure)?).map_err(damaged)?);
            }
            Ok(Stored { hard_state, snapshot: load_snapshot(&self.dir)?, entries })
        })
    }

    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        let mut batch = match entries.first() {
            Some(first) => self.removal(first.index, u64::MAX)?,
            None => sled::Batch::default(),
        };
        for entry in entries {
            batch.insert(&entry_key(entry.index), entry.encode_to_vec());
        }
        batch.insert(HARD_STATE_KEY, hard_state.encode_to_vec());
        self.write(batch)
    }

    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        let mut bytes = snapshot.encode_to_vec();
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());

        let path = self.dir.join(SNAPSHOT_FILE);
        if self.data_file.is_some() {
            replace_file(&path, &bytes)?;
        } else {
            fs::write(path, bytes)?;
        }

        self.write(self.removal(0, drop_through)?)
    }

    fn load_mark(&mut self) -> Result<Option<Mark>> {
        Ok(self.mark.mark())
    }

    fn save_mark(&mut self, mark: Mark) -> Result<()> {
        self.mark.save(mark)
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
        let mut disk = SledDisk::open(dir.path(), &dir.path().join("mark"), true).unwrap();
        let hard_state = HardState { term: 2, vote: 9, commit: 1, appends: 1 };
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
        let mut disk = SledDisk::open(dir.path(), &dir.path().join("mark"), true).unwrap();
        disk.append(HardState::default(), &[entry(1, 1, 1 << 20)]).unwrap();
        assert!(!disk.synced_blobs.is_empty());
    }

    #[test]
    fn a_damaged_snapshot_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let mut disk = SledDisk::open(dir.path(), &dir.path().join("mark"), true).unwrap();
        disk.save_snapshot(&Snapshot { index: 5, term: 1, ..Snapshot::default() }, 5).unwrap();
        let mut bytes = fs::read(dir.path().join("snapshot")).unwrap();
        bytes[1] ^= 1;
        fs::write(dir.path().join("snapshot"), bytes).unwrap();
        assert_eq!(disk.load().unwrap_err().code, Code::CORRUPTED_DATA);
    }
}
