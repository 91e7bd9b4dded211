//! Whether the node is running, shutting down or stopped, and the tasks that end with it.

use std::sync::OnceLock;

use tally_types::{Error, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::workers::stopping;

pub(crate) struct Lifecycle {
    pub runtime: Handle,
    /// Coordinators' requests under way. Closed when the node begins to shut down.
    pub requests: TaskTracker,
    pub stop: CancellationToken,
    fault: OnceLock<Error>,
}

impl Lifecycle {
    pub fn new(runtime: Handle) -> Self {
        Lifecycle { runtime, requests: TaskTracker::new(), stop: CancellationToken::new(), fault: OnceLock::new() }
    }

    /// Runs background work until the node stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    /// Shutting down waits for the token.
    pub fn admit(&self) -> Result<TaskTrackerToken> {
        let token = self.requests.token();
        if self.requests.is_closed() { Err(stopping()) } else { Ok(token) }
    }

    /// A local fault stops the node rather than letting it drift from the others.
    pub fn fail(&self, fault: Error) {
        tracing::error!(%fault, "the node cannot go on");
        self.fault.get_or_init(|| fault);
        self.requests.close();
        self.stop.cancel();
    }

    /// Returns when the node has stopped itself, with the reason. The process should then exit.
    pub async fn failed(&self) -> Error {
        self.stop.cancelled().await;
        match self.fault.get() {
            Some(fault) => fault.clone(),
            None => std::future::pending().await,
        }
    }
}
