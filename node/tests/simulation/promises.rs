//! What clients have asked for and been told, and whether the answer to a read keeps to it.

use std::collections::{BTreeMap, BTreeSet};

use tally_cluster::UniqueId;

use crate::env::Checked;
use crate::rows::{Answer, DROPPED, partition_of};

/// A request to insert one row, whose number is also its token. A coordinator repeats the same request, and a user
/// makes a new one.
#[derive(Clone, Copy)]
pub struct Insert {
    pub row: u64,
    pub id: UniqueId,
    /// The version that it was planned against.
    pub catalog_version: u64,
}

/// How much had been acknowledged when a read was sent.
#[derive(Clone, Copy)]
pub struct Known {
    inserts: usize,
    catalog_version: u64,
}

#[derive(Default)]
pub struct Promises {
    /// In the order of their acknowledgements.
    pub acknowledged: Vec<Insert>,
    /// The last change of the catalog that the shard has acknowledged.
    pub followed_version: u64,
    /// How many requests were made for each row.
    pub requests: BTreeMap<u64, u32>,
    /// The rows that a mutation names, each with the catalog version from which it must be gone, if it must.
    pub deleted: BTreeMap<u64, Option<u64>>,
    /// Each DROP PARTITION's catalog version, and how many inserts had been acknowledged before it.
    pub drops: Vec<(u64, usize)>,
    /// Their ids have wall times, so nothing is promised of when they expire.
    pub parts_of_old_release: BTreeSet<UniqueId>,
}

impl Promises {
    pub fn known(&self) -> Known {
        Known { inserts: self.acknowledged.len(), catalog_version: self.followed_version }
    }

    pub fn check(&self, known: Known, answer: &Answer) -> Checked {
        if answer.catalog_version < known.catalog_version {
            return Err("a read is stale: it misses an acknowledged change of the catalog".into());
        }
        self.check_counted_once(answer)?;
        self.check_inserts(known, answer)?;
        self.check_removals(answer)
    }

    /// The last DROP PARTITION that the answer includes.
    fn last_drop(&self, answer: &Answer) -> (u64, usize) {
        self.drops.iter().copied().rfind(|(version, _)| *version <= answer.catalog_version).unwrap_or_default()
    }

    fn check_counted_once(&self, answer: &Answer) -> Checked {
        if let Some(pair) = answer.table.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!("row {} counts twice", pair[0]));
        }

        // A view keeps the rows of a dropped partition, and gets them again when they are loaded again.
        let has_dropped = self.last_drop(answer).0 > 0;
        for copies in answer.view.chunk_by(|a, b| a == b) {
            let row = copies[0];
            let may_be_dropped = has_dropped && partition_of(row) == DROPPED;
            if copies.len() > if may_be_dropped { self.requests[&row] as usize } else { 1 } {
                return Err(format!("row {row} counts twice in the view"));
            }
            if !may_be_dropped && !self.deleted.contains_key(&row) && answer.table.binary_search(&row).is_err() {
                return Err(format!("row {row} is in the view and not in the table"));
            }
        }
        match answer.table.iter().find(|row| answer.view.binary_search(row).is_err()) {
            Some(row) => Err(format!("row {row} is in the table and not in the view")),
            None => Ok(()),
        }
    }

    fn check_inserts(&self, known: Known, answer: &Answer) -> Checked {
        let (dropped_at, _) = self.last_drop(answer);
        for &Insert { row, catalog_version, .. } in &self.acknowledged[..known.inserts] {
            if answer.view.binary_search(&row).is_err() {
                return Err(format!("the acknowledged row {row} is lost, or a read is stale"));
            }
            let is_loaded_since_drop = partition_of(row) == DROPPED && catalog_version >= dropped_at;
            if is_loaded_since_drop && answer.table.binary_search(&row).is_err() {
                return Err(format!("row {row} was acknowledged after its partition was dropped, and is not there"));
            }
        }
        Ok(())
    }

    fn check_removals(&self, answer: &Answer) -> Checked {
        let is_there = |row: &u64| answer.table.binary_search(row).is_ok();
        for (row, gone_from) in &self.deleted {
            if gone_from.is_some_and(|version| version <= answer.catalog_version) && is_there(row) {
                return Err(format!("the deleted row {row} is back"));
            }
        }

        // A second request for a row may have come after the drop, and rightly have stored it again.
        let (_, acknowledged_before) = self.last_drop(answer);
        for Insert { row, .. } in &self.acknowledged[..acknowledged_before] {
            if partition_of(*row) == DROPPED && self.requests[row] == 1 && is_there(row) {
                return Err(format!("the dropped row {row} is back"));
            }
        }
        Ok(())
    }
}
