//! The process's allocator, and keeping it from holding memory that nothing uses.

use std::ffi::c_long;
use std::ptr::null_mut;
use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t, mi_process_info};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PERIOD: Duration = Duration::from_secs(2);

/// A process that has computed for less than this in a period is idle.
const IDLE_MS: usize = 100;

/// One query's tables are the next one's, and clearing them anew as fresh pages took a tenth of a large GROUP BY.
const BUSY_PURGE_DELAY_MS: c_long = 10_000;

/// `mi_option_purge_delay` in `mimalloc.h`, for which the bindings have no constant.
const OPTION_PURGE_DELAY: mi_option_t = 15;

/// From now on, gives freed memory back whenever the process is idle; mimalloc would only in the course of other calls.
/// Call it before any thread is started.
///
/// Huge pages make a large GROUP BY some 7% faster, but round each thread's few buffers up to 2 MiB. So they are off
/// while the long-lived state is made, and stay off unless the process `scans`.
pub fn look_after_memory(scans: bool) -> std::io::Result<()> {
    allow_huge_pages(false);
    if scans {
        // SAFETY: setting an option is not thread-safe, and the process has only one thread so far.
        unsafe { mi_option_set(OPTION_PURGE_DELAY, BUSY_PURGE_DELAY_MS) };
    }

    std::thread::Builder::new().name("allocator".into()).spawn(move || collect_forever(scans))?;
    Ok(())
}

fn collect_forever(scans: bool) {
    let mut previous_ms = 0;
    loop {
        std::thread::sleep(PERIOD);
        allow_huge_pages(scans);

        let computed_ms = user_cpu_ms();
        let is_idle = computed_ms < previous_ms + IDLE_MS;
        previous_ms = computed_ms;

        // SAFETY: it frees only what nothing uses, and any thread may call it at any time.
        unsafe { mi_collect(is_idle) };
    }
}

/// The processor time that the process has spent outside the kernel.
fn user_cpu_ms() -> usize {
    let mut user_ms = 0;
    let unwanted = null_mut();
    // SAFETY: mimalloc skips null pointers, and the one other points to a live `usize`.
    unsafe { mi_process_info(unwanted, &mut user_ms, unwanted, unwanted, unwanted, unwanted, unwanted, unwanted) };
    user_ms
}

#[cfg(target_os = "linux")]
fn allow_huge_pages(allow: bool) {
    // A kernel that refuses costs only memory or speed.
    _ = rustix::thread::disable_transparent_huge_pages(!allow);
}

#[cfg(not(target_os = "linux"))]
fn allow_huge_pages(_: bool) {}
