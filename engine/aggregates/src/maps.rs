//! sumMap, minMap and maxMap, over parallel arrays, a tuple of them, or a Map.

use tally_types::{ArrayColumn, Column, DataType, Result, Value, selected_rows};

use crate::accumulator::{compacting, element_groups, tuple_of, update_rows, with_input};
use crate::combinators::{skip_nulls, update_elements};
use crate::declaration::{Call, Declaration, Folding, OnlyNulls, declare};
use crate::extremes::{Pick, pick};
use crate::keyed::{keyed, marked_elements, sorted_by};
use crate::sums::{sum, sum_with_overflow};
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("sumMap", |call| by_key(call, Fold::Sum, None))
        .aliases(&["sumMappedArrays"])
        .takes("(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .folds(Folding::Directly)
        .narrowed_in_merges()
        .about("The sum for each key.")
        .example("sumMap([number % 2], [number]) FROM numbers(5)", "([0,1],[6,4])"),
    declare("sumMapWithOverflow", |call| by_key(call, Fold::WrappingSum, None))
        .takes("(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .folds(Folding::Directly)
        .about("Like `sumMap`, in the values' own type, wrapping round.")
        .example("sumMapWithOverflow([1], [toUInt8(200)]) FROM numbers(5)", "([1],[232])"),
    declare("sumMapFiltered", |call| filtered(call, Fold::Sum))
        .takes_parameters("(wanted_keys)(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .about("Like `sumMap`, for the keys in an array.")
        .example("sumMapFiltered([1])([number % 2], [number]) FROM numbers(5)", "([1],[4])"),
    declare("sumMapFilteredWithOverflow", |call| filtered(call, Fold::WrappingSum))
        .takes_parameters("(wanted_keys)(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .about("Like `sumMapWithOverflow`, for the keys in an array.")
        .example("sumMapFilteredWithOverflow([1])([1, 2], [200, 1]) FROM numbers(5)", "([1],[232])"),
    declare("minMap", |call| by_key(call, Fold::Pick(Pick::Min), None))
        .aliases(&["minMappedArrays"])
        .takes("(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .folds(Folding::Directly)
        .about("The least value for each key.")
        .example("minMap([number % 2], [number + 10]) FROM numbers(5)", "([0,1],[10,11])"),
    declare("maxMap", |call| by_key(call, Fold::Pick(Pick::Max), None))
        .aliases(&["maxMappedArrays"])
        .takes("(keys, values, ...)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .folds(Folding::Directly)
        .about("The greatest value for each key.")
        .example("maxMap([number % 2], [number + 10]) FROM numbers(5)", "([0,1],[14,13])"),
];

/// What becomes of the values of one key.
#[derive(Clone, Copy)]
enum Fold {
    Sum,
    WrappingSum,
    Pick(Pick),
}

fn filtered(call: &Call, fold: Fold) -> Option<AggregateFunction> {
    let [Value::Array(wanted)] = call.parameters else { return None };
    by_key(call, fold, Some(wanted.clone()))
}

/// Keeps the entries whose key is among the wanted ones.
fn with_keys(entries: &ArrayColumn, wanted: &[Value]) -> Result<Column> {
    let equal = |a: &Value, b: &Value| match (a, b) {
        (Value::Float(_), _) | (_, Value::Float(_)) => a.as_f64() == b.as_f64(),
        _ => a == b,
    };
    let keys = entries.values.fields()?[0].values();
    let marks: Vec<u8> = keys.map(|key| u8::from(wanted.iter().any(|other| equal(&key, other)))).collect();
    Ok(marked_elements(entries, &marks))
}

fn by_key(call: &Call, fold: Fold, wanted_keys: Option<Vec<Value>>) -> Option<AggregateFunction> {
    let is_map = matches!(call.only(), Some(DataType::Map(..)));
    let entry_types = entry_types(call)?;
    let (key_type, value_types) = entry_types.split_first().filter(|(_, values)| !values.is_empty())?;

    // Each array of values has a function of its own, which sees only that array.
    let mut functions = Vec::new();
    for (index, value_type) in value_types.iter().enumerate() {
        let function = of_values(value_type, fold)?;
        functions.push(with_input(function, move |inner, groups, args| inner.update(groups, &args[index..=index])));
    }
    let values = tuple_of(functions);

    let types: Vec<DataType> = [key_type].into_iter().chain(values.result_type.members()).cloned().collect();
    let result_type = if is_map {
        DataType::Map(Box::new(types[0].clone()), Box::new(types[1].clone()))
    } else {
        DataType::tuple(types.into_iter().map(DataType::array))
    };

    let entries = keyed(std::slice::from_ref(key_type), Some(values.clone()), usize::MAX);
    let entries = match wanted_keys {
        Some(wanted) => compacting(entries, move |entries| with_keys(entries, &wanted)),
        None => entries,
    };

    // Among Nullable values a zero is a value, so there only NULLs leave a key out, and they do so as the rows come.
    let drops_empty_keys = !is_map && !matches!(fold, Fold::Pick(_));
    let has_nulls = value_types.iter().any(DataType::is_nullable);
    let entries = if drops_empty_keys && has_nulls { with_input(entries, update_unless_empty) } else { entries };

    let finish = move |states: &Column| {
        let sorted = sorted_by(states.arrays()?, 0, false)?;
        let fields = sorted.values.fields()?;
        let results = values.finish(&fields[1])?;

        let finished = Column::tuple([&fields[..1], results.fields()?].concat(), sorted.values.len());
        let maps = Column::array(sorted.offsets.clone(), finished);
        if is_map { Ok(maps) } else { parallel_arrays(maps, drops_empty_keys && !has_nulls) }
    };
    Some(with_input(entries, update_entries).then(result_type, finish))
}

/// The type of the keys, and then those of the values.
fn entry_types(call: &Call) -> Option<Vec<DataType>> {
    match call.arguments {
        [map @ DataType::Map(..)] => Some(map.members().into_iter().cloned().collect()),
        [arrays @ DataType::Tuple(_)] => arrays.members().into_iter().map(DataType::element).collect(),
        arrays => arrays.iter().map(DataType::element).collect(),
    }
}

/// Feeds each key with its values as a row.
fn update_entries(entries: &mut dyn Accumulator, groups: Groups, args: &[Column]) -> Result<()> {
    match args {
        [Column::Array(map)] => entries.update(Groups::Each(&element_groups(groups, map)), map.values.fields()?),
        [Column::Tuple(arrays)] => update_elements(entries, groups, &arrays.fields),
        arrays => update_elements(entries, groups, arrays),
    }
}

/// Skips the entries whose values are all NULL, or zero where they cannot be NULL.
fn update_unless_empty(entries: &mut dyn Accumulator, groups: Groups, args: &[Column]) -> Result<()> {
    let mut marks = vec![0; args[0].len()];
    for values in &args[1..] {
        if let (Some(nulls), _) = values.split_nulls() {
            for (mark, null) in marks.iter_mut().zip(nulls.iter()) {
                *mark |= null ^ 1;
            }
        } else {
            for (mark, value) in marks.iter_mut().zip(values.to_numbers::<f64>()?.iter()) {
                *mark |= u8::from(*value != 0.0);
            }
        }
    }
    update_rows(entries, groups, args, &selected_rows(&marks))
}

/// What folds the values of one key. It skips NULLs.
fn of_values(value: &DataType, fold: Fold) -> Option<AggregateFunction> {
    let base = value.base();
    let call = Call { parameters: &[], arguments: std::slice::from_ref(base) };
    let function = match fold {
        Fold::WrappingSum => sum_with_overflow(&call)?,
        Fold::Pick(extreme) => pick(&call, extreme, 1)?,
        Fold::Sum if matches!(base, DataType::Decimal { precision: ..=18, .. }) => {
            AggregateFunction { first_state_type: base.clone(), ..sum(&call)? }
        }
        Fold::Sum => sum(&call)?,
    };
    Some(if value.is_nullable() { skip_nulls(function, OnlyNulls::GiveEmptyResult) } else { function })
}

/// Turns arrays of entries into a tuple of arrays. `drop_zeros` leaves out the keys whose values are all zero.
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
