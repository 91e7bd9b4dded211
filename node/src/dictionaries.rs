//! The large dictionaries that coordinators have sent, kept so that each load travels and is indexed once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::{DICTIONARY_NOT_CACHED, dictionary_frame_id};
use tally_plan::dictionary::{Dictionary, LoadId};
use tally_plan::{Contents, Plan, TableId};
use tally_types::{Block, Error, MemoryBudget, Result};

/// No one tells a node that a dictionary or its coordinator is gone, so one that no query uses is dropped.
const LONGEST_IDLE: Duration = Duration::from_secs(600);

struct Kept {
    dictionary: Arc<Dictionary>,
    used_at: Instant,
}

/// The newest load of each dictionary by each coordinator.
#[derive(Default)]
pub(crate) struct DictionaryCache {
    kept: Mutex<HashMap<(TableId, u128), Kept>>,
}

impl DictionaryCache {
    /// Gives a fragment's lookups the dictionaries that they only name: from the cache, or else from the `inputs` that
    /// came with it. Those are indexed, so call it on a worker.
    pub fn attach(
        &self,
        plan: &mut Plan,
        inputs: &mut HashMap<u64, Vec<Block>>,
        budget: &Arc<MemoryBudget>,
    ) -> Result<()> {
        self.trim(budget);

        // Another query may push a load out of the cache between two of its lookups.
        let mut attached = HashMap::<LoadId, Arc<Dictionary>>::new();
        plan.visit_lookups(&mut |lookup| {
            let Contents::Cached { load, shape, local: local @ None } = &mut lookup.contents else { return Ok(()) };
            let sent = inputs.remove(&dictionary_frame_id(*load));

            let dictionary = match (attached.get(load).cloned().or_else(|| self.find(lookup.table, *load)), sent) {
                (Some(known), _) => known,
                (None, Some(blocks)) => {
                    metrics::counter!("tallyhouse_dictionaries_received_total").increment(1);
                    self.keep(lookup.table, Dictionary::new(*load, shape.clone(), blocks, budget)?)
                }
                (None, None) => {
                    return Err(Error::new(DICTIONARY_NOT_CACHED, format!("This node lacks {}", lookup.name)));
                }
            };
            attached.insert(*load, dictionary.clone());
            *local = Some(dictionary);
            Ok(())
        })
    }

    fn find(&self, table: TableId, load: LoadId) -> Option<Arc<Dictionary>> {
        let mut kept = self.kept.lock();
        let found = kept.get_mut(&(table, load.loader)).filter(|found| found.dictionary.load == load)?;
        found.used_at = Instant::now();
        Some(found.dictionary.clone())
    }

    fn keep(&self, table: TableId, dictionary: Dictionary) -> Arc<Dictionary> {
        let load = dictionary.load;
        let dictionary = Arc::new(dictionary);

        let mut kept = self.kept.lock();
        if kept.get(&(table, load.loader)).is_none_or(|known| known.dictionary.load.number < load.number) {
            kept.insert((table, load.loader), Kept { dictionary: dictionary.clone(), used_at: Instant::now() });
        }
        dictionary
    }

    /// Drops the idle loads, and then the least recently used, until they take no more memory than is left free.
    fn trim(&self, budget: &MemoryBudget) {
        let mut kept = self.kept.lock();
        kept.retain(|_, known| known.used_at.elapsed() < LONGEST_IDLE);

        while kept.values().map(|known| known.dictionary.held_bytes()).sum::<usize>() > budget.available_bytes()
            && let Some((&oldest, _)) = kept.iter().min_by_key(|(_, known)| known.used_at)
        {
            kept.remove(&oldest);
        }
    }
}
