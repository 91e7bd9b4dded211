//! The disk under a Raft log, and what can go wrong with it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_consensus::{Disk, Entry, HardState, Mark, Snapshot, Stored};
use tally_types::{Result, error};

use crate::env::Sabotage;

/// The most appends that damage can take from the end of a log.
pub const LONGEST_LOST_TAIL: usize = 12;

#[derive(Clone, Default)]
struct Files {
    log: Stored,
    mark: Option<Mark>,
}

#[derive(Default)]
struct Device {
    sabotage: Option<Sabotage>,
    files: Files,
    /// What a power cut leaves, if that is less than `files`.
    durable: Option<Files>,
    /// The files as they were before each of the last appends, newest first.
    history: VecDeque<Files>,
    is_stalled: bool,
    /// A write has met the stall, and its caller would still be waiting for it.
    is_blocking: bool,
    writes_until_torn: Option<u32>,
}

/// A handle, of which the replica has one and its host another.
#[derive(Clone)]
pub struct FakeDisk(Arc<Mutex<Device>>);

impl Device {
    fn write(&mut self, change: impl FnOnce(&mut Files)) -> Result<()> {
        match &mut self.writes_until_torn {
            Some(0) => return Err(error!(ABORTED, "the power went")),
            Some(left) => *left -= 1,
            None => {}
        }

        let stays_in_cache = self.is_stalled || self.sabotage == Some(Sabotage::LogIsNotSynced);
        if stays_in_cache && self.durable.is_none() {
            self.durable = Some(self.files.clone());
        }
        self.is_blocking |= self.is_stalled;
        change(&mut self.files);
        Ok(())
    }
}

impl FakeDisk {
    pub fn new(sabotage: Option<Sabotage>) -> FakeDisk {
        FakeDisk(Arc::new(Mutex::new(Device { sabotage, ..Device::default() })))
    }

    pub fn cut_power(&self) {
        let device = &mut *self.0.lock();
        if let Some(durable) = device.durable.take() {
            device.files = durable;
            device.history.clear();
        }
        device.is_stalled = false;
        device.is_blocking = false;
        device.writes_until_torn = None;
    }

    /// What an operating system does by itself, sooner or later.
    pub fn write_back(&self) {
        let device = &mut *self.0.lock();
        if !device.is_stalled {
            device.durable = None;
        }
    }

    /// Lets this many more writes through, so that the power goes between two that belong together.
    pub fn tear_after(&self, writes: Option<u32>) {
        self.0.lock().writes_until_torn = writes;
    }

    pub fn is_torn(&self) -> bool {
        self.0.lock().writes_until_torn == Some(0)
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        let device = &mut *self.0.lock();
        device.is_stalled = is_stalled;
        if device.is_blocking && !is_stalled {
            device.is_blocking = false;
            device.durable = None;
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.0.lock().is_stalled
    }

    pub fn is_blocking(&self) -> bool {
        self.0.lock().is_blocking
    }

    /// Undoes the last appends in silence, as sled does after a flipped bit. The snapshot is a file of its own.
    pub fn lose_tail(&self, appends: usize) {
        let device = &mut *self.0.lock();
        let Some(earlier) = device.history.drain(..).take(appends).next_back() else { return };
        device.files.log.hard_state = earlier.log.hard_state;
        device.files.log.entries = earlier.log.entries;
        if device.sabotage == Some(Sabotage::DiskForgetsMark) {
            device.files.mark = earlier.mark;
        }
    }

    /// Someone has removed the log's folder.
    pub fn lose_log(&self) {
        let device = &mut *self.0.lock();
        device.history.clear();
        device.files.log = Stored::default();
        if device.sabotage == Some(Sabotage::DiskForgetsMark) {
            device.files.mark = None;
        }
    }
}

impl Disk for FakeDisk {
    fn load(&mut self) -> Result<Stored> {
        Ok(self.0.lock().files.log.clone())
    }

    fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        let device = &mut *self.0.lock();
        device.history.push_front(device.files.clone());
        device.history.truncate(LONGEST_LOST_TAIL);

        device.write(|Files { log, .. }| {
            if let Some(first) = entries.first() {
                log.entries.retain(|old| old.index < first.index);
            }
            log.entries.extend_from_slice(entries);
            log.hard_state = hard_state;
        })
    }

    fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        let device = &mut *self.0.lock();
        device.write(|files| files.log.snapshot = snapshot.clone())?;
        device.write(|files| files.log.entries.retain(|entry| entry.index > drop_through))
    }

    fn load_mark(&mut self) -> Result<Option<Mark>> {
        Ok(self.0.lock().files.mark)
    }

    fn save_mark(&mut self, mark: Mark) -> Result<()> {
        self.0.lock().write(|files| files.mark = Some(mark))
    }
}
