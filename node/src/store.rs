//! The parts on this disk. Their folders are named by id; what they are called, and whether they count, is in the log.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tally_cluster::UniqueId;
use tally_storage::Part;
use tally_types::{Code, Error, Result};

use crate::folder::{Draft, Folder, names_in, remove_dir};

const REMEMBERED_DELETIONS: usize = 50_000;

/// A part's folder, which stays for as long as anyone holds this.
pub(crate) struct LocalPart {
    pub id: UniqueId,
    pub dir: PathBuf,
    opened: OnceLock<Arc<Part>>,
    /// Until then it is not offered to readers or peers.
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
    pub fn open(folder: Arc<Folder>) -> Result<Store> {
        let store = Store { folder, inner: Mutex::default() };
        for id in names_in(&store.folder.parts())?.iter().filter_map(|name| name.parse().ok()) {
            store.inner.lock().parts.insert(id, store.handle(id, true));
        }
        Ok(store)
    }

    fn handle(&self, id: UniqueId, is_synced: bool) -> Arc<LocalPart> {
        Arc::new(LocalPart { id, dir: self.folder.part(id), opened: OnceLock::new(), is_synced: is_synced.into() })
    }

    pub fn get(&self, id: UniqueId) -> Option<Arc<LocalPart>> {
        self.inner.lock().parts.get(&id).filter(|part| part.is_synced.load(Relaxed)).cloned()
    }

    pub fn ids(&self) -> Vec<UniqueId> {
        self.inner.lock().parts.keys().copied().collect()
    }

    /// Moves a finished draft into place, unless the part is there already. It still has to be [synced](Self::sync).
    pub fn adopt(&self, id: UniqueId, draft: &Draft) -> Result<Arc<LocalPart>> {
        let mut inner = self.inner.lock();
        if let Some(part) = inner.parts.get(&id).or(inner.doomed.iter().find(|part| part.id == id)) {
            return Ok(part.clone());
        }
        let part = self.handle(id, false);
        if inner.deleted.contains(&id) {
            return Err(Error::new(Code::ABORTED, "The part is no longer needed"));
        }
        fs::rename(draft.path(), &part.dir)?;
        inner.parts.insert(id, part.clone());
        Ok(part)
    }

    pub fn sync(&self, parts: &[Arc<LocalPart>]) -> Result<()> {
        parts.iter().try_for_each(|part| self.folder.sync_all(&part.dir))?;
        self.folder.sync(&self.folder.parts())?;
        parts.iter().for_each(|part| part.is_synced.store(true, Relaxed));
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
                if inner.deleted_order.len() > REMEMBERED_DELETIONS {
                    inner.deleted_order.pop_front().map(|oldest| inner.deleted.remove(&oldest));
                }
            }
            inner.doomed.extract_if(.., |part| Arc::strong_count(part) == 1).collect()
        };
        unread.iter().try_for_each(|part| remove_dir(&part.dir))
    }

    pub fn has_doomed(&self) -> bool {
        !self.inner.lock().doomed.is_empty()
    }

    /// Moves a broken part out, so that it counts as missing.
    pub fn set_aside(&self, part: &Arc<LocalPart>, target: &Path) -> Result<()> {
        let mut inner = self.inner.lock();
        if inner.parts.get(&part.id).is_some_and(|current| Arc::ptr_eq(current, part)) {
            if part.dir.exists() {
                self.folder.place(&part.dir, target)?;
            }
            inner.parts.remove(&part.id);
        }
        Ok(())
    }
}
