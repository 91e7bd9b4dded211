//! Quantiles that are the same on any number of threads and shards, and whose states are bounded: they count coarse
//! values, or keep a sample that the values themselves choose.

use tally_types::key::mix;
use tally_types::{ArrayColumn, Buffer, Column, DataType, Result};

use super::{LevelCount, Levels, between};
use crate::accumulator::{compacting, update_rows, with_input};
use crate::declaration::{Call, Declaration, declare};
use crate::keyed::{first_elements, keyed, sorted_by};
use crate::lists::row_lists;
use crate::sums::sum_as;
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("quantileTiming", |call| counted(call, LevelCount::One, 1, TIMING))
        .aliases(&["medianTiming"])
        .takes_parameters("[(level)](x)")
        .about("A quantile of whole milliseconds. More than 30,000 counts as that, and negative values are left out.")
        .example("quantileTiming(0.5)(number) FROM numbers(10)", "5"),
    declare("quantilesTiming", |call| counted(call, LevelCount::Several, 1, TIMING))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileTiming")
        .about("Several of `quantileTiming`.")
        .example("quantilesTiming(0.5, 0.9)(number) FROM numbers(10)", "[5,9]"),
    declare("quantileTimingWeighted", |call| counted(call, LevelCount::One, 2, TIMING))
        .aliases(&["medianTimingWeighted"])
        .takes_parameters("[(level)](x, weight)")
        .about("Like `quantileTiming`, counting each value `weight` times.")
        .example("quantileTimingWeighted(0.5)(number, number) FROM numbers(10)", "7"),
    declare("quantilesTimingWeighted", |call| counted(call, LevelCount::Several, 2, TIMING))
        .takes_parameters("(level, ...)(x, weight)")
        .shares_states_with("quantileTimingWeighted")
        .about("Several of `quantileTimingWeighted`.")
        .example("quantilesTimingWeighted(0.5, 0.9)(number, number) FROM numbers(10)", "[7,9]"),
    declare("quantileBFloat16", |call| counted(call, LevelCount::One, 1, BFLOAT16))
        .aliases(&["medianBFloat16"])
        .takes_parameters("[(level)](x)")
        .about("A quantile of values cut to 8 significant bits, so it is within 0.8% of the true one.")
        .example("quantileBFloat16(0.5)(number) FROM numbers(2003)", "1000"),
    declare("quantilesBFloat16", |call| counted(call, LevelCount::Several, 1, BFLOAT16))
        .takes_parameters("(level, ...)(x)")
        .shares_states_with("quantileBFloat16")
        .about("Several of `quantileBFloat16`.")
        .example("quantilesBFloat16(0.3, 1)(number) FROM numbers(10)", "[2,9]"),
    declare("quantileBFloat16Weighted", |call| counted(call, LevelCount::One, 2, BFLOAT16))
        .aliases(&["medianBFloat16Weighted"])
        .takes_parameters("[(level)](x, weight)")
        .about("Like `quantileBFloat16`, counting each value `weight` times.")
        .example("quantileBFloat16Weighted(0.5)(number, number) FROM numbers(10)", "7"),
    declare("quantilesBFloat16Weighted", |call| counted(call, LevelCount::Several, 2, BFLOAT16))
        .takes_parameters("(level, ...)(x, weight)")
        .shares_states_with("quantileBFloat16Weighted")
        .about("Several of `quantileBFloat16Weighted`.")
        .example("quantilesBFloat16Weighted(0.5, 1)(number, number) FROM numbers(10)", "[7,9]"),
    declare("quantileDeterministic", |call| deterministic(call, LevelCount::One))
        .aliases(&["medianDeterministic"])
        .takes_parameters("[(level)](x, determinator)")
        .about("Like `quantile`, of a sample of 8,192 rows that an integer such as a user's id helps to choose.")
        .example("quantileDeterministic(0.5)(number, number) FROM numbers(4)", "1.5"),
    declare("quantilesDeterministic", |call| deterministic(call, LevelCount::Several))
        .takes_parameters("(level, ...)(x, determinator)")
        .shares_states_with("quantileDeterministic")
        .about("Several of `quantileDeterministic`.")
        .example("quantilesDeterministic(0.25, 0.5)(number, number) FROM numbers(4)", "[0.75,1.5]"),
];

/// A way to round values to 16 bits.
#[derive(Clone, Copy)]
struct Scale {
    /// Keys are ordered as their values are. `None` leaves the value out.
    key_of: fn(f64) -> Option<u16>,
    value_of: fn(u16) -> f64,
    /// How many values, of so many, must lie at or below the quantile of a level.
    rank_of: fn(f64, f64) -> f64,
    output: fn(&Levels) -> DataType,
}

const TIMING: Scale = Scale {
    key_of: |value| (value >= 0.0).then(|| value.min(30_000.0) as u16),
    value_of: |key| key.into(),
    // ClickHouse changes its rule where it stops keeping single values.
    rank_of: |level, total| if total <= 5670.0 { (level * total).floor() + 1.0 } else { level * total },
    output: |_| DataType::Float32,
};

const SIGN: u16 = 0x8000;

const BFLOAT16: Scale = Scale {
    key_of: |value| {
        let bits = ((value as f32).to_bits() >> 16) as u16;
        (!value.is_nan()).then_some(if bits & SIGN == 0 { bits | SIGN } else { !bits })
    },
    value_of: |key| {
        let bits = if key & SIGN == 0 { !key } else { key & !SIGN };
        f32::from_bits(u32::from(bits) << 16).into()
    },
    rank_of: |level, total| level * total,
    output: |levels| levels.interpolated_type(DataType::Float64),
};

/// The state is the weight of each key. A second argument is the row's weight.
fn counted(call: &Call, level_count: LevelCount, arguments: usize, scale: Scale) -> Option<AggregateFunction> {
    let levels = Levels::of(call, level_count, arguments)?;
    if levels.input.is_decimal() || !call.arguments[1..].iter().all(DataType::is_integer) {
        return None;
    }

    let weights = keyed(&[DataType::UInt16], sum_as(DataType::UInt64), usize::MAX);
    let function = with_input(weights, move |weights, groups, args| count_keys(weights, groups, args, scale));

    let output = (scale.output)(&levels);
    Some(levels.finish(function, output, move |states, levels| {
        let sorted = sorted_by(states.arrays()?, 0, false)?;
        let keys = sorted.values.fields()?[0].numbers::<u16>()?;
        let weights = sorted.values.fields()?[1].numbers::<u64>()?;

        let mut results = Vec::new();
        for group in sorted.ranges() {
            for &level in levels {
                results.push(counted_quantile(&keys[group.clone()], &weights[group.clone()], level, scale));
            }
        }
        Ok(results.into())
    }))
}

fn count_keys(inner: &mut dyn Accumulator, groups: Groups, args: &[Column], scale: Scale) -> Result<()> {
    let values = args[0].to_numbers::<f64>()?;
    let weights: Buffer<u64> = match args.get(1) {
        Some(weights) => weights.to_numbers()?,
        None => vec![1; values.len()].into(),
    };

    let mut keys = Vec::with_capacity(values.len());
    let mut kept = Vec::with_capacity(values.len());
    for (row, &value) in values.iter().enumerate() {
        let key = (scale.key_of)(value);
        keys.push(key.unwrap_or(0));
        if key.is_some() && weights[row] > 0 {
            kept.push(row as u32);
        }
    }
    update_rows(inner, groups, &[keys.into(), Column::U64(weights)], &kept)
}

fn counted_quantile(keys: &[u16], weights: &[u64], level: f64, scale: Scale) -> f64 {
    let total: f64 = weights.iter().map(|&weight| weight as f64).sum();
    let wanted = (scale.rank_of)(level, total);

    let mut reached = 0.0;
    for (&key, &weight) in keys.iter().zip(weights) {
        reached += weight as f64;
        if reached >= wanted {
            return (scale.value_of)(key);
        }
    }
    keys.last().map_or(f64::NAN, |&key| (scale.value_of)(key))
}

/// The state is the rows with the least hashes, each as its hash and its value.
fn deterministic(call: &Call, level_count: LevelCount) -> Option<AggregateFunction> {
    const SAMPLED_ROWS: usize = 8192;
    let levels = Levels::of(call, level_count, 2).filter(|_| call.arguments[1].is_integer())?;

    let least_hashes = |rows: &ArrayColumn| first_elements(&sorted_by(rows, 0, false)?, SAMPLED_ROWS);
    let sample = compacting(row_lists(&[DataType::UInt64, DataType::Float64]), least_hashes);
    let function = with_input(sample, |sample, groups, args| {
        let values = args[0].to_numbers::<f64>()?;
        let determinators = args[1].to_numbers::<u64>()?;

        // The value is hashed too, so that a determinator with few values still gives a fair sample.
        let hash = |(value, determinator): (&f64, &u64)| mix(determinator ^ mix(value.to_bits()).wrapping_add(1));
        let hashes: Vec<u64> = values.iter().zip(determinators.iter()).map(hash).collect();
        let kept: Vec<u32> = (0..values.len() as u32).filter(|&row| !values[row as usize].is_nan()).collect();
        update_rows(sample, groups, &[hashes.into(), Column::F64(values)], &kept)
    });

    let output = levels.interpolated_type(DataType::Float64);
    Some(levels.finish(function, output, |states, levels| {
        let samples = states.arrays()?;
        let mut values = samples.values.fields()?[1].numbers::<f64>()?.to_vec();
        let mut results = Vec::new();
        for group in samples.ranges() {
            results.extend(levels.iter().map(|&level| between(&mut values[group.clone()], level)));
        }
        Ok(results.into())
    }))
}
