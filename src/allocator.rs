//! The process's allocator, and keeping it from holding memory that nothing uses.

use std::ffi::{c_int, c_long};
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PERIOD: Duration = Duration::from_secs(2);

/// A process that has computed for less than this in a period is idle.
const IDLE_MS: usize = 100;

/// One query's tables are the next one's, and clearing them anew as fresh pages took a tenth of a large GROUP BY.
const BUSY_PURGE_DELAY_MS: c_long = 10_000;
const OPTION_PURGE_DELAY: c_int = 15;

type Figure<'a> = Option<&'a mut usize>;

// mimalloc's crate links these and does not wrap them.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_option_set(option: c_int, value: c_long);
    safe fn mi_process_info(
        _: Figure,
        user_ms: Figure,
        _: Figure,
        _: Figure,
        _: Figure,
        _: Figure,
        _: Figure,
        _: Figure,
    );
}

/// From now on, gives freed memory back whenever the process is idle; mimalloc would only in the course of other calls.
///
/// Huge pages make a large GROUP BY some 7% faster, but round each thread's few buffers up to 2 MiB. So they are off
/// while the long-lived state is made, and stay off unless the process `scans`.
pub fn look_after_memory(scans: bool) -> std::io::Result<()> {
    allow_huge_pages(false);
    if scans {
        mi_option_set(OPTION_PURGE_DELAY, BUSY_PURGE_DELAY_MS);
    }
    let work = move || {
        let mut computed_ms = 0;
        loop {
            std::thread::sleep(PERIOD);
            allow_huge_pages(scans);
            let before_ms = computed_ms;
            mi_process_info(None, Some(&mut computed_ms), None, None, None, None, None, None);
            mi_collect(computed_ms < before_ms + IDLE_MS);
        }
    };
    std::thread::Builder::new().name("allocator".into()).spawn(work).map(drop)
}

#[cfg(target_os = "linux")]
fn allow_huge_pages(allow: bool) {
    use std::ffi::c_ulong;
    const PR_SET_THP_DISABLE: c_int = 41;
    const UNUSED: c_ulong = 0;
    unsafe extern "C" {
        fn prctl(option: c_int, ...) -> c_int;
    }
    // SAFETY: this option takes four numbers and no pointer, and changes only how memory is backed.
    unsafe { prctl(PR_SET_THP_DISABLE, c_ulong::from(!allow), UNUSED, UNUSED, UNUSED) };
}

#[cfg(not(target_os = "linux"))]
fn allow_huge_pages(_: bool) {}
