//! A GROUP BY within each group: the accumulator behind sets, maps, weights and -ForEach.

use tally_grouping::Grouper;
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{ArrayColumn, Block, Column, DataType, Result, selected_rows};

use crate::accumulator::element_groups;
use crate::lists::{arrays_by_owner, offsets};
use crate::{Accumulator, AggregateFunction, Groups};

struct Keyed {
    /// Numbers the (group, key) pairs.
    pairs: Grouper,
    key_count: usize,
    /// Has one state for each pair.
    inner: Option<Box<dyn Accumulator>>,
    /// Counted only if there is a limit.
    sizes: Vec<usize>,
    most: usize,
    numbers: Vec<u32>,
}

/// The function whose first arguments are keys, and whose others go to `inner`.
///
/// Its state is an array of tuples: each of the first `most` distinct keys, and then `inner`'s state for it.
pub(crate) fn keyed(keys: &[DataType], inner: Option<AggregateFunction>, most: usize) -> AggregateFunction {
    let entries = |state: Option<&DataType>| DataType::array(DataType::tuple(keys.iter().chain(state).cloned()));
    let state_type = entries(inner.as_ref().map(|inner| &inner.state_type));
    let first_state_type = entries(inner.as_ref().map(|inner| &inner.first_state_type));

    let key_count = keys.len();
    let pair = [&[DataType::UInt32], keys].concat();
    let function = AggregateFunction::new(state_type, move || Keyed {
        pairs: Grouper::new(&pair),
        key_count,
        inner: inner.as_ref().map(AggregateFunction::accumulator),
        sizes: Vec::new(),
        most,
        numbers: Vec::new(),
    });
    AggregateFunction { first_state_type, ..function }
}

/// Passes the columns after the keys to the inner accumulator, as rows or as states.
type FeedInner = fn(&mut dyn Accumulator, Groups, &[Column]) -> Result<()>;

impl Keyed {
    fn add(&mut self, groups: Vec<u32>, columns: &[Column], feed: FeedInner) -> Result<()> {
        // A group that is full takes no more rows. One that fills up within this batch is cut in `take_states`.
        let is_limited = self.most < usize::MAX;
        let has_room = |&group: &u32| u8::from(self.sizes[group as usize] < self.most);
        let open: Option<Vec<u8>> = is_limited.then(|| groups.iter().map(has_room).collect());
        let mut rows = Block::from_columns([&[groups.into()], columns].concat());
        if let Some(open) = open {
            rows = rows.filter(&open);
        }

        // New pairs are numbered in order, so a pair is new where it has the next number.
        let (pairs, values) = rows.columns.split_at(1 + self.key_count);
        let mut next = self.pairs.len() as u32;
        self.pairs.number(pairs, rows.rows, &mut self.numbers)?;
        if is_limited {
            for (&group, &number) in pairs[0].numbers::<u32>()?.iter().zip(&self.numbers) {
                self.sizes[group as usize] += usize::from(number == next);
                next += u32::from(number == next);
            }
        }

        let Some(inner) = &mut self.inner else { return Ok(()) };
        inner.resize(self.pairs.len());
        feed(&mut **inner, Groups::Each(&self.numbers), values)
    }
}

impl Accumulator for Keyed {
    fn takes_codes(&self) -> bool {
        self.inner.is_none()
    }

    fn resize(&mut self, groups: usize) {
        self.sizes.resize(groups, 0);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.add(groups.numbers().into_owned(), args, |inner, groups, args| inner.update(groups, args))
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let states = states.arrays()?;
        self.add(element_groups(groups, states), states.values.fields()?, |inner, groups, states| {
            inner.merge(groups, &states[0])
        })
    }

    fn take_states(&mut self) -> Result<Column> {
        let mut fields = self.pairs.take_keys()?;
        let owners = fields.remove(0);
        if let Some(inner) = &mut self.inner {
            fields.push(inner.take_states()?);
        }

        let entries = Column::tuple(fields, owners.len());
        let group_count = std::mem::take(&mut self.sizes).len();
        let arrays = arrays_by_owner(owners.numbers()?, group_count, entries);
        first_elements(arrays.arrays()?, self.most)
    }

    fn byte_size(&self) -> usize {
        self.pairs.byte_size() + self.inner.as_ref().map_or(0, |inner| inner.byte_size()) + 8 * self.sizes.capacity()
    }
}

/// Cuts each array to its first `most` elements.
pub(crate) fn first_elements(arrays: &ArrayColumn, most: usize) -> Result<Column> {
    if arrays.ranges().all(|elements| elements.len() <= most) {
        return Ok(Column::Array(arrays.clone()));
    }
    let mut marks = vec![0; arrays.values.len()];
    arrays.ranges().for_each(|elements| marks[elements].iter_mut().take(most).for_each(|mark| *mark = 1));
    Ok(marked_elements(arrays, &marks))
}

/// Keeps the elements whose mark is 1.
pub(crate) fn marked_elements(arrays: &ArrayColumn, marks: &[u8]) -> Column {
    let sizes = arrays.ranges().map(|elements| marks[elements].iter().map(|&mark| u64::from(mark)).sum());
    Column::array(offsets(sizes), arrays.values.take(&selected_rows(marks)))
}

/// Sorts each array of tuples by one field. Equal elements keep their order.
pub(crate) fn sorted_by(arrays: &ArrayColumn, field: usize, descending: bool) -> Result<ArrayColumn> {
    let keys = [arrays.element_rows().into(), arrays.values.fields()?[field].clone()];
    let orders = [SortOrder::default(), SortOrder { descending, ..SortOrder::default() }];
    let values = arrays.values.take(&sorted_rows(&keys, &orders, arrays.values.len()));
    Ok(ArrayColumn { offsets: arrays.offsets.clone(), values: values.into() })
}

/// The first field of each element of arrays of tuples, such as the states of [`keyed`].
pub(crate) fn keys_of(entries: &Column) -> Result<Column> {
    let entries = entries.arrays()?;
    Ok(Column::array(entries.offsets.clone(), entries.values.fields()?[0].clone()))
}
