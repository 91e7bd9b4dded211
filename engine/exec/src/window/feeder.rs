//! Feeds ranges of rows or of states to an aggregate function, within the memory budget.

use std::ops::Range;
use std::sync::Arc;

use tally_aggregates::{Accumulator, AggregateFunction, Groups};
use tally_types::{Column, Reservation, Result};

use crate::QueryContext;

/// How many rows or states are gathered for one call of the accumulator.
const BATCH_ROWS: usize = 8192;

/// A group, and the rows or states that it takes.
pub type Span = (u32, Range<usize>);

/// What the ranges of spans count in.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Rows(&'a [Column]),
    /// Of the rows from `first_row` on, only those whose mark is not zero.
    MarkedRows {
        args: &'a [Column],
        first_row: usize,
        marks: &'a [u8],
    },
    States(&'a Column),
}

/// Builds the states of several groups, one set of them after another.
pub struct Feeder {
    pub function: AggregateFunction,
    accumulator: Box<dyn Accumulator>,
    /// For the states being built, or else those that were taken last.
    states_held: Reservation,
    /// For the results that have not been joined yet.
    results_held: Reservation,
    results: Vec<Column>,
    ctx: Arc<QueryContext>,
}

impl Feeder {
    pub fn new(function: AggregateFunction, ctx: &Arc<QueryContext>) -> Self {
        Feeder {
            accumulator: function.accumulator(),
            function,
            states_held: ctx.memory.reserve(),
            results_held: ctx.memory.reserve(),
            results: Vec::new(),
            ctx: ctx.clone(),
        }
    }

    /// Starts this many groups without rows.
    pub fn start(&mut self, groups: usize) {
        self.accumulator = self.function.accumulator();
        self.accumulator.resize(groups);
    }

    /// Starts one group from each state.
    pub fn resume(&mut self, states: &Column) -> Result<()> {
        self.start(states.len());
        self.accumulator.merge(Groups::Each(&Vec::from_iter(0..states.len() as u32)), &states.flatten())
    }

    /// Each group takes its spans in the order given.
    pub fn feed(&mut self, source: Source, spans: &[Span]) -> Result<()> {
        let mut groups = Vec::new();
        let mut items = Vec::new();
        for (group, range) in spans {
            for item in range.clone() {
                if let Source::MarkedRows { first_row, marks, .. } = source
                    && marks[item - first_row] == 0
                {
                    continue;
                }
                groups.push(*group);
                items.push(item as u32);

                if items.len() == BATCH_ROWS {
                    self.feed_batch(source, &groups, &items)?;
                    groups.clear();
                    items.clear();
                }
            }
        }
        if items.is_empty() { Ok(()) } else { self.feed_batch(source, &groups, &items) }
    }

    fn feed_batch(&mut self, source: Source, groups: &[u32], items: &[u32]) -> Result<()> {
        self.ctx.check()?;
        match source {
            Source::Rows(args) | Source::MarkedRows { args, .. } => {
                let args: Vec<Column> = args.iter().map(|arg| arg.take(items).flatten()).collect();
                self.accumulator.update(Groups::Each(groups), &args)?;
            }
            Source::States(states) => self.accumulator.merge(Groups::Each(groups), &states.take(items))?,
        }
        self.states_held.resize(self.accumulator.byte_size())
    }

    /// Ends the groups.
    pub fn take_states(&mut self) -> Result<Column> {
        Ok(self.accumulator.take_states()?.flatten())
    }

    /// Adds the results of these states to those that are kept, and gives them.
    pub fn finish(&mut self, states: &Column) -> Result<Column> {
        let results = self.function.finish(states)?.flatten();
        self.keep(results.clone())?;
        Ok(results)
    }

    pub fn keep(&mut self, results: Column) -> Result<()> {
        self.results_held.grow(results.byte_size())?;
        self.results.push(results);
        Ok(())
    }

    /// The kept results that have these numbers. A large one is not copied for each row that has it.
    pub fn take_results(&mut self, numbers: &[u32]) -> Result<Column> {
        let results = Column::concat(&std::mem::take(&mut self.results))?;
        self.results_held.release();
        Ok(results.for_repeating().take(numbers))
    }
}
