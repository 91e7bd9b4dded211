//! What can be known of the disk without touching it: which operations are late, and how much room it last had.
//!
//! Threads that may block report here. The watchdog, the probes and the status only read, so they never wait for the disk.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};
use tally_types::{Code, Result};

/// An operation is not late while it could be moving its bytes at this speed, which no working disk falls below.
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;
/// Held back for the logs, so that a DROP can be written on a disk that something else has filled.
const RESERVE_BYTES: u64 = 8 << 20;
/// Room that comes and goes, as when the reserve is spent, is not to be relied on for this long.
const SHORTAGE_MEMORY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct DiskMonitor {
    /// The operations under way, each with the time from which it counts as late.
    pending: Mutex<BTreeMap<u64, Instant>>,
    operations: AtomicU64,
    /// Free and total bytes.
    space: Mutex<(u64, u64)>,
    /// Since when test writes have failed, other than for lack of space.
    failing_since: Mutex<Option<Instant>>,
    /// The last test write found no room, as it does under a quota or with no inodes left.
    is_full: AtomicBool,
    short_at: Mutex<Option<Instant>>,
    /// A file with no name, whose space comes back when it is closed or the process ends.
    reserve: Mutex<Option<File>>,
    /// Whether a log that finds no room waits for some. It fails instead while the node starts or stops.
    pub logs_may_wait: AtomicBool,
    pub waiting_logs: AtomicUsize,
}

/// An operation on the disk, which ends when this is dropped.
pub(crate) struct Watched<'a> {
    monitor: &'a DiskMonitor,
    number: u64,
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        self.monitor.pending.lock().remove(&self.number);
    }
}

impl DiskMonitor {
    /// Begins an operation that writes about this many bytes.
    pub fn watch(&self, bytes: u64) -> Watched<'_> {
        let number = self.operations.fetch_add(1, Relaxed);
        let allowance = Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        self.pending.lock().insert(number, Instant::now() + allowance);
        Watched { monitor: self, number }
    }

    /// How late the latest operation is. A disk that fails every write is as bad as one that finishes none.
    pub fn delay(&self) -> Duration {
        let failing_since = *self.failing_since.lock();
        let due = self.pending.lock().values().copied().chain(failing_since).min();
        due.map_or(Duration::ZERO, |due| due.elapsed())
    }

    /// Free and total bytes, as they were last measured.
    pub fn space(&self) -> (u64, u64) {
        *self.space.lock()
    }

    pub fn record_space(&self, free_bytes: u64, total_bytes: u64) {
        *self.space.lock() = (free_bytes, total_bytes);
    }

    /// Notes that something was not written for lack of room.
    pub fn record_shortage(&self) {
        *self.short_at.lock() = Some(Instant::now());
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed) || self.short_at.lock().is_some_and(|at| at.elapsed() < SHORTAGE_MEMORY)
    }

    /// Makes, writes and syncs a file with no name, so that a disk shows its state also while the node is idle. Blocks.
    pub fn test_write(&self, dir: &Path) {
        let write = || -> Result<()> {
            let _watched = self.watch(0);
            let mut file = tempfile::tempfile_in(dir)?;
            file.write_all(b"test")?;
            Ok(file.sync_data()?)
        };

        let failure = write().err();
        let is_full = failure.as_ref().is_some_and(|error| error.code == Code::NOT_ENOUGH_SPACE);
        self.is_full.store(is_full, Relaxed);

        let mut failing_since = self.failing_since.lock();
        match failure {
            Some(error) if !is_full => {
                if failing_since.is_none() {
                    tracing::error!(%error, "the disk fails a test write");
                    *failing_since = Some(Instant::now());
                }
            }
            _ => *failing_since = None,
        }
    }

    /// Sets the logs' reserve aside, unless that is done or would leave less than `least_bytes`. Blocks.
    pub fn fill_reserve(&self, dir: &Path, least_bytes: u64) {
        let is_affordable = self.space().0 > least_bytes.saturating_add(2 * RESERVE_BYTES);
        if !is_affordable || self.reserve.lock().is_some() {
            return;
        }

        // On a file system that cannot allocate ahead, the node does without.
        let Ok(file) = tempfile::tempfile_in(dir) else { return };
        if fallocate(&file, FallocateFlags::empty(), 0, RESERVE_BYTES).is_ok() {
            *self.reserve.lock() = Some(file);
        }
    }

    /// Blocks.
    pub fn spend_reserve(&self) {
        self.record_shortage();
        let reserve = self.reserve.lock().take();
        drop(reserve);
    }
}
