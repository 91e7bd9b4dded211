//! Aggregating projections.
//!
//! Whoever writes a part also writes the groups of each [`Rollup`] of its rows. They form a small part of their own,
//! whose file lies inside the data file, so they are checked, copied, attached and backed up with it, and scanned by
//! the same code as any rows.
//!
//! That is why a projection cannot disagree with its table. The groups stand for a part only if they were made for this
//! very definition and no pending mutation changes its rows. Any other part is aggregated from its rows.

mod reading;
mod writing;

use std::sync::{Arc, OnceLock};

pub use reading::read_projection;
use serde::{Deserialize, Serialize};
use tally_plan::{ColumnDef, Expr, IndexChange, MergeRule, MutationCommand, Rollup, TableSchema};
use tally_types::{DataType, Result};
pub(crate) use writing::RollupWriter;

use crate::{Manifest, Part, Source};

/// Where a part has the groups of one rollup.
#[derive(Serialize, Deserialize)]
pub struct StoredRollup {
    rollup: Rollup,
    /// Where their file starts in the data file.
    offset: u64,
    /// `None` if no row met the rollup's conditions.
    manifest: Option<Manifest>,
    #[serde(skip)]
    opened: OnceLock<Arc<Part>>,
}

impl StoredRollup {
    /// The groups as a part, if there are any. `source` is the part that holds them.
    fn groups(&self, source: &Source) -> Option<Source> {
        let manifest = self.manifest.as_ref()?;
        let part = self.opened.get_or_init(|| Arc::new(source.part.embedded(self.offset, manifest.clone())));
        Some(Source { part: part.clone(), name: source.name.clone(), pending: Vec::new() })
    }
}

/// The groups as a table: the keys, and then the states as strings.
fn groups_schema(table: &TableSchema, rollup: &Rollup) -> TableSchema {
    let types =
        rollup.keys.iter().map(|key| key.data_type.clone()).chain(rollup.calls.iter().map(|_| DataType::String));
    let column = |(id, data_type)| ColumnDef { id, name: format!("c{id}"), data_type, default: None };
    let order_by = rollup.keys.iter().enumerate().map(|(id, key)| Expr::column(id, key.data_type.clone()));

    TableSchema {
        columns: types.enumerate().map(column).collect(),
        partition_by: Vec::new(),
        order_by: order_by.collect(),
        primary_key_len: rollup.keys.len(),
        merge_rule: MergeRule::KeepAll,
        skip_indexes: Vec::new(),
        ttl: None,
        projections: Vec::new(),
        ..table.clone()
    }
}

/// A part's groups for a rollup, if it has them and today's functions would make the same.
fn stored<'a>(part: &'a Part, rollup: &Rollup) -> Result<Option<&'a StoredRollup>> {
    let index = part.index()?;
    let found = index.rollups.iter().find(|stored| stored.rollup == *rollup);
    Ok(found.filter(|_| rollup.exprs().all(|expr| index.agrees_on(expr))))
}

/// The same, if they also stand for the rows that a scan would find.
fn usable<'a>(source: &'a Source, rollup: &Rollup) -> Result<Option<&'a StoredRollup>> {
    let changes_no_row = source.pending.iter().all(|command| matches!(command, MutationCommand::Assume { .. }));
    if changes_no_row { stored(&source.part, rollup) } else { Ok(None) }
}

/// The rows and the bytes of the groups that stand for a part, if it has such.
pub fn rollup_size(source: &Source, rollup: &Rollup) -> Result<Option<(u64, u64)>> {
    let size = |stored: &StoredRollup| stored.manifest.as_ref().map_or((0, 0), |groups| (groups.rows, groups.bytes));
    Ok(usable(source, rollup)?.map(size))
}

/// Whether a part's pending mutations leave a projection materialized, if they name it at all.
fn is_wanted(source: &Source, projection: &str) -> Option<bool> {
    let mut is_wanted = None;
    for command in &source.pending {
        let MutationCommand::Assume { indexes, .. } = command else { continue };
        for change in indexes {
            match change {
                IndexChange::MaterializeProjection(name) if name == projection => is_wanted = Some(true),
                IndexChange::ClearProjection(name) if name == projection => is_wanted = Some(false),
                _ => {}
            }
        }
    }
    is_wanted
}

/// Whether a pending MATERIALIZE PROJECTION or CLEAR PROJECTION finds the part other than it wants it.
pub(crate) fn needs_rewrite(schema: &TableSchema, source: &Source) -> Result<bool> {
    for (name, rollup) in schema.rollups() {
        if let Some(is_wanted) = is_wanted(source, name)
            && stored(&source.part, rollup)?.is_some() != is_wanted
        {
            return Ok(true);
        }
    }
    Ok(false)
}
