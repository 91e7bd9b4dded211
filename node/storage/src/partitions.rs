//! Which partitions rows belong to, without writing them.

use std::collections::BTreeSet;

use tally_plan::TableSchema;
use tally_types::sort::{SortOrder, run_starts, sorted_rows};
use tally_types::{Block, Column, Result, selected_rows};

use crate::part::partition_id;
use crate::write::{column_ids, evaluator};

/// The ids of the partitions that a block of whole rows would be written to.
pub fn partitions_of(schema: &TableSchema, block: &Block) -> Result<BTreeSet<String>> {
    let keys = evaluator(&schema.partition_by, &column_ids(schema))?.evaluate(block)?;
    let order = sorted_rows(&keys, &vec![SortOrder::default(); keys.len()], block.rows);
    let keys: Vec<Column> = keys.iter().map(|column| column.take(&order)).collect();

    let mut ids = BTreeSet::new();
    for start in selected_rows(&run_starts(&keys, block.rows)) {
        let typed = keys.iter().zip(&schema.partition_by);
        let key: Vec<_> = typed.map(|(column, expr)| (column.value(start as usize), expr.data_type.clone())).collect();
        ids.insert(partition_id(&key));
    }
    Ok(ids)
}
