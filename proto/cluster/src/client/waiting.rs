//! Blocking on the cluster in a way that KILL QUERY and `max_execution_time` can end.

use std::sync::Arc;
use std::time::Duration;

use tally_exec::QueryContext;
use tally_types::Result;
use tracing::Instrument;

use super::Cluster;

/// How often a wait looks for a cancelled query.
pub(super) const CANCEL_CHECK: Duration = Duration::from_millis(50);
/// How long a stopped statement still waits for a change that it has sent, so that it can say what became of it.
const GRACE: Duration = Duration::from_secs(1);

impl Cluster {
    /// The same cluster, whose calls fail once the query is cancelled or out of time.
    pub fn for_query(&self, ctx: &Arc<QueryContext>) -> Cluster {
        Cluster { query: Some(ctx.clone()), ..self.clone() }
    }

    /// The same cluster, for work that must outlast a query that is stopped.
    pub fn without_query(&self) -> Cluster {
        Cluster { query: None, ..self.clone() }
    }

    pub(super) fn check_query(&self) -> Result<()> {
        self.query.as_ref().map_or(Ok(()), |ctx| ctx.check())
    }

    /// Blocks on `work`, and abandons it when `check` fails, which is asked only if there is something to wait for.
    pub(super) fn wait_while<T>(
        &self,
        mut check: impl FnMut() -> Result<()>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.runtime.block_on(async {
            let mut work = std::pin::pin!(work);
            loop {
                match tokio::time::timeout(CANCEL_CHECK, &mut work).await {
                    Ok(outcome) => return outcome,
                    Err(_) => check()?,
                }
            }
        })
    }

    /// Blocks on `work`, and abandons it when the given query is cancelled or out of time.
    pub(super) fn wait<T>(&self, ctx: &QueryContext, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.wait_while(|| ctx.check(), work)
    }

    /// The same, for this handle's [own query](Self::for_query).
    pub(super) fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.wait_while(|| self.check_query(), work)
    }

    /// Blocks on a change that must not be left half done. If the query is stopped, the change goes on without it,
    /// and the error is the reason for stopping.
    pub(super) fn see_through<T: Send + 'static>(&self, change: impl Future<Output = T> + Send + 'static) -> Result<T> {
        let mut change = Box::pin(change);
        let reason = match self.block_on(async { Ok((&mut change).await) }) {
            Ok(outcome) => return Ok(outcome),
            Err(reason) => reason,
        };

        if let Ok(outcome) = self.runtime.block_on(async { tokio::time::timeout(GRACE, &mut change).await }) {
            return Ok(outcome);
        }
        self.runtime.spawn(change.in_current_span());
        Err(reason.context("The change was sent, and may still take effect"))
    }
}
