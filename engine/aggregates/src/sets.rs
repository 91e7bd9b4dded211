//! Functions of a group's distinct values.

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::compacting;
use crate::declaration::{Call, Counting, Declaration, Folding, OnlyNulls, RowOrder, declare};
use crate::keyed::{first_elements, keyed, sorted_by};
use crate::sums::count;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("uniqExact", |call| uniq_exact(call, usize::MAX))
        .aliases(&["countDistinct"])
        .takes("(x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::DistinctRows)
        .about("Distinct values, exactly.")
        .example("uniqExact(number % 3) FROM numbers(5)", "3"),
    declare("uniqUpTo", |call| uniq_exact(call, call.size(5)?))
        .takes_parameters("[(n)](x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .about("Distinct values, or n + 1 if there are more than n.")
        .example("uniqUpTo(2)(number) FROM numbers(5)", "3"),
    declare("topK", top_k)
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("The n commonest values: exact among 1,024 different ones, then estimated.")
        .example("topK(2)(arrayJoin(['a', 'b', 'c', 'b', 'c', 'b']))", "['b','c']"),
    declare("groupUniqArray", group_uniq_array)
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .folds(Folding::UnderArray)
        .about("The distinct values, or the first n.")
        .example("arraySort(groupUniqArray(number % 3)) FROM numbers(5)", "[0,1,2]"),
];

/// The first field of each entry of a [`keyed`] state.
fn keys_of(entries: &Column) -> Result<Column> {
    let entries = entries.arrays()?;
    Ok(Column::array(entries.offsets.clone(), entries.values.fields()?[0].clone()))
}

fn group_uniq_array(call: &Call) -> Option<AggregateFunction> {
    let result_type = DataType::array(call.only()?.clone());
    Some(keyed(call.arguments, None, call.size(usize::MAX)?).then(result_type, keys_of))
}

/// Counts distinct rows, and stops one past `exact_up_to`.
fn uniq_exact(call: &Call, exact_up_to: usize) -> Option<AggregateFunction> {
    if call.arguments.is_empty() {
        return None;
    }

    let sizes = |sets: &Column| Ok(sets.arrays()?.ranges().map(|set| set.len() as u64).collect::<Vec<_>>().into());
    Some(keyed(call.arguments, None, exact_up_to.saturating_add(1)).then(DataType::UInt64, sizes))
}

/// A Misra-Gries summary: a count is short by at most the rows divided by the number of counters.
fn top_k(call: &Call) -> Option<AggregateFunction> {
    const LEAST_COUNTERS: usize = 1024;
    const COUNTERS_PER_RESULT: usize = 16;

    let result_type = DataType::array(call.only()?.clone());
    let wanted = call.size(10)?;
    let counters = wanted.saturating_mul(COUNTERS_PER_RESULT).max(LEAST_COUNTERS);

    let counts = keyed(call.arguments, Some(count()), usize::MAX);
    let summary = compacting(counts, move |all| commonest(all, counters));
    let result = move |summaries: &Column| {
        let by_count = sorted_by(summaries.arrays()?, 1, true)?;
        keys_of(&first_elements(&by_count, wanted)?)
    };
    Some(summary.then(result_type, result))
}

/// Keeps the highest counts, each less the highest one dropped.
fn commonest(entries: &ArrayColumn, counters: usize) -> Result<Column> {
    if entries.ranges().all(|group| group.len() <= counters) {
        return Ok(Column::Array(entries.clone()));
    }

    let sorted = sorted_by(entries, 1, true)?;
    let fields = sorted.values.fields()?;
    let mut counts = fields[1].numbers::<u64>()?.to_vec();
    for group in sorted.ranges() {
        let dropped = counts[group.clone()].get(counters).copied().unwrap_or(0);
        counts[group].iter_mut().for_each(|count| *count = count.saturating_sub(dropped));
    }

    let values = Column::tuple(vec![fields[0].clone(), counts.into()], sorted.values.len());
    first_elements(&ArrayColumn { offsets: sorted.offsets.clone(), values: values.into() }, counters)
}
