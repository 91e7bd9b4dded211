//! Names that need no coordination.

use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Milliseconds since 1970 by this machine's clock.
pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Names a request, a part's files or a cluster. Ids sort by the time at which they were made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UniqueId(pub u64, pub u64);

impl UniqueId {
    /// A new id, with the present time.
    pub fn generate() -> Self {
        UniqueId::at(now_ms())
    }

    /// A new id, with the given time.
    pub fn at(time_ms: u64) -> Self {
        UniqueId(time_ms, rand::random())
    }

    /// When it was made, in milliseconds since 1970.
    pub fn time_ms(self) -> u64 {
        self.0
    }
}

impl fmt::Display for UniqueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}-{:016x}", self.0, self.1)
    }
}

impl FromStr for UniqueId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (time, random) = text.split_once('-').unwrap_or_default();
        Ok(UniqueId(u64::from_str_radix(time, 16)?, u64::from_str_radix(random, 16)?))
    }
}
