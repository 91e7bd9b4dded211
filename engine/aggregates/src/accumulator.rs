//! The contract between an aggregate function and whoever groups the rows, and the ways to combine accumulators.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;

/// Which group each row of a batch belongs to.
#[derive(Clone, Copy)]
pub enum Groups<'a> {
    /// This many rows, all of group 0.
    One(usize),
    /// The group of each row.
    Each(&'a [u32]),
    /// Run `i` is the rows `bounds[i]..bounds[i + 1]`, all of `groups[i]`. The bounds start at 0.
    Runs { bounds: &'a [u32], groups: &'a [u32] },
}

impl<'a> Groups<'a> {
    /// The number of rows in the batch.
    pub fn rows(self) -> usize {
        match self {
            Groups::One(rows) => rows,
            Groups::Each(groups) => groups.len(),
            Groups::Runs { bounds, .. } => bounds.last().map_or(0, |&end| end as usize),
        }
    }

    /// The group of each row.
    pub fn numbers(self) -> Cow<'a, [u32]> {
        match self {
            Groups::Each(numbers) => numbers.into(),
            Groups::One(_) | Groups::Runs { .. } => {
                let mut numbers = Vec::new();
                self.for_each_run(|group, rows| numbers.resize(rows.end, group as u32));
                numbers.into()
            }
        }
    }

    /// Visits each run's group and rows. Under `Each`, every row is a run.
    #[inline(always)]
    pub(crate) fn for_each_run(self, mut visit: impl FnMut(usize, Range<usize>)) {
        match self {
            Groups::One(0) => {}
            Groups::One(rows) => visit(0, 0..rows),
            Groups::Each(groups) => {
                groups.iter().enumerate().for_each(|(row, &group)| visit(group as usize, row..row + 1));
            }
            Groups::Runs { bounds, groups } => {
                for (&group, ends) in groups.iter().zip(bounds.windows(2)) {
                    visit(group as usize, ends[0] as usize..ends[1] as usize);
                }
            }
        }
    }
}

/// The states of one function for densely numbered groups. Columns passed in are flat.
pub trait Accumulator: Send {
    /// Makes room for `groups` groups; it never shrinks.
    fn resize(&mut self, groups: usize);
    /// Folds a batch of rows into their groups' states.
    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()>;
    /// Whether `update` also takes strings as dictionary codes.
    fn takes_codes(&self) -> bool {
        false
    }
    /// Folds in one state for each row, as if its rows came after those seen so far.
    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()>;
    /// One state for each group, leaving no groups.
    fn take_states(&mut self) -> Result<Column>;
    /// The memory that the states hold.
    fn byte_size(&self) -> usize;
}

/// Several accumulators over the same rows, with a tuple for a state.
struct TupleAccumulator(Vec<Box<dyn Accumulator>>);

/// The function that gives a tuple of the results of `members`.
pub(crate) fn tuple_of(members: Vec<AggregateFunction>) -> AggregateFunction {
    let state_type = DataType::tuple(members.iter().map(|member| member.state_type.clone()));
    let result_type = DataType::tuple(members.iter().map(|member| member.result_type.clone()));

    let prototypes = members.clone();
    let make = move || TupleAccumulator(prototypes.iter().map(AggregateFunction::accumulator).collect());
    let mut function = AggregateFunction::new(state_type, make);
    function.first_state_type = DataType::tuple(members.iter().map(|member| member.first_state_type.clone()));
    if members.len() > 1 && members.iter().all(|member| member.terms.len() == 1) {
        function.terms = members.iter().map(|member| member.terms[0]).collect();
    }

    function.then(result_type, move |states| {
        let results = members.iter().zip(states.fields()?).map(|(member, states)| member.finish(states));
        Ok(Column::tuple(results.collect::<Result<_>>()?, states.len()))
    })
}

impl Accumulator for TupleAccumulator {
    fn resize(&mut self, groups: usize) {
        for member in &mut self.0 {
            member.resize(groups);
        }
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        for member in &mut self.0 {
            member.update(groups, args)?;
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        for (member, states) in self.0.iter_mut().zip(states.fields()?) {
            member.merge(groups, states)?;
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let fields = self.0.iter_mut().map(|member| member.take_states()).collect::<Result<Vec<_>>>()?;
        let rows = fields.first().map_or(0, Column::len);
        Ok(Column::tuple(fields, rows))
    }

    fn byte_size(&self) -> usize {
        self.0.iter().map(|member| member.byte_size()).sum()
    }
}

/// An accumulator whose rows pass through `feed` first.
struct WithInput<F> {
    inner: Box<dyn Accumulator>,
    feed: F,
}

/// The same function with the same states, fed its rows in another way.
pub(crate) fn with_input(
    inner: AggregateFunction,
    feed: impl Fn(&mut dyn Accumulator, Groups, &[Column]) -> Result<()> + Clone + Send + Sync + 'static,
) -> AggregateFunction {
    let make = inner.make.clone();
    AggregateFunction {
        make: Arc::new(move || Box::new(WithInput { inner: make(), feed: feed.clone() })),
        terms: Vec::new(),
        ..inner
    }
}

impl<F: Fn(&mut dyn Accumulator, Groups, &[Column]) -> Result<()> + Send> Accumulator for WithInput<F> {
    fn resize(&mut self, groups: usize) {
        self.inner.resize(groups);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        (self.feed)(&mut *self.inner, groups, args)
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        self.inner.merge(groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        self.inner.take_states()
    }

    fn byte_size(&self) -> usize {
        self.inner.byte_size()
    }
}

/// Updates with only the given rows.
pub(crate) fn update_rows(inner: &mut dyn Accumulator, groups: Groups, args: &[Column], rows: &[u32]) -> Result<()> {
    let args: Vec<Column> = args.iter().map(|arg| arg.take(rows)).collect();
    match groups {
        Groups::One(_) => inner.update(Groups::One(rows.len()), &args),
        Groups::Each(_) | Groups::Runs { .. } => {
            let all = groups.numbers();
            let chosen: Vec<u32> = rows.iter().map(|&row| all[row as usize]).collect();
            inner.update(Groups::Each(&chosen), &args)
        }
    }
}

/// The group of each element of an array column.
pub(crate) fn element_groups(groups: Groups, array: &ArrayColumn) -> Vec<u32> {
    let groups = groups.numbers();
    array.element_rows().into_iter().map(|row| groups[row as usize]).collect()
}

/// An accumulator of arrays that are shortened from time to time.
struct Compacting<F> {
    inner: Box<dyn Accumulator>,
    compact: F,
    groups: usize,
    /// Elements that may still be added before the next time.
    credit: usize,
}

/// Bounds the states of `inner`, which are arrays, by passing them through `compact` whenever they may have doubled.
pub(crate) fn compacting(
    inner: AggregateFunction,
    compact: impl Fn(&ArrayColumn) -> Result<Column> + Clone + Send + Sync + 'static,
) -> AggregateFunction {
    let make = inner.make.clone();
    let make = move || Box::new(Compacting { inner: make(), compact: compact.clone(), groups: 0, credit: 0 }) as _;
    AggregateFunction { make: Arc::new(make), ..inner }
}

impl<F: Fn(&ArrayColumn) -> Result<Column>> Compacting<F> {
    /// Makes way for this many more elements, by compacting first if the credit does not cover them.
    fn spend(&mut self, elements: usize) -> Result<()> {
        const LEAST_CREDIT: usize = 32 * 1024;
        if elements > self.credit {
            let states = (self.compact)(self.inner.take_states()?.arrays()?)?;
            self.inner.resize(self.groups);
            self.inner.merge(Groups::Each(&Vec::from_iter(0..self.groups as u32)), &states)?;
            self.credit = LEAST_CREDIT + self.groups + states.arrays()?.values.len();
        }

        self.credit = self.credit.saturating_sub(elements);
        Ok(())
    }
}

impl<F: Fn(&ArrayColumn) -> Result<Column> + Send> Accumulator for Compacting<F> {
    fn resize(&mut self, groups: usize) {
        self.groups = groups;
        self.inner.resize(groups);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.spend(args[0].len())?;
        self.inner.update(groups, args)
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        self.spend(states.arrays()?.values.len())?;
        self.inner.merge(groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        self.groups = 0;
        (self.compact)(self.inner.take_states()?.arrays()?)
    }

    fn byte_size(&self) -> usize {
        self.inner.byte_size()
    }
}
