//! The accumulator that keeps its groups' rows, and the building of one array for each group.

use tally_types::{Column, ColumnBuilder, DataType, Result};

use crate::accumulator::{element_groups, with_input};
use crate::declaration::{Call, Declaration, Folding, OnlyNulls, RowOrder, declare};
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[declare("groupArray", group_array)
    .aliases(&["array_agg"])
    .takes_parameters("[(n)](x)")
    .only_nulls(OnlyNulls::GiveEmptyResult)
    .row_order(RowOrder::Matters)
    .folds(Folding::UnderArray)
    .opaque_arguments(1)
    .about("The values, or the first n.")
    .example("groupArray(3)(number) FROM numbers(5)", "[0,1,2]")];

/// All groups' values in one column, in the order of their arrival.
struct ValueLists {
    values: ColumnBuilder,
    empty: ColumnBuilder,
    /// The group of each value.
    owners: Vec<u32>,
    /// Counted only if there is a limit.
    sizes: Vec<usize>,
    most: usize,
}

/// The function that gives each group's first `most` values as an array.
pub(crate) fn value_lists(element: &DataType, most: usize) -> AggregateFunction {
    let empty = ColumnBuilder::new(element);
    let make =
        move || ValueLists { values: empty.clone(), empty: empty.clone(), owners: Vec::new(), sizes: Vec::new(), most };
    AggregateFunction::new(DataType::array(element.clone()), make)
}

/// The function that gives each group's rows as an array of tuples.
pub(crate) fn row_lists(fields: &[DataType]) -> AggregateFunction {
    let lists = value_lists(&DataType::tuple(fields.iter().cloned()), usize::MAX);
    with_input(lists, |lists, groups, args| lists.update(groups, &[Column::tuple(args.to_vec(), groups.rows())]))
}

fn group_array(call: &Call) -> Option<AggregateFunction> {
    Some(value_lists(call.only()?, call.size(usize::MAX)?))
}

impl ValueLists {
    fn add(&mut self, groups: &[u32], values: &Column) -> Result<()> {
        if self.most == usize::MAX {
            self.owners.extend_from_slice(groups);
            return self.values.extend(values, 0..groups.len());
        }

        let mut kept = Vec::new();
        for (&group, row) in groups.iter().zip(0..) {
            if self.sizes[group as usize] < self.most {
                self.sizes[group as usize] += 1;
                self.owners.push(group);
                kept.push(row);
            }
        }
        self.values.extend(&values.take(&kept), 0..kept.len())
    }
}

impl Accumulator for ValueLists {
    fn resize(&mut self, groups: usize) {
        self.sizes.resize(groups, 0);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.add(&groups.numbers(), &args[0])
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let lists = states.arrays()?;
        self.add(&element_groups(groups, lists), &lists.values)
    }

    fn take_states(&mut self) -> Result<Column> {
        let values = std::mem::replace(&mut self.values, self.empty.clone()).finish();
        let owners = std::mem::take(&mut self.owners);
        let group_count = std::mem::take(&mut self.sizes).len();
        Ok(arrays_by_owner(&owners, group_count, values))
    }

    fn byte_size(&self) -> usize {
        self.values.byte_size() + 4 * self.owners.capacity() + 8 * self.sizes.capacity()
    }
}

/// The offsets of arrays of these sizes.
pub(crate) fn offsets(sizes: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut total = 0;
    let ends = sizes.into_iter().map(|size| {
        total += size;
        total
    });
    [0].into_iter().chain(ends).collect()
}

/// `count` arrays, each with the values that it owns, in their order.
pub(crate) fn arrays_by_owner(owners: &[u32], count: usize, values: Column) -> Column {
    let mut sizes = vec![0; count];
    owners.iter().for_each(|&owner| sizes[owner as usize] += 1);
    let offsets = offsets(sizes);
    if owners.is_sorted() {
        return Column::array(offsets, values);
    }

    // A counting sort, which keeps the order of each owner's values.
    let mut next = offsets.clone();
    let mut order = vec![0; owners.len()];
    for (&owner, row) in owners.iter().zip(0..) {
        order[next[owner as usize] as usize] = row;
        next[owner as usize] += 1;
    }
    Column::array(offsets, values.take(&order))
}
