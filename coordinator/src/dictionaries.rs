//! The dictionaries that this coordinator has loaded, and the loads that one statement uses.
//!
//! A dictionary is loaded by the first statement that uses it, and again by the first that finds it out of date. This
//! holds the state: `query/dictionaries.rs` reads the sources.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::Catalog;
use tally_plan::TableId;
use tally_plan::dictionary::{Dictionary, LoadId};
use tally_types::Error;

/// One load, and what it was made from.
#[derive(Clone)]
pub(crate) struct Load {
    pub dictionary: Arc<Dictionary>,
    pub catalog_version: u64,
    /// How many rows a Join table had.
    pub source_rows: u64,
    pub started: Instant,
    pub started_ms: u64,
    pub duration: Duration,
}

/// The attempts to load that have failed since the last one that did not.
#[derive(Clone)]
pub(crate) struct Failures {
    pub last: Error,
    pub at: Instant,
    pub catalog_version: u64,
    pub count: u64,
}

#[derive(Clone, Default)]
pub(crate) struct LoadState {
    pub load: Option<Load>,
    pub failures: Option<Failures>,
    /// The statements that have used it.
    pub uses: u64,
}

/// One dictionary or Join table.
#[derive(Default)]
pub(crate) struct Slot {
    pub state: Mutex<LoadState>,
    /// Held while it loads, so that many statements do not all read its source.
    pub loading: Mutex<()>,
}

/// Shared by all the statements of a coordinator.
pub(crate) struct Dictionaries {
    loader: u128,
    load_count: AtomicU64,
    /// Each with the version of the catalog that first asked for it.
    slots: Mutex<HashMap<TableId, (u64, Arc<Slot>)>>,
    swept_version: AtomicU64,
}

impl Default for Dictionaries {
    fn default() -> Self {
        Dictionaries {
            loader: uuid::Uuid::new_v4().as_u128(),
            load_count: 0.into(),
            slots: Mutex::default(),
            swept_version: 0.into(),
        }
    }
}

impl Dictionaries {
    pub fn next_load_id(&self) -> LoadId {
        LoadId { loader: self.loader, number: self.load_count.fetch_add(1, Relaxed) }
    }

    pub fn slot(&self, table: TableId, catalog: &Catalog) -> Arc<Slot> {
        self.slots.lock().entry(table).or_insert_with(|| (catalog.version, Arc::default())).1.clone()
    }

    pub fn state(&self, table: TableId) -> LoadState {
        self.slots.lock().get(&table).map(|(_, slot)| slot.state.lock().clone()).unwrap_or_default()
    }

    /// Frees those that have been dropped or detached, through whichever coordinator.
    pub fn sweep(&self, catalog: &Catalog) {
        if self.swept_version.fetch_max(catalog.version, Relaxed) >= catalog.version {
            return;
        }
        let is_attached = |table| catalog.table_by_id(table).is_some_and(|(.., entry)| !entry.detached);
        self.slots.lock().retain(|&table, (since, _)| *since > catalog.version || is_attached(table));
    }
}

/// A statement sees one load of each dictionary, however long it runs.
#[derive(Default)]
pub(crate) struct UsedDictionaries {
    pub loads: Mutex<HashMap<TableId, Arc<Dictionary>>>,
    /// Those that it reads as tables, in the order of the ids of their inputs.
    pub inputs: Mutex<Vec<TableId>>,
}
