//! Deletes the parts that nothing needs.

use std::sync::Arc;
use std::time::Duration;

use tally_types::Result;

use crate::disk::store::{Store, UNEXPECTED};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::workers::Workers;

const ROUND: Duration = Duration::from_millis(100);
/// Orphans are looked for once in this many rounds.
const ROUNDS_PER_SWEEP: u64 = 100;

/// The only one to delete parts from the store.
pub(crate) struct GarbageCollector {
    store: Arc<Store>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
}

impl GarbageCollector {
    pub fn new(resources: &Resources, shard: &Arc<Shard>) -> Arc<Self> {
        Arc::new(GarbageCollector {
            store: resources.store.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
        })
    }

    pub async fn run(self: Arc<Self>) {
        for round in 0u64.. {
            tokio::time::sleep(ROUND).await;
            let is_sweep = round.is_multiple_of(ROUNDS_PER_SWEEP);
            if (is_sweep || !self.shard.shared.released.lock().is_empty() || self.store.has_doomed())
                && let Err(error) = self.workers.run_on(&self, move |this| this.collect_garbage(is_sweep)).await
            {
                tracing::warn!(%error, "cannot delete an old part");
            }
        }
    }

    /// Deletes the parts that the log has let go of, and in a sweep those that it is too late to commit. One of those
    /// is known for an orphan only if this process saw it arrive: an older one may be all that is left of a lost entry.
    fn collect_garbage(&self, is_sweep: bool) -> Result<()> {
        let mut unneeded = std::mem::take(&mut *self.shard.shared.released.lock());
        let mut expired = Vec::new();
        {
            let state = self.shard.state();
            let live = state.live_parts();
            unneeded.retain(|id| !live.contains(id));
            if is_sweep && self.shard.shared.forgotten.lock().is_empty() {
                expired = self.store.ids();
                expired.retain(|id| state.has_expired(*id) && !live.contains(id) && !unneeded.contains(id));
            }
        }

        let mut strays = Vec::new();
        for id in expired {
            match self.store.get(id) {
                Some(part) if part.is_inherited => strays.push(part),
                _ => unneeded.push(id),
            }
        }
        self.store.delete(unneeded)?;
        for part in strays {
            self.store.set_stray_aside(&part, UNEXPECTED)?;
        }
        Ok(())
    }
}
