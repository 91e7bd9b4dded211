//! Maps of numbers as series: adding them by key, and filling their gaps.
//!
//! Each function also takes the older form of a map, an array of keys and one of values, and then gives that form.

use tally_types::sort::{SortOrder, run_starts, sorted_rows};
use tally_types::{Column, DataType, Result, bail};

use super::entries::{map_type, side_of};
use crate::arrays::columns::{elements_or_default, end_to_end, zip};
use crate::call::{Bound, Call, check_size, flat};
use crate::cast::{cast, cast_exactly, relayout};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::{choose, signed_integers};
use crate::states::named_aggregate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("mapAdd", |call| combine(call, Sign::Plus))
        .takes("(a, b, ...)", 2..=MANY)
        .about("The sum of the values of each key, sorted by key.")
        .example("mapAdd(map('a', 1, 'b', 2), map('b', 10, 'c', 20))", "{'a':1,'b':12,'c':20}"),
    declare("mapSubtract", |call| combine(call, Sign::Minus))
        .takes("(a, b, ...)", 2..=MANY)
        .about("For each key, its value in the first map less those in the others, sorted by key.")
        .example("mapSubtract(map('a', 5, 'b', -2), map('b', 10, 'c', -1))", "{'a':5,'b':-12,'c':1}"),
    declare("mapPopulateSeries", populate)
        .takes("(m[, values, last])", 1..=3)
        .about("Gives zero to each missing integer key from the least to the greatest, or to `last`. It takes a map, or keys and values.")
        .example("mapPopulateSeries(map(1, 10, 3, 30), 4)", "{1:10,2:0,3:30,4:0}"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    Plus,
    Minus,
}

/// The types of the keys and of the values of a map in either form.
fn entry_types(given: &DataType) -> Option<(DataType, DataType)> {
    match (given, given.members().as_slice()) {
        (DataType::Map(key, value), _) => Some(((**key).clone(), (**value).clone())),
        (DataType::Tuple(_), [DataType::Array(key), DataType::Array(value)]) => {
            Some(((**key).clone(), (**value).clone()))
        }
        _ => None,
    }
}

fn result_type(is_map: bool, key: DataType, value: DataType) -> DataType {
    if is_map { map_type(key, value) } else { DataType::tuple([DataType::array(key), DataType::array(value)]) }
}

fn result_column(is_map: bool, offsets: Vec<u64>, keys: Column, values: Column) -> Result<Column> {
    let rows = offsets.len() - 1;
    let sides = vec![Column::array(offsets.clone(), keys), Column::array(offsets, values)];
    if is_map { zip(&sides) } else { Ok(Column::tuple(sides, rows)) }
}

fn combine(call: &Call, sign: Sign) -> Bound {
    let is_map = matches!(call.type_of(0), DataType::Map(..));
    let (key, first_value) = entry_types(call.type_of(0)).ok_or_else(|| call.refusal())?;
    call.require(first_value.is_number() && !key.is_float() && key.members().is_empty())?;

    // The values are widened as `sum` widens them, and must then agree.
    let sum_type = |value: DataType| Ok::<_, tally_types::Error>(named_aggregate("sum", vec![value])?.result_type);
    let value = sum_type(first_value)?;
    for arg in &call.args[1..] {
        let (other_key, other_value) = entry_types(&arg.data_type).ok_or_else(|| call.refusal())?;
        call.require(matches!(arg.data_type, DataType::Map(..)) == is_map && other_key == key)?;
        call.require(other_value.is_number() && sum_type(other_value)? == value)?;
    }

    let sum = named_aggregate("sum", vec![value.clone()])?;
    let minus = call.other("minus", &[&value, &value])?;
    let zone = call.settings.session_timezone.clone();
    let result = result_type(is_map, key, value.clone());

    let kernel = flat(result.clone(), move |args, rows| {
        let maps =
            args.iter().map(|arg| if is_map { Ok(arg.clone()) } else { pairs_of(arg) }).collect::<Result<Vec<_>>>()?;
        let joined = end_to_end(&maps, rows)?;
        let entries = joined.arrays()?;
        let fields = entries.values.fields()?;
        let groups = KeyGroups::of(entries.element_rows(), &fields[0], rows)?;

        let total = |values: Column| sum.finish(&sum.accumulate(&groups.of_entries, groups.keys.len(), &[values])?);
        if sign == Sign::Plus {
            let totals = total(fields[1].clone())?;
            return result_column(is_map, groups.offsets, groups.keys, totals);
        }

        // In each row, the first map's entries come first.
        let first = maps[0].arrays()?;
        let is_first =
            (0..rows).flat_map(|row| (0..entries.range(row).len()).map(move |at| at < first.range(row).len()));
        let choices = [fields[1].clone(), Column::defaults(&value, fields[1].len())];
        let added = total(choose(&choices, is_first.clone().map(|is_first| usize::from(!is_first)))?)?;
        let taken = total(choose(&choices, is_first.map(usize::from))?)?;
        let differences = cast(&minus.call(&[added, taken], groups.keys.len())?, minus.result_type(), &value, &zone)?;
        result_column(is_map, groups.offsets, groups.keys, differences)
    });
    call.with_casts(vec![result; call.args.len()], kernel)
}

/// A tuple of keys and values, as the column of a Map.
fn pairs_of(tuple: &Column) -> Result<Column> {
    let Ok(pairs) = zip(tuple.fields()?) else {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "A map needs as many values as keys");
    };
    Ok(pairs)
}

/// The distinct keys of each row, in order.
struct KeyGroups {
    offsets: Vec<u64>,
    keys: Column,
    /// For each entry, the position of its key in `keys`.
    of_entries: Vec<u32>,
}

impl KeyGroups {
    fn of(entry_rows: Vec<u32>, keys: &Column, rows: usize) -> Result<KeyGroups> {
        let by_row_and_key = [Column::from(entry_rows.clone()), keys.clone()];
        let order = sorted_rows(&by_row_and_key, &[SortOrder::default(); 2], keys.len());
        let is_new = run_starts(&by_row_and_key.map(|column| column.take(&order)), keys.len());

        let mut offsets = vec![0; rows + 1];
        let mut firsts = Vec::new();
        let mut of_entries = vec![0; keys.len()];
        for (&entry, is_new) in order.iter().zip(is_new) {
            if is_new != 0 {
                firsts.push(entry);
                offsets[entry_rows[entry as usize] as usize + 1] += 1;
            }
            of_entries[entry as usize] = firsts.len() as u32 - 1;
        }

        for row in 0..rows {
            offsets[row + 1] += offsets[row];
        }
        Ok(KeyGroups { offsets, keys: keys.take(&firsts), of_entries })
    }
}

fn populate(call: &Call) -> Bound {
    let is_map = matches!(call.type_of(0), DataType::Map(..));
    let last_index = if is_map { 1 } else { 2 };
    let types = if is_map { call.type_of(0).clone() } else { DataType::tuple(call.types().into_iter().take(2)) };
    let (key, value) = entry_types(&types).ok_or_else(|| call.refusal())?;
    call.require(key.is_integer() && value.is_integer() && call.args.len() <= last_index + 1)?;

    let last_type = call.args.get(last_index).map(|arg| arg.data_type.clone());
    call.require(last_type.as_ref().is_none_or(DataType::is_integer))?;

    flat(result_type(is_map, key.clone(), value.clone()), move |args, _| {
        let sides =
            if is_map { [side_of(&args[0], 0)?, side_of(&args[0], 1)?] } else { [args[0].clone(), args[1].clone()] };
        if sides[0].arrays()?.offsets != sides[1].arrays()?.offsets {
            bail!(BAD_ARGUMENTS, "mapPopulateSeries needs as many values as keys");
        }

        let mut lasts = None;
        if let Some(last_type) = &last_type {
            let (_, misfits) = cast_exactly(&args[last_index], last_type, &key, &Default::default())?;
            if misfits.contains(&1) {
                bail!(CANNOT_CONVERT_TYPE, "The last key of mapPopulateSeries does not fit {key}");
            }
            lasts = Some(signed_integers(&args[last_index])?);
        }

        let series = Series::of(&sides[0], lasts.as_deref())?;
        let values = elements_or_default(&sides[1].arrays()?.values, &value, series.sources.into_iter())?;
        result_column(is_map, series.offsets, relayout(&series.keys.into(), &key)?, values)
    })
}

/// Every key from each row's least to its last.
struct Series {
    offsets: Vec<u64>,
    keys: Vec<i128>,
    /// For each key, the first entry that has it.
    sources: Vec<Option<usize>>,
}

impl Series {
    fn of(key_arrays: &Column, lasts: Option<&[i128]>) -> Result<Series> {
        let array = key_arrays.arrays()?;
        let given = signed_integers(&array.values)?;
        let span = |row: usize| {
            let own = &given[array.range(row)];
            let first = *own.iter().min()?;
            let last = lasts.map_or(*own.iter().max()?, |lasts| lasts[row]);
            (first <= last).then_some((first, last))
        };

        // The sizes come first, so that a series too long is refused before it takes memory.
        let mut total = 0u128;
        for (first, last) in (0..array.len()).filter_map(span) {
            total = total.saturating_add(last.abs_diff(first)).saturating_add(1);
        }
        check_size(total.saturating_mul((size_of::<i128>() + size_of::<Option<usize>>()) as u128))?;

        let mut series = Series { offsets: vec![0], keys: Vec::new(), sources: vec![None; total as usize] };
        for row in 0..array.len() {
            if let Some((first, last)) = span(row) {
                let start = series.keys.len();
                series.keys.extend(first..=last);
                for at in array.range(row).filter(|&at| given[at] <= last) {
                    series.sources[start + (given[at] - first) as usize].get_or_insert(at);
                }
            }
            series.offsets.push(series.keys.len() as u64);
        }
        Ok(series)
    }
}
