//! What all quantiles share, and those of a sample and of weighted values. All leave NaN out.

pub(crate) mod coarse;
pub(crate) mod digest;
pub(crate) mod exact;

use tally_types::key::mix;
use tally_types::{Column, DataType, Native, Result, Value, match_number};

use crate::declaration::{Call, Declaration, StateFits, declare};
use crate::keyed::{keyed, sorted_by};
use crate::lists::offsets;
use crate::sums::{converted, sum_as};
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("quantile", |call| quantile_sampled(call, LevelCount::One))
        .aliases(&["median"])
        .takes_parameters("[(level)](x)")
        .state_fits(StateFits::UnscaledArguments)
        .about("An interpolated quantile, of a sample beyond 16,384 values.")
        .example("quantile(0.5)(number) FROM numbers(4)", "1.5"),
    declare("quantiles", |call| quantile_sampled(call, LevelCount::Several))
        .takes_parameters("(level, ...)(x)")
        .state_fits(StateFits::UnscaledArguments)
        .shares_states_with("quantile")
        .about("Several of `quantile`.")
        .example("quantiles(0.25, 0.5)(number) FROM numbers(4)", "[0.75,1.5]"),
    declare("quantileExactWeighted", |call| quantile_weighted(call, LevelCount::One))
        .aliases(&["medianExactWeighted"])
        .takes_parameters("[(level)](x, weight)")
        .state_fits(StateFits::UnscaledArguments)
        .about("A weighted quantile.")
        .example("quantileExactWeighted(0.5)(number, number) FROM numbers(5)", "3"),
    declare("quantilesExactWeighted", |call| quantile_weighted(call, LevelCount::Several))
        .takes_parameters("(level, ...)(x, weight)")
        .state_fits(StateFits::UnscaledArguments)
        .shares_states_with("quantileExactWeighted")
        .about("Several weighted quantiles.")
        .example("quantilesExactWeighted(0.25, 0.5)(number, number) FROM numbers(5)", "[2,3]"),
];

/// Whether a function takes one level and gives a value, or takes several and gives an array.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LevelCount {
    One,
    Several,
}

/// What a quantile function is asked for.
pub(crate) struct Levels {
    levels: Vec<f64>,
    level_count: LevelCount,
    pub input: DataType,
}

impl Levels {
    /// Reads the levels of a call that must have this many arguments. The one level defaults to the median.
    pub fn of(call: &Call, level_count: LevelCount, arguments: usize) -> Option<Levels> {
        let level = |value: &Value| value.as_f64().filter(|level| (0.0..=1.0).contains(level));
        let mut levels = call.parameters.iter().map(level).collect::<Option<Vec<_>>>()?;
        if levels.is_empty() && level_count == LevelCount::One {
            levels.push(0.5);
        }

        let input = call.arguments.first().filter(|input| input.is_number() || input.is_date_or_time())?.clone();
        let levels_fit = match level_count {
            LevelCount::One => levels.len() == 1,
            LevelCount::Several => !levels.is_empty(),
        };
        (levels_fit && call.arguments.len() == arguments).then_some(Levels { levels, level_count, input })
    }

    /// `float` for plain numbers, since a result may lie between two of them; otherwise the input's type.
    pub fn interpolated_type(&self, float: DataType) -> DataType {
        if self.input.is_integer() || self.input.is_float() { float } else { self.input.clone() }
    }

    /// `results` gives the first state's result at each level, then the second state's, and so on.
    pub fn finish(
        self,
        function: AggregateFunction,
        output: DataType,
        results: impl Fn(&Column, &[f64]) -> Result<Column> + Send + Sync + 'static,
    ) -> AggregateFunction {
        let gives_arrays = self.level_count == LevelCount::Several;
        let result_type = if gives_arrays { DataType::array(output.clone()) } else { output.clone() };

        function.then(result_type, move |states| {
            let results = converted(&results(states, &self.levels)?, &output)?;
            if !gives_arrays {
                return Ok(results);
            }
            let sizes = std::iter::repeat_n(self.levels.len() as u64, states.len());
            Ok(Column::array(offsets(sizes), results))
        })
    }
}

/// The value that would be at `rank` if they were sorted, and those that would come after it.
fn select<T: Native>(values: &mut [T], rank: usize) -> (T, &[T]) {
    let (_, value, above) = values.select_nth_unstable_by(rank, |a, b| a.compare(*b));
    (*value, above)
}

/// The second argument says how many times each value counts.
fn quantile_weighted(call: &Call, level_count: LevelCount) -> Option<AggregateFunction> {
    fn result<T: Native>(values: &[T], weights: &[u64], level: f64) -> T {
        let count = values.partition_point(|value| !value.as_f64().is_nan());
        let total: u128 = weights[..count].iter().map(|&weight| u128::from(weight)).sum();
        let wanted = (level * total as f64).ceil() as u128;

        let mut reached = 0;
        let position = weights[..count].iter().position(|&weight| {
            reached += u128::from(weight);
            reached >= wanted
        });
        position.or(count.checked_sub(1)).map_or(T::from_f64(f64::NAN), |position| values[position])
    }

    let levels = Levels::of(call, level_count, 2).filter(|_| call.arguments[1].is_integer())?;
    let input = levels.input.clone();
    let weights = keyed(&call.arguments[..1], sum_as(DataType::UInt64), usize::MAX);
    Some(levels.finish(weights, input, |states, levels| {
        let sorted = sorted_by(states.arrays()?, 0, false)?;
        let values = &sorted.values.fields()?[0];
        let weights = sorted.values.fields()?[1].numbers::<u64>()?;

        let asked = sorted.ranges().flat_map(|group| levels.iter().map(move |&level| (group.clone(), level)));
        match_number!(values, values => {
            Ok(asked.map(|(at, level)| result(&values[at.clone()], &weights[at], level)).collect::<Vec<_>>().into())
        }, other => Err(other.mismatch("numbers")))
    }))
}

/// A sample that grows past this many values is halved.
const MOST_SAMPLED: usize = 16 * 1024;

/// Each value is in it with a chance of one in `2^halvings`.
#[derive(Clone, Default)]
struct Sample {
    halvings: u8,
    values: Vec<f64>,
}

/// The coins are the same in every run, so one thread gives the same answer each time.
#[derive(Default)]
struct Coins(u64);

impl Coins {
    #[inline]
    fn all_heads(&mut self, tosses: u8) -> bool {
        self.0 += 1;
        tosses == 0 || mix(self.0).trailing_zeros() >= tosses.into()
    }
}

#[derive(Default)]
struct Samples {
    groups: Vec<Sample>,
    coins: Coins,
    value_bytes: usize,
}

impl Samples {
    /// Drops values at random until the group's sample has been halved this many times.
    fn thin(&mut self, group: usize, halvings: u8) {
        let sample = &mut self.groups[group];
        if let Some(tosses @ 1..) = halvings.checked_sub(sample.halvings) {
            sample.values.retain(|_| self.coins.all_heads(tosses));
            sample.halvings = halvings;
        }
    }

    /// Offers a value that has survived `halvings` already, which are no more than the group's.
    #[inline]
    fn offer(&mut self, group: usize, value: f64, halvings: u8) {
        let sample = &mut self.groups[group];
        if self.coins.all_heads(sample.halvings - halvings) && !value.is_nan() {
            let (before, next) = (sample.values.capacity(), sample.halvings.saturating_add(1));
            sample.values.push(value);
            self.value_bytes += 8 * (sample.values.capacity() - before);
            if sample.values.len() > MOST_SAMPLED {
                self.thin(group, next);
            }
        }
    }
}

impl Accumulator for Samples {
    fn resize(&mut self, groups: usize) {
        self.groups.resize(groups, Sample::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let values = args[0].to_numbers::<f64>()?;
        groups.for_each_run(|group, rows| values[rows].iter().for_each(|&value| self.offer(group, value, 0)));
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let halvings = states.fields()?[0].numbers::<u8>()?;
        let arrays = states.fields()?[1].arrays()?;
        let values = arrays.values.numbers::<f64>()?;

        for ((&group, &halvings), rows) in groups.numbers().iter().zip(halvings).zip(arrays.ranges()) {
            self.thin(group as usize, halvings);
            values[rows].iter().for_each(|&value| self.offer(group as usize, value, halvings));
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let samples = std::mem::take(self).groups;
        let values: Vec<f64> = samples.iter().flat_map(|sample| &sample.values).copied().collect();
        let values = Column::array(offsets(samples.iter().map(|sample| sample.values.len() as u64)), values.into());
        let halvings: Vec<u8> = samples.iter().map(|sample| sample.halvings).collect();
        Ok(Column::tuple(vec![halvings.into(), values], samples.len()))
    }

    fn byte_size(&self) -> usize {
        self.groups.capacity() * size_of::<Sample>() + self.value_bytes
    }
}

/// The quantile of some values, between the two nearest.
fn between(values: &mut [f64], level: f64) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return f64::NAN };
    let position = level * last as f64;
    let (low, above) = select(values, position as usize);
    let share = position.fract();
    let high = above.iter().copied().reduce(f64::min).unwrap_or(low);
    if share == 0.0 || low == high { low } else { low * (1.0 - share) + high * share }
}

/// Interpolates in a uniform sample.
fn quantile_sampled(call: &Call, level_count: LevelCount) -> Option<AggregateFunction> {
    let levels = Levels::of(call, level_count, 1)?;
    let state = DataType::tuple([DataType::UInt8, DataType::array(DataType::Float64)]);
    let output = levels.interpolated_type(DataType::Float64);
    Some(levels.finish(AggregateFunction::new(state, Samples::default), output, |states, levels| {
        let samples = states.fields()?[1].arrays()?;
        let mut values = samples.values.numbers::<f64>()?.to_vec();
        let mut results = Vec::new();
        for group in samples.ranges() {
            results.extend(levels.iter().map(|&level| between(&mut values[group.clone()], level)));
        }
        Ok(results.into())
    }))
}
