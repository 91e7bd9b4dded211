//! Functions that fold numbers with one associative operation: counts, sums, averages and bitwise folds.

use tally_types::{Column, DataType, Native, Result, match_native_type, match_number};

use crate::accumulator::together;
use crate::registry::Call;
use crate::{Accumulator, AggregateFunction, Groups};

/// Folds values into one `T` for each group. A state merges as one more value.
pub(crate) struct Fold<T, F> {
    states: Vec<T>,
    identity: T,
    operation: F,
}

pub(crate) fn fold<T: Native>(
    data_type: DataType,
    identity: T,
    operation: impl Fn(T, T) -> T + Copy + Send + Sync + 'static,
) -> AggregateFunction {
    AggregateFunction::new(data_type, move || Fold { states: Vec::new(), identity, operation })
}

impl<T: Native, F: Fn(T, T) -> T + Copy> Fold<T, F> {
    fn add<S: Native>(&mut self, groups: Groups, values: &[S]) {
        const LANES: usize = 8;
        let (operation, states) = (self.operation, self.states.as_mut_slice());
        match groups {
            Groups::Each(groups) => {
                for (&group, value) in groups.iter().zip(values) {
                    states[group as usize] = operation(states[group as usize], value.convert());
                }
            }
            // Independent lanes let floats vectorise too.
            Groups::One(_) => {
                let mut lanes = [self.identity; LANES];
                let (chunks, rest) = values.as_chunks::<LANES>();
                let chunks = if values.len() < 1024 { &[] } else { chunks };
                for chunk in chunks {
                    lanes.iter_mut().zip(chunk).for_each(|(lane, value)| *lane = operation(*lane, value.convert()));
                }
                let rest = if chunks.is_empty() { values } else { rest };
                states[0] =
                    lanes.into_iter().chain(rest.iter().map(|value| value.convert())).fold(states[0], operation);
            }
        }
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
            Column::I32(values) if size_of::<T>() == 8 => self.add(groups, values),
            Column::U32(values) if size_of::<T>() == 8 => self.add(groups, values),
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

#[inline]
fn add<T: Native>(a: T, b: T) -> T {
    if T::IS_FLOAT { T::from_f64(a.as_f64() + b.as_f64()) } else { T::from_i128(a.as_i128().wrapping_add(b.as_i128())) }
}

pub(crate) fn count() -> AggregateFunction {
    struct Count(Vec<u64>);
    impl Accumulator for Count {
        fn resize(&mut self, groups: usize) {
            self.0.resize(groups, 0);
        }

        fn update(&mut self, groups: Groups, _: &[Column]) -> Result<()> {
            let counts = self.0.as_mut_slice();
            match groups {
                Groups::One(rows) => counts[0] += rows as u64,
                Groups::Each(groups) => groups.iter().for_each(|&group| counts[group as usize] += 1),
            }
            Ok(())
        }

        fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
            for (&group, &count) in groups.numbers().iter().zip(states.numbers::<u64>()?) {
                self.0[group as usize] = self.0[group as usize].wrapping_add(count);
            }
            Ok(())
        }

        fn take_states(&mut self) -> Result<Column> {
            Ok(std::mem::take(&mut self.0).into())
        }

        fn byte_size(&self) -> usize {
            8 * self.0.capacity()
        }
    }
    AggregateFunction::new(DataType::UInt64, || Count(Vec::new())).never_null()
}

/// The type that `sum` gives for a number type.
pub(crate) fn sum_type(data_type: &DataType) -> Option<DataType> {
    Some(match data_type {
        DataType::Decimal { scale, .. } => {
            DataType::Decimal { precision: DataType::MAX_DECIMAL_PRECISION, scale: *scale }
        }
        _ if data_type.is_float() => DataType::Float64,
        _ if data_type.is_unsigned() => DataType::UInt64,
        _ if data_type.is_signed_integer() || data_type.enum_values().is_some() => DataType::Int64,
        _ => return None,
    })
}

pub(crate) fn sum_as(data_type: DataType) -> Option<AggregateFunction> {
    match_native_type!(data_type.clone(), T => Some(fold(data_type, T::default(), add::<T>)), _ => None)
}

pub(crate) fn sum(call: &Call) -> Option<AggregateFunction> {
    sum_as(sum_type(call.only()?)?)
}

pub(crate) fn sum_with_overflow(call: &Call) -> Option<AggregateFunction> {
    sum_as(call.only().filter(|data_type| data_type.is_number())?.clone())
}

pub(crate) fn avg(call: &Call) -> Option<AggregateFunction> {
    let unit = 10f64.powi(call.only()?.scale().into());
    Some(together(vec![sum(call)?, count()]).then(DataType::Float64, move |pairs| {
        let (sums, counts) = (pairs.fields()?[0].to_numbers::<f64>()?, pairs.fields()?[1].numbers::<u64>()?);
        Ok(sums.iter().zip(counts).map(|(sum, &count)| sum / unit / count as f64).collect::<Vec<_>>().into())
    }))
}

/// Folds in 64 bits, and narrows at the end.
pub(crate) fn bits(call: &Call, identity: u64, operation: fn(u64, u64) -> u64) -> Option<AggregateFunction> {
    let data_type = call.only().filter(|data_type| data_type.is_integer())?.clone();
    let layout = Column::empty(&data_type);
    Some(fold(DataType::UInt64, identity, operation).then(data_type, move |states| {
        fn narrow<T: Native>(_: &[T], states: &Column) -> Result<Column> {
            states.to_numbers::<T>().map(T::into_column)
        }
        match_number!(&layout, like => narrow(like, states), other => Err(other.mismatch("integers")))
    }))
}
