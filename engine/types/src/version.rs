//! The two versions that a server reports.

use std::fmt;

/// A release of ClickHouse, which prints as `26.11.1.1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClickHouseVersion {
    pub major: u32,
    pub minor: u32,
    pub patch: u32,
    pub build: u32,
}

/// The release of ClickHouse whose behaviour we follow.
///
/// `version()` and the protocols' handshakes give this, since drivers choose their SQL and their features by it.
pub const CLICKHOUSE_VERSION: ClickHouseVersion = ClickHouseVersion { major: 26, minor: 11, patch: 1, build: 1 };

/// Our own release, which `tallyhouseVersion()` gives.
pub const TALLYHOUSE_VERSION: &str = env!("CARGO_PKG_VERSION");

impl fmt::Display for ClickHouseVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}.{}.{}", self.major, self.minor, self.patch, self.build)
    }
}
