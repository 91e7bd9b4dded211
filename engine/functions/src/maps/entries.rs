//! Functions that join, filter and reorder the entries of maps. With a lambda, the first argument is its results.

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{Column, DataType, Result, bail};

use crate::arrays::columns::{end_to_end, zip};
use crate::call::{Bound, Call, bound, flat};
use crate::common_supertype;
use crate::declaration::{Declaration, Lambda, MANY, Nulls, declare};
use crate::operands::{arrays, numbers, truth};
use crate::predicate::Predicate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("mapFromArrays", from_arrays)
        .aliases(&["MAP_FROM_ARRAYS"])
        .takes("(keys, values)", 2..=2)
        .about("The Map of two arrays of equal lengths.")
        .example("mapFromArrays(['a', 'b'], [1, 2])", "{'a':1,'b':2}"),
    declare("mapConcat", concat)
        .takes("(m, ...)", 1..=MANY)
        .about("The entries of the maps, end to end. Of equal keys, a lookup finds the first.")
        .example("mapConcat(map('a', 1), map('b', 2))", "{'a':1,'b':2}"),
    declare("mapUpdate", update)
        .takes("(m, changes)", 2..=2)
        .about("The map with the entries of another, which replace those of the same keys.")
        .example("mapUpdate(map('a', 1, 'b', 2), map('a', 9))", "{'b':2,'a':9}"),
    declare("mapFilter", |call| as_array_function(call, "arrayFilter"))
        .takes("(lambda, m)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The entries for which a lambda of the key and the value holds.")
        .example("mapFilter((k, v) -> v > 1, map('a', 1, 'b', 2))", "{'b':2}"),
    declare("mapApply", apply)
        .takes("(lambda, m)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The Map of the pairs that the lambda gives.")
        .example("mapApply((k, v) -> (k, v * 10), map('a', 1, 'b', 2))", "{'a':10,'b':20}"),
    declare("mapExists", |call| as_array_function(call, "arrayExists"))
        .takes("(lambda, m)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Whether any entry passes.")
        .example("mapExists((k, v) -> v > 1, map('a', 1, 'b', 2))", "1"),
    declare("mapAll", |call| as_array_function(call, "arrayAll"))
        .takes("(lambda, m)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Whether all entries pass.")
        .example("mapAll((k, v) -> v > 1, map('a', 1, 'b', 2))", "0"),
    declare("mapSort", |call| as_array_function(call, "arraySort"))
        .takes("(lambda[, m])", 1..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Sorted by key, or by the lambda if there is one.")
        .example("mapSort(map('b', 1, 'a', 2))", "{'a':2,'b':1}"),
    declare("mapReverseSort", |call| as_array_function(call, "arrayReverseSort"))
        .takes("(lambda[, m])", 1..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Sorted from the greatest down, by key or by the lambda.")
        .example("mapReverseSort(map('a', 1, 'b', 2))", "{'b':2,'a':1}"),
    declare("mapContainsValue", contains_value)
        .takes("(m, x)", 2..=2)
        .nulls(Nulls::Seen)
        .predicate(Predicate::HasMapValue)
        .about("Whether a map has the value `x`.")
        .example("mapContainsValue(map('a', 1, 'b', 2), 2)", "1"),
    declare("mapContainsKeyLike", |call| contains_like(call, KEY))
        .takes("(m, pattern)", 2..=2)
        .about("Whether any key is LIKE the pattern.")
        .example("mapContainsKeyLike(map('a', 1, 'b', 2), 'a%')", "1"),
    declare("mapContainsValueLike", |call| contains_like(call, VALUE))
        .takes("(m, pattern)", 2..=2)
        .about("Whether any value is LIKE the pattern.")
        .example("mapContainsValueLike(map(1, 'ab'), 'a%')", "1"),
    declare("mapExtractKeyLike", |call| extract_like(call, KEY))
        .takes("(m, pattern)", 2..=2)
        .about("The entries whose keys are LIKE the pattern.")
        .example("mapExtractKeyLike(map('a', 1, 'b', 2), 'a%')", "{'a':1}"),
    declare("mapExtractValueLike", |call| extract_like(call, VALUE))
        .takes("(m, pattern)", 2..=2)
        .about("The entries whose values are LIKE the pattern.")
        .example("mapExtractValueLike(map(1, 'ab', 2, 'c'), 'a%')", "{1:'ab'}"),
];

/// The members of an entry.
const KEY: usize = 0;
const VALUE: usize = 1;

fn is_map(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Map(..))
}

pub(super) fn map_type(key: DataType, value: DataType) -> DataType {
    DataType::Map(Box::new(key), Box::new(value))
}

/// One member of each entry of a flat column of maps, as arrays.
pub(super) fn side_of(maps: &Column, member: usize) -> Result<Column> {
    let maps = maps.arrays()?;
    Ok(Column::array(maps.offsets.clone(), maps.values.fields()?[member].clone()))
}

/// Flat arrays of keys and of values, as maps. The keys lose their Nullable.
fn entries_of(keys: &Column, values: &Column) -> Result<Column> {
    let keys = keys.arrays()?;
    let (nulls, plain_keys) = keys.values.split_nulls();
    if nulls.is_some_and(|nulls| nulls.iter().any(|&null| null != 0)) {
        bail!(BAD_ARGUMENTS, "The key of a Map cannot be NULL");
    }
    zip(&[Column::array(keys.offsets.clone(), plain_keys.clone()), values.clone()])
}

fn from_arrays(call: &Call) -> Bound {
    let declared = |index: usize| call.declared[index].data_type.element().ok_or_else(|| call.refusal());
    let key = declared(0)?;
    let key = if key.is_nullable() { key.base().clone() } else { key };
    flat(map_type(key, declared(1)?), |args, _| entries_of(&args[0], &args[1]))
}

fn apply(call: &Call) -> Bound {
    call.require(is_map(call.type_of(1)))?;
    let pair = call.element(0)?;
    let members = pair.members();
    let (DataType::Tuple(_), &[key, value]) = (&pair, members.as_slice()) else {
        bail!(BAD_ARGUMENTS, "The lambda of mapApply must give a tuple of a key and a value, not {pair}");
    };
    flat(map_type(key.base().clone(), value.clone()), |args, _| {
        entries_of(&side_of(&args[0], KEY)?, &side_of(&args[0], VALUE)?)
    })
}

/// Calls a function of arrays with the last argument's entries. If that gives entries, they are a map again.
fn as_array_function(call: &Call, name: &str) -> Bound {
    let last = call.args.len() - 1;
    call.require(is_map(call.type_of(last)))?;
    let mut types = call.types();
    types[last] = DataType::array(call.element(last)?);

    let function = call.other(name, &types.iter().collect::<Vec<_>>())?;
    let gives_entries = *function.result_type() == types[last];
    let result = if gives_entries { call.declared[last].data_type.plain() } else { function.result_type() }.clone();
    bound(result, move |args, rows| function.call(args, rows))
}

/// The kernel gets maps of one type.
fn of_common_maps(
    call: &Call,
    kernel: impl Fn(&[Column], usize, &DataType) -> Result<Column> + Send + Sync + 'static,
) -> Bound {
    call.require(call.all_types(is_map))?;
    let common = common_supertype(&call.types())?;
    let key = common.members()[KEY].clone();
    call.with_casts(vec![common.clone(); call.args.len()], flat(common, move |args, rows| kernel(args, rows, &key)))
}

fn concat(call: &Call) -> Bound {
    of_common_maps(call, |args, rows, _| end_to_end(args, rows))
}

fn update(call: &Call) -> Bound {
    of_common_maps(call, |args, rows, key| {
        let old = args[0].arrays()?;
        let new = args[1].arrays()?;
        let mut changed = KeyIndex::new(&[DataType::UInt32, key.clone()]);
        changed.insert(&[new.element_rows().into(), new.values.fields()?[KEY].clone()], new.values.len())?;
        let found = changed.find(&[old.element_rows().into(), old.values.fields()?[KEY].clone()], old.values.len())?;

        let kept = arrays(&old.values, rows, |row, picks| {
            picks.extend(old.range(row).filter(|&at| found[at] == ABSENT).map(|at| at as u32));
            Ok(())
        })?;
        end_to_end(&[kept, args[1].clone()], rows)
    })
}

fn contains_value(call: &Call) -> Bound {
    call.require(is_map(call.type_of(0)))?;
    let has = call.other("has", &[&DataType::array(call.type_of(0).members()[VALUE].clone()), call.type_of(1)])?;
    flat(DataType::UInt8, move |args, rows| has.call(&[side_of(&args[0], VALUE)?, args[1].clone()], rows))
}

/// `answer` gets the maps, and a mark for each entry whose `member` is LIKE the second argument.
fn with_like_marks(
    call: &Call,
    member: usize,
    result: DataType,
    answer: fn(&Column, &[u8]) -> Result<Column>,
) -> Bound {
    call.require(is_map(call.type_of(0)))?;
    let text = call.type_of(0).members()[member].clone();
    call.require(text.base().is_string() && call.type_of(1).is_string())?;
    let like = crate::resolve("like", &[text.into(), call.args[1].clone()], call.settings)?;

    bound(result, move |args, _| {
        let maps = args[0].flatten();
        let array = maps.arrays()?;
        let texts = array.values.fields()?[member].clone();
        let marks = like.call(&[texts, args[1].take(&array.element_rows())], array.values.len())?;
        answer(&maps, &truth(&marks)?)
    })
}

fn contains_like(call: &Call, member: usize) -> Bound {
    with_like_marks(call, member, DataType::UInt8, |maps, marks| {
        let maps = maps.arrays()?;
        numbers(maps.len(), |row| u8::from(marks[maps.range(row)].iter().any(|&mark| mark != 0)))
    })
}

fn extract_like(call: &Call, member: usize) -> Bound {
    with_like_marks(call, member, call.declared[0].data_type.plain().clone(), |maps, marks| {
        let maps = maps.arrays()?;
        arrays(&maps.values, maps.len(), |row, picks| {
            picks.extend(maps.range(row).filter(|&at| marks[at] != 0).map(|at| at as u32));
            Ok(())
        })
    })
}
