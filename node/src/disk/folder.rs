//! The data folder: its lock, its identity and its layout.

use std::fs;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_cluster::UniqueId;
use tally_consensus::{SledDisk, replace_file, sync_path};
use tally_plan::TableId;
use tally_types::{Code, Error, Result, bail, error};

use crate::config::NodeConfig;
use crate::disk::files::{Versioned, names_in, read_versioned, remove_dir, remove_file, safe_name, to_json};
use crate::disk::monitor::DiskMonitor;

/// Of the layout, as `node.json` gives it. Format 2 keeps a mark beside each log.
const FOLDER_FORMAT: u32 = 2;

/// The names of the two logs, which their folders bear.
pub(crate) const SHARD_LOG: &str = "shard";
pub(crate) const CATALOG_LOG: &str = "catalog";

const RECOVERING_FILE: &str = "recovering";

#[derive(Serialize, Deserialize)]
struct Identity {
    raft_id: u64,
    shard: u32,
    address: String,
    /// The node has had another id, whose log was damaged. So it knows that its shard exists, and never founds it.
    #[serde(default)]
    has_lost_log: bool,
}

fn new_raft_id() -> u64 {
    rand::random_range(1..1 << 53)
}

/// Nothing else says whose folder this is, so only the operator may write the file again.
fn lost_identity(cause: &str, config: &NodeConfig) -> Error {
    let identity = serde_json::json!({
        "format_version": FOLDER_FORMAT,
        "raft_id": new_raft_id(),
        "shard": config.shard,
        "address": config.address,
    });
    error!(
        CORRUPTED_DATA,
        "{cause}. If other replicas have the shard, move the folder aside and start with an empty one. If it is the \
         last copy, write {identity} to node.json, and run `tallyhouse recover --accept-data-loss` with the same options"
    )
}

pub(crate) struct Folder {
    root: PathBuf,
    identity: Identity,
    /// The format that `node.json` has.
    format: u32,
    pub syncs: bool,
    pub monitor: Arc<DiskMonitor>,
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

        let stored = match read_versioned::<Identity>(&root.join("node.json"), FOLDER_FORMAT) {
            Err(damage) if damage.code == Code::CORRUPTED_DATA => return Err(lost_identity(&damage.message, config)),
            stored => stored?,
        };
        let is_new = stored.is_none();
        if is_new && !names_in(&root.join("raft"))?.is_empty() {
            return Err(lost_identity("It has Raft logs, but no node.json", config));
        }
        let Versioned { format_version: format, contents: identity } = stored.unwrap_or_else(|| {
            let address = config.address.clone();
            let contents = Identity { raft_id: new_raft_id(), shard: config.shard, address, has_lost_log: false };
            Versioned { format_version: FOLDER_FORMAT, contents }
        });
        if (identity.shard, &identity.address) != (config.shard, &config.address) {
            bail!(INVALID_CONFIG_PARAMETER, "It belongs to the node {} of shard {}", identity.address, identity.shard);
        }

        let mut folder = Folder { root, identity, format, syncs: config.sync, monitor: Arc::default(), lock };
        folder.measure_space()?;
        remove_dir(&folder.tmp())?;
        for name in ["tmp", "parts", "detached"] {
            fs::create_dir_all(folder.root.join(name))?;
        }
        // `raft` is made only with the identity, so that an identity without it is a loss.
        if is_new {
            fs::create_dir_all(folder.root.join("raft"))?;
            folder.sync(&folder.root)?;
            folder.save_identity()?;
        }
        folder.sync(&folder.root)?;
        Ok(folder)
    }

    pub fn raft_id(&self) -> u64 {
        self.identity.raft_id
    }

    pub fn has_lost_log(&self) -> bool {
        self.identity.has_lost_log
    }

    /// Keeps out earlier releases, which would write to the logs and leave the marks behind.
    pub fn raise_format(&mut self) -> Result<()> {
        if self.format < FOLDER_FORMAT { self.save_identity() } else { Ok(()) }
    }

    fn save_identity(&mut self) -> Result<()> {
        self.format = FOLDER_FORMAT;
        let versioned = Versioned { format_version: FOLDER_FORMAT, contents: &self.identity };
        self.write_file(&self.root.join("node.json"), &serde_json::to_vec_pretty(&versioned).map_err(Error::internal)?)
    }

    /// Gives the node empty logs and a new id. The marks go last, so a crash in between leads here again.
    pub fn start_over(&mut self) -> Result<()> {
        for group in [SHARD_LOG, CATALOG_LOG] {
            self.set_log_aside(group)?;
        }
        // The count of changes made to `detached` was a place in the old log.
        remove_file(&self.detached_progress_file())?;

        self.identity.raft_id = new_raft_id();
        self.identity.has_lost_log = true;
        self.save_identity()?;

        fs::create_dir_all(self.root.join("raft"))?;
        for group in [SHARD_LOG, CATALOG_LOG] {
            remove_file(&self.mark(group))?;
        }
        self.sync(&self.root)
    }

    /// Keeps a damaged log for a recovery, which may have nothing better.
    pub fn set_log_aside(&self, group: &str) -> Result<()> {
        let log = self.raft(group);
        let kept = self.damaged_raft(group);
        if !log.exists() {
            return Ok(());
        }

        if SledDisk::has_history(&kept) && !SledDisk::has_history(&log) {
            remove_dir(&log)?;
        } else {
            remove_dir(&kept)?;
            self.place(&log, &kept)?;
        }
        self.sync(&self.root.join("raft"))
    }

    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn raft(&self, group: &str) -> PathBuf {
        self.root.join("raft").join(group)
    }

    pub fn has_raft_folder(&self) -> bool {
        self.root.join("raft").exists()
    }

    /// Outside `raft`, so that it outlives the log.
    pub fn mark(&self, group: &str) -> PathBuf {
        self.root.join(format!("{group}.mark"))
    }

    /// Where the last log that was found damaged is kept.
    pub fn damaged_raft(&self, group: &str) -> PathBuf {
        self.root.join("raft-damaged").join(group)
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

    /// Parts that were set aside and whose table is not known, in a folder for each table.
    pub fn strays(&self) -> PathBuf {
        self.root.join("detached").join("unknown")
    }

    /// No table has the id 0, which stands for parts that do not name theirs.
    pub fn strays_of(&self, table: Option<TableId>) -> PathBuf {
        self.strays().join(table.unwrap_or(0).to_string())
    }

    pub fn shadows(&self) -> PathBuf {
        self.root.join("shadow")
    }

    pub fn shadow(&self, backup: &str) -> Result<PathBuf> {
        Ok(self.shadows().join(safe_name(backup)?))
    }

    pub fn detached_progress_file(&self) -> PathBuf {
        self.root.join("chores.json")
    }

    /// Whether a recovery has begun and not ended. Its log may be whole by now, and its parts not yet set aside.
    pub fn is_recovering(&self) -> bool {
        self.root.join(RECOVERING_FILE).exists()
    }

    pub fn begin_recovery(&self) -> Result<()> {
        self.write_file(&self.root.join(RECOVERING_FILE), &[])
    }

    pub fn end_recovery(&self) -> Result<()> {
        remove_file(&self.root.join(RECOVERING_FILE))?;
        self.sync(&self.root)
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
        if !self.syncs {
            return Ok(());
        }
        let _watched = self.monitor.watch(fs::metadata(path)?.len());
        sync_path(path)
    }

    /// Syncs a folder's files and then the folder.
    pub fn sync_all(&self, dir: &Path) -> Result<()> {
        for name in names_in(dir)?.iter() {
            self.sync(&dir.join(name))?;
        }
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
        self.write_file(path, &to_json(contents)?)
    }

    fn write_file(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let _watched = self.monitor.watch(bytes.len() as u64);
        if self.syncs { replace_file(path, bytes) } else { Ok(fs::write(path, bytes)?) }
    }

    /// The free bytes. This may block: the monitor has the last answer.
    pub fn measure_space(&self) -> Result<u64> {
        let _watched = self.monitor.watch(0);
        let stats = rustix::fs::fstatvfs(&self.lock).map_err(std::io::Error::from)?;
        let free_bytes = stats.f_bavail.saturating_mul(stats.f_frsize);
        self.monitor.record_space(free_bytes, stats.f_blocks.saturating_mul(stats.f_frsize));
        Ok(free_bytes)
    }

    /// Fails when writing this much more would leave the logs without room. Blocks.
    pub fn check_space(&self, config: &NodeConfig, more_bytes: u64) -> Result<()> {
        let free_bytes = self.measure_space()?;
        let least = config.least_free_bytes();
        if free_bytes < least {
            self.monitor.record_shortage();
        }
        if free_bytes.saturating_sub(more_bytes) < least {
            let address = &config.address;
            bail!(
                NOT_ENOUGH_SPACE,
                "The disk of node {address} has {free_bytes} bytes free and keeps {least} in reserve: drop data or add space"
            );
        }
        Ok(())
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
