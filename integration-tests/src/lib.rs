//! Starts real Tallyhouse processes on loopback, talks to them, and ends them when dropped.
//!
//! It is for tests, so it panics where a step that must work does not.

mod activity;
mod deployment;
mod disks;
mod files;
mod health;
mod http;

use std::time::{Duration, Instant};

pub use activity::Activity;
pub use deployment::{Deployment, Process, free_port};
pub use disks::{SmallDisk, Stall};
pub use files::{copy_folder, files_under};
pub use http::Http;
pub use rustix::process::Signal;

/// Long enough for a debug build on a busy machine. A test that passes never waits for it.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
