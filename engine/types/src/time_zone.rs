//! Named time zones. The zone database is compiled in, so every node agrees whatever its host has installed.

use std::fmt;
use std::hash::{Hash, Hasher};

use crate::{Result, error};

#[derive(Clone)]
pub struct TimeZone(jiff::tz::TimeZone);

impl TimeZone {
    pub const UTC: TimeZone = TimeZone(jiff::tz::TimeZone::UTC);

    pub fn named(name: &str) -> Result<Self> {
        jiff::tz::TimeZone::get(name)
            .ok()
            .filter(|zone| !zone.is_unknown())
            .map(TimeZone)
            .ok_or_else(|| error!(BAD_ARGUMENTS, "Unknown time zone '{name}'; use an IANA name such as 'Europe/Oslo'"))
    }

    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }

    pub fn is_utc(&self) -> bool {
        self.name() == "UTC"
    }

    pub fn rules(&self) -> &jiff::tz::TimeZone {
        &self.0
    }
}

impl Default for TimeZone {
    fn default() -> Self {
        TimeZone::UTC
    }
}

impl PartialEq for TimeZone {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for TimeZone {}

impl Hash for TimeZone {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl fmt::Debug for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
