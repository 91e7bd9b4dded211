//! Functions of a group's distinct values.

use tally_types::{ArrayColumn, Column, DataType, Result, TupleField};

use crate::AggregateFunction;
use crate::accumulator::{compacting, tuple_of, with_input};
use crate::declaration::{Call, Counting, Declaration, Folding, OnlyNulls, RowOrder, declare};
use crate::keyed::{first_elements, keyed, keys_of, sorted_by};
use crate::sums::{count, sum_as};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("uniqExact", |call| uniq_exact(call, usize::MAX))
        .aliases(&["countDistinct"])
        .takes("(x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::DistinctRows)
        .opaque_arguments(usize::MAX)
        .about("Distinct values, exactly.")
        .example("uniqExact(number % 3) FROM numbers(5)", "3"),
    declare("uniqUpTo", |call| uniq_exact(call, call.size(5)?))
        .takes_parameters("[(n)](x, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .opaque_arguments(usize::MAX)
        .about("Distinct values, or n + 1 if there are more than n.")
        .example("uniqUpTo(2)(number) FROM numbers(5)", "3"),
    declare("topK", |call| top_k(call, 1))
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .opaque_arguments(1)
        .about("The n commonest values: exact among 1,024 different ones, then estimated.")
        .example("topK(2)(arrayJoin(['a', 'b', 'c', 'b', 'c', 'b']))", "['b','c']"),
    declare("topKWeighted", |call| top_k(call, 2))
        .takes_parameters("[(n)](x, weight)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .opaque_arguments(1)
        .about("Like `topK`, counting each value `weight` times.")
        .example("topKWeighted(2)(number % 3, number) FROM numbers(5)", "[1,0]"),
    declare("approx_top_k", |call| top_k_with_counts(call, 1))
        .aliases(&["approx_top_count"])
        .takes_parameters("[(n[, counters])](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("Like `topK`, as tuples `(item, count, error)`. A count is too high by at most its error.")
        .example("approx_top_k(2)(arrayJoin([1, 1, 1, 2, 2, 3]))", "[(1,3,0),(2,2,0)]"),
    declare("approx_top_sum", |call| top_k_with_counts(call, 2))
        .takes_parameters("[(n[, counters])](x, weight)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("Like `approx_top_k`, counting each value `weight` times.")
        .example("approx_top_sum(2)(arrayJoin([1, 1, 1, 2, 2, 3]), 10)", "[(1,30,0),(2,20,0)]"),
    declare("singleValueOrNull", single_value)
        .takes("(x)")
        .about("The value if all are the same, and otherwise NULL.")
        .example("singleValueOrNull(number > 9) FROM numbers(5)", "0"),
    declare("entropy", entropy)
        .takes("(x, ...)")
        .about("Shannon's entropy of the values, in bits.")
        .example("entropy(number % 4) FROM numbers(8)", "2"),
    declare("groupUniqArray", group_uniq_array)
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .folds(Folding::UnderArray)
        .opaque_arguments(1)
        .about("The distinct values, or the first n.")
        .example("arraySort(groupUniqArray(number % 3)) FROM numbers(5)", "[0,1,2]"),
];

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

/// The state is up to two distinct values.
fn single_value(call: &Call) -> Option<AggregateFunction> {
    let value_type = call.only().filter(|value| value.can_be_nullable())?;
    let filler = Column::defaults(value_type, 1).flatten();

    Some(keyed(call.arguments, None, 2).then(value_type.nullable(), move |sets| {
        let sets = sets.arrays()?;
        let picks: Vec<u32> = sets.ranges().map(|set| if set.len() == 1 { set.end as u32 } else { 0 }).collect();
        let nulls: Vec<u8> = picks.iter().map(|&pick| u8::from(pick == 0)).collect();
        let values = Column::concat(&[filler.clone(), sets.values.fields()?[0].clone()])?;
        Ok(Column::nullable(nulls, values.take(&picks)))
    }))
}

fn entropy(call: &Call) -> Option<AggregateFunction> {
    let keys = call.arguments.len();
    if keys == 0 {
        return None;
    }

    Some(keyed(call.arguments, Some(count()), usize::MAX).then(DataType::Float64, move |states| {
        // In the order of the counts, so that the sum rounds alike however the rows came.
        let sorted = sorted_by(states.arrays()?, keys, false)?;
        let counts = sorted.values.fields()?[keys].to_numbers::<f64>()?;

        let mut results = Vec::with_capacity(sorted.len());
        for group in sorted.ranges() {
            let total: f64 = counts[group.clone()].iter().sum();
            let shares = counts[group].iter().map(|count| count / total);
            results.push(shares.fold(0.0, |bits, share| bits - share * share.log2()));
        }
        Ok(results.into())
    }))
}

fn counters_for(wanted: usize) -> usize {
    const LEAST_COUNTERS: usize = 1024;
    const COUNTERS_PER_RESULT: usize = 16;
    wanted.saturating_mul(COUNTERS_PER_RESULT).max(LEAST_COUNTERS)
}

/// What counts rows, or adds up their weights if the call has those as a second argument.
fn weight_of_rows(arguments: usize) -> Option<AggregateFunction> {
    if arguments == 1 { Some(count()) } else { sum_as(DataType::UInt64) }
}

/// A Misra-Gries summary: a count is short by at most the rows divided by the number of counters.
fn summary(call: &Call, arguments: usize, counters: usize) -> Option<AggregateFunction> {
    if call.arguments.len() != arguments || !call.arguments[1..].iter().all(DataType::is_integer) {
        return None;
    }
    let counts = keyed(&call.arguments[..1], weight_of_rows(arguments), usize::MAX);
    Some(compacting(counts, move |all| commonest(all, counters)))
}

fn top_k(call: &Call, arguments: usize) -> Option<AggregateFunction> {
    let wanted = call.size(10)?;
    let summary = summary(call, arguments, counters_for(wanted))?;
    let result = move |summaries: &Column| {
        let by_count = sorted_by(summaries.arrays()?, 1, true)?;
        keys_of(&first_elements(&by_count, wanted)?)
    };
    Some(summary.then(DataType::array(call.arguments[0].clone()), result))
}

/// The state is a summary and the weight of all rows, which together tell how much a count may have lost.
fn top_k_with_counts(call: &Call, arguments: usize) -> Option<AggregateFunction> {
    let (first, second) = call.parameters.split_at(call.parameters.len().min(1));
    let wanted = Call { parameters: first, arguments: call.arguments }.size(10)?;
    let counters = Call { parameters: second, arguments: call.arguments }.size(1)?.max(counters_for(wanted));

    let summary = summary(call, arguments, counters)?;
    let total = with_input(weight_of_rows(arguments)?, |total, groups, args| total.update(groups, &args[1..]));

    let members = [("item", call.arguments[0].clone()), ("count", DataType::UInt64), ("error", DataType::UInt64)];
    let fields = members.into_iter().map(|(name, data_type)| TupleField { name: Some(name.into()), data_type });
    let result_type = DataType::array(DataType::Tuple(fields.collect()));

    Some(tuple_of(vec![summary, total]).then(result_type, move |pairs| {
        let totals = pairs.fields()?[1].numbers::<u64>()?;
        let sorted = sorted_by(pairs.fields()?[0].arrays()?, 1, true)?;
        let entries = sorted.values.fields()?;
        let mut counts = entries[1].numbers::<u64>()?.to_vec();
        let mut errors = vec![0u64; counts.len()];

        // Whenever one count was lessened, so were all the counters and at least one value that was dropped.
        for (group, total) in sorted.ranges().zip(totals.iter()) {
            let kept = counts[group.clone()].iter().fold(0u64, |sum, count| sum.saturating_add(*count));
            let error = total.saturating_sub(kept) / (counters as u64).saturating_add(1);
            for at in group {
                counts[at] = counts[at].saturating_add(error);
                errors[at] = error;
            }
        }

        let values = Column::tuple(vec![entries[0].clone(), counts.into(), errors.into()], sorted.values.len());
        first_elements(&ArrayColumn { offsets: sorted.offsets.clone(), values: values.into() }, wanted)
    }))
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
