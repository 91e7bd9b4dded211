//! Aggregates over frames that start with their partition. Each frame's state is the one before it and a few more rows.
//!
//! Rows are added in their order, so a running sum of floats has the digits that a plain loop would give.

use std::ops::Range;
use std::sync::Arc;

use tally_aggregates::AggregateFunction;
use tally_grouping::Grouper;
use tally_types::{Column, DataType, Reservation, Result};

use super::Kernel;
use super::feeder::{Feeder, Source, Span};
use super::frames::View;
use crate::QueryContext;

/// The most steps in a chain. An accumulator is called about this often for a block, and once more for each chain.
const CHAIN_STEPS: usize = 128;

/// From one frame to the next that differs.
struct Step {
    added_rows: Range<usize>,
    starts_partition: bool,
}

pub struct Running {
    feeder: Feeder,
    empty_state: Column,
    /// The state and the result of the last frame, and where in the whole stream that frame ended.
    state: Column,
    result: Option<Column>,
    rows_added: u64,
    /// For a function of distinct rows, which then sees each only once and need not keep a set in its state.
    seen: Option<SeenRows>,
}

impl Running {
    pub fn new(function: AggregateFunction, ctx: &Arc<QueryContext>) -> Result<Self> {
        let plain = function.without_distinct();
        let seen = plain.is_some().then(|| SeenRows::new(&function.signature.arguments, ctx));

        let mut feeder = Feeder::new(plain.unwrap_or(function), ctx);
        feeder.start(1);
        let empty_state = feeder.take_states()?;
        Ok(Running { feeder, state: empty_state.clone(), empty_state, result: None, rows_added: 0, seen })
    }

    fn first_unadded(&self, view: &View) -> usize {
        (self.rows_added - view.rows_dropped) as usize
    }

    /// The steps through the frames of these rows, and the number of each row's step.
    fn steps(&self, view: &View, rows: Range<usize>) -> (Vec<Step>, Vec<u32>) {
        let mut steps = Vec::new();
        let mut numbers = Vec::with_capacity(rows.len());
        let mut added = self.first_unadded(view);
        for row in rows {
            let frame = view.frame(row);
            let starts_partition = frame.start == row;
            if starts_partition {
                added = row;
            }
            if starts_partition || frame.end > added || steps.is_empty() {
                steps.push(Step { added_rows: added..frame.end, starts_partition });
                added = frame.end;
            }
            numbers.push(steps.len() as u32 - 1);
        }
        (steps, numbers)
    }

    /// The state that follows from one state and more rows.
    fn advance(&mut self, state: &Column, source: Source, rows: Range<usize>) -> Result<Column> {
        self.feeder.resume(state)?;
        self.feeder.feed(source, &[(0, rows)])?;
        self.feeder.take_states()
    }

    /// For states that may be large: only one exists at a time. Gives the number of each step's result.
    fn one_by_one(&mut self, steps: &[Step], source: Source) -> Result<Vec<u32>> {
        for step in steps {
            // A frame that spans many blocks is finished only once.
            if let Some(result) = self.result.clone().filter(|_| step.added_rows.is_empty() && !step.starts_partition) {
                self.feeder.keep(result)?;
                continue;
            }
            let before = if step.starts_partition { self.empty_state.clone() } else { self.state.clone() };
            self.state = self.advance(&before, source, step.added_rows.clone())?;
            self.result = Some(self.feeder.finish(&self.state)?);
        }
        Ok(Vec::from_iter(0..steps.len() as u32))
    }

    /// For small states: cuts the steps into chains, and takes the n-th step of all chains in one call of the
    /// accumulator. Gives the number of each step's result.
    fn side_by_side(&mut self, steps: &[Step], source: Source) -> Result<Vec<u32>> {
        let (mut chains, mut states) = self.chains(steps, source)?;
        let mut numbers = vec![0; steps.len()];
        let mut results = 0;
        while !chains.is_empty() {
            let spans: Vec<Span> =
                chains.iter().zip(0..).map(|(chain, group)| (group, steps[chain.start].added_rows.clone())).collect();
            self.feeder.resume(&states)?;
            self.feeder.feed(source, &spans)?;
            states = self.feeder.take_states()?;
            self.feeder.finish(&states)?;

            let mut unfinished = Vec::new();
            for (group, chain) in chains.iter_mut().enumerate() {
                numbers[chain.start] = results;
                results += 1;
                chain.start += 1;
                if chain.start == steps.len() {
                    self.state = states.take(&[group as u32]);
                }
                if chain.start < chain.end {
                    unfinished.push(group as u32);
                }
            }
            chains.retain(|chain| !chain.is_empty());
            states = states.take(&unfinished);
        }
        Ok(numbers)
    }

    /// Ranges of steps that each lie in one partition, and the state before each range.
    fn chains(&mut self, steps: &[Step], source: Source) -> Result<(Vec<Range<usize>>, Column)> {
        let mut chains: Vec<Range<usize>> = Vec::new();
        let mut seeds = vec![self.empty_state.clone(), self.state.clone()];
        let mut seed_of_chain: Vec<u32> = Vec::new();
        for (number, step) in steps.iter().enumerate() {
            let seed = match (chains.last_mut(), seed_of_chain.last()) {
                _ if step.starts_partition => 0,
                (Some(chain), _) if chain.len() < CHAIN_STEPS => {
                    chain.end += 1;
                    continue;
                }
                (Some(chain), Some(&seed)) => {
                    let rows = steps[chain.start].added_rows.start..step.added_rows.start;
                    seeds.push(self.advance(&seeds[seed as usize], source, rows)?);
                    seeds.len() as u32 - 1
                }
                _ => 1,
            };
            chains.push(number..number + 1);
            seed_of_chain.push(seed);
        }
        Ok((chains, Column::concat(&seeds)?.take(&seed_of_chain)))
    }
}

impl Kernel for Running {
    fn reach(&self, view: &View, row: usize) -> Range<usize> {
        self.first_unadded(view)..view.frame(row).end
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        let (steps, step_of_row) = self.steps(view, rows);
        let added = steps[0].added_rows.start..steps[steps.len() - 1].added_rows.end;

        let marks = self.seen.as_mut().map(|seen| seen.mark_new(&view.args, &steps)).transpose()?;
        let source = match &marks {
            Some(marks) => Source::MarkedRows { args: &view.args, first_row: added.start, marks },
            None => Source::Rows(&view.args),
        };

        let result_of_step = if self.feeder.function.has_small_state() {
            self.side_by_side(&steps, source)?
        } else {
            self.one_by_one(&steps, source)?
        };
        self.rows_added = view.rows_dropped + added.end as u64;

        let numbers: Vec<u32> = step_of_row.iter().map(|&step| result_of_step[step as usize]).collect();
        self.feeder.take_results(&numbers)
    }
}

/// The distinct arguments that the current partition has had.
struct SeenRows {
    /// Its keys are a number that tells partitions apart, and then the arguments.
    grouper: Grouper,
    key_types: Vec<DataType>,
    held: Reservation,
}

impl SeenRows {
    fn new(arguments: &[DataType], ctx: &Arc<QueryContext>) -> Self {
        let key_types = [&[DataType::UInt32], arguments].concat();
        SeenRows { grouper: Grouper::new(&key_types), key_types, held: ctx.memory.reserve() }
    }

    /// Marks the added rows whose arguments are new to their partition. The marks start with the first step's rows.
    fn mark_new(&mut self, args: &[Column], steps: &[Step]) -> Result<Vec<u8>> {
        let first_row = steps[0].added_rows.start;
        let mut marks = vec![0; steps[steps.len() - 1].added_rows.end - first_row];

        // Only the last partition goes on in the next block, so it alone is remembered.
        let last_start = steps.iter().rposition(|step| step.starts_partition);
        let (earlier, last) = steps.split_at(last_start.unwrap_or(0));
        self.mark(args, earlier, true, first_row, &mut marks)?;
        if last_start.is_some() {
            self.grouper = Grouper::new(&self.key_types);
        }
        self.mark(args, last, false, first_row, &mut marks)?;
        Ok(marks)
    }

    /// The partition that is remembered has the number 0. With `are_several`, each one that starts takes the next.
    fn mark(
        &mut self,
        args: &[Column],
        steps: &[Step],
        are_several: bool,
        first_row: usize,
        marks: &mut [u8],
    ) -> Result<()> {
        const BATCH_ROWS: usize = 1 << 16;
        let mut partition = 0u32;
        let mut added = steps.iter().flat_map(|step| {
            partition += u32::from(are_several && step.starts_partition);
            std::iter::repeat(partition).zip(step.added_rows.clone().map(|row| row as u32))
        });

        let mut numbers = Vec::new();
        loop {
            let (partitions, rows): (Vec<u32>, Vec<u32>) = added.by_ref().take(BATCH_ROWS).unzip();
            if rows.is_empty() {
                return Ok(());
            }
            let mut keys = vec![Column::from(partitions)];
            keys.extend(args.iter().map(|arg| arg.take(&rows).flatten()));

            // New keys are numbered in order, so a key is new where it has the next number.
            let mut next = self.grouper.len() as u32;
            self.grouper.number(&keys, rows.len(), &mut numbers)?;
            for (&row, &number) in rows.iter().zip(&numbers) {
                marks[row as usize - first_row] = u8::from(number == next);
                next += u32::from(number == next);
            }
            self.held.resize(self.grouper.byte_size())?;
        }
    }
}
