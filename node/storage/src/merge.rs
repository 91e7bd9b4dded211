//! Merging parts, which is also how a mutation is written.

use std::path::Path;
use std::sync::Arc;

use tally_exec::{QueryContext, Stream, merge_sorted};
use tally_plan::{Expr, TableSchema};
use tally_types::Result;

use crate::fold::Folder;
use crate::rows::{Formula, Rows};
use crate::scan::{BATCH_ROWS, Recipe, Task, batches, columns};
use crate::write::{PartWriter, column_ids};
use crate::{Manifest, Source};

/// The columns of `layout` and then the sorting key, over the tasks' rows in order, folded.
pub(crate) fn merged(
    schema: &Arc<TableSchema>,
    layout: &[usize],
    prewhere: Option<Expr>,
    tasks: Vec<Task>,
    folder: Folder,
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    let output = Formula::new(&[columns(schema, layout), schema.order_by.clone()].concat(), &Default::default())?;
    let filters = prewhere.into_iter().map(|filter| Formula::new(&[filter], &ctx.settings)).collect::<Result<_>>()?;
    let recipe = Recipe { schema: schema.clone(), filters, output, ctx: ctx.clone() };
    let streams: Vec<Stream> = tasks.into_iter().map(|task| recipe.read(task)).collect();
    Ok(folder.fold_stream(match schema.order_by.len() {
        0 => Box::new(streams.into_iter().flatten()),
        keys => merge_sorted(streams, layout.len()..layout.len() + keys, ctx)?,
    }))
}

/// Writes the rows of some parts of one partition, given oldest first, as a new part in `dir`, with their pending
/// mutations and the merge rule applied. Says whether any row was left; if none was, nothing is written.
pub fn merge(schema: &Arc<TableSchema>, sources: &[Source], dir: &Path, ctx: &Arc<QueryContext>) -> Result<bool> {
    let (layout, mut writer) = (column_ids(schema), None);
    let tasks =
        sources.iter().map(|source| Ok((source.clone(), batches(source, None, BATCH_ROWS)?))).collect::<Result<_>>()?;
    for block in merged(schema, &layout, None, tasks, Folder::new(schema, &layout, false)?, ctx)? {
        let (block, mut open) = (block?, writer.take().map_or_else(|| PartWriter::create(schema, dir), Ok)?);
        open.push(&block)?;
        writer = Some(open);
    }
    let Some((writer, first)) = writer.zip(sources.first()) else { return Ok(false) };
    let Manifest { partition_id, partition, partition_values, .. } = first.part.manifest.clone();
    writer.finish(partition_id, partition, partition_values).map(|()| true)
}

/// Whether a part's pending mutations change it. With `whole`, every row is tried, so an error in any comes back.
pub fn check_mutation(schema: &Arc<TableSchema>, source: &Source, whole: bool, ctx: &QueryContext) -> Result<bool> {
    let mut rows = Rows::new(source, schema)?;
    for batch in batches(source, None, BATCH_ROWS)? {
        ctx.check()?;
        rows.seek(batch.group, batch.granules)?;
        if rows.has_changed && !whole {
            break;
        }
    }
    Ok(rows.has_changed)
}
