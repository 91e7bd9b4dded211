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
