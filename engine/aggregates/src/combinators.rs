//! Suffixes that change how a function is fed or what it gives, and the handling of NULL.

use std::sync::Arc;

use tally_types::{Column, DataType, Result, bail, selected_rows};

use crate::accumulator::{element_groups, fed, together, update_rows};
use crate::keyed::keyed;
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
        match present.contains(&0) {
            true => update_rows(inner, groups, &values, &selected_rows(&present)),
            false => inner.update(groups, &values),
        }
    })
}

/// A group without rows gives NULL, or else the default of the result's type.
pub fn or_null(inner: AggregateFunction, null: bool) -> AggregateFunction {
    let result_type = if null { inner.result_type.nullable() } else { inner.result_type.clone() };
    let fallback = Column::defaults(&result_type, 1);
    together(vec![inner, count()]).then(result_type.clone(), move |pairs| {
        let (results, counts) = (&pairs.fields()?[0], pairs.fields()?[1].numbers::<u64>()?);
        let choose = |(&count, row): (&u64, u32)| if count == 0 { 0 } else { row };
        let both = Column::concat(&[fallback.flatten(), results.flatten()])?;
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

pub fn distinct(inner: AggregateFunction, types: &[DataType]) -> AggregateFunction {
    keyed(types, None, usize::MAX).then(inner.result_type.clone(), move |sets| {
        let sets = sets.arrays()?;
        inner.finish(&inner.accumulate(&sets.element_rows(), sets.len(), sets.values.fields()?)?)
    })
}

/// Aggregates the first elements of the arrays, the second elements, and so on. A group meets its positions in order.
pub fn for_each(inner: AggregateFunction) -> AggregateFunction {
    let by_position = fed(keyed(&[DataType::UInt32], Some(inner.clone()), usize::MAX), |keyed, groups, args| {
        let first = args[0].arrays()?;
        let positions: Vec<u32> = first.ranges().flat_map(|elements| 0..elements.len() as u32).collect();
        update_elements(keyed, groups, &[&[Column::array(first.offsets.clone(), positions.into())], args].concat())
    });
    by_position.then(DataType::array(inner.result_type.clone()), move |states| {
        let states = states.arrays()?;
        Ok(Column::array(states.offsets.clone(), inner.finish(&states.values.fields()?[1])?))
    })
}
