//! Answering from a projection: the groups of the parts that have them, and the rows of the others.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_exec::{Evaluator, QueryContext, StateBuilder, Stream, map_blocks};
use tally_plan::{Expr, OverGroups, ProjectionRead, Scan, TableSchema};
use tally_types::{Error, Result, Settings};

use super::{groups_schema, usable};
use crate::Source;

/// Runs a [`ProjectionRead`] whose input is `scan`.
pub fn read_projection(
    read: &ProjectionRead,
    scan: &Scan,
    sources: &[Source],
    ctx: &Arc<QueryContext>,
) -> Result<Vec<Stream>> {
    let wanted = read.over_ids(&scan.columns);
    let rollup = scan.table.rollups().find(|(name, _)| *name == read.projection).map(|(_, rollup)| rollup);
    let Some((rollup, answer)) = rollup.zip(rollup.and_then(|rollup| rollup.answer(scan, &wanted.keys, &wanted.calls)))
    else {
        return Err(Error::internal(format!("projection {} cannot answer its plan", read.projection)));
    };

    let mut groups = Vec::new();
    let mut others = Vec::new();
    for source in sources {
        match usable(source, rollup)? {
            Some(stored) => groups.extend(stored.groups(source)),
            None => others.push(source.clone()),
        }
    }

    // The table is scanned even for no parts, since some settings make demands of its filters.
    let rows = crate::scan(scan, &others, ctx)?;
    let mut streams = scan_groups(groups_schema(&scan.table, rollup), answer, &groups, ctx)?;
    if !others.is_empty() {
        for rows in rows {
            streams.push(StateBuilder::new(&read.keys, &read.calls, ctx)?.fold_stream(rows));
        }
    }
    Ok(streams)
}

fn scan_groups(
    schema: TableSchema,
    answer: OverGroups,
    groups: &[Source],
    ctx: &Arc<QueryContext>,
) -> Result<Vec<Stream>> {
    let OverGroups { prewhere, filter, mut values } = answer;
    let columns = Vec::from_iter(values.iter().flat_map(Expr::columns).collect::<BTreeSet<_>>());
    for value in &mut values {
        value.renumber(&|id| columns.partition_point(|&known| known < id));
    }
    let values = Evaluator::new(&values, &ctx.settings)?;

    // Those demands concern the table's own key and indexes.
    let settings =
        Settings { force_primary_key: false, force_data_skipping_indices: String::new(), ..(*ctx.settings).clone() };
    let scan = Scan { table: Arc::new(schema), columns, prewhere, filter, is_final: false, shard: None };
    let streams = crate::scan(&scan, groups, &ctx.with_settings(Arc::new(settings)))?;

    let computed = |stream| {
        let mut values = values.clone();
        map_blocks(stream, move |block| values.project(&block))
    };
    Ok(streams.into_iter().map(computed).collect())
}
