//! The parts on this disk. Their folders are named by id; what they are called, and whether they count, is in the log.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tally_cluster::UniqueId;
use tally_storage::{Manifest, Part};
use tally_types::{Code, Error, Result};

use crate::disk::files::{names_in, remove_dir, vacant_path};
use crate::disk::folder::{Draft, Folder};

const REMEMBERED_DELETIONS: usize = 50_000;
/// A start reads this much of the newest parts, which are those that a power cut can have torn.
const VERIFIED_AT_START_BYTES: u64 = 64 << 20;

/// Opens the name of a sound part that the log does not name.
pub(crate) const UNEXPECTED: &str = "unexpected_";
/// Opens the name of a part that failed its checks.
pub(crate) const BROKEN: &str = "broken_";

/// A part's folder, which stays for as long as anyone holds this.
pub(crate) struct LocalPart {
    pub id: UniqueId,
    pub dir: PathBuf,
    opened: OnceLock<Arc<Part>>,
    /// It was on the disk at the start, so this process cannot know how it came there.
    pub is_inherited: bool,
    /// Whether its name is durable. Until then it is not offered to readers or peers.
    is_synced: AtomicBool,
}

impl LocalPart {
    pub fn open(&self) -> Result<Arc<Part>> {
        if let Some(part) = self.opened.get() {
            return Ok(part.clone());
        }
        let part = open_part(&self.dir)?;
        Ok(self.opened.get_or_init(|| part).clone())
    }
}

/// Opens a part, counting a missing file as damage.
pub(crate) fn open_part(dir: &Path) -> Result<Arc<Part>> {
    Part::open(dir).map(Arc::new).map_err(|error| match error.code {
        Code::FILE_DOESNT_EXIST => Error::new(Code::CORRUPTED_DATA, "A part is damaged: one of its files is missing"),
        _ => error,
    })
}

/// Opens a part and checks every byte of it.
pub(crate) fn verify_part(dir: &Path) -> Result<Arc<Part>> {
    open_part(dir).and_then(|part| part.verify().map(|()| part))
}

pub(crate) fn is_damage(error: &Error) -> bool {
    matches!(error.code, Code::CORRUPTED_DATA | Code::CHECKSUM_DOESNT_MATCH)
}

pub(crate) struct Store {
    folder: Arc<Folder>,
    /// Held while a folder moves. `inner` never is, so that a disk that hangs does not hang those who only look.
    moving: Mutex<()>,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    parts: HashMap<UniqueId, Arc<LocalPart>>,
    /// No longer needed, but perhaps still being read.
    doomed: Vec<Arc<LocalPart>>,
    /// A slow transfer may deliver a part after a merge has replaced it.
    deleted: HashSet<UniqueId>,
    deleted_order: VecDeque<UniqueId>,
}

impl Store {
    /// Checks every part's manifest and size, and the bytes of the newest, and sets aside those that fail.
    pub fn open(folder: Arc<Folder>) -> Result<Store> {
        let store = Store { folder, moving: Mutex::default(), inner: Mutex::default() };
        let names = names_in(&store.folder.parts())?;
        let mut allowance_bytes = VERIFIED_AT_START_BYTES;

        for id in names.iter().rev().filter_map(|name| name.parse().ok()) {
            let local = store.handle(id, true);
            store.inner.lock().parts.insert(id, local.clone());

            let checked = open_part(&local.dir).and_then(|part| {
                let Some(rest) = allowance_bytes.checked_sub(part.manifest.bytes) else { return Ok(()) };
                allowance_bytes = rest;
                part.verify()
            });
            match checked {
                Err(error) if is_damage(&error) => {
                    tracing::error!(%error, part = %id, "found a broken part");
                    metrics::counter!("tallyhouse_parts_broken_total").increment(1);
                    store.set_stray_aside(&local, BROKEN)?;
                }
                // Any other fault is met again, and reported, by whoever reads the part.
                Err(error) => tracing::warn!(%error, part = %id, "cannot check a part"),
                Ok(()) => {}
            }
        }

        // A process that was killed may have named parts and not synced the names.
        store.folder.sync(&store.folder.parts())?;

        Ok(store)
    }

    fn handle(&self, id: UniqueId, is_inherited: bool) -> Arc<LocalPart> {
        let dir = self.folder.part(id);
        Arc::new(LocalPart { id, dir, opened: OnceLock::new(), is_inherited, is_synced: is_inherited.into() })
    }

    pub fn get(&self, id: UniqueId) -> Option<Arc<LocalPart>> {
        self.inner.lock().parts.get(&id).filter(|part| part.is_synced.load(Relaxed)).cloned()
    }

    pub fn ids(&self) -> Vec<UniqueId> {
        self.inner.lock().parts.keys().copied().collect()
    }

    /// Syncs a finished draft and then moves it into place, so that a power cut never leaves a name with nothing behind
    /// it. If the part is there already, that one stays. The name still has to be [synced](Self::sync).
    pub fn adopt(&self, id: UniqueId, draft: &Draft) -> Result<Arc<LocalPart>> {
        self.folder.sync_all(draft.path())?;

        let _moving = self.moving.lock();
        {
            let inner = self.inner.lock();
            if let Some(part) = inner.parts.get(&id).or(inner.doomed.iter().find(|part| part.id == id)) {
                return Ok(part.clone());
            }
            if inner.deleted.contains(&id) {
                return Err(Error::new(Code::ABORTED, "The part is no longer needed"));
            }
        }

        let part = self.handle(id, false);
        fs::rename(draft.path(), &part.dir)?;
        self.inner.lock().parts.insert(id, part.clone());
        Ok(part)
    }

    pub fn sync(&self, parts: &[Arc<LocalPart>]) -> Result<()> {
        self.folder.sync(&self.folder.parts())?;
        for part in parts.iter() {
            part.is_synced.store(true, Relaxed);
        }
        Ok(())
    }

    /// Forgets parts that nothing will ever need, and deletes all such that nobody is reading.
    pub fn delete(&self, ids: impl IntoIterator<Item = UniqueId>) -> Result<()> {
        let unread: Vec<_> = {
            let inner = &mut *self.inner.lock();
            for id in ids {
                inner.doomed.extend(inner.parts.remove(&id));
                if inner.deleted.insert(id) {
                    inner.deleted_order.push_back(id);
                }
                if inner.deleted_order.len() > REMEMBERED_DELETIONS
                    && let Some(oldest) = inner.deleted_order.pop_front()
                {
                    inner.deleted.remove(&oldest);
                }
            }
            inner.doomed.extract_if(.., |part| Arc::strong_count(part) == 1).collect()
        };

        unread.iter().try_for_each(|part| remove_dir(&part.dir))
    }

    pub fn has_doomed(&self) -> bool {
        !self.inner.lock().doomed.is_empty()
    }

    /// Moves a part out of the store, and gives its new path.
    pub fn set_stray_aside(&self, part: &Arc<LocalPart>, prefix: &str) -> Result<PathBuf> {
        let table = Manifest::load(&part.dir).ok().and_then(|manifest| manifest.table);
        let target = vacant_path(&self.folder.strays_of(table), &format!("{prefix}{}", part.id));
        tracing::warn!(path = %target.display(), "setting a part aside");
        self.set_aside(part, &target)?;
        Ok(target)
    }

    /// Moves a part out, so that it counts as missing.
    pub fn set_aside(&self, part: &Arc<LocalPart>, target: &Path) -> Result<()> {
        let _moving = self.moving.lock();
        let is_current = self.inner.lock().parts.get(&part.id).is_some_and(|current| Arc::ptr_eq(current, part));
        if !is_current {
            return Ok(());
        }

        if part.dir.exists() {
            self.folder.place(&part.dir, target)?;
        }
        self.inner.lock().parts.remove(&part.id);
        Ok(())
    }
}
