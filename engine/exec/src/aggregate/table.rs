//! Groups and their states.

use std::sync::Arc;

use tally_aggregates::{Accumulator, AggregateFunction, Groups};
use tally_types::{Block, Column, DataType, Reservation, Result};

use super::grouper::Grouper;
use crate::QueryContext;

/// What is being aggregated. A block of groups holds the keys, and then each function's states.
pub struct Shape {
    pub key_types: Vec<DataType>,
    pub functions: Vec<AggregateFunction>,
}

impl Shape {
    /// The keys and the results.
    pub fn finish(&self, groups: &Block) -> Result<Block> {
        let (keys, states) = groups.columns.split_at(self.key_types.len());
        let results = self.functions.iter().zip(states).map(|(function, states)| function.finish(states));
        Ok(Block::new(keys.iter().cloned().map(Ok).chain(results).collect::<Result<_>>()?, groups.rows))
    }

    /// The same functions, with all rows in one group.
    pub fn without_keys(&self) -> Shape {
        Shape { key_types: Vec::new(), functions: self.functions.clone() }
    }
}

pub struct Table {
    grouper: Grouper,
    key_count: usize,
    accumulators: Vec<Box<dyn Accumulator>>,
    numbers: Vec<u32>,
    len: usize,
    held: Reservation,
}

impl Table {
    pub fn new(shape: &Shape, ctx: &Arc<QueryContext>) -> Self {
        Table {
            grouper: Grouper::new(&shape.key_types),
            key_count: shape.key_types.len(),
            accumulators: shape.functions.iter().map(AggregateFunction::accumulator).collect(),
            numbers: Vec::new(),
            len: 0,
            held: ctx.memory.reserve(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn byte_size(&self) -> usize {
        self.grouper.byte_size() + self.accumulators.iter().map(|states| states.byte_size()).sum::<usize>()
    }

    /// Reserves the memory that it has come to hold.
    pub fn reserve(&mut self) -> Result<()> {
        self.held.resize(self.byte_size())
    }

    fn feed(
        &mut self,
        keys: &[Column],
        rows: usize,
        mut each: impl FnMut(usize, &mut dyn Accumulator, Groups) -> Result<()>,
    ) -> Result<()> {
        let groups = if keys.is_empty() {
            self.len = 1;
            Groups::One(rows)
        } else {
            self.grouper.number(keys, &mut self.numbers)?;
            self.len = self.grouper.len();
            Groups::Each(&self.numbers)
        };
        self.accumulators.iter_mut().enumerate().try_for_each(|(index, accumulator)| {
            accumulator.resize(self.len);
            each(index, &mut **accumulator, groups)
        })
    }

    /// Adds rows: their keys, and each function's arguments.
    pub fn update(&mut self, keys: &[Column], args: &[Vec<Column>], rows: usize) -> Result<()> {
        self.feed(keys, rows, |index, accumulator, groups| accumulator.update(groups, &args[index]))
    }

    /// Adds a block of groups. A table without keys takes any block that ends with its states.
    pub fn merge(&mut self, groups: &Block) -> Result<()> {
        let first_state =
            groups.columns.len().checked_sub(self.accumulators.len()).filter(|first| *first >= self.key_count);
        let (keys, states) =
            groups.columns.split_at(first_state.ok_or_else(|| tally_types::Error::internal("too few states"))?);
        self.feed(&keys[..self.key_count], groups.rows, |index, accumulator, groups| {
            accumulator.merge(groups, &states[index].flatten())
        })?;
        self.reserve()
    }

    /// Makes the one group of a table without keys, even if no row has come.
    pub fn touch(&mut self) -> Result<()> {
        self.feed(&[], 0, |_, _, _| Ok(()))
    }

    /// The block of groups, leaving none.
    pub fn take(&mut self) -> Result<Block> {
        let mut columns = self.grouper.take_keys()?;
        for accumulator in &mut self.accumulators {
            columns.push(accumulator.take_states()?);
        }
        self.held.release();
        Ok(Block::new(columns, std::mem::take(&mut self.len)))
    }
}
