//! Threads for work that blocks or computes, kept off the network's and Raft's.

use std::sync::Arc;

use tally_cluster::{Frame, Frames};
use tally_exec::{STACK_BYTES, contain_panic};
use tally_types::{Error, Result, error};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

/// More than the bounds on queries, inserts, transfers and merges add up to, so that none waits for another's thread.
const MOST_THREADS: usize = 2048;

/// A runtime that is used only for its pool of blocking threads, which here have the stacks that expressions need.
pub(crate) struct Workers(Option<Runtime>);

impl Workers {
    pub fn new() -> Result<Self> {
        let mut pool = Builder::new_current_thread();
        pool.thread_name("node-worker").thread_stack_size(STACK_BYTES).max_blocking_threads(MOST_THREADS);
        pool.thread_keep_alive(tally_exec::THREAD_KEEP_ALIVE);
        Ok(Workers(Some(pool.build()?)))
    }

    /// Starts `work` now. It runs to its end even if nobody awaits it.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let span = tracing::Span::current();
        let task = self.0.as_ref().map(|pool| pool.spawn_blocking(move || span.in_scope(|| contain_panic(work))));
        async move { task.ok_or_else(stopping)?.await.map_err(|_| stopping())? }
    }

    /// Runs blocking work that needs its owner. Unlike [`run`](Self::run), it starts only when it is awaited.
    pub async fn run_on<Owner: Send + Sync + 'static, T: Send + 'static>(
        &self,
        owner: &Arc<Owner>,
        work: impl FnOnce(&Arc<Owner>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let owner = owner.clone();
        self.run(move || work(&owner)).await
    }

    /// Drops something that deletes or closes files, which may block.
    pub fn discard(&self, files: impl Send + 'static) {
        drop(self.run(move || {
            drop(files);
            Ok(())
        }));
    }

    /// The frames that `produce` sends, then `End` or its error. Sending waits for the reader, and fails once it has gone.
    pub fn produce(&self, produce: impl FnOnce(&dyn Fn(Frame) -> Result<()>) -> Result<()> + Send + 'static) -> Frames {
        let (sender, frames) = mpsc::channel(4);
        let gone = |_| error!(QUERY_WAS_CANCELLED, "The reader has gone");
        drop(self.run(move || {
            let outcome = contain_panic(|| produce(&|frame| sender.blocking_send(Ok(frame)).map_err(gone)));
            sender.blocking_send(outcome.map(|()| Frame::End)).map_err(gone)
        }));
        Box::pin(ReceiverStream::new(frames))
    }
}

/// Sends the asker to another replica.
pub(crate) fn stopping() -> Error {
    error!(NOT_A_LEADER, "this replica is shutting down")
}

impl Drop for Workers {
    fn drop(&mut self) {
        if let Some(pool) = self.0.take() {
            pool.shutdown_background();
        }
    }
}
