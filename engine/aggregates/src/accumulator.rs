//! The contract between an aggregate function and whoever groups the rows, and the ways to combine accumulators.

use std::borrow::Cow;

use tally_types::{Column, DataType, Result};

use crate::AggregateFunction;

/// Which group each row of a batch belongs to.
#[derive(Clone, Copy)]
pub enum Groups<'a> {
    /// This many rows, all of group 0.
    One(usize),
    Each(&'a [u32]),
}

impl<'a> Groups<'a> {
    pub fn numbers(self) -> Cow<'a, [u32]> {
        match self {
            Groups::One(rows) => vec![0; rows].into(),
            Groups::Each(numbers) => numbers.into(),
        }
    }
}

/// The states of one function for densely numbered groups. Columns passed in are flat.
pub trait Accumulator: Send {
    /// Makes room for `groups` groups; it never shrinks.
    fn resize(&mut self, groups: usize);
    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()>;
    /// Folds in one state for each row, as if its rows came after those seen so far.
    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()>;
    /// One state for each group, leaving no groups.
    fn take_states(&mut self) -> Result<Column>;
    fn byte_size(&self) -> usize;
}

/// Several accumulators over the same rows, with a tuple for a state.
struct Together(Vec<Box<dyn Accumulator>>);

/// The function that gives a tuple of the results of `members`.
pub(crate) fn together(members: Vec<AggregateFunction>) -> AggregateFunction {
    let state_type = DataType::tuple(members.iter().map(|member| member.state_type.clone()));
    let result_type = DataType::tuple(members.iter().map(|member| member.result_type.clone()));
    let makers = members.clone();
    let function =
        AggregateFunction::new(state_type, move || Together(makers.iter().map(|m| m.accumulator()).collect()));
    function.then(result_type, move |states| {
        let results = members.iter().zip(states.fields()?).map(|(member, states)| member.finish(states));
        Ok(Column::tuple(results.collect::<Result<_>>()?, states.len()))
    })
}

impl Accumulator for Together {
    fn resize(&mut self, groups: usize) {
        self.0.iter_mut().for_each(|member| member.resize(groups));
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.0.iter_mut().try_for_each(|member| member.update(groups, args))
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        self.0.iter_mut().zip(states.fields()?).try_for_each(|(member, states)| member.merge(groups, states))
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
struct Fed<F> {
    inner: Box<dyn Accumulator>,
    feed: F,
}

/// The same function with the same states, fed its rows in another way.
pub(crate) fn fed(
    inner: AggregateFunction,
    feed: impl Fn(&mut dyn Accumulator, Groups, &[Column]) -> Result<()> + Clone + Send + Sync + 'static,
) -> AggregateFunction {
    let make = inner.make.clone();
    AggregateFunction {
        make: std::sync::Arc::new(move || Box::new(Fed { inner: make(), feed: feed.clone() })),
        ..inner
    }
}

impl<F: Fn(&mut dyn Accumulator, Groups, &[Column]) -> Result<()> + Send> Accumulator for Fed<F> {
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
        Groups::Each(all) => {
            inner.update(Groups::Each(&rows.iter().map(|&row| all[row as usize]).collect::<Vec<_>>()), &args)
        }
    }
}

/// The group of each element of an array column.
pub(crate) fn element_groups(groups: Groups, array: &tally_types::ArrayColumn) -> Vec<u32> {
    let groups = groups.numbers();
    array.element_rows().into_iter().map(|row| groups[row as usize]).collect()
}
