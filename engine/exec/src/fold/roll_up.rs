//! `TTL ... GROUP BY`: rows that are equal in the first members of the sorting key become one.
//!
//! A result is never wrapped or cut. Where one more row would not fit a column, the group goes on in a new row.

use std::ops::Range;

use tally_aggregates::{AggregateFunction, Groups, resolve};
use tally_plan::{ColumnId, Expr, FIRST_RESULT_COLUMN, RollUp};
use tally_types::sort::run_starts;
use tally_types::{Block, Column, Error, Reservation, Result, Settings, selected_rows};

use super::columns::{is_overflow, number_groups};
use crate::Evaluator;

/// Rolls up a sorted stream. It holds the states of one group between blocks, however many rows that has.
pub struct Roller {
    /// The positions of the columns that make a group.
    key: Range<usize>,
    /// Each with what computes its arguments.
    aggregates: Vec<(AggregateFunction, Evaluator)>,
    /// The positions of the assigned columns.
    targets: Vec<usize>,
    /// Reads the columns of the layout, and then the aggregates' results.
    values: Evaluator,
    /// The positions of the columns that are not assigned in a group that takes several rows.
    kept_when_split: Vec<usize>,
    open: Option<OpenGroup>,
    memory: Reservation,
}

/// The last group so far, to which the next block may add.
struct OpenGroup {
    first_row: Block,
    states: Vec<Column>,
    /// What it comes to if nothing is added.
    rolled: Block,
    /// Whether the group has other rows, because a result did not fit.
    is_split: bool,
}

impl Roller {
    /// For blocks of the columns of `layout` and then the sorting key.
    pub fn new(roll_up: &RollUp, layout: &[ColumnId], memory: Reservation) -> Result<Roller> {
        let position = |id: ColumnId| match layout.iter().position(|known| *known == id) {
            Some(position) => Some(position),
            None => id.checked_sub(FIRST_RESULT_COLUMN).map(|result| layout.len() + result),
        };
        let evaluator = |mut exprs: Vec<Expr>| {
            for expr in &mut exprs {
                expr.renumber(&|id| position(id).unwrap_or(usize::MAX));
            }
            Evaluator::new(&exprs, &Settings::default())
        };

        let mut aggregates = Vec::new();
        for call in &roll_up.aggregates {
            aggregates.push((resolve(&call.signature)?, evaluator(call.args.clone())?));
        }
        let (ids, values): (Vec<_>, Vec<_>) = roll_up.assignments.iter().cloned().unzip();
        let targets = ids.into_iter().map(position).collect::<Option<_>>();

        Ok(Roller {
            key: layout.len()..layout.len() + roll_up.key_len,
            aggregates,
            targets: targets.ok_or_else(|| Error::internal("a roll-up lacks a column"))?,
            values: evaluator(values)?,
            kept_when_split: Vec::new(),
            open: None,
            memory,
        })
    }

    /// Makes each row of a split group keep its first row's values at these positions, so that their keys differ.
    pub fn keep_when_split(&mut self, positions: Vec<usize>) {
        self.kept_when_split = positions;
    }

    /// Takes the next rows, and adds the groups that are complete to `out`. Their keys are those of their first rows.
    pub fn push(&mut self, rows: &Block, out: &mut Vec<Block>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let is_another_group = |open: &OpenGroup| {
            self.key.clone().any(|at| open.first_row.columns[at].compare(0, &rows.columns[at], 0).is_ne())
        };
        if self.open.as_ref().is_some_and(is_another_group) {
            out.extend(self.finish());
        }

        match self.roll(rows) {
            Ok((complete, open)) => {
                self.memory.resize(open.states.iter().map(Column::byte_size).sum())?;
                self.open = Some(open);
                out.push(complete);
            }
            Err(error) if !is_overflow(&error) => return Err(error),
            // The row at which a result stops fitting is found by halving.
            Err(_) if rows.rows > 1 => {
                self.push(&rows.slice(0..rows.rows / 2), out)?;
                self.push(&rows.slice(rows.rows / 2..rows.rows), out)?;
            }
            Err(_) if self.open.is_some() => {
                self.mark_split();
                out.extend(self.finish());
                self.push(rows, out)?;
                self.mark_split();
            }
            Err(_) => out.push(rows.clone()),
        }
        Ok(())
    }

    /// Ends the last group.
    pub fn finish(&mut self) -> Option<Block> {
        self.open.take().map(|open| open.rolled)
    }

    fn mark_split(&mut self) {
        let Some(open) = &mut self.open else { return };
        open.is_split = true;
        for &at in &self.kept_when_split {
            open.rolled.columns[at] = open.first_row.columns[at].clone();
        }
    }

    /// All groups but the last, and the last. The first continues the open group. A failure changes nothing.
    fn roll(&mut self, rows: &Block) -> Result<(Block, OpenGroup)> {
        let starts = run_starts(&rows.columns[self.key.clone()], rows.rows);
        let (groups, count) = number_groups(&starts);
        let mut first_rows = rows.take(&selected_rows(&starts));
        if let Some(open) = &self.open {
            first_rows = Block::concat(&[open.first_row.clone(), first_rows.slice(1..count)])?;
        }

        let last = [count as u32 - 1];
        let mut inputs = first_rows.columns[..self.key.start].to_vec();
        let mut last_states = Vec::new();
        for (index, (function, arguments)) in self.aggregates.iter_mut().enumerate() {
            let mut accumulator = function.accumulator();
            accumulator.resize(count);
            if let Some(open) = &self.open {
                accumulator.merge(Groups::Each(&[0]), &open.states[index])?;
            }
            let arguments = arguments.project(rows)?.flatten();
            accumulator.update(Groups::Each(&groups), &arguments.columns)?;

            let states = accumulator.take_states()?;
            inputs.push(function.finish(&states)?);
            last_states.push(states.take(&last).flatten());
        }

        let mut rolled = first_rows.clone();
        for (&target, value) in self.targets.iter().zip(self.values.evaluate(&Block::new(inputs, count))?) {
            rolled.columns[target] = value;
        }

        let continues_split = self.open.as_ref().is_some_and(|open| open.is_split);
        if continues_split {
            let (split, others) = (first_rows.slice(0..1), rolled.slice(1..count));
            for &at in &self.kept_when_split {
                rolled.columns[at] = Column::concat(&[split.columns[at].clone(), others.columns[at].clone()])?;
            }
        }

        let open = OpenGroup {
            first_row: first_rows.take(&last),
            states: last_states,
            rolled: rolled.take(&last),
            is_split: continues_split && count == 1,
        };
        Ok((rolled.slice(0..count - 1), open))
    }
}
