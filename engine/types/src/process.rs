//! Facts about the running process.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

static START: OnceLock<Instant> = OnceLock::new();

/// Starts the clock of [`uptime`]. A program that never calls it counts from its first use of that.
pub fn mark_start() {
    START.get_or_init(Instant::now);
}

pub fn uptime() -> Duration {
    START.get_or_init(Instant::now).elapsed()
}

/// The name of the machine.
pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
