//! The hidden columns that say when a row was inserted.
//!
//! Within a partition the order of the parts says it, since only neighbours merge. Between partitions it does not: a
//! merged part has rows from before and after those of another partition's part. So where a key can span partitions,
//! each row carries its age: the block number of its insert, and then its row number in that insert.

use tally_aggregates::Name;
use tally_plan::{ColumnFold, ColumnId, MergeRule, TableSchema};
use tally_types::DataType;

use super::keys_span_partitions;

/// The ids lie in stored parts, and fit a Parquet field id. All four columns are UInt64.
pub const BLOCK: ColumnId = i32::MAX as ColumnId;
pub const ROW: ColumnId = BLOCK - 1;
/// A row that was summed from several has the age of the first of them, and in these the age of the last.
pub const LAST_BLOCK: ColumnId = BLOCK - 2;
pub const LAST_ROW: ColumnId = BLOCK - 3;

pub fn is_age(id: ColumnId) -> bool {
    (LAST_ROW..=BLOCK).contains(&id)
}

/// The columns that the table's rule needs, starting with [`BLOCK`] and [`ROW`] if it needs any.
pub fn columns(table: &TableSchema) -> &'static [ColumnId] {
    if !keys_span_partitions(table) {
        return &[];
    }
    match &table.merge_rule {
        MergeRule::Fold(rule) if rule.columns.iter().any(|(id, fold)| takes_last(fold, &table.type_of(*id))) => {
            &[BLOCK, ROW, LAST_BLOCK, LAST_ROW]
        }
        _ => &[BLOCK, ROW],
    }
}

/// Whether a column keeps the value of the last row.
pub(super) fn takes_last(fold: &ColumnFold, data_type: &DataType) -> bool {
    let keeps_last_row = |name: &str| Name::parse(name).is_some_and(|name| name.keeps_last_row());
    match (fold, data_type) {
        (ColumnFold::Function(signature), _) => keeps_last_row(&signature.name),
        (ColumnFold::MergeStates, DataType::AggregateFunction(signature)) => keeps_last_row(&signature.name),
        _ => false,
    }
}
