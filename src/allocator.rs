//! The process's allocator, and giving its free memory back.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// mimalloc's own interface, which its crate links and does not wrap.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// mimalloc returns freed memory to the system only in the course of other calls, so an idle process would keep it.
pub async fn return_free_memory() {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        _ = tokio::task::spawn_blocking(|| mi_collect(false)).await;
    }
}
