//! Functions that make arrays, or pick from them by position.

use tally_types::{Column, DataType, Native, Result, Value, bail, match_native_type};

use super::columns::{elements_or_default, end_to_end, of_columns, zip};
use crate::call::{Bound, Call, bound, check_size, constant, flat};
use crate::common_supertype;
use crate::declaration::{Declaration, Literals, MANY, Nulls, declare};
use crate::logic::conditional::common_type;
use crate::operands::{Side, arrays, integers_or, slice_range};
use crate::predicate::Derivation;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("array", array)
        .takes("([x, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .literals(Literals::ArrayElements)
        .about("`[a, b]`.")
        .example("array(1, 2, 3)", "[1,2,3]"),
    declare("emptyArrayUInt8", |_| empty_array(DataType::UInt8))
        .takes("()", 0..=0)
        .about("An empty array of UInt8.")
        .example("toTypeName(emptyArrayUInt8())", "Array(UInt8)"),
    declare("emptyArrayUInt16", |_| empty_array(DataType::UInt16))
        .takes("()", 0..=0)
        .about("An empty array of UInt16.")
        .example("toTypeName(emptyArrayUInt16())", "Array(UInt16)"),
    declare("emptyArrayUInt32", |_| empty_array(DataType::UInt32))
        .takes("()", 0..=0)
        .about("An empty array of UInt32.")
        .example("toTypeName(emptyArrayUInt32())", "Array(UInt32)"),
    declare("emptyArrayUInt64", |_| empty_array(DataType::UInt64))
        .takes("()", 0..=0)
        .about("An empty array of UInt64.")
        .example("toTypeName(emptyArrayUInt64())", "Array(UInt64)"),
    declare("emptyArrayInt8", |_| empty_array(DataType::Int8))
        .takes("()", 0..=0)
        .about("An empty array of Int8.")
        .example("toTypeName(emptyArrayInt8())", "Array(Int8)"),
    declare("emptyArrayInt16", |_| empty_array(DataType::Int16))
        .takes("()", 0..=0)
        .about("An empty array of Int16.")
        .example("toTypeName(emptyArrayInt16())", "Array(Int16)"),
    declare("emptyArrayInt32", |_| empty_array(DataType::Int32))
        .takes("()", 0..=0)
        .about("An empty array of Int32.")
        .example("toTypeName(emptyArrayInt32())", "Array(Int32)"),
    declare("emptyArrayInt64", |_| empty_array(DataType::Int64))
        .takes("()", 0..=0)
        .about("An empty array of Int64.")
        .example("toTypeName(emptyArrayInt64())", "Array(Int64)"),
    declare("emptyArrayFloat32", |_| empty_array(DataType::Float32))
        .takes("()", 0..=0)
        .about("An empty array of Float32.")
        .example("toTypeName(emptyArrayFloat32())", "Array(Float32)"),
    declare("emptyArrayFloat64", |_| empty_array(DataType::Float64))
        .takes("()", 0..=0)
        .about("An empty array of Float64.")
        .example("toTypeName(emptyArrayFloat64())", "Array(Float64)"),
    declare("emptyArrayDate", |_| empty_array(DataType::Date))
        .takes("()", 0..=0)
        .about("An empty array of Date.")
        .example("toTypeName(emptyArrayDate())", "Array(Date)"),
    declare("emptyArrayDateTime", |_| empty_array(DataType::DateTime(None)))
        .takes("()", 0..=0)
        .about("An empty array of DateTime.")
        .example("toTypeName(emptyArrayDateTime())", "Array(DateTime)"),
    declare("emptyArrayString", |_| empty_array(DataType::String))
        .takes("()", 0..=0)
        .about("An empty array of String.")
        .example("toTypeName(emptyArrayString())", "Array(String)"),
    declare("range", range)
        .takes("(start[, end, step])", 1..=3)
        .nulls(Nulls::Seen)
        .about("The integers from `start`, or 0, up to `end`.")
        .example("range(1, 10, 3)", "[1,4,7]"),
    declare("arrayElement", element)
        .takes("(a, index)", 2..=2)
        .derives(Derivation::Element)
        .indexes_in_place()
        .about("`a[index]`, from 1 or from the end if negative; or a map's value.")
        .example("arrayElement([10, 20, 30], -1)", "30"),
    declare("arrayConcat", concat)
        .takes("(a, ...)", 1..=MANY)
        .about("The arrays end to end.")
        .example("arrayConcat([1], [2, 3])", "[1,2,3]"),
    declare("arraySlice", slice)
        .aliases(&["slice"])
        .takes("(a, start[, length])", 2..=3)
        .nulls(Nulls::SeenExceptAsArray)
        .about("A part of the array.")
        .example("arraySlice([1, 2, 3, 4], 2, 2)", "[2,3]"),
    declare("arrayPopBack", pop_back)
        .takes("(a)", 1..=1)
        .about("Without the last element.")
        .example("arrayPopBack([1, 2, 3])", "[1,2]"),
    declare("arrayPopFront", pop_front)
        .takes("(a)", 1..=1)
        .about("Without the first element.")
        .example("arrayPopFront([1, 2, 3])", "[2,3]"),
    declare("arrayPushBack", |call| push(call, Side::Right))
        .takes("(a, x)", 2..=2)
        .nulls(Nulls::SeenExceptAsArray)
        .about("With one more element at the end.")
        .example("arrayPushBack([1, 2], 3)", "[1,2,3]"),
    declare("arrayPushFront", |call| push(call, Side::Left))
        .takes("(a, x)", 2..=2)
        .nulls(Nulls::SeenExceptAsArray)
        .about("With one more element at the start.")
        .example("arrayPushFront([1, 2], 3)", "[3,1,2]"),
    declare("arrayResize", resize)
        .takes("(a, size[, filler])", 2..=3)
        .nulls(Nulls::SeenExceptAsArray)
        .about("Cut or padded to a size; at the front if it is negative.")
        .example("arrayResize([1, 2], 4, 9)", "[1,2,9,9]"),
    declare("arrayZip", zip_arrays)
        .takes("(a, ...)", 1..=MANY)
        .about("An array of tuples of the arrays' elements.")
        .example("arrayZip([1, 2], ['a', 'b'])", "[(1,'a'),(2,'b')]"),
];

fn array(call: &Call) -> Bound {
    let element = common_type(&call.args.iter().collect::<Vec<_>>())?;
    let targets = vec![element.clone(); call.args.len()];
    let result = DataType::array(call.declared_like(&element, 0, 1));
    call.with_casts(targets, flat(result, move |args, rows| of_columns(args, &element, rows)))
}

fn empty_array(element: DataType) -> Bound {
    constant(DataType::array(element), Value::Array(Vec::new()))
}

fn range(call: &Call) -> Bound {
    if call.types().contains(&DataType::null()) {
        return constant(DataType::null(), None::<u8>);
    }
    call.expect("i")?;
    let element = common_supertype(&call.types())?.base().clone();
    if element.is_wide_integer() {
        bail!(ILLEGAL_COLUMN, "range takes integers of up to 64 bits, not {element}");
    }
    bound(DataType::array(element.clone()), move |args, rows| fill_ranges(args, rows, &element))
}

fn fill_ranges(args: &[Column], rows: usize, element: &DataType) -> Result<Column> {
    if args.iter().any(|arg| (0..rows).any(|row| arg.is_null(row))) {
        bail!(BAD_ARGUMENTS, "range cannot take NULL");
    }
    let args: Vec<Column> = args.iter().map(|arg| arg.flatten().split_nulls().1.clone()).collect();
    let has_only_end = args.len() == 1;
    let starts = integers_or(&args, 0, 0)?;
    let ends = integers_or(&args, if has_only_end { 0 } else { 1 }, 0)?;
    let steps = integers_or(&args, 2, 1)?;

    // The sizes come first, so that a range too large is refused before it takes memory.
    let mut offsets = vec![0];
    let mut runs = Vec::new();
    let mut total = 0;
    for row in 0..rows {
        let start = if has_only_end { 0 } else { starts[row] };
        let step = steps[row];
        let Some(count) = (ends[row] - start + step - step.signum()).checked_div(step) else {
            bail!(ARGUMENT_OUT_OF_BOUND, "The step of range cannot be zero");
        };
        total += count.max(0) as u128;
        check_size(total)?;
        runs.push((start as u64, step as u64, count.max(0) as u64));
        offsets.push(total as u64);
    }

    let values = match_native_type!(element, T => spell_runs::<T>(&runs, total as usize),
        _ => return Err(args[0].mismatch("integers")));
    Ok(Column::array(offsets, values))
}

/// All the numbers of runs that are given by their start, step and count.
fn spell_runs<T: Native>(runs: &[(u64, u64, u64)], total: usize) -> Column {
    let mut values = Vec::with_capacity(total);
    for &(start, step, count) in runs {
        values.extend((0..count).map(|index| start.wrapping_add(index.wrapping_mul(step)).convert::<T>()));
    }
    values.into()
}

fn element(call: &Call) -> Bound {
    if let DataType::Map(key, value) = call.type_of(0) {
        return map_value(call, key, (**value).clone());
    }
    call.expect("ai")?;

    let element = call.element(0)?;
    bound(element.clone(), move |args, rows| {
        // The arrays may be a constant or a dictionary, which are not copied for each row.
        let array = args[0].locate(0).0.arrays()?;
        let indexes = integers_or(args, 1, 0)?;
        let pick = |row: usize| {
            let mut range = array.range(args[0].locate(row).1);
            match indexes[row] {
                index @ 1.. => range.nth((index - 1) as usize),
                index => range.nth_back(usize::try_from(-index - 1).ok()?),
            }
        };
        elements_or_default(&array.values, &element, (0..rows).map(pick))
    })
}

fn map_value(call: &Call, key_type: &DataType, value_type: DataType) -> Bound {
    // Keys are compared with their padding, so a FixedString of another length is none of them.
    if let (DataType::FixedString(kept), DataType::FixedString(sought)) = (key_type.base(), call.type_of(1))
        && kept != sought
    {
        return flat(value_type.clone(), move |_, rows| Ok(Column::defaults(&value_type, rows)));
    }

    let index_of = call.other("indexOf", &[&DataType::array(key_type.clone()), call.type_of(1)])?;
    flat(value_type.clone(), move |args, rows| {
        let map = args[0].arrays()?;
        let fields = map.values.fields()?;
        let keys = Column::array(map.offsets.clone(), fields[0].clone());

        let places = index_of.call(&[keys, args[1].clone()], rows)?.to_numbers::<u64>()?;
        let picks = (0..rows).map(|row| map.range(row).nth(places[row].checked_sub(1)? as usize));
        elements_or_default(&fields[1], &value_type, picks)
    })
}

pub(crate) fn concat(call: &Call) -> Bound {
    call.expect("a")?;
    let common = common_supertype(&call.types())?;
    call.with_casts(vec![common.clone(); call.args.len()], flat(common, end_to_end))
}

/// Keeps the positions that `positions` gives for an array's size and the two integers after it.
fn select(call: &Call, positions: fn(usize, Option<i128>, Option<i128>) -> Vec<usize>) -> Bound {
    call.expect("a_")?;
    flat(call.type_of(0).clone(), move |args, rows| {
        let array = args[0].arrays()?;
        arrays(&array.values, rows, |row, picks| {
            let range = array.range(row);
            let integer = |index: usize| Some(args.get(index)?.value(row).as_int()?.saturate());
            let kept = positions(range.len(), integer(1), integer(2));
            picks.extend(kept.into_iter().map(|at| (range.start + at) as u32));
            Ok(())
        })
    })
}

fn slice(call: &Call) -> Bound {
    let mut bounds = call.args[1..].iter().map(|arg| arg.data_type.base());
    call.require(bounds.all(|given| given.is_integer() || *given == DataType::Nothing))?;
    select(call, |size, start, length| slice_range(size, start.unwrap_or(1), length.unwrap_or(i128::MAX)).collect())
}

pub(crate) fn reverse(call: &Call) -> Bound {
    select(call, |size, _, _| (0..size).rev().collect())
}

fn pop_back(call: &Call) -> Bound {
    select(call, |size, _, _| (0..size.saturating_sub(1)).collect())
}

fn pop_front(call: &Call) -> Bound {
    select(call, |size, _, _| (1..size).collect())
}

fn push(call: &Call, side: Side) -> Bound {
    let element = common_supertype(&[call.element(0)?, call.type_of(1).clone()])?;
    let result = DataType::array(element.clone());
    let targets = vec![result.clone(), element.clone()];

    let kernel = flat(result, move |args, rows| {
        let pushed = of_columns(&args[1..], &element, rows)?;
        match side {
            Side::Left => end_to_end(&[pushed, args[0].clone()], rows),
            Side::Right => end_to_end(&[args[0].clone(), pushed], rows),
        }
    });
    call.with_casts(targets, kernel)
}

fn resize(call: &Call) -> Bound {
    call.require(call.type_of(1).is_integer())?;
    let element = common_supertype(&[&[call.element(0)?], &call.types()[2..]].concat())?;
    let result = DataType::array(element.clone());
    let targets = vec![result.clone(), call.type_of(1).clone(), element.clone()];

    let kernel = flat(result, move |args, rows| {
        let array = args[0].arrays()?;
        let sizes = integers_or(args, 1, 0)?;

        // Each row's filler lies after all the elements.
        let fillers = args.get(2).cloned().unwrap_or_else(|| Column::defaults(&element, rows).flatten());
        let values = Column::concat(&[(*array.values).clone(), fillers])?;

        arrays(&values, rows, |row, picks| {
            check_size(sizes[row].unsigned_abs() + picks.len() as u128)?;
            let size = sizes[row].unsigned_abs() as usize;
            let fill = std::iter::repeat(array.values.len() + row);
            if sizes[row] >= 0 {
                picks.extend(array.range(row).chain(fill).take(size).map(|at| at as u32));
            } else {
                let start = picks.len();
                picks.extend(array.range(row).rev().chain(fill).take(size).map(|at| at as u32));
                picks[start..].reverse();
            }
            Ok(())
        })
    });
    call.with_casts(targets, kernel)
}

fn zip_arrays(call: &Call) -> Bound {
    let elements = call.elements(0..call.args.len())?;
    flat(DataType::array(DataType::tuple(elements)), |args, _| zip(args))
}
