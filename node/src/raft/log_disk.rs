//! A Raft log that waits out a full disk, where any other fault stops the node.
//!
//! sled is of no use after a failed write, so a write first waits until there is room for it. If it fails all the
//! same, the log is closed, opened again as after a crash, and given the same write. To Raft either is one slow write,
//! and the watchdog treats it as such.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tally_consensus::{Disk, Entry, HardState, Mark, SledDisk, Snapshot, Stored};
use tally_types::{Code, Error, Result, bail, error};

use crate::disk::folder::Folder;
use crate::disk::monitor::DiskMonitor;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Enough for any but the rarest write, with the pages that sled rewrites for it.
const ROOM_BYTES: u64 = 1 << 20;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct LogDisk {
    /// None between a failed write and the next try.
    disk: Option<SledDisk>,
    dir: PathBuf,
    mark_path: PathBuf,
    syncs: bool,
    monitor: Arc<DiskMonitor>,
    /// What the disk is known to hold, and what the write that failed may have left instead.
    stored_state: HardState,
    offered_state: HardState,
}

fn no_room() -> Error {
    error!(NOT_ENOUGH_SPACE, "The disk has no room for the Raft log: free some, and start the node again")
}

impl LogDisk {
    pub fn open(folder: &Folder, name: &str) -> Result<LogDisk> {
        let dir = folder.raft(name);
        let mark_path = folder.mark(name);
        Ok(LogDisk {
            disk: Some(SledDisk::open(&dir, &mark_path, folder.syncs)?),
            dir,
            mark_path,
            syncs: folder.syncs,
            monitor: folder.monitor.clone(),
            stored_state: HardState::default(),
            offered_state: HardState::default(),
        })
    }

    fn disk(&mut self) -> Result<&mut SledDisk> {
        self.disk.as_mut().ok_or_else(|| Error::internal("a Raft log was used after it had failed"))
    }

    /// `write` must be safe to repeat.
    fn persist(&mut self, write: impl Fn(&mut SledDisk) -> Result<()>) -> Result<()> {
        // Without syncs, nothing says that the earlier writes would outlast a reopening.
        if !self.syncs {
            return write(self.disk()?);
        }

        if self.has_room() || !self.monitor.logs_may_wait.load(Relaxed) {
            match write(self.disk()?) {
                Err(error) if error.code == Code::NOT_ENOUGH_SPACE => self.close()?,
                outcome => return outcome,
            }
        }

        tracing::error!(path = %self.dir.display(), "the Raft log waits for room on the disk");
        self.monitor.waiting_logs.fetch_add(1, Relaxed);
        let outcome = self.retry_until_room(write);
        self.monitor.waiting_logs.fetch_sub(1, Relaxed);
        outcome
    }

    /// If the file system will not say, the write finds out.
    fn has_room(&self) -> bool {
        rustix::fs::statvfs(&self.dir)
            .ok()
            .is_none_or(|stats| stats.f_bavail.saturating_mul(stats.f_frsize) >= ROOM_BYTES)
    }

    fn retry_until_room(&mut self, write: impl Fn(&mut SledDisk) -> Result<()>) -> Result<()> {
        while self.monitor.logs_may_wait.load(Relaxed) {
            self.monitor.spend_reserve();
            std::thread::sleep(RETRY_PAUSE);
            if !self.has_room() {
                continue;
            }

            let opened = if self.disk.is_some() { Ok(()) } else { self.reopen() };
            match opened.and_then(|()| write(self.disk()?)) {
                Err(error) if error.code == Code::NOT_ENOUGH_SPACE => self.close()?,
                // sled's threads may hold its lock for a moment after it is closed.
                Err(error) if error.message.contains("acquire lock") => {}
                outcome => return outcome,
            }
        }
        Err(no_room())
    }

    /// sled never finishes closing after it has failed to write a large page. Only a new process can then use the log.
    fn close(&mut self) -> Result<()> {
        let disk = self.disk.take();
        let (closed, is_closed) = mpsc::channel();
        std::thread::Builder::new().name("log-closer".into()).spawn(move || {
            drop(disk);
            let _ = closed.send(());
        })?;
        is_closed.recv_timeout(CLOSE_TIMEOUT).map_err(|_| no_room())
    }

    fn reopen(&mut self) -> Result<()> {
        let mut disk = SledDisk::open(&self.dir, &self.mark_path, self.syncs)?;

        // Every append stores a hard state of its own, so this shows that none that was acknowledged is gone.
        let found = disk.load()?.hard_state;
        if found != self.stored_state && found != self.offered_state {
            bail!(CORRUPTED_DATA, "The Raft log lost entries when the disk filled up");
        }
        self.disk = Some(disk);
        Ok(())
    }
}

impl Disk for LogDisk {
    fn load(&mut self) -> Result<Stored> {
        let stored = self.disk()?.load()?;
        self.stored_state = stored.hard_state;
        self.offered_state = stored.hard_state;
        Ok(stored)
    }

    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        self.offered_state = hard_state;
        self.persist(|disk| disk.append(hard_state, entries))?;
        self.stored_state = hard_state;
        Ok(())
    }

    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        self.persist(|disk| disk.save_snapshot(snapshot, drop_through))
    }

    fn load_mark(&mut self) -> Result<Option<Mark>> {
        self.disk()?.load_mark()
    }

    fn save_mark(&mut self, mark: Mark) -> Result<()> {
        self.persist(|disk| disk.save_mark(mark))
    }
}
