//! `deltaSum` and `deltaSumTimestamp`: how much a counter rose, where a fall is a restart.
//!
//! Rows reach threads and shards in any order, so a state is a few stretches of time and not just one. Stretches are
//! joined only when there are many. That is exact for rows that came in order, and for a counter that never falls.

use tally_types::{ArrayColumn, Column, DataType, Native, Result};

use crate::AggregateFunction;
use crate::accumulator::{compacting, with_input};
use crate::declaration::{Call, Declaration, OnlyNulls, RowOrder, declare};
use crate::keyed::sorted_by;
use crate::lists::row_lists;
use crate::sums::add;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("deltaSum", |call| delta_sum(call, 1))
        .takes("(x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("The sum of the rises from each row to the next.")
        .example("deltaSum(arrayJoin([1, 5, 2, 4]))", "6"),
    declare("deltaSumTimestamp", |call| delta_sum(call, 2))
        .takes("(x, time)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .about("The same, in the order of `time`.")
        .example("deltaSumTimestamp([1, 5, 2, 4][number + 1], number) FROM numbers(4)", "6"),
];

/// A state with more is joined down to half as many.
const MOST_STRETCHES: usize = 64;

#[derive(Clone, Copy)]
struct Stretch<T> {
    start: i128,
    end: i128,
    first: T,
    last: T,
    rise: T,
}

/// An integer of up to 64 bits, or a float, with room for the differences.
trait Reading: Native {
    /// How far `later` lies above it, if at all.
    fn rise_to(self, later: Self) -> Self;
}

impl Reading for i128 {
    fn rise_to(self, later: i128) -> i128 {
        later.saturating_sub(self).max(0)
    }
}

impl Reading for f64 {
    fn rise_to(self, later: f64) -> f64 {
        (later - self).max(0.0)
    }
}

impl<T: Reading> Stretch<T> {
    /// `next` starts no earlier.
    fn followed_by(self, next: Stretch<T>) -> Stretch<T> {
        let more = if next.start >= self.end {
            add(self.last.rise_to(next.first), next.rise)
        } else if next.end > self.end {
            // Of overlapping stretches, only the rise after this one's end is known to be new.
            self.last.rise_to(next.last)
        } else {
            return self;
        };
        Stretch { end: next.end, last: next.last, rise: add(self.rise, more), ..self }
    }
}

fn delta_sum(call: &Call, arguments: usize) -> Option<AggregateFunction> {
    let is_plain = |given: &DataType| given.is_float() || given.is_integer() && !given.is_wide_integer();
    let fits = |given: &DataType| is_plain(given) || given.is_date_or_time();
    if call.arguments.len() != arguments || !call.arguments.iter().all(fits) {
        return None;
    }

    let input = &call.arguments[0];
    let function = if input.is_float() { over::<f64>(DataType::Float64) } else { over::<i128>(DataType::Int128) };
    Some(function.converted_to(if *input == DataType::Bool { DataType::UInt8 } else { input.clone() }))
}

/// `reading` is the type of `T`.
fn over<T: Reading>(reading: DataType) -> AggregateFunction {
    let fields = [DataType::Int128, DataType::Int128, reading.clone(), reading.clone(), reading.clone()];
    let stretches = compacting(row_lists(&fields), compact::<T>);

    // Each row comes in as a stretch of its own.
    let function = with_input(stretches, |stretches, groups, args| {
        let rows = args[0].len();
        let times = Column::I128(match args.get(1) {
            Some(times @ (Column::F32(_) | Column::F64(_))) => {
                times.to_numbers::<f64>()?.iter().map(|time| time.sort_bits() as i128).collect()
            }
            Some(times) => times.to_numbers()?,
            None => vec![0; rows].into(),
        });
        let values = T::into_column(args[0].to_numbers()?);
        stretches.update(groups, &[times.clone(), times, values.clone(), values, vec![T::default(); rows].into()])
    });

    function.then(reading, |states| {
        let mut rises = Vec::new();
        for_each_group::<T>(states.arrays()?, |stretches| {
            rises.push(stretches.into_iter().reduce(Stretch::followed_by).map_or(T::default(), |whole| whole.rise));
        })?;
        Ok(rises.into())
    })
}

/// Visits each group's stretches, in the order of their starts.
fn for_each_group<T: Reading>(states: &ArrayColumn, mut visit: impl FnMut(Vec<Stretch<T>>)) -> Result<()> {
    let sorted = sorted_by(states, 0, false)?;
    let fields = sorted.values.fields()?;
    let starts = fields[0].numbers::<i128>()?;
    let ends = fields[1].numbers::<i128>()?;
    let firsts = fields[2].numbers::<T>()?;
    let lasts = fields[3].numbers::<T>()?;
    let rises = fields[4].numbers::<T>()?;

    for group in sorted.ranges() {
        let stretch = |at: usize| Stretch {
            start: starts[at],
            end: ends[at],
            first: firsts[at],
            last: lasts[at],
            rise: rises[at],
        };
        visit(group.map(stretch).collect());
    }
    Ok(())
}

fn compact<T: Reading>(states: &ArrayColumn) -> Result<Column> {
    let mut offsets = vec![0];
    let mut kept: Vec<Stretch<T>> = Vec::new();
    for_each_group(states, |stretches| {
        let per_stretch =
            if stretches.len() > MOST_STRETCHES { stretches.len().div_ceil(MOST_STRETCHES / 2) } else { 1 };
        for neighbours in stretches.chunks(per_stretch) {
            kept.extend(neighbours.iter().copied().reduce(Stretch::followed_by));
        }
        offsets.push(kept.len() as u64);
    })?;

    let times = |field: fn(&Stretch<T>) -> i128| Column::from(kept.iter().map(field).collect::<Vec<_>>());
    let readings = |field: fn(&Stretch<T>) -> T| Column::from(kept.iter().map(field).collect::<Vec<_>>());
    let fields = vec![
        times(|stretch| stretch.start),
        times(|stretch| stretch.end),
        readings(|stretch| stretch.first),
        readings(|stretch| stretch.last),
        readings(|stretch| stretch.rise),
    ];
    Ok(Column::array(offsets, Column::tuple(fields, kept.len())))
}
