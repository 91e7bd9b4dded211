//! Query settings. Each is declared once, in `list.rs`; parsing, `system.settings` and the docs come from there.

mod inert;
mod kinds;
mod list;

pub use inert::InertSetting;
pub use kinds::*;
pub use list::Settings;
use serde::{Deserialize, Serialize};

use crate::Result;

/// One setting, as `system.settings` and the reference page show it.
pub struct SettingInfo {
    pub name: &'static str,
    /// Its type, or its choices.
    pub kind: String,
    pub value: String,
    pub default: String,
    pub description: &'static str,
}

impl Settings {
    /// The settings that differ from their defaults, as text that [`set`](Self::set) takes.
    pub fn changed(&self) -> Vec<(String, String)> {
        let changed = self.describe().into_iter().filter(|info| info.value != info.default);
        changed.map(|info| (info.name.to_string(), info.value)).collect()
    }

    /// Makes the limits on reading and on time fail a statement, where they would have it go on with part of its rows.
    pub fn forbid_partial_reads(&mut self) {
        self.read_overflow_mode = OverflowMode::Throw;
        self.read_overflow_mode_leaf = OverflowMode::Throw;
        self.timeout_overflow_mode = OverflowMode::Throw;
    }

    /// Drops the settings that change which of a table's rows a read finds.
    pub fn read_tables_as_stored(&mut self) {
        self.r#final = false;
        self.additional_table_filters = TableFilters::default();
    }

    /// The order to give [`read_best_effort`](crate::text::read_best_effort) for inserted times, if it is to be asked.
    pub fn best_effort_order(&self) -> Option<DateOrder> {
        match self.date_time_input_format {
            DateTimeInputFormat::Basic => None,
            DateTimeInputFormat::Auto => Some(DateOrder::Unset),
            // The formats put such a date in order themselves, and never swap a day that cannot be a month.
            _ if self.input_format_date_order != DateOrder::Unset => Some(DateOrder::Unset),
            DateTimeInputFormat::BestEffort => Some(DateOrder::DayFirst),
            DateTimeInputFormat::BestEffortUs => Some(DateOrder::MonthFirst),
        }
    }

    /// `max_threads`, with zero resolved to the number of cores.
    pub fn threads(&self) -> usize {
        const MOST: usize = 256;
        // Finding the count reads cgroup files.
        static CORES: std::sync::LazyLock<usize> =
            std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        if self.max_threads == 0 { *CORES } else { (self.max_threads as usize).min(MOST) }
    }

    /// `max_block_size`, within what operators can index.
    pub fn block_rows(&self) -> usize {
        self.max_block_size.clamp(1, 1 << 24) as usize
    }
}

/// Only changes travel, so nodes of neighbouring versions agree on all settings that a query leaves alone.
impl Serialize for Settings {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.changed().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut settings = Settings::default();
        for (name, value) in Vec::<(String, String)>::deserialize(deserializer)? {
            settings.set(&name, &value).map_err(serde::de::Error::custom)?;
        }
        Ok(settings)
    }
}
