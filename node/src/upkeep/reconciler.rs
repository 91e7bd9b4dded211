//! Makes the disk hold what the state names: fetches what is missing, and sets aside what is broken.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use tally_cluster::{CheckReport, UniqueId};
use tally_consensus::Group;
use tally_plan::TableId;
use tally_types::Result;

use crate::detached::folders::DetachedFolders;
use crate::detached::strays::Strays;
use crate::disk::files::vacant_path;
use crate::disk::folder::{Draft, Folder};
use crate::disk::store::{BROKEN, Store, is_damage, verify_part};
use crate::parts::live::LiveParts;
use crate::parts::transfer::Transfers;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::workers::Workers;

const ROUND: Duration = Duration::from_millis(100);
/// Strays are sorted at least once in this many rounds.
const ROUNDS_PER_SWEEP: u64 = 100;
/// A part that has been missing for less than this is probably still being pushed.
const PUSH_ALLOWANCE_MS: u64 = 300;
/// One that is missing after this long makes the replica unready.
const OVERDUE_MS: u64 = 5_000;
/// A part that no replica can give is asked for again after this long.
const FETCH_PAUSE: Duration = Duration::from_millis(500);

/// Knows which parts this replica lacks, and so whether it may vote.
pub(crate) struct Reconciler {
    folder: Arc<Folder>,
    store: Arc<Store>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,
    live_parts: Arc<LiveParts>,
    transfers: Arc<Transfers>,
    strays: Arc<Strays>,
    detached: Arc<DetachedFolders>,

    /// It has held every part at some moment since it started, and since it last found one broken.
    has_caught_up: AtomicBool,
    /// It has applied all that its groups had committed at some moment since it started. A heartbeat does not show
    /// that, since it tells a replica only of the entries that the replica already has.
    has_read_logs: AtomicBool,
    /// The time of the newest part in the log at that moment. No part up to it is on its way, however young it is.
    newest_owed_ms: AtomicU64,
}

impl Reconciler {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        groups: &Arc<Groups>,
        live_parts: &Arc<LiveParts>,
        transfers: &Arc<Transfers>,
        strays: &Arc<Strays>,
        detached: &Arc<DetachedFolders>,
    ) -> Arc<Self> {
        Arc::new(Reconciler {
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            live_parts: live_parts.clone(),
            transfers: transfers.clone(),
            strays: strays.clone(),
            detached: detached.clone(),
            has_caught_up: AtomicBool::new(false),
            has_read_logs: AtomicBool::new(false),
            newest_owed_ms: AtomicU64::new(0),
        })
    }

    pub fn has_read_logs(&self) -> bool {
        self.has_read_logs.load(Relaxed)
    }

    /// The live parts that this replica lacks, except those younger than `age_ms` that may still be pushed to it.
    fn missing_parts(&self, age_ms: u64) -> Vec<UniqueId> {
        let now_ms = self.shard.now().log_ms;
        let newest_owed_ms = self.newest_owed_ms.load(Relaxed);
        let is_due = |id: UniqueId| id.time_ms() <= newest_owed_ms || now_ms.abs_diff(id.time_ms()) >= age_ms;
        self.detached.needed_parts().into_iter().filter(|&id| is_due(id) && self.store.get(id).is_none()).collect()
    }

    /// Learns which parts this replica must fetch before it may vote or call itself ready.
    async fn read_logs(&self) {
        let barriers = join_all(self.groups.all().map(Group::read_barrier)).await;
        if barriers.iter().all(Result::is_ok) {
            let newest_ms = self.detached.needed_parts().iter().map(|id| id.time_ms()).max();
            self.newest_owed_ms.store(newest_ms.unwrap_or(0), Relaxed);
            self.has_read_logs.store(true, Relaxed);
        }
    }

    /// How many parts it lacks. Once it has caught up, parts that are still on their way do not count.
    pub fn overdue_parts(&self) -> u64 {
        let has_caught_up = self.has_caught_up.load(Relaxed);
        self.missing_parts(if has_caught_up { OVERDUE_MS } else { 0 }).len() as u64
    }

    /// Checks suspects, fetches missing parts and makes the changes to `detached`.
    pub async fn run(self: Arc<Self>) {
        let fetches = Arc::new(Mutex::new(HashMap::new()));
        let mut sorted_at_version = 0;
        for round in 0u64.. {
            tokio::time::sleep(ROUND).await;
            let suspects = self.live_parts.take_suspects();
            for table in suspects {
                if let Err(error) = self.workers.run_on(&self, move |this| this.check_table(table)).await {
                    tracing::warn!(%error, table, "cannot check a table");
                }
            }

            let status = self.shard.group.status();
            if status.leader.is_none() || status.group_id == 0 {
                continue;
            }
            if !self.has_read_logs() {
                self.read_logs().await;
            }

            let is_alone = self.shard.other_members().is_empty();
            let missing = if is_alone { Vec::new() } else { self.missing_parts(PUSH_ALLOWANCE_MS) };
            let holds_all = self.has_read_logs() && missing.is_empty();
            if holds_all {
                self.has_caught_up.store(true, Relaxed);
            }
            if round.is_multiple_of(2) {
                for group in self.groups.all() {
                    group.set_may_vote(holds_all);
                }
            }

            // Strays find their tables when these change.
            let catalog_version = self.shard.state().catalog_version;
            let is_due = catalog_version != sorted_at_version || round.is_multiple_of(ROUNDS_PER_SWEEP);
            if is_due || !self.shard.shared.forgotten.lock().is_empty() {
                let sorted = self
                    .workers
                    .run_on(&self, |this| this.strays.keep_forgotten_tables().and_then(|()| this.strays.sort()))
                    .await;
                if let Err(error) = sorted {
                    tracing::warn!(%error, "cannot set a part aside");
                }
                sorted_at_version = catalog_version;
            }

            if !missing.is_empty() || !fetches.lock().is_empty() {
                let fetches = fetches.clone();
                let _ = self.workers.run_on(&self, move |this| this.fetch_all(missing, &mut fetches.lock())).await;
            }

            if let Err(error) = self.detached.apply_changes().await {
                tracing::debug!(%error, "a change to detached parts must wait");
            } else if round.is_multiple_of(5) {
                self.detached.retire_changes().await;
            }
        }
    }

    /// `fetches` holds the drafts of attempts that failed, and when they did.
    fn fetch_all(&self, mut missing: Vec<UniqueId>, fetches: &mut HashMap<UniqueId, (Draft, Instant)>) -> Result<()> {
        fetches.retain(|id, _| missing.contains(id));
        let leader = self.shard.group.status().leader;
        let mut peers = self.shard.other_members();
        let started = Instant::now();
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
            if let Err(error) = self.transfers.fetch(id, &draft, &peers) {
                tracing::debug!(%error, part = %id, "cannot fetch a part yet");
                fetches.insert(id, (draft, Instant::now()));
            }
        }
        Ok(())
    }

    /// Checks every byte of a table's parts, and moves the broken ones to `detached`. Blocks.
    pub fn check_table(&self, table: TableId) -> Result<Vec<CheckReport>> {
        let parts: Vec<_> = {
            let state = self.shard.state();
            let entries = &state.table(table)?.contents.parts;
            entries.iter().map(|entry| (entry.name(), self.store.get(entry.data.id))).collect()
        };

        let mut reports = Vec::new();
        for (name, local) in parts {
            let problem = match local.as_ref().map(|local| (local, verify_part(&local.dir))) {
                None => Some("This replica has yet to fetch it".to_string()),
                Some((_, Ok(_))) => None,
                Some((local, Err(error))) if is_damage(&error) => {
                    tracing::error!(%error, table, part = name, "moving a broken part to detached");
                    metrics::counter!("tallyhouse_parts_broken_total").increment(1);
                    self.store
                        .set_aside(local, &vacant_path(&self.folder.detached(table), &format!("{BROKEN}{name}")))?;
                    self.has_caught_up.store(false, Relaxed);
                    Some(error.message)
                }
                Some((_, Err(error))) => return Err(error),
            };
            reports.push(CheckReport { part: name, problem });
        }
        Ok(reports)
    }
}
