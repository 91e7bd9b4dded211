//! Makes the disk follow the state: deletes what nothing needs, fetches what is missing, sets aside what is broken.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use tally_cluster::{CheckReport, UniqueId};
use tally_consensus::Group;
use tally_plan::TableId;
use tally_types::{Error, Result};

use crate::Node;
use crate::folder::Draft;
use crate::state::Contents;
use crate::store::{is_damage, verify_part};
use crate::strays::{BROKEN, UNEXPECTED, set_aside};

const ROUND: Duration = Duration::from_millis(100);
/// Orphans are looked for once in this many rounds.
const ROUNDS_PER_SWEEP: u64 = 100;
/// A part that has been missing for less than this is probably still being pushed.
const PUSH_ALLOWANCE_MS: u64 = 300;
/// One that is missing after this long makes the replica unready.
const OVERDUE_MS: u64 = 5_000;
/// A part that no replica can give is asked for again after this long.
const FETCH_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Keeper {
    /// Tables in which a read met damage.
    suspects: Mutex<BTreeSet<TableId>>,
    /// It has held every part at some moment since it started, and since it last found one broken.
    has_caught_up: AtomicBool,
    /// It has applied all that its groups had committed at some moment since it started. A heartbeat does not show
    /// that, since it tells a replica only of the entries that the replica already has.
    has_read_logs: AtomicBool,
    /// The time of the newest part in the log at that moment. No part up to it is on its way, however young it is.
    newest_owed_ms: AtomicU64,
    /// Held while parts that were set aside move between the folders of `detached`.
    pub moving_strays: Mutex<()>,
}

impl Keeper {
    pub fn has_read_logs(&self) -> bool {
        self.has_read_logs.load(Relaxed)
    }
}

impl Node {
    /// Has the tables checked if the error is a sign of damage.
    pub(crate) fn suspect(&self, error: &Error, tables: impl IntoIterator<Item = TableId>) {
        if is_damage(error) {
            self.keeper.suspects.lock().extend(tables);
        }
    }

    /// The live parts that this replica lacks, except those younger than `age_ms` that may still be pushed to it.
    fn missing_parts(&self, age_ms: u64) -> Vec<UniqueId> {
        let now_ms = self.now().log_ms;
        let newest_owed_ms = self.keeper.newest_owed_ms.load(Relaxed);
        let is_due = |id: UniqueId| id.time_ms() <= newest_owed_ms || now_ms.abs_diff(id.time_ms()) >= age_ms;
        self.needed_parts().into_iter().filter(|&id| is_due(id) && self.store.get(id).is_none()).collect()
    }

    /// Learns which parts this replica must fetch before it may vote or call itself ready.
    async fn read_logs(&self) {
        let barriers = join_all(self.groups().map(Group::read_barrier)).await;
        if barriers.iter().all(Result::is_ok) {
            let newest_ms = self.needed_parts().iter().map(|id| id.time_ms()).max();
            self.keeper.newest_owed_ms.store(newest_ms.unwrap_or(0), Relaxed);
            self.keeper.has_read_logs.store(true, Relaxed);
        }
    }

    /// How many parts it lacks. Once it has caught up, parts that are still on their way do not count.
    pub(crate) fn overdue_parts(&self) -> u64 {
        let has_caught_up = self.keeper.has_caught_up.load(Relaxed);
        self.missing_parts(if has_caught_up { OVERDUE_MS } else { 0 }).len() as u64
    }

    /// Deletes the parts that nothing needs.
    pub(crate) async fn keep_disk(self: Arc<Self>) {
        for round in 0u64.. {
            tokio::time::sleep(ROUND).await;
            let is_sweep = round.is_multiple_of(ROUNDS_PER_SWEEP);
            if (is_sweep || !self.shard.released.lock().is_empty() || self.store.has_doomed())
                && let Err(error) = self.work(move |node| node.collect_garbage(is_sweep)).await
            {
                tracing::warn!(%error, "cannot delete an old part");
            }
        }
    }

    /// Deletes the parts that the log has let go of, and in a sweep those that it is too late to commit. One of those
    /// is known for an orphan only if this process saw it arrive: an older one may be all that is left of a lost entry.
    fn collect_garbage(&self, is_sweep: bool) -> Result<()> {
        let mut unneeded = std::mem::take(&mut *self.shard.released.lock());
        let mut expired = Vec::new();
        {
            let state = self.shard.state.read();
            let live = state.live_parts();
            unneeded.retain(|id| !live.contains(id));
            if is_sweep && self.shard.forgotten.lock().is_empty() {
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
            set_aside(&self.folder, &self.store, &part, UNEXPECTED)?;
        }
        Ok(())
    }

    /// Checks suspects, fetches missing parts and does chores.
    pub(crate) async fn keep_parts(self: Arc<Self>) {
        let fetches = Arc::new(Mutex::new(HashMap::new()));
        let mut sorted_at_version = 0;
        for round in 0u64.. {
            tokio::time::sleep(ROUND).await;
            let suspects = std::mem::take(&mut *self.keeper.suspects.lock());
            for table in suspects {
                if let Err(error) = self.work(move |node| node.check_table(table)).await {
                    tracing::warn!(%error, table, "cannot check a table");
                }
            }
            let status = self.group.status();
            if status.leader.is_none() || status.group_id == 0 {
                continue;
            }
            if !self.keeper.has_read_logs() {
                self.read_logs().await;
            }

            let is_alone = self.other_members().is_empty();
            let missing = if is_alone { Vec::new() } else { self.missing_parts(PUSH_ALLOWANCE_MS) };
            let holds_all = self.keeper.has_read_logs() && missing.is_empty();
            if holds_all {
                self.keeper.has_caught_up.store(true, Relaxed);
            }
            if round.is_multiple_of(2) {
                self.groups().for_each(|group| group.set_may_vote(holds_all));
            }
            // Strays find their tables when these change.
            let catalog_version = self.shard.state.read().catalog_version;
            let is_due = catalog_version != sorted_at_version || round.is_multiple_of(ROUNDS_PER_SWEEP);
            if is_due || !self.shard.forgotten.lock().is_empty() {
                let sorted = self.work(|node| node.keep_forgotten_tables().and_then(|()| node.sort_strays())).await;
                if let Err(error) = sorted {
                    tracing::warn!(%error, "cannot set a part aside");
                }
                sorted_at_version = catalog_version;
            }
            if !missing.is_empty() || !fetches.lock().is_empty() {
                let fetches = fetches.clone();
                let _ = self.work(move |node| node.fetch_all(missing, &mut fetches.lock())).await;
            }
            if let Err(error) = self.do_chores().await {
                tracing::debug!(%error, "a change to detached parts must wait");
            } else if round.is_multiple_of(5) {
                self.retire_chores().await;
            }
        }
    }

    /// `fetches` holds the drafts of attempts that failed, and when they did.
    fn fetch_all(&self, mut missing: Vec<UniqueId>, fetches: &mut HashMap<UniqueId, (Draft, Instant)>) -> Result<()> {
        fetches.retain(|id, _| missing.contains(id));
        let (leader, mut peers, started) = (self.group.status().leader, self.other_members(), Instant::now());
        peers.sort_by_key(|peer| Some(peer) != leader.as_ref());
        // Old parts first, since new ones are the likeliest to be merged away; and look again soon for that reason.
        missing.sort();
        for id in missing.into_iter().take_while(|_| started.elapsed() < Duration::from_secs(1)) {
            if fetches.get(&id).is_some_and(|(_, failed)| failed.elapsed() < FETCH_PAUSE)
                || self.store.get(id).is_some()
            {
                continue;
            }
            let draft = fetches.remove(&id).map_or_else(|| self.folder.draft(), |(draft, _)| Ok(draft))?;
            if let Err(error) = self.fetch(id, &draft, &peers) {
                tracing::debug!(%error, part = %id, "cannot fetch a part yet");
                fetches.insert(id, (draft, Instant::now()));
            }
        }
        Ok(())
    }

    /// Checks every byte of a table's parts, and moves the broken ones to `detached`. Blocks.
    pub(crate) fn check_table(&self, table: TableId) -> Result<Vec<CheckReport>> {
        let parts: Vec<_> = {
            let state = self.shard.state.read();
            state
                .table(table)?
                .contents
                .parts
                .iter()
                .map(|entry| (entry.name(), self.store.get(entry.data.id)))
                .collect()
        };
        let mut reports = Vec::new();
        for (name, local) in parts {
            let problem = match local.as_ref().map(|local| (local, verify_part(&local.dir))) {
                None => Some("This replica has yet to fetch it".to_string()),
                Some((_, Ok(_))) => None,
                Some((local, Err(error))) if is_damage(&error) => {
                    tracing::error!(%error, table, part = name, "moving a broken part to detached");
                    metrics::counter!("tallyhouse_parts_broken_total").increment(1);
                    self.store.set_aside(local, &self.vacant_detached(table, &format!("{BROKEN}{name}")))?;
                    self.keeper.has_caught_up.store(false, Relaxed);
                    Some(error.message)
                }
                Some((_, Err(error))) => return Err(error),
            };
            reports.push(CheckReport { part: name, problem });
        }
        Ok(reports)
    }

    pub(crate) fn publish_gauges(&self) {
        let status = self.status();
        metrics::gauge!("tallyhouse_node_ready").set(f64::from(status.is_ready));
        metrics::gauge!("tallyhouse_node_leader").set(f64::from(status.is_leader));
        metrics::gauge!("tallyhouse_parts").set(status.parts as f64);
        metrics::gauge!("tallyhouse_parts_missing").set(status.missing_parts as f64);
        metrics::gauge!("tallyhouse_parts_bytes").set(status.bytes_on_disk as f64);
        metrics::gauge!("tallyhouse_disk_free_bytes").set(status.disk_free_bytes as f64);
        metrics::gauge!("tallyhouse_raft_applied_index").set(status.applied_index as f64);
        metrics::gauge!("tallyhouse_raft_lag_entries").set(self.group.status().lag_entries as f64);
        let state = self.shard.state.read();
        let pending =
            |contents: &Contents| contents.mutations.iter().filter(|mutation| !contents.is_done(mutation)).count();
        metrics::gauge!("tallyhouse_mutations_pending")
            .set(state.tables.values().map(|table| pending(&table.contents)).sum::<usize>() as f64);
    }
}
