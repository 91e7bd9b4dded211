//! What the combinators do to a function's rows and results, and the skipping of NULL. `suffixes.rs` declares them.

use std::sync::Arc;

use tally_types::{Column, DataType, Result, bail, selected_rows};

use crate::accumulator::{element_groups, tuple_of, update_rows, with_input};
use crate::declaration::OnlyNulls;
use crate::keyed::keyed;
use crate::sums::count;
use crate::{Accumulator, AggregateFunction, Groups};

/// Skips the rows in which any argument is NULL.
pub fn skip_nulls(inner: AggregateFunction, only_nulls: OnlyNulls) -> AggregateFunction {
    let gives_null = only_nulls == OnlyNulls::GiveNull && inner.result_type.can_be_nullable();
    let inner = if gives_null { or_null(inner) } else { inner };

    with_input(inner, |inner, groups, args| {
        let mut present = vec![1; args[0].len()];
        for nulls in args.iter().filter_map(|arg| arg.split_nulls().0) {
            present.iter_mut().zip(nulls.iter()).for_each(|(present, null)| *present &= null ^ 1);
        }

        let values: Vec<Column> = args.iter().map(|arg| arg.split_nulls().1.clone()).collect();
        if present.contains(&0) {
            update_rows(inner, groups, &values, &selected_rows(&present))
        } else {
            inner.update(groups, &values)
        }
    })
}

/// A group without rows gives NULL.
pub fn or_null(inner: AggregateFunction) -> AggregateFunction {
    let result_type = inner.result_type.nullable();
    or_default_of(inner, result_type)
}

/// A group without rows gives the default of the result's type.
pub fn or_default(inner: AggregateFunction) -> AggregateFunction {
    let result_type = inner.result_type.clone();
    or_default_of(inner, result_type)
}

fn or_default_of(inner: AggregateFunction, result_type: DataType) -> AggregateFunction {
    let fallback = Column::defaults(&result_type, 1);
    tuple_of(vec![inner, count()]).then(result_type, move |pairs| {
        let results = &pairs.fields()?[0];
        let counts = pairs.fields()?[1].numbers::<u64>()?;

        // Row 0 is the fallback, and each group's result follows.
        let both = Column::concat(&[fallback.flatten(), results.flatten()])?;
        let choose = |(&count, row): (&u64, u32)| if count == 0 { 0 } else { row };
        let rows: Vec<u32> = counts.iter().zip(1..).map(choose).collect();
        Ok(both.take(&rows))
    })
}

/// Takes a condition as one more argument, and skips the rows where it is 0 or NULL.
pub fn only_if(inner: AggregateFunction) -> AggregateFunction {
    with_input(inner, |inner, groups, args| {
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

/// Gives the stored form of the state in place of the result.
pub fn state(inner: AggregateFunction) -> AggregateFunction {
    let result_type = DataType::AggregateFunction(inner.signature.clone());
    let writer = inner.clone();
    AggregateFunction { result_type, finish: Arc::new(move |states| Ok(writer.serialize(states))), ..inner }
}

/// Takes stored states in place of rows.
pub fn merge(inner: AggregateFunction) -> AggregateFunction {
    let reader = inner.clone();
    with_input(inner, move |inner, groups, args| inner.merge(groups, &reader.deserialize(&args[0])?))
}

/// Keeps a set of rows of these types for each group, and runs `inner` over it at the end.
pub fn distinct(inner: AggregateFunction, types: &[DataType]) -> AggregateFunction {
    keyed(types, None, usize::MAX).then(inner.result_type.clone(), move |sets| {
        let sets = sets.arrays()?;
        let states = inner.accumulate(&sets.element_rows(), sets.len(), sets.values.fields()?)?;
        inner.finish(&states)
    })
}

/// Aggregates the first elements of the arrays, the second elements, and so on. A group meets its positions in order.
pub fn for_each(inner: AggregateFunction) -> AggregateFunction {
    let by_position = with_input(keyed(&[DataType::UInt32], Some(inner.clone()), usize::MAX), |keyed, groups, args| {
        let first = args[0].arrays()?;
        let positions: Vec<u32> = first.ranges().flat_map(|elements| 0..elements.len() as u32).collect();
        let keys = Column::array(first.offsets.clone(), positions.into());
        update_elements(keyed, groups, &[&[keys], args].concat())
    });

    by_position.then(DataType::array(inner.result_type.clone()), move |states| {
        let states = states.arrays()?;
        Ok(Column::array(states.offsets.clone(), inner.finish(&states.values.fields()?[1])?))
    })
}
