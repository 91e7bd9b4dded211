//! Merging parts, which is also how a mutation is written.

use std::path::Path;
use std::sync::Arc;

use tally_exec::{QueryContext, Stream, map_blocks, merge_sorted};
use tally_plan::{ColumnId, Expr, MergeRule, TableSchema};
use tally_types::{Result, Settings, error};

use crate::deduplicate::deduplicate;
use crate::fold::{Folder, OtherRows, age};
use crate::projection::{self, RollupWriter};
use crate::rows::{Formula, Rows};
use crate::scan::{BATCH_ROWS, BatchReader, ScanTask, batches, columns};
use crate::ttl::{Expiry, expire};
use crate::write::{PartWriter, column_ids};
use crate::{Manifest, Source, ages, skip_index};

/// Why parts are rewritten. `others` are the table's other parts that may have rows of the same keys, but for the
/// newer ones of the same partition; `None` if they are not to be read. Only a CollapsingMergeTree needs them.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// No row is folded: reads have shown the mutated rows as they are, and a later mutation must find them so.
    Mutation,
    /// FINAL gives the same rows afterwards, also with whatever is inserted later.
    Merge { others: Option<&'a [Source]> },
    /// A merge that also drops the state rows or cancel rows that a key has too many of.
    Optimize { others: Option<&'a [Source]> },
}

/// What a rewrite does to the rows once they are folded.
#[derive(Clone, Debug, Default)]
pub struct Cleanup {
    pub expiry: Option<Expiry>,
    /// Of the rows that are equal in these columns, only the first stays. They include those of the sorting key.
    pub deduplicate_by: Option<Vec<ColumnId>>,
}

/// Reads the table's columns in `layout`, then the `ages`, and then the sorting key.
pub(crate) struct SortedReader<'a> {
    pub schema: &'a Arc<TableSchema>,
    pub layout: &'a [ColumnId],
    pub ages: &'a [ColumnId],
    pub prewhere: Option<Expr>,
    pub ctx: &'a Arc<QueryContext>,
}

impl SortedReader<'_> {
    /// A folder for the rows that this reads.
    pub fn folder(&self, is_final: bool) -> Result<Folder> {
        Folder::new(self.schema, &[self.layout, self.ages].concat(), is_final)
    }

    /// One stream for each task.
    pub fn streams(&self, tasks: Vec<ScanTask>) -> Result<Vec<Stream>> {
        let output = |ages: Vec<Expr>| {
            let exprs = [columns(self.schema, self.layout), ages, self.schema.order_by.clone()].concat();
            Formula::new(&exprs, &Settings::default())
        };
        let filters = self.prewhere.iter().map(|filter| Formula::new(std::slice::from_ref(filter), &self.ctx.settings));
        let mut reader = BatchReader {
            schema: self.schema.clone(),
            filters: filters.collect::<Result<_>>()?,
            output: output(Vec::new())?,
            ctx: self.ctx.clone(),
        };

        let part_count = tasks.len();
        let mut streams = Vec::new();
        for task in tasks {
            if !self.ages.is_empty() {
                reader.output = output(self.ages.iter().map(|&id| ages::expr(&task.source, id)).collect())?;
            }

            // A part that was sorted by values that its key no longer has must be sorted again.
            let index = task.source.part.index()?;
            let is_in_order = self.schema.order_by.iter().all(|key| index.agrees_on(key));
            let mut rows = reader.read(task);
            if !is_in_order {
                rows = tally_exec::sorted(rows, self.first_key()..self.width(), part_count, self.ctx);
            }
            streams.push(rows);
        }
        Ok(streams)
    }

    /// The tasks' rows by key. Among equal keys, those of earlier tasks come first.
    pub fn by_key(&self, tasks: Vec<ScanTask>) -> Result<Stream> {
        let streams = self.streams(tasks)?;
        if self.schema.order_by.is_empty() {
            return Ok(Box::new(streams.into_iter().flatten()));
        }
        merge_sorted(streams, self.first_key()..self.width(), self.ctx)
    }

    /// Merges streams by key, and equal keys by age. This must read the ages.
    pub fn by_key_and_age(&self, streams: Vec<Stream>) -> Result<Stream> {
        debug_assert!(self.ages.len() >= 2, "the first two ages are a row's block and its number there");
        let age = self.layout.len()..self.layout.len() + 2;
        let width = self.width();
        let with_age_last = |stream| {
            let age = age.clone();
            map_blocks(stream, move |mut block| {
                block.columns.extend_from_within(age.clone());
                Ok(block)
            })
        };

        let streams = streams.into_iter().map(with_age_last).collect();
        let merged = merge_sorted(streams, self.first_key()..width + age.len(), self.ctx)?;
        Ok(map_blocks(merged, move |mut block| {
            block.columns.truncate(width);
            Ok(block)
        }))
    }

    /// The position of the sorting key's first column in the blocks read.
    fn first_key(&self) -> usize {
        self.layout.len() + self.ages.len()
    }

    fn width(&self) -> usize {
        self.first_key() + self.schema.order_by.len()
    }
}

/// [`rewrite`] for an OPTIMIZE of parts that are all of their table.
pub fn merge(schema: &Arc<TableSchema>, sources: &[Source], dir: &Path, ctx: &Arc<QueryContext>) -> Result<bool> {
    rewrite(schema, sources, Purpose::Optimize { others: Some(&[]) }, dir, ctx)
}

/// Writes the rows of neighbouring parts of one partition, given oldest first, as a new part in `dir`, with their
/// pending mutations applied. Says whether any row was left; if none was, nothing is written.
pub fn rewrite(
    schema: &Arc<TableSchema>,
    sources: &[Source],
    purpose: Purpose,
    dir: &Path,
    ctx: &Arc<QueryContext>,
) -> Result<bool> {
    rewrite_with(schema, sources, purpose, &Cleanup::default(), dir, ctx)
}

/// [`rewrite`], which also removes duplicates and expires rows.
pub fn rewrite_with(
    schema: &Arc<TableSchema>,
    sources: &[Source],
    purpose: Purpose,
    cleanup: &Cleanup,
    dir: &Path,
    ctx: &Arc<QueryContext>,
) -> Result<bool> {
    let ages = age::columns(schema);
    let reader = SortedReader { schema, layout: &column_ids(schema), ages, prewhere: None, ctx };
    let rows = reader.by_key(whole(sources)?)?;

    let folder = |others| reader.folder(false).and_then(|folder| Ok(folder.among(other_rows(schema, others, ctx)?)));
    let mut rows = match purpose {
        Purpose::Mutation => rows,
        Purpose::Merge { others } => folder(others)?.keeping_balance().fold_stream(rows),
        Purpose::Optimize { others } => folder(others)?.fold_stream(rows),
    };

    if let Some(ids) = &cleanup.deduplicate_by {
        let compared = ids.iter().map(|&id| schema.position(id)).collect::<Option<_>>();
        let compared = compared.ok_or_else(|| error!(NO_SUCH_COLUMN_IN_TABLE, "A column was dropped meanwhile"))?;
        rows = deduplicate(rows, compared, reader.first_key(), ctx);
    }
    if let Some(expiry) = &cleanup.expiry {
        rows = expire(rows, expiry, schema, &[reader.layout, ages].concat(), ctx)?;
    }

    // No folder is made for a part without rows.
    let mut rows = rows.peekable();
    let Some(first) = sources.first().filter(|_| rows.peek().is_some()) else { return Ok(false) };
    let mut writer = PartWriter::create(&skip_index::without_cleared(schema, sources), ages, dir)?;
    if let Some(expiry) = &cleanup.expiry {
        writer.note_applied(expiry);
    }
    writer.rollups = RollupWriter::all(schema, sources, dir, ctx)?;
    for block in rows {
        writer.push(&block?)?;
    }

    let Manifest { partition_id, partition, partition_values, .. } = first.part.manifest.clone();
    writer.finish(partition_id, partition, partition_values)?;
    Ok(true)
}

/// For each part, a task that reads all of it.
fn whole(sources: &[Source]) -> Result<Vec<ScanTask>> {
    sources
        .iter()
        .map(|source| Ok(ScanTask { source: source.clone(), batches: batches(source, None, BATCH_ROWS)? }))
        .collect()
}

/// The signs and keys of the parts that are not being merged, where the merge rule needs them.
fn other_rows(schema: &Arc<TableSchema>, others: Option<&[Source]>, ctx: &Arc<QueryContext>) -> Result<OtherRows> {
    let (MergeRule::Collapsing { sign }, Some(others)) = (&schema.merge_rule, others) else {
        return Ok(OtherRows::unknown());
    };
    let reader = SortedReader { schema, layout: &[*sign], ages: age::columns(schema), prewhere: None, ctx };
    Ok(OtherRows::sorted(reader.by_key(whole(others)?)?))
}

/// Whether a part's pending mutations change it. With `whole`, every row is tried, so an error in any comes back.
pub fn check_mutation(schema: &Arc<TableSchema>, source: &Source, whole: bool, ctx: &QueryContext) -> Result<bool> {
    if !whole && (skip_index::needs_rewrite(schema, source)? || projection::needs_rewrite(schema, source)?) {
        return Ok(true);
    }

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
