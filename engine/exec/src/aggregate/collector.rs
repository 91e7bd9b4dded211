//! The first phase of GROUP BY: one thread aggregates one stream of rows into runs.

use std::sync::Arc;

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{Block, Code, Column, GroupByOverflowMode, Reservation, Result};

use super::buckets::{OVERFLOW_BUCKET, into_run};
use super::table::{Shape, Table};
use crate::context::within;
use crate::sources::{default_row, pieces};
use crate::{Evaluator, QueryContext, Stream};

/// Keys, group numbers and arguments of this many rows stay in cache together.
const BATCH_ROWS: usize = 8192;

/// A table this large that has folded almost nothing is set aside: growing it would only cost cache misses.
const UNREWARDING_GROUPS: usize = 1 << 19;

/// A merge holds one block of each spilled run.
const SPILLED_BLOCK_BYTES: usize = 128 << 10;

pub struct Collector<'a> {
    shape: &'a Shape,
    ctx: &'a Arc<QueryContext>,
    /// Gives the keys, and then the arguments of each function.
    evaluator: Evaluator,
    /// How many collectors share the query's memory.
    sharers: usize,
    table: Table,
    rows_in_table: usize,
    /// Runs set aside in memory. They are newer than the spilled ones.
    parked: Vec<Block>,
    parked_memory: Reservation,
    spilled: Vec<Stream>,
    /// Past `max_rows_to_group_by`: the keys that are still accepted, and the group of all other rows.
    overflow: Option<(KeyIndex, Table)>,
}

/// What a collector ends with.
pub enum Collected {
    /// All its groups, each once, in the order that they were met.
    Groups(Block),
    Runs(Vec<Stream>),
}

impl<'a> Collector<'a> {
    pub fn new(shape: &'a Shape, evaluator: Evaluator, sharers: usize, ctx: &'a Arc<QueryContext>) -> Self {
        let (table, parked_memory) = (Table::new(shape, ctx), ctx.memory.reserve());
        Collector {
            shape,
            ctx,
            evaluator,
            sharers,
            table,
            rows_in_table: 0,
            parked: vec![],
            parked_memory,
            spilled: vec![],
            overflow: None,
        }
    }

    pub fn run(mut self, input: Stream) -> Result<Collected> {
        let settings = &self.ctx.settings;
        for block in input {
            pieces(block?, BATCH_ROWS).try_for_each(|batch| self.add(&batch))?;
            let limit = within(
                self.table.len() as u64,
                settings.max_rows_to_group_by,
                "max_rows_to_group_by",
                Code::TOO_MANY_ROWS,
            );
            match (limit, settings.group_by_overflow_mode) {
                (Ok(()), _) => {}
                (Err(error), GroupByOverflowMode::Throw) => return Err(error),
                (Err(_), GroupByOverflowMode::Break) => break,
                (Err(_), GroupByOverflowMode::Any) => self.close_to_new_keys()?,
            }
        }
        self.finish()
    }

    fn add(&mut self, batch: &Block) -> Result<()> {
        let (mut values, key_count) = (self.evaluator.project(batch)?, self.shape.key_types.len());
        if let Some((accepted, others)) = &mut self.overflow {
            let numbers = accepted.find(&values.columns[..key_count], values.rows)?;
            let rows = |absent: bool| {
                values.filter(&numbers.iter().map(|&n| u8::from((n == ABSENT) == absent)).collect::<Vec<_>>())
            };
            others.update(&[], &arguments(self.shape, &rows(true)), rows(true).rows)?;
            values = rows(false);
        }
        self.table.update(&values.columns[..key_count], &arguments(self.shape, &values), values.rows)?;
        self.rows_in_table += values.rows;
        let settings = &self.ctx.settings;
        if key_count == 0 || settings.max_rows_to_group_by > 0 {
            return self.table.reserve();
        }
        let held_bytes = (self.table.byte_size() + self.parked_memory.bytes()) * self.sharers;
        if self.table.reserve().is_err()
            || self.ctx.should_spill(held_bytes, settings.max_bytes_before_external_group_by)
        {
            self.spill()
        } else if self.table.len() >= UNREWARDING_GROUPS && self.table.len() > self.rows_in_table / 20 * 19 {
            let run = self.take_run()?;
            let refused = self.parked_memory.grow(run.byte_size()).is_err();
            self.parked.push(run);
            if refused { self.spill() } else { Ok(()) }
        } else {
            Ok(())
        }
    }

    fn close_to_new_keys(&mut self) -> Result<()> {
        if self.overflow.is_none() {
            let (groups, mut accepted) = (self.table.take()?, KeyIndex::new(&self.shape.key_types));
            accepted.insert(&groups.columns[..self.shape.key_types.len()], groups.rows)?;
            self.table.merge(&groups)?;
            self.overflow = Some((accepted, Table::new(&self.shape.without_keys(), self.ctx)));
        }
        Ok(())
    }

    fn take_run(&mut self) -> Result<Block> {
        self.rows_in_table = 0;
        Ok(into_run(self.table.take()?, self.shape.key_types.len()))
    }

    fn spill(&mut self) -> Result<()> {
        let (newest, file) = (self.take_run()?, self.ctx.spill_file()?);
        for run in std::mem::take(&mut self.parked).into_iter().chain([newest]) {
            let rows = (SPILLED_BLOCK_BYTES * run.rows / run.byte_size().max(1)).max(1);
            let write = |block: Block| self.ctx.check().and_then(|()| file.write(&block));
            let (extents, file) = (pieces(run, rows).map(write).collect::<Result<Vec<_>>>()?, file.clone());
            self.spilled.push(Box::new(extents.into_iter().map(move |extent| file.read(extent))));
        }
        self.parked_memory.release();
        Ok(())
    }

    fn finish(mut self) -> Result<Collected> {
        if self.parked.is_empty() && self.spilled.is_empty() && self.overflow.is_none() {
            return self.table.take().map(Collected::Groups);
        }
        let newest = self.take_run()?;
        self.parked.push(newest);
        if let Some((_, mut others)) = self.overflow {
            others.touch()?;
            let columns = [
                default_row(&self.shape.key_types).columns,
                others.take()?.columns,
                vec![vec![OVERFLOW_BUCKET].into()],
            ];
            self.parked.push(Block::new(columns.concat(), 1));
        }
        let parked = crate::Pipeline::new(
            self.parked.into_iter().map(|run| Box::new([Ok(run)].into_iter()) as Stream).collect(),
        );
        self.spilled.extend(crate::sources::keep_alive(parked, self.parked_memory).streams);
        Ok(Collected::Runs(self.spilled))
    }
}

/// Each function's flat arguments, out of the evaluator's output.
fn arguments(shape: &Shape, values: &Block) -> Vec<Vec<Column>> {
    let mut columns = values.columns[shape.key_types.len()..].iter().map(Column::flatten);
    shape.functions.iter().map(|function| columns.by_ref().take(function.signature.arguments.len()).collect()).collect()
}
