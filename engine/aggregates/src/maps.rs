//! sumMap, minMap and maxMap, over parallel arrays, a tuple of them, or a Map.

use tally_types::{Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::{element_groups, fed, together};
use crate::combinators::{skip_nulls, update_elements};
use crate::extremes::{Pick, pick};
use crate::keyed::{keyed, marked_elements, sorted_by};
use crate::registry::Call;
use crate::sums::sum;

/// Sums, unless `extreme` says what to pick.
pub(crate) fn by_key(call: &Call, extreme: Option<Pick>) -> Option<AggregateFunction> {
    let whole = call.only().filter(|only| matches!(only, DataType::Tuple(_) | DataType::Map(..)));
    let is_map = matches!(whole, Some(DataType::Map(..)));
    let members = whole.map_or(call.arguments.iter().collect(), DataType::members);
    let element = |member: &&DataType| if is_map { Some((*member).clone()) } else { member.element() };
    let elements = members.iter().map(element).collect::<Option<Vec<_>>>().filter(|types| types.len() > 1)?;
    let function = |(index, value): (usize, &DataType)| {
        let function = of_values(value, extreme)?;
        Some(fed(function, move |inner, groups, args| inner.update(groups, &args[index..=index])))
    };
    let values = together(elements[1..].iter().enumerate().map(function).collect::<Option<_>>()?);
    let types: Vec<DataType> = [&elements[0]].into_iter().chain(values.result_type.members()).cloned().collect();
    let result_type = match is_map {
        true => DataType::Map(Box::new(types[0].clone()), Box::new(types[1].clone())),
        false => DataType::tuple(types.into_iter().map(DataType::array)),
    };
    let entries = fed(keyed(&elements[..1], Some(values.clone()), usize::MAX), |keyed, groups, args| match args {
        [Column::Array(map)] => keyed.update(crate::Groups::Each(&element_groups(groups, map)), map.values.fields()?),
        [Column::Tuple(arrays)] => update_elements(keyed, groups, &arrays.fields),
        arrays => update_elements(keyed, groups, arrays),
    });
    let finish = move |states: &Column| {
        let sorted = sorted_by(states.arrays()?, 0, false)?;
        let (fields, count) = (sorted.values.fields()?, sorted.values.len());
        let results = Column::tuple([&fields[..1], values.finish(&fields[1])?.fields()?].concat(), count);
        let maps = Column::array(sorted.offsets.clone(), results);
        if is_map { Ok(maps) } else { parallel_arrays(maps, extreme.is_none()) }
    };
    Some(entries.then(result_type, finish).never_null())
}

/// What folds the values of one key. It skips NULLs.
fn of_values(value: &DataType, extreme: Option<Pick>) -> Option<AggregateFunction> {
    let base = value.base();
    let call = Call { parameters: &[], arguments: std::slice::from_ref(base) };
    let function = match extreme {
        Some(extreme) => pick(&call, extreme, 1)?,
        None if matches!(base, DataType::Decimal { precision: ..=18, .. }) => {
            AggregateFunction { first_state_type: base.clone(), ..sum(&call)? }
        }
        None => sum(&call)?,
    };
    Some(if value.is_nullable() { skip_nulls(function.never_null()) } else { function })
}

fn parallel_arrays(mut maps: Column, drop_zeros: bool) -> Result<Column> {
    if drop_zeros {
        let entries = maps.arrays()?;
        let mut marks = vec![0; entries.values.len()];
        for sums in &entries.values.fields()?[1..] {
            marks
                .iter_mut()
                .zip(sums.to_numbers::<f64>()?.iter())
                .for_each(|(mark, sum)| *mark |= u8::from(*sum != 0.0));
        }
        maps = marked_elements(entries, &marks);
    }
    let entries = maps.arrays()?;
    let arrays = entries.values.fields()?.iter().map(|field| Column::array(entries.offsets.clone(), field.clone()));
    Ok(Column::tuple(arrays.collect(), entries.len()))
}
