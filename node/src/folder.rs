//! The data folder: its lock, its identity and its layout.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tally_cluster::UniqueId;
use tally_consensus::{replace_file, sync_path};
use tally_plan::TableId;
use tally_types::{Error, Result, bail, error};

use crate::NodeConfig;

/// Of the layout, the JSON files in it, and the logs' entries and snapshots.
pub(crate) const FORMAT_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Identity {
    raft_id: u64,
    shard: u32,
    address: String,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format_version: u32,
    #[serde(flatten)]
    contents: T,
}

pub(crate) struct Folder {
    root: PathBuf,
    pub raft_id: u64,
    pub syncs: bool,
    lock: File,
}

impl Folder {
    /// Locks the folder, refuses it untouched if it is another node's or a later release's, and empties `tmp`.
    pub fn open(config: &NodeConfig) -> Result<Folder> {
        fs::create_dir_all(&config.data_dir)?;
        let root = config.data_dir.canonicalize()?;
        let lock = File::open(&root)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(CANNOT_OPEN_FILE, "Another process is using it"),
            locked => locked.map_err(std::io::Error::from)?,
        }
        let mut folder = Folder { root, raft_id: 0, syncs: config.sync, lock };
        let path = folder.root.join("node.json");
        let identity = match read_json::<Identity>(&path)? {
            Some(identity) => identity,
            None if folder.root.join("raft").exists() => bail!(CORRUPTED_DATA, "It has Raft logs, but no node.json"),
            None => {
                let raft_id = rand::random_range(1..1 << 53);
                let identity = Identity { raft_id, shard: config.shard, address: config.address.clone() };
                folder.write_json(&path, &identity).map(|()| identity)?
            }
        };
        if (identity.shard, &identity.address) != (config.shard, &config.address) {
            bail!(INVALID_CONFIG_PARAMETER, "It belongs to the node {} of shard {}", identity.address, identity.shard);
        }
        folder.raft_id = identity.raft_id;
        remove_dir(&folder.tmp())?;
        for name in ["tmp", "parts", "detached", "raft"] {
            fs::create_dir_all(folder.root.join(name))?;
        }
        folder.sync(&folder.root).map(|()| folder)
    }

    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn raft(&self, group: &str) -> PathBuf {
        self.root.join("raft").join(group)
    }

    pub fn parts(&self) -> PathBuf {
        self.root.join("parts")
    }

    pub fn part(&self, id: UniqueId) -> PathBuf {
        self.parts().join(id.to_string())
    }

    /// Parts being built or received, and spill files.
    pub fn tmp(&self) -> PathBuf {
        self.root.join("tmp")
    }

    pub fn detached(&self, table: TableId) -> PathBuf {
        self.root.join("detached").join(table.to_string())
    }

    pub fn shadows(&self) -> PathBuf {
        self.root.join("shadow")
    }

    pub fn shadow(&self, backup: &str) -> Result<PathBuf> {
        Ok(self.shadows().join(safe_name(backup)?))
    }

    pub fn chores_file(&self) -> PathBuf {
        self.root.join("chores.json")
    }

    /// A new empty folder under `tmp`.
    pub fn draft(&self) -> Result<Draft> {
        let draft = self.unmade_draft();
        fs::create_dir(draft.path())?;
        Ok(draft)
    }

    /// A name under `tmp`, for a writer that makes the folder itself.
    pub fn unmade_draft(&self) -> Draft {
        Draft(self.tmp().join(UniqueId::generate().to_string()))
    }

    pub fn sync(&self, path: &Path) -> Result<()> {
        if self.syncs { sync_path(path) } else { Ok(()) }
    }

    /// Syncs a folder's files and then the folder.
    pub fn sync_all(&self, dir: &Path) -> Result<()> {
        names_in(dir)?.iter().try_for_each(|name| self.sync(&dir.join(name)))?;
        self.sync(dir)
    }

    /// Durably moves a folder to `target`, making the folders above it.
    pub fn place(&self, dir: &Path, target: &Path) -> Result<()> {
        target.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::rename(dir, target)?;
        target
            .ancestors()
            .skip(1)
            .take_while(|above| above.starts_with(&self.root))
            .try_for_each(|above| self.sync(above))
    }

    pub fn write_json(&self, path: &Path, contents: &impl Serialize) -> Result<()> {
        let bytes = to_json(contents)?;
        if self.syncs { replace_file(path, &bytes) } else { Ok(fs::write(path, bytes)?) }
    }

    /// Free and total bytes.
    pub fn space(&self) -> Result<(u64, u64)> {
        let stats = rustix::fs::fstatvfs(&self.lock).map_err(std::io::Error::from)?;
        Ok((stats.f_bavail.saturating_mul(stats.f_frsize), stats.f_blocks.saturating_mul(stats.f_frsize)))
    }
}

/// A folder that is deleted when dropped, unless it has been moved away.
pub(crate) struct Draft(PathBuf);

impl Draft {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Err(error) = remove_dir(&self.0) {
            tracing::warn!(%error, path = %self.0.display(), "cannot delete a temporary folder");
        }
    }
}

pub(crate) fn to_json(contents: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec_pretty(&Versioned { format_version: FORMAT_VERSION, contents }).map_err(Error::internal)
}

/// Nothing if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(absent) if absent.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let unreadable = |cause| error!(CORRUPTED_DATA, "{} is unreadable: {cause}", path.display());
    let Versioned { format_version, contents: () } = serde_json::from_slice(&bytes).map_err(unreadable)?;
    if format_version > FORMAT_VERSION {
        bail!(
            UNKNOWN_FORMAT_VERSION,
            "{} has format {format_version}, and this release reads up to {FORMAT_VERSION}",
            path.display()
        );
    }
    serde_json::from_slice(&bytes).map_err(unreadable)
}

/// The name, if it can only mean something directly inside a folder.
pub(crate) fn safe_name(name: &str) -> Result<&str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if !is_plain || name.is_empty() || name.len() > 200 || name.starts_with('.') {
        bail!(
            BAD_ARGUMENTS,
            "'{name}' cannot name a folder: use up to 200 letters, digits, '_', '-' and '.', and no '.' first"
        );
    }
    Ok(name)
}

/// The safe names in a folder, sorted, leaving out symbolic links; none if it does not exist.
pub(crate) fn names_in(dir: &Path) -> Result<Vec<String>> {
    let entries = match fs::read_dir(dir) {
        Err(absent) if matches!(absent.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let entry = entry?;
        if !entry.file_type()?.is_symlink() {
            names.extend(entry.file_name().into_string().ok().filter(|name| safe_name(name).is_ok()));
        }
    }
    names.sort();
    Ok(names)
}

pub(crate) fn remove_dir(dir: &Path) -> Result<()> {
    match fs::remove_dir_all(dir) {
        Err(absent) if absent.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed?),
    }
}

/// Hard-links every file of one folder into another.
pub(crate) fn link_files(from: &Path, to: &Path) -> Result<()> {
    names_in(from)?.iter().try_for_each(|name| Ok(fs::hard_link(from.join(name), to.join(name))?))
}
