//! Where a part keeps the [ages](crate::fold::age) of its rows. It stores only what its name does not say.

use tally_plan::{ColumnId, Expr};
use tally_types::DataType;

use crate::fold::age::{BLOCK, LAST_BLOCK, LAST_ROW, ROW};
use crate::{Source, StoredColumn};

/// How a part describes one of the columns of ages.
pub(crate) fn stored(id: ColumnId) -> StoredColumn {
    let name = match id {
        BLOCK => "_insert_block",
        ROW => "_insert_row",
        LAST_BLOCK => "_last_insert_block",
        LAST_ROW => "_last_insert_row",
        _ => unreachable!("column {id} is not an age"),
    };
    StoredColumn { id, name: name.into(), data_type: DataType::UInt64 }
}

/// One column of the ages of a part's rows.
pub(crate) fn expr(source: &Source, id: ColumnId) -> Expr {
    if source.part.find(id).is_some() {
        return Expr::column(id, DataType::UInt64);
    }

    match id {
        LAST_BLOCK => expr(source, BLOCK),
        LAST_ROW => expr(source, ROW),
        BLOCK => Expr::literal(insert_block(source), DataType::UInt64),
        ROW => Expr::literal(0u64, DataType::UInt64),
        _ => unreachable!("column {id} is not an age"),
    }
}

/// The number of the first part that the insert wrote. A part that was merged without ages counts as its first insert.
fn insert_block(source: &Source) -> u64 {
    let first_block = source.name.split('_').nth(1).and_then(|block| block.parse::<u64>().ok());
    first_block.unwrap_or(0).saturating_sub(source.part.manifest.earlier_siblings)
}
