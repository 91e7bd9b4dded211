//! Notices a log that holds less than this replica has acknowledged.
//!
//! sled takes a bad checksum anywhere for a torn tail, and drops the rest in silence. So every write to the log is
//! numbered, and before anyone is told of it the number is synced to a second place: the mark. A crash can leave the
//! log ahead of the mark, and only damage can leave it behind.

use std::fmt::Display;

use tally_types::{Error, Result, error};

use crate::{Disk, Entry, HardState, Snapshot, Stored};

/// How far a log had come when its replica last acknowledged anything.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Mark {
    /// The number of appends so far. Indexes alone would not do, since a new leader may shorten the log.
    #[prost(uint64, tag = "1")]
    appends: u64,
    #[prost(uint64, tag = "2")]
    snapshot_index: u64,
    #[prost(uint64, tag = "3")]
    last_index: u64,
}

pub(crate) fn damaged(cause: impl Display) -> Error {
    error!(CORRUPTED_DATA, "The Raft log is damaged ({cause})")
}

impl Mark {
    fn of(stored: &Stored) -> Mark {
        let snapshot_index = stored.snapshot.index;
        let last_entry = stored.entries.last().map_or(0, |entry| entry.index);
        Mark { appends: stored.hard_state.appends, snapshot_index, last_index: last_entry.max(snapshot_index) }
    }
}

/// What to do about a log that is not whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnLoss {
    Refuse,
    /// Go on with as much of it as hangs together.
    Accept,
}

/// A disk whose mark follows every write.
pub(crate) struct MarkedDisk<D> {
    disk: D,
    mark: Mark,
}

impl<D: Disk> MarkedDisk<D> {
    /// Gives what the disk holds, with entries that follow the snapshot and each other.
    pub fn open(mut disk: D, on_loss: OnLoss) -> Result<(Self, Stored)> {
        let mut stored = disk.load()?;
        let saved_mark = disk.load_mark()?;
        let unbroken = unbroken_length(&stored);
        if on_loss == OnLoss::Refuse {
            if unbroken < stored.entries.len() {
                return Err(damaged("entries are missing from its middle"));
            }
            check(Mark::of(&stored), saved_mark)?;
        }
        stored.entries.truncate(unbroken);
        drop_covered_entries(&mut disk, &mut stored)?;

        // What a crash left ahead of the mark is about to be acknowledged, and may so far be in the page cache alone.
        // An accepted loss leaves the mark as it is, so that an interrupted recovery is still refused.
        let mut marked = MarkedDisk { disk, mark: Mark::of(&stored) };
        if on_loss == OnLoss::Refuse && marked.mark != saved_mark.unwrap_or_default() {
            marked.append(stored.hard_state, &[])?;
        }
        Ok((marked, stored))
    }

    /// See [`Disk::append`].
    pub fn append(&mut self, hard_state: HardState, entries: &[Entry]) -> Result<()> {
        self.mark.appends += 1;
        if let Some(last) = entries.last() {
            self.mark.last_index = last.index;
        }

        self.disk.append(HardState { appends: self.mark.appends, ..hard_state }, entries)?;
        self.disk.save_mark(self.mark)
    }

    /// See [`Disk::save_snapshot`].
    pub fn save_snapshot(&mut self, snapshot: &Snapshot, drop_through: u64) -> Result<()> {
        self.mark.snapshot_index = snapshot.index;
        if drop_through >= self.mark.last_index {
            self.mark.last_index = snapshot.index;
        }

        self.disk.save_snapshot(snapshot, drop_through)?;
        self.disk.save_mark(self.mark)
    }
}

/// Fails if the log that was `found` is behind its mark.
fn check(found: Mark, mark: Option<Mark>) -> Result<()> {
    // A log from before there were marks counts no appends, and a crash may come before the first mark.
    let Some(mark) = mark else {
        return if found.appends > 1 { Err(damaged("its mark is missing or unreadable")) } else { Ok(()) };
    };

    let is_same_write = (found.appends, found.snapshot_index) == (mark.appends, mark.snapshot_index);
    let is_behind = found.appends < mark.appends
        || found.snapshot_index < mark.snapshot_index
        || (is_same_write && found.last_index < mark.last_index);
    if !is_behind {
        return Ok(());
    }

    if found.last_index < mark.last_index {
        return Err(damaged(format!("it ends at entry {}, and had reached {}", found.last_index, mark.last_index)));
    }
    Err(damaged("it has lost its last writes"))
}

/// How many of the entries come before the first gap.
fn unbroken_length(stored: &Stored) -> usize {
    let mut reached = stored.snapshot.index;
    for (position, entry) in stored.entries.iter().enumerate() {
        if entry.index > reached.saturating_add(1) {
            return position;
        }
        reached = reached.max(entry.index);
    }
    stored.entries.len()
}

/// Finishes the work of a crash that came between saving a snapshot and deleting the entries that it covers or
/// contradicts.
fn drop_covered_entries(disk: &mut impl Disk, stored: &mut Stored) -> Result<()> {
    let Snapshot { index, term, .. } = stored.snapshot;
    if stored.entries.first().is_none_or(|first| first.index > index) {
        return Ok(());
    }

    let agrees = stored.entries.iter().any(|entry| (entry.index, entry.term) == (index, term));
    let drop_through = if agrees { index } else { u64::MAX };
    stored.entries.retain(|entry| entry.index > drop_through);
    disk.save_snapshot(&stored.snapshot, drop_through)
}
