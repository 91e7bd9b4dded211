//! Groups and their states.

use tally_aggregates::{AccumulatorSet, AggregateFunction, Feed, Groups};
use tally_grouping::{Grouper, long_runs};
use tally_types::{Block, Column, DataType, Error, Reservation, Result};

use crate::{QueryContext, pieces};

/// Keys, group numbers and arguments of this many rows stay in cache together.
pub const BATCH_ROWS: usize = 4096;

/// What a function takes from a block of rows.
#[derive(Clone)]
pub enum Input {
    /// The positions of its arguments.
    Arguments(Vec<usize>),
    /// The column holds the function's states already.
    States(usize),
}

/// What is being aggregated. A block of rows and a block of groups both start with the keys.
#[derive(Clone)]
pub struct Shape {
    pub key_types: Vec<DataType>,
    pub functions: Vec<AggregateFunction>,
    /// One for each function.
    pub inputs: Vec<Input>,
}

/// What the columns after the keys are.
#[derive(Clone, Copy, PartialEq)]
pub enum BlockKind {
    /// The functions' inputs.
    Rows,
    /// Each function's states.
    Groups,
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
        Shape { key_types: Vec::new(), ..self.clone() }
    }
}

/// A hash table of groups: it numbers the keys, and keeps each function's state for each number.
pub struct GroupTable {
    grouper: Grouper,
    key_count: usize,
    states: AccumulatorSet,
    inputs: Vec<Input>,
    /// Scratch space for the group numbers of a batch.
    numbers: Vec<u32>,
    /// The number of groups.
    len: usize,
    held: Reservation,
}

impl GroupTable {
    pub fn new(shape: &Shape, ctx: &QueryContext) -> Self {
        GroupTable {
            grouper: Grouper::new(&shape.key_types),
            key_count: shape.key_types.len(),
            states: AccumulatorSet::new(&shape.functions),
            inputs: shape.inputs.clone(),
            numbers: Vec::new(),
            len: 0,
            held: ctx.memory.reserve(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the keys' ranges bound the number of groups.
    pub fn is_narrow(&self) -> bool {
        self.grouper.is_narrow()
    }

    /// See [`Grouper::allows_repeats`].
    pub fn allow_repeats(&mut self, allows: bool) {
        self.grouper.allows_repeats = allows;
    }

    pub fn byte_size(&self) -> usize {
        self.grouper.byte_size() + self.states.byte_size()
    }

    /// Reserves the memory that it has come to hold.
    pub fn reserve(&mut self) -> Result<()> {
        self.held.resize(self.byte_size())
    }

    /// Adds a block. A table without keys takes any block of groups that ends with its states.
    pub fn add(&mut self, kind: BlockKind, block: &Block) -> Result<()> {
        if block.rows > BATCH_ROWS && self.key_count > 0 {
            for batch in pieces(block.clone(), BATCH_ROWS) {
                self.add(kind, &batch)?;
            }
            return Ok(());
        }

        let least_columns = self.key_count + if kind == BlockKind::Groups { self.inputs.len() } else { 0 };
        if block.columns.len() < least_columns {
            return Err(Error::internal("a block to aggregate has too few columns"));
        }

        // Find each row's group. Where equal keys come in long runs, only the first of each is looked up.
        let keys = &block.columns[..self.key_count];
        let mut runs = if keys.is_empty() { None } else { long_runs(keys, block.rows) };
        let groups = match &mut runs {
            _ if keys.is_empty() => Groups::One(block.rows),
            Some(bounds) => {
                let firsts: Vec<Column> = keys.iter().map(|key| key.take(bounds)).collect();
                self.grouper.number(&firsts, bounds.len(), &mut self.numbers)?;
                bounds.push(block.rows as u32);
                Groups::Runs { bounds, groups: &self.numbers }
            }
            None => {
                self.grouper.number(keys, block.rows, &mut self.numbers)?;
                Groups::Each(&self.numbers)
            }
        };

        self.len = if keys.is_empty() { 1 } else { self.grouper.len() };
        self.states.resize(self.len);
        self.states.add(groups, &feeds(&self.inputs, kind, block)?)
    }

    /// Adds a block of groups, and reserves the memory.
    pub fn merge(&mut self, groups: &Block) -> Result<()> {
        self.add(BlockKind::Groups, groups)?;
        self.reserve()
    }

    /// Makes the one group of a table without keys, even if no row has come.
    pub fn ensure_one_group(&mut self) {
        self.len = 1;
        self.states.resize(1);
    }

    /// The block of groups, leaving none. The table keeps its room.
    pub fn take(&mut self) -> Result<Block> {
        let mut columns = self.grouper.take_keys()?;
        columns.append(&mut self.states.take_states()?);
        self.held.release();
        Ok(Block::new(columns, std::mem::take(&mut self.len)))
    }
}

/// What each function takes from a block.
pub fn feeds(inputs: &[Input], kind: BlockKind, block: &Block) -> Result<Vec<Feed>> {
    let flat = |index: &usize| block.column(*index).map(Column::flatten);
    // Functions take strings as dictionaries, and everything else flat.
    let argument = |index: &usize| match block.column(*index)? {
        Column::Dict(dict) if matches!(*dict.values, Column::Str(_)) => Ok(Column::Dict(dict.clone())),
        other => Ok(other.flatten()),
    };

    let feed = |(input, state): (&Input, usize)| match (kind, input) {
        (BlockKind::Groups, _) => flat(&state).map(Feed::States),
        (BlockKind::Rows, Input::States(index)) => flat(index).map(Feed::States),
        (BlockKind::Rows, Input::Arguments(indexes)) => {
            indexes.iter().map(argument).collect::<Result<_>>().map(Feed::Arguments)
        }
    };
    let first_state = block.columns.len().saturating_sub(inputs.len());
    inputs.iter().zip(first_state..).map(feed).collect()
}
