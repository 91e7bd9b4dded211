//! The first phase of GROUP BY: one thread reads one stream of rows.
//!
//! It folds them into a table of its own for as long as that pays. When the keys turn out to be too many for a cache,
//! it only sorts the rows into buckets, whose tables will each be small.

use std::sync::Arc;

use tally_grouping::{ABSENT, Lookup};
use tally_types::{Block, Code, Column, GroupByOverflowMode, Result};

use super::by_code::ByCode;
use super::run_store::RunStore;
use super::runs::{Chunks, OVERFLOW_MARK, Run, own_bytes};
use super::table::{BlockKind, GroupTable, Shape};
use crate::context::within;
use crate::sources::default_row;
use crate::{QueryContext, Stream};

/// A table with this many groups that has folded hardly any rows is on its way to millions.
const EARLY_GROUPS: usize = 96 * 1024;

/// A table with this many groups has left every cache, and is set aside.
const MOST_GROUPS: usize = 1 << 20;

/// Rows sorted at a time: enough that each bucket gets a batch.
const RUN_ROWS: usize = 256 * 1024;
const RUN_BYTES: usize = 8 << 20;

/// What one thread has gathered of an aggregation's input.
pub struct Collector<'a> {
    shape: &'a Shape,
    ctx: &'a QueryContext,
    /// How many collectors share the query's memory.
    sharers: usize,
    by_code: Option<ByCode<'a>>,
    table: GroupTable,
    /// The rows that the table has taken since it was last emptied.
    rows_in_table: usize,
    /// Once the table has been given up: the rows that wait to be sorted.
    waiting: Option<WaitingRows>,
    runs: RunStore<'a>,
    /// Past `max_rows_to_group_by`: the keys that are still accepted, and the group of all other rows.
    overflow: Option<(Lookup, GroupTable)>,
}

/// Rows that will be sorted into one run.
#[derive(Default)]
struct WaitingRows {
    blocks: Vec<Block>,
    rows: usize,
    bytes: usize,
}

/// What a collector ends with.
pub enum CollectorOutput {
    /// All its groups, in the order that they were met.
    Table(Box<GroupTable>),
    Runs(Chunks),
}

impl<'a> Collector<'a> {
    pub fn new(shape: &'a Shape, sharers: usize, ctx: &'a QueryContext) -> Self {
        let table = GroupTable::new(shape, ctx);
        let runs = RunStore::new(shape, ctx);
        let by_code = ByCode::new(shape).filter(|_| ctx.settings.max_rows_to_group_by == 0);
        Collector { shape, ctx, sharers, by_code, table, rows_in_table: 0, waiting: None, runs, overflow: None }
    }

    /// Reads the stream to its end, or as far as `max_rows_to_group_by` allows.
    pub fn run(mut self, input: Stream) -> Result<CollectorOutput> {
        let settings = &self.ctx.settings;
        for rows in input {
            self.add(rows?)?;

            let groups = self.table.len() as u64;
            let limit = within(groups, settings.max_rows_to_group_by, "max_rows_to_group_by", Code::TOO_MANY_ROWS);
            match (limit, settings.group_by_overflow_mode) {
                (Ok(()), _) => {}
                (Err(error), GroupByOverflowMode::Throw) => return Err(error),
                (Err(_), GroupByOverflowMode::Break) => break,
                (Err(_), GroupByOverflowMode::Any) => self.close_to_new_keys()?,
            }
        }
        self.finish()
    }

    fn add(&mut self, mut rows: Block) -> Result<()> {
        let settings = &self.ctx.settings;
        let key_count = self.shape.key_types.len();

        // Past the limit on groups, the rows of new keys all go to the overflow group.
        if let Some((accepted, others)) = &mut self.overflow {
            let numbers = accepted.find(&rows.columns[..key_count], rows.rows)?;
            let marks = |absent: bool| numbers.iter().map(|&n| u8::from((n == ABSENT) == absent)).collect::<Vec<_>>();
            others.add(BlockKind::Rows, &rows.filter(&marks(true)))?;
            rows = rows.filter(&marks(false));
        }

        if self.waiting.is_some() {
            self.add_waiting(rows)?;
        } else {
            match &mut self.by_code {
                Some(by_code) => by_code.add(&rows, &mut self.table)?,
                None => self.table.add(BlockKind::Rows, &rows)?,
            }
            self.rows_in_table += rows.rows;

            // A limit on groups is counted in one table.
            if key_count == 0 || settings.max_rows_to_group_by > 0 {
                return self.table.reserve();
            }
            let is_lone_dictionary = matches!(rows.columns[..key_count], [Column::Dict(_)]);
            self.judge_table(is_lone_dictionary)?;
        }

        self.reserve_or_spill()
    }

    /// Reserves all that it holds, or moves it to disk.
    fn reserve_or_spill(&mut self) -> Result<()> {
        let by_code_bytes = self.by_code.as_ref().map_or(0, ByCode::byte_size);
        let waiting_bytes = self.waiting.as_ref().map_or(0, |waiting| waiting.bytes);
        let loose_bytes = by_code_bytes + waiting_bytes;
        let held_bytes = self.table.byte_size() + self.runs.bytes() + loose_bytes;

        let threshold_bytes = self.ctx.settings.max_bytes_before_external_group_by;
        if self.table.reserve().is_err()
            || self.runs.reserve(loose_bytes).is_err()
            || self.ctx.should_spill(held_bytes * self.sharers, threshold_bytes)
        {
            self.finish_run()?;
            self.runs.spill()?;
        }
        Ok(())
    }

    /// Sets the table aside if it has too many groups, and gives up on tables if it folded few rows.
    ///
    /// A lone dictionary key is looked up once for each entry and not for each row, so its table pays for longer.
    fn judge_table(&mut self, is_lone_dictionary: bool) -> Result<()> {
        let groups = self.table.len();
        let rows = self.rows_in_table;
        let is_hopeless = !is_lone_dictionary && groups >= EARLY_GROUPS && rows < groups + groups / 10;
        if !self.table.is_narrow() && (is_hopeless || groups >= MOST_GROUPS) {
            self.finish_run()?;
            let has_folded_little = rows < 3 * groups;
            self.waiting = has_folded_little.then(WaitingRows::default);
        }
        Ok(())
    }

    fn add_waiting(&mut self, mut rows: Block) -> Result<()> {
        // A bucket would use a 256th of a lone key's dictionary, and long after that has left the cache.
        if self.shape.key_types.len() == 1 {
            rows.columns[0] = rows.columns[0].flatten();
        }

        // Codes into one dictionary are sorted as numbers, so a run ends where a dictionary does.
        let changes_dictionary = |pair: (&Column, &Column)| match pair {
            (Column::Dict(old), Column::Dict(new)) => !Arc::ptr_eq(&old.values, &new.values),
            _ => false,
        };
        let is_full = |waiting: &WaitingRows| {
            let last = waiting.blocks.last().filter(|_| waiting.rows >= RUN_ROWS / 16);
            let ends_dictionary =
                last.is_some_and(|last| last.columns.iter().zip(&rows.columns).any(changes_dictionary));
            waiting.rows >= RUN_ROWS || waiting.bytes >= RUN_BYTES || ends_dictionary
        };

        if self.waiting.as_ref().is_some_and(is_full) {
            self.finish_run()?;
        }

        let waiting = self.waiting.get_or_insert_default();
        waiting.rows += rows.rows;
        waiting.bytes += own_bytes(&rows);
        waiting.blocks.push(rows);
        Ok(())
    }

    /// Makes a run of the table, or of the waiting rows.
    fn finish_run(&mut self) -> Result<()> {
        match self.waiting.as_mut().map(std::mem::take) {
            Some(waiting) => self.runs.put(BlockKind::Rows, &waiting.blocks),
            None => {
                self.flush_codes()?;
                let groups = std::mem::replace(&mut self.table, GroupTable::new(self.shape, self.ctx)).take()?;
                self.rows_in_table = 0;
                self.runs.put(BlockKind::Groups, &[groups])
            }
        }
    }

    fn flush_codes(&mut self) -> Result<()> {
        if let Some(by_code) = &mut self.by_code {
            by_code.flush(&mut self.table)?;
        }
        Ok(())
    }

    /// From now on, only the keys that the table already has get groups of their own.
    fn close_to_new_keys(&mut self) -> Result<()> {
        if self.overflow.is_none() {
            let groups = self.table.take()?;
            let (accepted, _) = Lookup::new(&self.shape.key_types, &groups)?;
            self.table.merge(&groups)?;
            self.overflow = Some((accepted, GroupTable::new(&self.shape.without_keys(), self.ctx)));
        }
        Ok(())
    }

    fn finish(mut self) -> Result<CollectorOutput> {
        self.flush_codes()?;
        if self.runs.is_empty() && self.overflow.is_none() {
            return Ok(CollectorOutput::Table(Box::new(self.table)));
        }

        self.finish_run()?;
        let mut chunks = self.runs.finish()?;
        if let Some((_, mut others)) = self.overflow {
            others.ensure_one_group();
            let keys = default_row(&self.shape.key_types).columns;
            let mark = vec![vec![OVERFLOW_MARK].into()];
            let group = Block::new([keys, others.take()?.columns, mark].concat(), 1);
            chunks.runs.push(Run::streamed(Box::new([Ok(group)].into_iter())));
        }
        Ok(CollectorOutput::Runs(chunks))
    }
}
