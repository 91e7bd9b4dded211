//! Named time zones. The zone database is compiled in, so every node agrees whatever its host has installed.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::{Result, error};

/// What comes before the offset in the name of a zone whose clocks never change.
const FIXED_PREFIX: &str = "Fixed/UTC";

#[derive(Clone)]
pub struct TimeZone {
    rules: jiff::tz::TimeZone,
    /// A zone of one fixed offset has no name in the zone database.
    fixed_name: Option<Arc<String>>,
}

impl TimeZone {
    pub const UTC: TimeZone = TimeZone { rules: jiff::tz::TimeZone::UTC, fixed_name: None };

    /// By an IANA name, or by ClickHouse's name for an offset, such as `Fixed/UTC+05:30:00`.
    pub fn named(name: &str) -> Result<Self> {
        let fixed = || TimeZone::of_offset(name.strip_prefix(FIXED_PREFIX)?.strip_suffix(":00")?);
        jiff::tz::TimeZone::get(name)
            .ok()
            .filter(|zone| !zone.is_unknown())
            .map(|rules| TimeZone { rules, fixed_name: None })
            .or_else(fixed)
            .ok_or_else(|| error!(BAD_ARGUMENTS, "Unknown time zone '{name}'; use an IANA name such as 'Europe/Oslo'"))
    }

    /// The zone that is always at an offset such as `+05:30`, `-0800` or `+02`.
    pub fn of_offset(text: &str) -> Option<Self> {
        let (sign, digits) = text.split_at_checked(1)?;
        let size = i32::try_from(crate::text::read_offset(digits.as_bytes())?).ok()?;
        let seconds = match sign {
            "+" => size,
            "-" => -size,
            _ => return None,
        };
        if seconds == 0 {
            return Some(TimeZone::UTC);
        }

        let rules = jiff::tz::TimeZone::fixed(jiff::tz::Offset::from_seconds(seconds).ok()?);
        let name = format!("{FIXED_PREFIX}{sign}{:02}:{:02}:00", size / 3600, size / 60 % 60);
        Some(TimeZone { rules, fixed_name: Some(Arc::new(name)) })
    }

    pub fn name(&self) -> &str {
        match &self.fixed_name {
            Some(name) => name,
            None => self.rules.iana_name().unwrap_or("UTC"),
        }
    }

    /// The offset of a zone that has only one, as `+05:30`.
    pub fn fixed_offset(&self) -> Option<&str> {
        self.name().strip_prefix(FIXED_PREFIX)?.strip_suffix(":00")
    }

    /// The names of the zone database, sorted.
    pub fn names() -> Vec<String> {
        let mut names: Vec<String> = jiff::tz::db().available().map(|name| name.to_string()).collect();
        names.sort();
        names
    }

    pub fn is_utc(&self) -> bool {
        self.name() == "UTC"
    }

    pub fn rules(&self) -> &jiff::tz::TimeZone {
        &self.rules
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
