//! Quantiles that keep every value, and differ in which rank a level stands for.

use tally_types::{ArrayColumn, Column, DataType, Native, Result, match_number};

use super::{LevelCount, Levels, select};
use crate::AggregateFunction;
use crate::declaration::{Call, Declaration, StateFits, declare};
use crate::lists::value_lists;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("quantileExact", |call| one_of_the_values(call, LevelCount::One, Median::High))
        .aliases(&["medianExact"])
        .takes_parameters("[(level)](x)")
        .state_fits(StateFits::UnscaledArguments)
        .about("A quantile that is one of the values.")
        .example("quantileExact(0.5)(number) FROM numbers(4)", "2"),
    declare("quantilesExact", |call| one_of_the_values(call, LevelCount::Several, Median::High))
        .takes_parameters("(level, ...)(x)")
        .state_fits(StateFits::UnscaledArguments)
        .shares_states_with("quantileExact")
        .about("Several of `quantileExact`.")
        .example("quantilesExact(0.25, 0.5)(number) FROM numbers(4)", "[1,2]"),
    declare("quantileExactLow", |call| one_of_the_values(call, LevelCount::One, Median::Low))
        .aliases(&["medianExactLow"])
        .takes_parameters("[(level)](x)")
        .about("Like `quantileExact`, but the median of an even number of values is the lower of the middle two.")
        .example("quantileExactLow(0.5)(number) FROM numbers(4)", "1"),
    declare("quantilesExactLow", |call| one_of_the_values(call, LevelCount::Several, Median::Low))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileExactLow")
        .about("Several of `quantileExactLow`.")
        .example("quantilesExactLow(0.5, 1)(number) FROM numbers(4)", "[1,3]"),
    declare("quantileExactHigh", |call| one_of_the_values(call, LevelCount::One, Median::High))
        .aliases(&["medianExactHigh"])
        .takes_parameters("[(level)](x)")
        .about("The same as `quantileExact`, whose median is the higher of the middle two.")
        .example("quantileExactHigh(0.5)(number) FROM numbers(4)", "2"),
    declare("quantilesExactHigh", |call| one_of_the_values(call, LevelCount::Several, Median::High))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileExactHigh")
        .about("Several of `quantileExactHigh`.")
        .example("quantilesExactHigh(0.5, 1)(number) FROM numbers(4)", "[2,3]"),
    declare("quantileExactInclusive", |call| inclusive(call, LevelCount::One))
        .takes_parameters("[(level)](x)")
        .about("An interpolated quantile, as a spreadsheet's PERCENTILE.INC.")
        .example("quantileExactInclusive(0.25)(number) FROM numbers(4)", "0.75"),
    declare("quantilesExactInclusive", |call| inclusive(call, LevelCount::Several))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileExactInclusive")
        .about("Several of `quantileExactInclusive`.")
        .example("quantilesExactInclusive(0.25, 1)(number) FROM numbers(4)", "[0.75,3]"),
    declare("quantileExactExclusive", |call| exclusive(call, LevelCount::One))
        .takes_parameters("[(level)](x)")
        .about("An interpolated quantile, as a spreadsheet's PERCENTILE.EXC. The level is neither 0 nor 1.")
        .example("quantileExactExclusive(0.25)(number) FROM numbers(4)", "0.25"),
    declare("quantilesExactExclusive", |call| exclusive(call, LevelCount::Several))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileExactExclusive")
        .about("Several of `quantileExactExclusive`.")
        .example("quantilesExactExclusive(0.25, 0.5)(number) FROM numbers(4)", "[0.25,1.5]"),
];

/// Which of the middle two is the median of an even number of values.
#[derive(Clone, Copy, PartialEq)]
enum Median {
    Low,
    High,
}

fn one_of_the_values(call: &Call, level_count: LevelCount, median: Median) -> Option<AggregateFunction> {
    let levels = Levels::of(call, level_count, 1)?;
    let input = levels.input.clone();
    Some(levels.finish(value_lists(&input, usize::MAX), input, move |lists, levels| {
        let lists = lists.arrays()?;
        match_number!(&*lists.values, all => Ok(ranked(lists, all, levels, median)),
            other => Err(other.mismatch("numbers")))
    }))
}

fn ranked<T: Native>(lists: &ArrayColumn, all: &[T], levels: &[f64], median: Median) -> Column {
    let mut results = Vec::new();
    let mut values = Vec::new();
    for group in lists.ranges() {
        values.clear();
        values.extend(all[group].iter().filter(|value| !T::IS_FLOAT || !value.as_f64().is_nan()));

        for &level in levels {
            let Some(last) = values.len().checked_sub(1) else {
                results.push(T::from_f64(f64::NAN));
                continue;
            };
            let is_low_median = median == Median::Low && level == 0.5;
            let rank = if is_low_median { last / 2 } else { last.min((level * values.len() as f64) as usize) };
            results.push(select(&mut values, rank).0);
        }
    }
    results.into()
}

fn inclusive(call: &Call, level_count: LevelCount) -> Option<AggregateFunction> {
    interpolated(Levels::of(call, level_count, 1)?, |level, count| level * (count - 1.0) + 1.0)
}

fn exclusive(call: &Call, level_count: LevelCount) -> Option<AggregateFunction> {
    let levels = Levels::of(call, level_count, 1)?;
    if levels.levels.iter().any(|&level| level == 0.0 || level == 1.0) {
        return None;
    }
    interpolated(levels, |level, count| level * (count + 1.0))
}

/// `rank_of` gives the rank, counted from 1, that a level has among so many values.
fn interpolated(levels: Levels, rank_of: fn(f64, f64) -> f64) -> Option<AggregateFunction> {
    if levels.input.is_decimal() {
        return None;
    }

    let lists = value_lists(&levels.input, usize::MAX);
    let output = levels.interpolated_type(DataType::Float64);
    Some(levels.finish(lists, output, move |lists, levels| -> Result<Column> {
        let lists = lists.arrays()?;
        let all = lists.values.to_numbers::<f64>()?;

        let mut results = Vec::new();
        for group in lists.ranges() {
            let mut values: Vec<f64> = all[group].iter().copied().filter(|value| !value.is_nan()).collect();
            for &level in levels {
                let rank = rank_of(level, values.len() as f64);
                results.push(at_rank(&mut values, rank));
            }
        }
        Ok(results.into())
    }))
}

fn at_rank(values: &mut [f64], rank: f64) -> f64 {
    if values.is_empty() {
        return f64::NAN;
    }

    let rank = rank.clamp(1.0, values.len() as f64);
    let (low, above) = select(values, rank as usize - 1);
    let high = above.iter().copied().reduce(f64::min).unwrap_or(low);
    if rank.fract() == 0.0 || low == high { low } else { low + rank.fract() * (high - low) }
}
