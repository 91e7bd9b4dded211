//! The combinators that split a group's rows by a key, and keep a state for each: Map, Resample, ArgMin and ArgMax.

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;
use crate::Groups;
use crate::accumulator::{compacting, element_groups, update_rows, with_input};
use crate::keyed::{first_elements, keyed, sorted_by};
use crate::lists::offsets;

/// Takes a Map, and aggregates the values of each key.
pub(crate) fn by_map_key(inner: AggregateFunction, key: &DataType) -> AggregateFunction {
    let entries = keyed(std::slice::from_ref(key), Some(inner.clone()), usize::MAX);
    let function = with_input(entries, |entries, groups, args| {
        let maps = args[0].arrays()?;
        entries.update(Groups::Each(&element_groups(groups, maps)), maps.values.fields()?)
    });

    let result_type = DataType::Map(Box::new(key.clone()), Box::new(inner.result_type.clone()));
    function.then(result_type, move |states| {
        let sorted = sorted_by(states.arrays()?, 0, false)?;
        let fields = sorted.values.fields()?;
        let finished = Column::tuple(vec![fields[0].clone(), inner.finish(&fields[1])?], sorted.values.len());
        Ok(Column::array(sorted.offsets.clone(), finished))
    })
}

/// Intervals of equal width. The last may be cut short.
#[derive(Clone, Copy)]
pub(crate) struct Intervals {
    pub start: i128,
    pub end: i128,
    pub step: i128,
}

impl Intervals {
    pub fn count(self) -> u128 {
        ((self.end - self.start).max(0) as u128).div_ceil(self.step as u128)
    }
}

/// Takes a key as one more argument, and gives an array with the aggregate of each interval of it.
pub(crate) fn resample(inner: AggregateFunction, intervals: Intervals) -> AggregateFunction {
    let count = intervals.count() as usize;
    let entries = keyed(&[DataType::UInt32], Some(inner.clone()), usize::MAX);
    let function = with_input(entries, move |entries, groups, args| {
        let (args, key) = args.split_at(args.len() - 1);
        let mut places = Vec::new();
        let mut kept = Vec::new();
        for (row, &value) in key[0].to_numbers::<i128>()?.iter().enumerate() {
            let is_inside = (intervals.start..intervals.end).contains(&value);
            places.push(if is_inside { ((value - intervals.start) / intervals.step) as u32 } else { 0 });
            kept.extend(is_inside.then_some(row as u32));
        }
        update_rows(entries, groups, &[&[places.into()], args].concat(), &kept)
    });

    function.then(DataType::array(inner.result_type.clone()), move |states| {
        let entries = states.arrays()?;
        let places = entries.values.fields()?[0].numbers::<u32>()?;

        let mut picks = vec![0; count * entries.len()];
        for (group, range) in entries.ranges().enumerate() {
            for at in range.filter(|&at| (places[at] as usize) < count) {
                picks[group * count + places[at] as usize] = at as u32 + 1;
            }
        }
        let sizes = std::iter::repeat_n(count as u64, entries.len());
        Ok(Column::array(offsets(sizes), results_after_empty(&inner, entries)?.take(&picks)))
    })
}

/// Takes a key as one more argument, and aggregates only the rows with the least or the greatest.
pub(crate) fn at_extreme(inner: AggregateFunction, key: &DataType, is_greatest: bool) -> AggregateFunction {
    let entries = keyed(std::slice::from_ref(key.base()), Some(inner.clone()), usize::MAX);
    let best = compacting(entries, move |entries| first_elements(&sorted_by(entries, 0, is_greatest)?, 1));
    let function = with_input(best, |best, groups, args| {
        let (args, key) = args.split_at(args.len() - 1);
        let kept: Vec<u32> = (0..key[0].len() as u32).filter(|&row| !key[0].is_null(row as usize)).collect();
        update_rows(best, groups, &[std::slice::from_ref(key[0].split_nulls().1), args].concat(), &kept)
    });

    function.then(inner.result_type.clone(), move |states| {
        let entries = states.arrays()?;
        let pick = |range: std::ops::Range<usize>| if range.is_empty() { 0 } else { range.start as u32 + 1 };
        let picks: Vec<u32> = entries.ranges().map(pick).collect();
        Ok(results_after_empty(&inner, entries)?.take(&picks))
    })
}

/// The result over no rows, and then that of each entry.
fn results_after_empty(inner: &AggregateFunction, entries: &ArrayColumn) -> Result<Column> {
    inner.finish(&Column::concat(&[inner.empty_state()?, entries.values.fields()?[1].clone()])?)
}
