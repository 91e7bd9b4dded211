//! Suffixes that change how a function is fed or what it gives, and the handling of NULL.

use std::sync::Arc;

use tally_types::{Column, DataType, Result, bail, selected_rows};

use crate::accumulator::{element_groups, fed, together, update_rows};
use crate::collections::{bag, offsets};
use crate::sums::count;
use crate::{Accumulator, AggregateFunction, Groups};

/// Skips the rows in which any argument is NULL. A group with no other rows gives NULL.
pub fn skip_nulls(inner: AggregateFunction) -> AggregateFunction {
    let inner = if inner.never_null || !inner.result_type.can_be_nullable() { inner } else { or_null(inner, true) };
    fed(inner, |inner, groups, args| {
        let mut present = vec![1; args[0].len()];
        for nulls in args.iter().filter_map(|arg| arg.split_nulls().0) {
            present.iter_mut().zip(nulls.iter()).for_each(|(present, null)| *present &= null ^ 1);
        }
        let values: Vec<Column> = args.iter().map(|arg| arg.split_nulls().1.clone()).collect();
        update_rows(inner, groups, &values, &selected_rows(&present))
    })
}

/// A group without rows gives NULL, or else the default of the result's type.
pub fn or_null(inner: AggregateFunction, null: bool) -> AggregateFunction {
    let result_type = if null { inner.result_type.nullable() } else { inner.result_type.clone() };
    let fallback = Column::defaults(&result_type, 1);
    together(vec![inner, count()]).then(result_type.clone(), move |pairs| {
        let (results, counts) = (&pairs.fields()?[0], pairs.fields()?[1].numbers::<u64>()?);
        let choose = |(&count, row): (&u64, u32)| if count == 0 { 0 } else { row };
        let both = Column::concat(&[fallback.flatten(), results.clone()])?;
        Ok(both.take(&counts.iter().zip(1..).map(choose).collect::<Vec<_>>()))
    })
}

pub fn only_if(inner: AggregateFunction) -> AggregateFunction {
    fed(inner, |inner, groups, args| {
        let (args, condition) = args.split_at(args.len() - 1);
        let (nulls, marks) = condition[0].split_nulls();
        let mut rows = selected_rows(marks.numbers()?);
        rows.retain(|&row| nulls.is_none_or(|nulls| nulls[row as usize] == 0));
        update_rows(inner, groups, args, &rows)
    })
}

/// Feeds the elements of arrays of equal lengths.
pub fn update_elements(inner: &mut dyn Accumulator, groups: Groups, args: &[Column]) -> Result<()> {
    let arrays = args.iter().map(Column::arrays).collect::<Result<Vec<_>>>()?;
    if arrays.iter().any(|array| array.offsets != arrays[0].offsets) {
        bail!(SIZES_OF_ARRAYS_DONT_MATCH, "The arrays that an aggregate function takes must have equal lengths");
    }
    let elements: Vec<Column> = arrays.iter().map(|array| (*array.values).clone()).collect();
    inner.update(Groups::Each(&element_groups(groups, arrays[0])), &elements)
}

pub fn state(inner: AggregateFunction) -> AggregateFunction {
    let (result_type, writer) = (DataType::AggregateFunction(inner.signature.clone()), inner.clone());
    AggregateFunction { result_type, finish: Arc::new(move |states| Ok(writer.serialize(states))), ..inner }
}

pub fn merge(inner: AggregateFunction) -> AggregateFunction {
    let reader = inner.clone();
    fed(inner, move |inner, groups, args| inner.merge(groups, &reader.deserialize(&args[0])?))
}

/// The arguments again, from the elements of a bag of `count` of them.
fn arguments(elements: &Column, count: usize) -> Result<Vec<Column>> {
    if count == 1 { Ok(vec![elements.clone()]) } else { elements.fields().map(<[Column]>::to_vec) }
}

pub fn distinct(inner: AggregateFunction, types: &[DataType]) -> AggregateFunction {
    let count = types.len();
    bag(types, true, u64::MAX).then(inner.result_type.clone(), move |sets| {
        let sets = sets.arrays()?;
        inner.finish(&inner.accumulate(&sets.element_rows(), sets.len(), &arguments(&sets.values, count)?)?)
    })
}

/// Aggregates the first elements of the arrays, the second elements, and so on.
pub fn for_each(inner: AggregateFunction, types: &[DataType]) -> AggregateFunction {
    let count = types.len();
    bag(types, false, u64::MAX).then(DataType::array(inner.result_type.clone()), move |bags| {
        let bags = bags.arrays()?;
        let args = arguments(&bags.values, count)?;
        let rows = args[0].arrays()?;
        let longest = |bag: std::ops::Range<usize>| bag.map(|row| rows.range(row).len() as u64).max().unwrap_or(0);
        let offsets = offsets(bags.ranges().map(longest));
        let slots = |(bag, row): (u32, std::ops::Range<usize>)| (offsets[bag as usize] as u32..).take(row.len());
        let groups: Vec<u32> = bags.element_rows().into_iter().zip(rows.ranges()).flat_map(slots).collect();
        let elements = args.iter().map(|arg| Ok((*arg.arrays()?.values).clone())).collect::<Result<Vec<_>>>()?;
        if args.iter().any(|arg| arg.arrays().is_ok_and(|array| array.offsets != rows.offsets)) {
            bail!(SIZES_OF_ARRAYS_DONT_MATCH, "The arrays that a -ForEach function takes must have equal lengths");
        }
        let results = inner.finish(&inner.accumulate(&groups, offsets[bags.len()] as usize, &elements)?)?;
        Ok(Column::array(offsets, results))
    })
}
