//! A client that repeats one step on a thread of its own, while a test breaks things around it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;

use crate::wait_for;

pub struct Activity {
    steps: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Activity {
    /// Calls `step` with 0, 1, 2 and so on. A step that panics fails the test at the next wait.
    pub fn start(mut step: impl FnMut(u64) + Send + 'static) -> Activity {
        let (steps, is_over) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stop) = (steps.clone(), is_over.clone());
        let thread = std::thread::spawn(move || {
            while !stop.load(SeqCst) {
                step(count.load(SeqCst));
                count.fetch_add(1, SeqCst);
            }
        });
        Activity { steps, is_over, thread: Some(thread) }
    }

    /// Waits until each has both begun and ended a step since this call.
    #[track_caller]
    pub fn await_progress(all: &[Activity]) {
        let before: Vec<u64> = all.iter().map(|activity| activity.steps.load(SeqCst)).collect();
        wait_for("every client to move on", || {
            assert!(!all.iter().flat_map(|activity| &activity.thread).any(JoinHandle::is_finished), "a client failed");
            all.iter().zip(&before).all(|(activity, before)| activity.steps.load(SeqCst) > before + 1).then_some(())
        });
    }

    /// Lets the running steps end, and gives how many each has made.
    pub fn finish(all: Vec<Activity>) -> Vec<u64> {
        all.iter().for_each(|activity| activity.is_over.store(true, SeqCst));
        let count = |mut activity: Activity| {
            assert!(activity.thread.take().is_some_and(|thread| thread.join().is_ok()), "a client failed");
            activity.steps.load(SeqCst)
        };
        all.into_iter().map(count).collect()
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}
