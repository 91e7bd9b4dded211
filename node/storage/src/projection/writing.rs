//! Making the groups of a part as it is written.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tally_exec::{Evaluator, QueryContext, StateBuilder, pieces};
use tally_plan::{Expr, Rollup, TableSchema};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Block, Result};

use super::{StoredRollup, groups_schema, is_wanted};
use crate::scan::BATCH_ROWS;
use crate::write::{PartWriter, column_ids, evaluator};
use crate::{DATA_FILE, Manifest, Source};

const COPY_BYTES: usize = 64 << 10;

/// Makes the groups of one rollup. They wait in a folder inside the part's until its rows have all been written.
pub struct RollupWriter {
    rollup: Rollup,
    schema: TableSchema,
    dir: PathBuf,
    condition: Option<Evaluator>,
    /// `None` once it has failed on a row.
    states: Option<StateBuilder>,
    /// `None` until there is a group.
    file: Option<PartWriter>,
}

impl RollupWriter {
    /// One for each distinct rollup of the table, but for those that are being cleared from the parts in `replaced`.
    pub fn all(
        table: &TableSchema,
        replaced: &[Source],
        part_dir: &Path,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<RollupWriter>> {
        let mut writers = Vec::<RollupWriter>::new();
        for (name, rollup) in table.rollups() {
            let is_cleared = replaced.iter().any(|source| is_wanted(source, name) == Some(false));
            if !is_cleared && writers.iter().all(|known| known.rollup != *rollup) {
                let dir = part_dir.join(format!("rollup-{}", writers.len()));
                writers.push(RollupWriter::new(table, rollup, dir, ctx)?);
            }
        }
        Ok(writers)
    }

    fn new(table: &TableSchema, rollup: &Rollup, dir: PathBuf, ctx: &Arc<QueryContext>) -> Result<RollupWriter> {
        let Rollup { mut keys, mut calls, conditions } = rollup.clone();
        for expr in keys.iter_mut().chain(calls.iter_mut().flat_map(|call| &mut call.args)) {
            expr.renumber(&|id| table.position(id).unwrap_or(usize::MAX));
        }
        let condition = Expr::conjunction(conditions).map(|condition| evaluator(&[condition], &column_ids(table)));

        Ok(RollupWriter {
            rollup: rollup.clone(),
            schema: groups_schema(table, rollup),
            dir,
            condition: condition.transpose()?,
            states: Some(StateBuilder::new(&keys, &calls, ctx)?),
            file: None,
        })
    }

    /// Takes rows that begin with the table's columns.
    pub fn push(&mut self, rows: &Block) -> Result<()> {
        for batch in pieces(rows.clone(), BATCH_ROWS) {
            let Some(states) = &mut self.states else { break };
            let counted = match &mut self.condition {
                Some(condition) => condition.filter_mask(&batch).map(|mask| batch.filter(&mask)),
                None => Ok(batch),
            };
            let groups = counted.and_then(|rows| states.push(&rows));
            self.write(groups)?;
        }
        Ok(())
    }

    /// Writes groups as one row group. They are sorted, so that filters on the keys skip granules.
    fn write(&mut self, groups: Result<Option<Block>>) -> Result<()> {
        let groups = match groups {
            Ok(Some(groups)) => groups,
            Ok(None) => return Ok(()),
            // A projection must not stop an insert or a merge. The part goes without it, and a query that computes
            // the same from the rows meets the error.
            Err(_) => {
                self.states = None;
                return Ok(());
            }
        };

        let keys = &groups.columns[..self.rollup.keys.len()];
        let order = sorted_rows(keys, &vec![SortOrder::default(); keys.len()], groups.rows);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(PartWriter::create(&self.schema, &[], &self.dir)?),
        };
        file.push(&groups.take(&order))?;
        file.end_group()
    }

    /// Hands the groups' file to `append`, which puts it at `offset` in the data file.
    pub fn finish(
        mut self,
        offset: usize,
        append: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<StoredRollup>> {
        if let Some(rest) = self.states.as_mut().map(StateBuilder::take) {
            self.write(rest)?;
        }
        let is_complete = self.states.is_some();

        let mut manifest = None;
        if let Some(file) = self.file {
            if is_complete {
                file.finish(String::new(), String::new(), Vec::new())?;
                manifest = Some(Manifest::load(&self.dir)?);
                copy(&self.dir.join(DATA_FILE), append)?;
            }
            std::fs::remove_dir_all(&self.dir)?;
        }

        let stored = StoredRollup { rollup: self.rollup, offset: offset as u64, manifest, opened: OnceLock::new() };
        Ok(is_complete.then_some(stored))
    }
}

fn copy(path: &Path, append: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut file = File::open(path)?;
    let mut buffer = vec![0; COPY_BYTES];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(()),
            length => append(&buffer[..length])?,
        }
    }
}
