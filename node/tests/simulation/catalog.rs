//! A stand-in for the catalog's group: a list of changes that is always there for the shard's leader to follow.

use std::sync::Arc;

use tally_cluster::{Action, Feed, Step, Topology};
use tally_plan::{MergeRule, Placement, TableId, TableSchema};

use crate::host::{FOUNDERS, address};

pub const TABLE: TableId = 1;
/// Gets every row of the table in the same entry, and is never changed otherwise.
pub const VIEW: TableId = 2;

pub struct Catalog {
    pub version: u64,
    /// The hosts that should be the shard's replicas.
    pub listed: Vec<usize>,
    steps: Vec<(u64, Step)>,
}

impl Catalog {
    pub fn new() -> Catalog {
        Catalog { version: 1, listed: (0..FOUNDERS).collect(), steps: vec![(1, create(TABLE)), (1, create(VIEW))] }
    }

    /// Gives the new version.
    pub fn act(&mut self, action: Action) -> u64 {
        self.version += 1;
        self.steps.push((self.version, Step::Act { table: TABLE, shard: None, action }));
        self.version
    }

    /// Adds the host to the shard, or takes it out.
    pub fn toggle(&mut self, host: usize) {
        self.version += 1;
        if self.listed.contains(&host) {
            self.listed.retain(|&listed| listed != host);
        } else {
            self.listed.push(host);
        }
    }

    pub fn feed(&self, after_version: u64) -> Feed {
        let topology = Topology { shards: vec![self.listed.iter().copied().map(address).collect()], has_grown: false };
        let steps = self.steps.iter().filter(|(version, _)| *version > after_version).cloned().collect();
        Feed { version: self.version, topology, steps, ..Feed::default() }
    }
}

fn create(id: TableId) -> Step {
    Step::Put(Arc::new(TableSchema {
        id,
        version: 1,
        columns: Vec::new(),
        partition_by: Vec::new(),
        order_by: Vec::new(),
        primary_key_len: 0,
        merge_rule: MergeRule::KeepAll,
        index_granularity: 1,
        placement: Placement::Spread,
        skip_indexes: Vec::new(),
        ttl: None,
        projections: Vec::new(),
    }))
}
