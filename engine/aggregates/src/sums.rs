//! Functions that fold numbers with one associative operation: counts, sums, averages and bitwise folds.

use tally_types::cpu::with_avx2;
use tally_types::{Column, DataType, Native, Result, i256, match_native_type};

use crate::accumulator::tuple_of;
use crate::decimal_sum::decimal_sum;
use crate::declaration::{Call, Counting, Declaration, Digits, Folding, OnlyNulls, StateFits, declare};
use crate::interleaved::Term;
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("count", |call| (call.arguments.len() < 2).then(count))
        .takes("([x])")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .counts(Counting::Yes)
        .state_fits(StateFits::AnyArguments)
        .opaque_arguments(1)
        .about("The number of rows, or of values that are not NULL.")
        .example("count(nullIf(number, 2)) FROM numbers(5)", "4"),
    declare("sum", sum)
        .takes("(x)")
        .folds(Folding::Directly)
        .digits(Digits::PassedOn)
        .wrapping_variant("sumWithOverflow")
        .about("The sum, in the widest type of its kind.")
        .example("sum(number) FROM numbers(5)", "10"),
    declare("sumWithOverflow", sum_with_overflow)
        .takes("(x)")
        .folds(Folding::Directly)
        .about("The sum in the argument's own type, wrapping round.")
        .example("sumWithOverflow(toUInt8(100)) FROM numbers(5)", "244"),
    declare("sumCount", |call| Some(tuple_of(vec![sum(call)?, count()])))
        .takes("(x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .about("The sum and the count.")
        .example("sumCount(number) FROM numbers(5)", "(10,5)"),
    declare("avg", avg).takes("(x)").about("The mean.").example("avg(number) FROM numbers(4)", "1.5"),
    declare("groupBitAnd", |call| bits(call, u64::MAX, |a, b| a & b, |a, b| a & b))
        .aliases(&["BIT_AND", "bitwise_and_agg"])
        .takes("(x)")
        .folds(Folding::Directly)
        .about("Bitwise AND.")
        .example("groupBitAnd(arrayJoin([12, 10]))", "8"),
    declare("groupBitOr", |call| bits(call, 0, |a, b| a | b, |a, b| a | b))
        .aliases(&["BIT_OR", "bitwise_or_agg"])
        .takes("(x)")
        .folds(Folding::Directly)
        .about("Bitwise OR.")
        .example("groupBitOr(arrayJoin([12, 10]))", "14"),
    declare("groupBitXor", |call| bits(call, 0, |a, b| a ^ b, |a, b| a ^ b))
        .aliases(&["BIT_XOR", "bitwise_xor_agg"])
        .takes("(x)")
        .folds(Folding::Directly)
        .about("Bitwise XOR.")
        .example("groupBitXor(arrayJoin([12, 10]))", "6"),
];

/// Fewer rows are folded strictly in order, so that a small sum of floats is the one that anybody would compute.
pub(crate) const LANES_FROM_ROWS: usize = 1024;

/// With this few groups, neighbouring rows often share one, and each would wait for the other's store.
const FEW_GROUPS: usize = 64;

/// Folds values into one `T` for each group. A state merges as one more value.
pub(crate) struct Fold<T, F> {
    pub states: Vec<T>,
    pub identity: T,
    pub operation: F,
}

fn fold<T: Native>(
    data_type: DataType,
    identity: T,
    operation: impl Fn(T, T) -> T + Copy + Send + Sync + 'static,
) -> AggregateFunction {
    AggregateFunction::new(data_type, move || Fold { states: Vec::new(), identity, operation })
}

impl<T: Native, F: Fn(T, T) -> T + Copy> Fold<T, F> {
    /// Folds each value into its group's state, by the loop that suits the batch.
    pub fn add<S: Native>(&mut self, groups: Groups, values: &[S]) {
        match groups {
            _ if values.len() < LANES_FROM_ROWS => self.scatter(&groups.numbers(), values),
            Groups::Each(groups) if self.states.len() <= FEW_GROUPS => self.scatter_in_lanes(groups, values),
            Groups::Each(groups) => self.scatter(groups, values),
            Groups::One(rows) => self.add_runs(&[0, rows as u32], &[0], values),
            Groups::Runs { bounds, groups } => self.add_runs(bounds, groups, values),
        }
    }

    #[inline(never)]
    fn scatter<S: Native>(&mut self, groups: &[u32], values: &[S]) {
        let operation = self.operation;
        let states = self.states.as_mut_slice();
        for (&group, value) in groups.iter().zip(values) {
            states[group as usize] = operation(states[group as usize], value.convert());
        }
    }

    /// Neighbouring rows go to different copies of the states, which are folded together at the end.
    fn scatter_in_lanes<S: Native>(&mut self, groups: &[u32], values: &[S]) {
        const LANES: usize = 8;
        let operation = self.operation;
        let mut lanes = [[self.identity; FEW_GROUPS]; LANES];

        let (groups, other_groups) = groups.as_chunks::<LANES>();
        let (values, other_values) = values.as_chunks::<LANES>();
        for (groups, values) in groups.iter().zip(values) {
            for lane in 0..LANES {
                let state = &mut lanes[lane][groups[lane] as usize % FEW_GROUPS];
                *state = operation(*state, values[lane].convert());
            }
        }

        for lane in &lanes {
            self.states.iter_mut().zip(lane).for_each(|(state, &part)| *state = operation(*state, part));
        }
        self.scatter(other_groups, other_values);
    }

    fn add_runs<S: Native>(&mut self, bounds: &[u32], groups: &[u32], values: &[S]) {
        let operation = self.operation;
        let identity = self.identity;
        let states = self.states.as_mut_slice();
        with_avx2(
            #[inline(always)]
            move || {
                for (&group, ends) in groups.iter().zip(bounds.windows(2)) {
                    let (state, values) = (&mut states[group as usize], &values[ends[0] as usize..ends[1] as usize]);
                    *state = fold_slice(*state, identity, values, operation);
                }
            },
        );
    }
}

impl<T: Native, F: Fn(T, T) -> T + Copy + Send> Accumulator for Fold<T, F> {
    fn resize(&mut self, groups: usize) {
        self.states.resize(groups, self.identity);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.merge(groups, &args[0])
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        // Widening inside the loop saves a pass for the commonest narrow types, without a loop for every pair.
        match states {
            Column::I32(values) if const { size_of::<T>() == 8 } => self.add(groups, values),
            Column::U32(values) if const { size_of::<T>() == 8 } => self.add(groups, values),
            other => self.add(groups, &other.to_numbers::<T>()?),
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        Ok(std::mem::take(&mut self.states).into())
    }

    fn byte_size(&self) -> usize {
        size_of::<T>() * self.states.capacity()
    }
}

/// Independent lanes let floats vectorise too.
#[inline(always)]
pub(crate) fn fold_slice<T: Native, S: Native>(
    start: T,
    identity: T,
    values: &[S],
    operation: impl Fn(T, T) -> T,
) -> T {
    const LANES: usize = 8;
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut lanes = [identity; LANES];
    for chunk in chunks {
        (0..LANES).for_each(|lane| lanes[lane] = operation(lanes[lane], chunk[lane].convert()));
    }
    rest.iter().fold(lanes.into_iter().fold(start, &operation), |state, value| operation(state, value.convert()))
}

/// Integers wrap round.
#[inline(always)]
pub(crate) fn add<T: Native>(a: T, b: T) -> T {
    a.wrapping_plus(b)
}

struct Count<F>(Fold<u64, F>);

/// Counts rows, whatever the arguments.
pub(crate) fn count() -> AggregateFunction {
    let make = || Count(Fold { states: Vec::new(), identity: 0, operation: add::<u64> });
    AggregateFunction { terms: vec![Term::Count], ..AggregateFunction::new(DataType::UInt64, make) }
}

impl<F: Fn(u64, u64) -> u64 + Copy + Send> Accumulator for Count<F> {
    fn resize(&mut self, groups: usize) {
        self.0.resize(groups);
    }

    fn update(&mut self, groups: Groups, _: &[Column]) -> Result<()> {
        static ONES: [u32; 4096] = [1; 4096];
        match (groups, self.0.states.as_mut_slice()) {
            (Groups::Each(groups), counts) if counts.len() <= FEW_GROUPS => {
                groups.chunks(ONES.len()).for_each(|groups| self.0.add(Groups::Each(groups), &ONES[..groups.len()]));
            }
            (_, counts) => groups.for_each_run(|group, rows| counts[group] = add(counts[group], rows.len() as u64)),
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        self.0.merge(groups, states)
    }

    fn take_states(&mut self) -> Result<Column> {
        self.0.take_states()
    }

    fn byte_size(&self) -> usize {
        self.0.byte_size()
    }
}

/// The sum in a given type, wrapping round.
pub(crate) fn sum_as(data_type: DataType) -> Option<AggregateFunction> {
    let terms = match Column::empty(&data_type) {
        Column::U64(_) => vec![Term::Unsigned],
        Column::I64(_) => vec![Term::Signed],
        Column::F64(_) => vec![Term::Float],
        _ => Vec::new(),
    };
    let function =
        match_native_type!(data_type.clone(), T => fold(data_type, T::default(), add::<T>), _ => return None);
    Some(AggregateFunction { terms, ..function })
}

/// The sum in the widest type of its argument's kind.
pub(crate) fn sum(call: &Call) -> Option<AggregateFunction> {
    match call.only()? {
        given @ DataType::Decimal { scale, .. } if given.exceeds_i128() => Some(decimal_sum::<i256>(*scale)),
        DataType::Decimal { scale, .. } => Some(decimal_sum::<i128>(*scale)),
        given if given.is_wide_integer() => sum_as(given.clone()),
        given if given.is_float() => sum_as(DataType::Float64),
        given if given.is_unsigned() => sum_as(DataType::UInt64),
        given if given.is_signed_integer() || given.enum_values().is_some() => sum_as(DataType::Int64),
        _ => None,
    }
}

pub(crate) fn sum_with_overflow(call: &Call) -> Option<AggregateFunction> {
    sum_as(without_bool(call.only().filter(|data_type| data_type.is_number())?))
}

fn without_bool(data_type: &DataType) -> DataType {
    if *data_type == DataType::Bool { DataType::UInt8 } else { data_type.clone() }
}

fn avg(call: &Call) -> Option<AggregateFunction> {
    let input = call.only()?;
    if input.is_date_or_time() {
        return avg_of_times(input.clone());
    }

    let unit = 10f64.powi(input.scale().into());
    Some(tuple_of(vec![sum(call)?, count()]).then(DataType::Float64, move |pairs| {
        let sums = pairs.fields()?[0].to_numbers::<f64>()?;
        let counts = pairs.fields()?[1].numbers::<u64>()?;
        Ok(sums.iter().zip(counts).map(|(sum, &count)| sum / unit / count as f64).collect::<Vec<_>>().into())
    }))
}

/// The mean of dates or times is one too, rounded to the nearest, and at a tie to the even one.
fn avg_of_times(input: DataType) -> Option<AggregateFunction> {
    let sum = sum_as(DataType::Decimal { precision: DataType::DECIMAL128_PRECISION, scale: 0 })?;
    Some(tuple_of(vec![sum, count()]).then(input.clone(), move |pairs| {
        let sums = pairs.fields()?[0].numbers::<i128>()?;
        let counts = pairs.fields()?[1].numbers::<u64>()?;

        let mean = |(&sum, &count): (&i128, &u64)| {
            let count = i128::from(count.max(1));
            let floor = sum.div_euclid(count);
            let twice_rest = 2 * sum.rem_euclid(count);
            floor + i128::from(twice_rest > count || (twice_rest == count && floor % 2 != 0))
        };
        let means: Vec<i128> = sums.iter().zip(counts).map(mean).collect();
        converted(&means.into(), &input)
    }))
}

/// Numbers in the layout of a type, converted as `as` would.
pub(crate) fn converted(numbers: &Column, data_type: &DataType) -> Result<Column> {
    match_native_type!(data_type, T => numbers.to_numbers::<T>().map(T::into_column), _ => Err(numbers.mismatch("numbers")))
}

/// Folds in 64 bits, or wider integers in 256, and narrows at the end.
fn bits(
    call: &Call,
    identity: u64,
    operation: impl Fn(u64, u64) -> u64 + Copy + Send + Sync + 'static,
    of_wide: fn(i256, i256) -> i256,
) -> Option<AggregateFunction> {
    let data_type = without_bool(call.only().filter(|data_type| data_type.is_integer())?);
    if data_type.is_wide_integer() {
        let identity = if identity == 0 { i256::ZERO } else { i256::MINUS_ONE };
        return Some(fold(DataType::Int256, identity, of_wide).converted_to(data_type));
    }
    Some(fold(DataType::UInt64, identity, operation).converted_to(data_type))
}

/// The bitwise OR of unsigned integers, in 64 bits.
pub(crate) fn bitwise_or() -> AggregateFunction {
    fold(DataType::UInt64, 0u64, |a, b| a | b)
}
