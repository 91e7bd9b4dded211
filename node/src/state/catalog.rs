//! The catalog, with the recent batches that shards and coordinators catch up from.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_cluster::{Batch, Catalog, CatalogUpdate, Change, Feed, Lineage, Step, Topology, UniqueId};
use tally_plan::TableId;
use tally_types::{Result, bail};

/// Batches kept even when every shard has them, for coordinators' caches and retries.
const KEPT_BATCHES: usize = 1000;
const MOST_BATCHES: usize = 100_000;
/// Recovery skips more versions than it can have lost, so that none is used twice.
const RECOVERY_GAP: u64 = 1_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogCommand {
    Found {
        cluster_id: UniqueId,
        topology: Topology,
    },
    /// Every shard has followed the catalog through `followed_version`.
    Change {
        batch: Arc<Batch>,
        followed_version: u64,
    },
    /// The shard has begun to follow, so that an empty one of that number is a loss and no newcomer.
    Enrol {
        shard: u32,
        /// Given when a recovery has made the shard's group.
        #[serde(default)]
        lineage: Option<Lineage>,
    },
    Recovered,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CatalogState {
    pub catalog: Arc<Catalog>,
    pub enrolled: BTreeSet<u32>,
    /// The latest group of each shard that has been recovered. Its earlier groups must not serve again.
    pub recoveries: BTreeMap<u32, Lineage>,
    /// Consecutive batches up to the current version, each with the tables that it dropped.
    history: VecDeque<(Arc<Batch>, Vec<TableId>)>,
}

impl CatalogState {
    /// False for a batch that another got in before.
    pub fn apply(&mut self, command: CatalogCommand) -> Result<bool> {
        match command {
            CatalogCommand::Found { .. } if self.catalog.version > 0 => {}
            CatalogCommand::Found { cluster_id, topology } => {
                let databases = BTreeMap::from([("default".to_string(), Arc::default())]);
                let founded =
                    Catalog { version: 1, cluster_id, topology, databases, next_table_id: 1, ..Catalog::default() };
                self.catalog = Arc::new(founded);
            }
            CatalogCommand::Change { batch, followed_version } => return self.change(batch, followed_version),
            CatalogCommand::Enrol { shard, lineage } => {
                self.enrolled.insert(shard);
                if let Some(lineage) = lineage.filter(|&lineage| self.is_new_recovery(shard, lineage)) {
                    self.recoveries.insert(shard, lineage);
                }
            }
            CatalogCommand::Recovered if self.catalog.version == 0 => {}
            CatalogCommand::Recovered => {
                let catalog = Arc::make_mut(&mut self.catalog);
                catalog.version += RECOVERY_GAP;
                catalog.next_table_id += RECOVERY_GAP;
                self.history.clear();
            }
        }
        Ok(true)
    }

    /// Whether a recovery that the catalog has not heard of made this group.
    pub fn is_new_recovery(&self, shard: u32, lineage: Lineage) -> bool {
        lineage.recovered_at_ms > self.recoveries.get(&shard).map_or(0, |known| known.recovered_at_ms)
    }

    /// Whether the shard has gone on without this group.
    pub fn is_superseded(&self, shard: u32, lineage: Lineage) -> bool {
        let latest = self.recoveries.get(&shard);
        latest.is_some_and(|latest| {
            latest.group_id != lineage.group_id && latest.recovered_at_ms > lineage.recovered_at_ms
        })
    }

    fn change(&mut self, batch: Arc<Batch>, followed_version: u64) -> Result<bool> {
        if batch.version != self.catalog.version + 1 {
            let Some(mut since) = self.since(batch.version.saturating_sub(1)) else {
                bail!(UNFINISHED, "The catalog has moved too far to tell whether this statement took effect");
            };
            return Ok(since.next().is_some_and(|(applied, _)| applied.id == batch.id));
        }
        let spare = self.history.len().saturating_sub(KEPT_BATCHES);
        let followed = self.history.iter().take(spare).take_while(|(old, _)| old.version <= followed_version).count();
        self.history.drain(..followed);
        if self.history.len() >= MOST_BATCHES {
            bail!(UNFINISHED, "A shard is {MOST_BATCHES} catalog changes behind: bring it back first");
        }
        let (next, dropped) = self.catalog.after(&batch)?;
        self.catalog = Arc::new(next);
        self.history.push_back((batch, dropped));
        Ok(true)
    }

    fn since(&self, version: u64) -> Option<impl Iterator<Item = &(Arc<Batch>, Vec<TableId>)>> {
        let behind = self.catalog.version.checked_sub(version)?;
        Some(self.history.range(self.history.len().checked_sub(behind as usize)?..))
    }

    /// What brings a copy of `known_version` up to date.
    pub fn update(&self, cluster_id: UniqueId, known_version: u64) -> CatalogUpdate {
        const MOST_REPLAYED: u64 = 32;
        let is_near =
            cluster_id == self.catalog.cluster_id && self.catalog.version.abs_diff(known_version) <= MOST_REPLAYED;
        match self.since(known_version).filter(|_| is_near) {
            Some(since) => CatalogUpdate::Batches(since.map(|(batch, _)| batch.clone()).collect()),
            None => CatalogUpdate::Whole(self.catalog.clone()),
        }
    }

    /// What a shard at `after_version` must do.
    pub fn feed(&self, after_version: u64) -> Feed {
        let Catalog { cluster_id, version, ref topology, .. } = *self.catalog;
        let mut feed = Feed { cluster_id, topology: topology.clone(), version, is_whole: false, steps: Vec::new() };
        let Some(since) = self.since(after_version) else {
            let schemas = self.catalog.tables().filter_map(|(.., table)| table.schema.clone());
            return Feed {
                is_whole: true,
                steps: schemas.map(|schema| (version, Step::Put(schema))).collect(),
                ..feed
            };
        };
        for (batch, dropped) in since {
            let mut steps = Vec::new();
            let mut acts = Vec::new();
            for change in &batch.changes {
                match change.clone() {
                    Change::PutTable { table, .. } => steps.extend(table.schema.clone().map(Step::Put)),
                    Change::Act { table, shard, action } => acts.push(Step::Act { table, shard, action }),
                    _ => {}
                }
            }
            let steps = steps.into_iter().chain(dropped.iter().copied().map(Step::Remove)).chain(acts);
            feed.steps.extend(steps.map(|step| (batch.version, step)));
        }
        feed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(state: &mut CatalogState, id: u64, version: u64, followed_version: u64) -> Result<bool> {
        let batch = Arc::new(Batch { id: UniqueId(id, 0), version, changes: Vec::new() });
        state.apply(CatalogCommand::Change { batch, followed_version })
    }

    fn founded() -> CatalogState {
        let mut state = CatalogState::default();
        state.apply(CatalogCommand::Found { cluster_id: UniqueId(1, 1), topology: Topology::default() }).unwrap();
        state
    }

    #[test]
    fn a_retry_is_told_from_a_conflict() {
        let mut state = founded();
        assert_eq!(
            [(7, 2), (8, 3), (7, 2), (9, 2)].map(|(id, version)| change(&mut state, id, version, 0).unwrap()),
            [true, true, true, false]
        );
        assert_eq!(state.catalog.version, 3);
    }

    #[test]
    fn history_is_kept_for_the_slowest_shard() {
        let mut state = founded();
        (2..3000).for_each(|version| assert!(change(&mut state, version, version, 500).unwrap()));
        assert!(state.feed(499).is_whole && !state.feed(500).is_whole);
    }
}
