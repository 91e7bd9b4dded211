//! The process's allocator, and keeping it from holding memory that nothing uses.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PERIOD: Duration = Duration::from_secs(2);

// mimalloc's crate links this and does not wrap it.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// Gives freed memory back to the system from now on, which mimalloc does only in the course of other calls.
///
/// Huge pages make a large GROUP BY some 7% faster, but round each thread's few buffers up to 2 MiB. So they are off
/// while the long-lived state is made, and stay off unless the process `scans`.
pub fn look_after_memory(scans: bool) -> std::io::Result<()> {
    allow_huge_pages(false);
    let work = move || {
        loop {
            std::thread::sleep(PERIOD);
            allow_huge_pages(scans);
            mi_collect(true);
        }
    };
    std::thread::Builder::new().name("allocator".into()).spawn(work).map(drop)
}

#[cfg(target_os = "linux")]
fn allow_huge_pages(allow: bool) {
    use std::ffi::{c_int, c_ulong};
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
