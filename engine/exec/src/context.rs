//! What every operator of one query shares: settings, memory, progress and the order to stop.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tally_types::{Code, Error, MemoryBudget, OverflowMode, Result, Settings, bail, error};

use crate::spill::SpillFile;

/// One query's shared state. Clones share the memory budget, the progress and the cancellation.
#[derive(Clone, Debug)]
pub struct QueryContext {
    pub settings: Arc<Settings>,
    pub memory: Arc<MemoryBudget>,
    pub progress: Arc<Progress>,
    pub cancellation: Cancellation,
    /// Where spill files go.
    pub temp_dir: PathBuf,
    spill_file: Arc<parking_lot::Mutex<Option<Arc<SpillFile>>>>,
    started: Instant,
    /// Whether rows that are dropped early here would have reached the outermost LIMIT.
    pub(crate) under_outer_limit: bool,
}

impl QueryContext {
    /// Starts the query's clock, and gives it `max_memory_usage` out of the process's budget.
    pub fn new(settings: Settings, process_memory: &Arc<MemoryBudget>, temp_dir: impl Into<PathBuf>) -> Self {
        QueryContext {
            memory: process_memory.child(settings.max_memory_usage as usize),
            settings: Arc::new(settings),
            progress: Arc::default(),
            cancellation: Cancellation::default(),
            temp_dir: temp_dir.into(),
            spill_file: Arc::default(),
            started: Instant::now(),
            under_outer_limit: true,
        }
    }

    /// Sets the query's clock back to when its statement arrived.
    pub fn started_at(self, started: Instant) -> Self {
        QueryContext { started, ..self }
    }

    /// For work outside any server: no process-wide limit, and the system's temporary folder.
    pub fn standalone(settings: Settings) -> Arc<Self> {
        Arc::new(QueryContext::new(settings, &MemoryBudget::root(0), std::env::temp_dir()))
    }

    /// The same query under other settings.
    pub fn with_settings(&self, settings: Arc<Settings>) -> Arc<Self> {
        Arc::new(QueryContext { settings, ..self.clone() })
    }

    /// The same query, for a plan whose rows are not its result, such as a scalar subquery.
    pub fn for_subquery(&self) -> Arc<Self> {
        Arc::new(QueryContext { under_outer_limit: false, ..self.clone() })
    }

    /// The query's one spill file, made on first use.
    pub(crate) fn spill_file(&self) -> Result<Arc<SpillFile>> {
        let mut file = self.spill_file.lock();
        Ok(match &*file {
            Some(file) => file.clone(),
            None => file.insert(Arc::new(SpillFile::create(self)?)).clone(),
        })
    }

    /// The time since the query's clock started.
    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Fails once the query is cancelled or out of time. Call it once a batch.
    pub fn check(&self) -> Result<()> {
        if let Some(reason) = self.cancellation.reason() {
            return Err(reason.clone());
        }

        if self.settings.timeout_overflow_mode == OverflowMode::Throw && self.is_out_of_time() {
            let limit_seconds = self.settings.max_execution_time;
            bail!(TIMEOUT_EXCEEDED, "The query ran longer than max_execution_time, {limit_seconds} seconds");
        }
        Ok(())
    }

    /// Counts a batch that a source has read, and makes the checks due once a batch.
    pub fn record_read(&self, rows: usize, bytes: usize) -> Result<()> {
        self.progress.read_bytes.fetch_add(bytes as u64, Relaxed);
        self.progress.read_rows.fetch_add(rows as u64, Relaxed);
        self.check_total_read()?;
        self.check()
    }

    /// Fails once the query has read too much on this shard.
    pub fn check_shard_read(&self) -> Result<()> {
        let settings = &self.settings;
        if settings.read_overflow_mode_leaf == OverflowMode::Throw {
            let (rows, bytes) = self.read_so_far();
            within(rows, settings.max_rows_to_read_leaf, "max_rows_to_read_leaf", Code::TOO_MANY_ROWS)?;
            within(bytes, settings.max_bytes_to_read_leaf, "max_bytes_to_read_leaf", Code::TOO_MANY_BYTES)?;
        }
        Ok(())
    }

    /// Fails once the query has read too much. On a coordinator, that counts what all the shards have reported.
    pub fn check_total_read(&self) -> Result<()> {
        let settings = &self.settings;
        if settings.read_overflow_mode == OverflowMode::Throw {
            let (rows, bytes) = self.read_so_far();
            within(rows, settings.max_rows_to_read, "max_rows_to_read", Code::TOO_MANY_ROWS)?;
            within(bytes, settings.max_bytes_to_read, "max_bytes_to_read", Code::TOO_MANY_BYTES)?;
        }
        Ok(())
    }

    /// Whether a limit whose overflow mode is `break` has been reached. A source asks before each batch, and then ends.
    pub fn has_read_enough(&self) -> bool {
        let settings = &self.settings;
        let reaches = |row_limit: u64, byte_limit: u64| {
            let (rows, bytes) = self.read_so_far();
            (row_limit > 0 && rows >= row_limit) || (byte_limit > 0 && bytes >= byte_limit)
        };

        (settings.timeout_overflow_mode == OverflowMode::Break && self.is_out_of_time())
            || (settings.read_overflow_mode == OverflowMode::Break
                && reaches(settings.max_rows_to_read, settings.max_bytes_to_read))
            || (settings.read_overflow_mode_leaf == OverflowMode::Break
                && reaches(settings.max_rows_to_read_leaf, settings.max_bytes_to_read_leaf))
    }

    /// Rows and bytes.
    fn read_so_far(&self) -> (u64, u64) {
        (self.progress.read_rows.load(Relaxed), self.progress.read_bytes.load(Relaxed))
    }

    fn is_out_of_time(&self) -> bool {
        let limit_seconds = self.settings.max_execution_time;
        limit_seconds > 0.0 && self.elapsed().as_secs_f64() > limit_seconds
    }

    /// Counts rows dropped because a LIMIT above has no use for them.
    pub fn record_cut(&self, rows: usize) {
        self.add_progress(&Counts { cut_rows: rows as u64, ..Counts::default() });
    }

    /// Adds work done elsewhere, such as what a shard has reported since its last report.
    pub fn add_progress(&self, more: &Counts) {
        let cut_rows = if self.under_outer_limit { more.cut_rows } else { 0 };
        self.progress.add(&Counts { cut_rows, ..*more });
    }

    /// Whether an operator that holds `held_bytes` should spill, given its `max_bytes_before_external_*` setting.
    ///
    /// Without the setting it spills once it holds half of what it could have: sorting or merging what it holds
    /// needs the other half.
    pub fn should_spill(&self, held_bytes: usize, threshold_bytes: u64) -> bool {
        (threshold_bytes > 0 && held_bytes as u64 >= threshold_bytes) || held_bytes > self.memory.available_bytes()
    }
}

/// Fails when `amount` is over a setting for which zero means no limit.
pub(crate) fn within(amount: u64, limit: u64, setting: &str, code: Code) -> Result<()> {
    if limit > 0 && amount > limit {
        return Err(Error::new(code, format!("Limit exceeded: reached {amount}, and {setting} is {limit}")));
    }
    Ok(())
}

/// A handle that stops a query from any thread. The first reason given stays.
#[derive(Clone, Debug, Default)]
pub struct Cancellation(Arc<OnceLock<Error>>);

impl Cancellation {
    /// Stops the query as KILL QUERY does.
    pub fn cancel(&self) {
        self.fail(error!(QUERY_WAS_CANCELLED, "The query was cancelled"));
    }

    /// Stops the query with this error, unless it has been stopped already.
    pub fn fail(&self, reason: Error) {
        self.0.get_or_init(|| reason);
    }

    /// Why the query was stopped, if it was.
    pub fn reason(&self) -> Option<&Error> {
        self.0.get()
    }
}

/// Declares each counter once, for both [`Progress`] and [`Counts`].
macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A running query's counters.
        #[derive(Debug, Default)]
        pub struct Progress {
            $($(#[$doc])* pub $name: AtomicU64,)*
        }

        /// A reading of [`Progress`].
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Progress {
            /// The counters as they stand.
            pub fn counts(&self) -> Counts {
                Counts { $($name: self.$name.load(Relaxed),)* }
            }

            /// Adds to each counter.
            pub fn add(&self, more: &Counts) {
                $(self.$name.fetch_add(more.$name, Relaxed);)*
            }
        }

        impl Counts {
            /// What has been added since an earlier reading.
            pub fn since(&self, earlier: &Counts) -> Counts {
                Counts { $($name: self.$name.saturating_sub(earlier.$name),)* }
            }
        }
    };
}

counters! {
    read_rows,
    read_bytes,
    /// An estimate, which grows as sources open.
    total_rows_to_read,
    written_rows,
    written_bytes,
    spilled_bytes,
    /// Rows that the outermost LIMIT kept out of the result: with the result's rows, `rows_before_limit`.
    cut_rows,
}
