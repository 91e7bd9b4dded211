//! A part that was detached during MODIFY COLUMN has missed the check that its values fit the new types.

use std::sync::Arc;

use tally_exec::{Evaluator, QueryContext};
use tally_plan::{Cast, Expr, TableSchema};
use tally_storage::Source;
use tally_types::{Result, Settings};

use crate::disk::rows::read_rows;

/// Fails if a part of the `earlier` schema has a value that its column in the `later` one cannot hold.
pub(crate) fn check_values_fit(
    source: &Source,
    earlier: &Arc<TableSchema>,
    later: &TableSchema,
    ctx: &Arc<QueryContext>,
) -> Result<()> {
    let mut columns = Vec::new();
    let mut checks = Vec::new();
    for column in &later.columns {
        let Some(was) = earlier.column(column.id).filter(|was| was.data_type != column.data_type) else { continue };
        let value = Expr::column(columns.len(), was.data_type.clone());
        checks.push(value.cast_by(Cast::Lossless, &column.data_type));
        columns.push(column.id);
    }
    if columns.is_empty() {
        return Ok(());
    }

    let mut evaluator = Evaluator::new(&checks, &Settings::default())?;
    for block in read_rows(earlier, columns, source.clone(), ctx)? {
        evaluator.evaluate(&block?)?;
    }
    Ok(())
}
