//! How a part records that its rows lie where its table's placement says.

use tally_exec::stored_keys::{REVISION, is_revised};
use tally_plan::{Placement, TableId};

use crate::Catalog;

/// The bits below these hold the number of shards.
const REVISION_SHIFT: u32 = 24;

impl Catalog {
    /// The mark of a part whose rows were placed over that many shards by today's values of the table's key.
    ///
    /// Nodes only compare marks. A mark is the number of shards, with the functions' revision on top if the key once
    /// had other values: rows that those values placed may lie on any shard, and their parts do not match.
    pub fn placement_mark(&self, table: TableId, shard_count: u32) -> u32 {
        let schema = self.table_by_id(table).and_then(|(_, _, table)| table.schema.as_ref());
        match schema.map(|schema| &schema.placement) {
            Some(Placement::Hash(key)) if key.iter().any(is_revised) => REVISION << REVISION_SHIFT | shard_count,
            _ => shard_count,
        }
    }
}
