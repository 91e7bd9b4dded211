//! Functions of a group's distinct values.

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::compacting;
use crate::keyed::{first_elements, keyed, sorted_by};
use crate::registry::Call;
use crate::sums::count;

fn keys_of(entries: &Column) -> Result<Column> {
    let entries = entries.arrays()?;
    Ok(Column::array(entries.offsets.clone(), entries.values.fields()?[0].clone()))
}

pub(crate) fn group_uniq_array(call: &Call) -> Option<AggregateFunction> {
    let result_type = DataType::array(call.only()?.clone());
    Some(keyed(call.arguments, None, call.size(usize::MAX)?).then(result_type, keys_of).never_null())
}

/// Counts distinct rows, and stops one past `exact_up_to`.
pub(crate) fn uniq_exact(call: &Call, exact_up_to: usize) -> Option<AggregateFunction> {
    let sizes = |sets: &Column| Ok(sets.arrays()?.ranges().map(|set| set.len() as u64).collect::<Vec<_>>().into());
    call.arguments.first()?;
    Some(keyed(call.arguments, None, exact_up_to.saturating_add(1)).then(DataType::UInt64, sizes).never_null())
}

/// A Misra-Gries summary: a count is short by at most the rows divided by the number of counters.
pub(crate) fn top_k(call: &Call) -> Option<AggregateFunction> {
    const LEAST_COUNTERS: usize = 1024;
    const COUNTERS_PER_RESULT: usize = 16;
    let (result_type, wanted) = (DataType::array(call.only()?.clone()), call.size(10)?);
    let counters = wanted.saturating_mul(COUNTERS_PER_RESULT).max(LEAST_COUNTERS);
    let summary = compacting(keyed(call.arguments, Some(count()), usize::MAX), move |all| commonest(all, counters));
    let result = move |summaries: &Column| keys_of(&first_elements(&sorted_by(summaries.arrays()?, 1, true)?, wanted)?);
    Some(summary.then(result_type, result).never_null())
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
