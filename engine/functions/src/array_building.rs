//! Functions that make arrays, or pick from them by position.

use tally_types::{Column, DataType, Native, Result, bail, match_native_type};

use crate::call::{Bound, Call, Entry, bound, check_size, constant, entry, flat};

use crate::conditional::common_of;
use crate::operands::{arrays, integers_or, slice_range};

pub const FUNCTIONS: &[Entry] = &[
    entry("array", "([x, ...])", "`[a, b]`.", |c| {
        let element = common_of(&c.args.iter().collect::<Vec<_>>())?;
        c.with_casts(
            vec![element.clone(); c.args.len()],
            flat(DataType::array(c.declared_like(&element, 0, 1)), move |args, rows| of_columns(args, &element, rows)),
        )
    })
    .sees_nulls(),
    entry(
        "emptyArrayUInt8 emptyArrayUInt16 emptyArrayUInt32 emptyArrayUInt64 emptyArrayInt8 emptyArrayInt16 emptyArrayInt32 \
         emptyArrayInt64 emptyArrayFloat32 emptyArrayFloat64 emptyArrayDate emptyArrayDateTime emptyArrayString",
        "()",
        "An empty array of that type.",
        |c| {
            constant(
                DataType::array(DataType::parse(&c.name["emptyArray".len()..])?),
                tally_types::Value::Array(Vec::new()),
            )
        },
    ),
    entry("range", "(start[, end, step])", "The integers from `start`, or 0, up to `end`.", range).sees_nulls(),
    entry("arrayElement", "(a, index)", "`a[index]`, from 1 or from the end if negative; or a map's value.", element),
    entry("arrayConcat", "(a, ...)", "The arrays end to end.", concat),
    entry("arraySlice", "(a, start[, length])", "A part of the array.", |c| {
        c.require(
            c.args[1..]
                .iter()
                .all(|arg| arg.data_type.base().is_integer() || *arg.data_type.base() == DataType::Nothing),
        )?;
        select(c, |size, start, length| slice_range(size, start.unwrap_or(1), length.unwrap_or(i128::MAX)).collect())
    })
    .sees_nulls(),
    entry("arrayPopBack", "(a)", "Without the last element.", |c| {
        select(c, |size, _, _| (0..size.saturating_sub(1)).collect())
    }),
    entry("arrayPopFront", "(a)", "Without the first element.", |c| select(c, |size, _, _| (1..size).collect())),
    entry("arrayPushBack arrayPushFront", "(a, x)", "With one more element at that end.", push).sees_nulls(),
    entry("arrayResize", "(a, size[, filler])", "Cut or padded to a size; at the front if it is negative.", resize)
        .sees_nulls(),
    entry("arrayZip", "(a, ...)", "An array of tuples of the arrays' elements.", |c| {
        let elements = (0..c.args.len()).map(|index| c.element(index)).collect::<Result<Vec<_>>>()?;
        flat(DataType::array(DataType::tuple(elements)), |args, _| zip(args))
    }),
];

/// One array for each row, of that row's values in the columns.
pub fn of_columns(columns: &[Column], element: &DataType, rows: usize) -> Result<Column> {
    let all = Column::concat(&[&[Column::empty(element)], columns].concat())?;
    arrays(&all, rows, |row, picks| {
        picks.extend((0..columns.len()).map(|index| (index * rows + row) as u32));
        Ok(())
    })
}

/// Flat arrays of equal lengths, as one array of tuples.
pub fn zip(args: &[Column]) -> Result<Column> {
    let all = args.iter().map(Column::arrays).collect::<Result<Vec<_>>>()?;
    if all.iter().any(|array| array.offsets != all[0].offsets) {
        bail!(SIZES_OF_ARRAYS_DONT_MATCH, "The arrays must have equal lengths in each row");
    }
    Ok(Column::array(
        all[0].offsets.clone(),
        Column::tuple(all.iter().map(|array| (*array.values).clone()).collect(), all[0].values.len()),
    ))
}

/// Keeps the positions that `positions` gives for an array's size and the two integers after it.
pub fn select(c: &Call, positions: fn(usize, Option<i128>, Option<i128>) -> Vec<usize>) -> Bound {
    c.expect("a_")?;
    flat(c.type_of(0).clone(), move |args, rows| {
        let array = args[0].arrays()?;
        arrays(&array.values, rows, |row, picks| {
            let (range, integer) = (array.range(row), |index: usize| args.get(index)?.value(row).as_int());
            picks
                .extend(positions(range.len(), integer(1), integer(2)).into_iter().map(|at| (range.start + at) as u32));
            Ok(())
        })
    })
}

fn range(c: &Call) -> Bound {
    if c.types().contains(&DataType::null()) {
        return constant(DataType::null(), None::<u8>);
    }
    c.expect("i")?;
    let element = crate::common_supertype(&c.types())?.base().clone();
    bound(DataType::array(element.clone()), move |args, rows| {
        if args.iter().any(|arg| (0..rows).any(|row| arg.is_null(row))) {
            bail!(BAD_ARGUMENTS, "range cannot take NULL");
        }
        let args = &args.iter().map(|arg| arg.flatten().split_nulls().1.clone()).collect::<Vec<_>>();
        let (firsts, ends, steps) =
            (integers_or(args, 0, 0)?, integers_or(args, 1.min(args.len() - 1), 0)?, integers_or(args, 2, 1)?);
        let (mut offsets, mut runs, mut total) = (vec![0], Vec::new(), 0);
        for row in 0..rows {
            let (first, step) = (if args.len() == 1 { 0 } else { firsts[row] }, steps[row]);
            let Some(count) = (ends[row] - first + step - step.signum()).checked_div(step) else {
                bail!(ARGUMENT_OUT_OF_BOUND, "The step of range cannot be zero");
            };
            total += count.max(0) as u128;
            check_size(total)?;
            runs.push((first as u64, step as u64, count.max(0) as u64));
            offsets.push(total as u64);
        }
        let values = match_native_type!(&element, T => {
    let mut values = Vec::with_capacity(total as usize);
    for &(first, step, count) in &runs {
        values.extend((0..count).map(|index| first.wrapping_add(index.wrapping_mul(step)).convert::<T>()));
    }
    values.into()
}, _ => return Err(args[0].mismatch("integers")));
        Ok(Column::array(offsets, values))
    })
}

/// The given elements, and the type's default where there is none.
pub fn elements_or_default(
    values: &Column,
    data_type: &DataType,
    picks: impl Iterator<Item = Option<usize>>,
) -> Result<Column> {
    let picks: Vec<Option<usize>> = picks.collect();
    let found: Vec<u32> = picks.iter().flatten().map(|&at| at as u32).collect();
    let mut next = 0;
    let place = |pick: &Option<usize>| {
        next += u32::from(pick.is_some());
        pick.map_or(0, |_| next)
    };
    Ok(Column::concat(&[Column::defaults(data_type, 1).flatten(), values.take(&found)])?
        .take(&picks.iter().map(place).collect::<Vec<_>>()))
}

fn element(c: &Call) -> Bound {
    if let DataType::Map(key, value) = c.type_of(0) {
        let (index_of, value) =
            (c.other("indexOf", &[&DataType::array((**key).clone()), c.type_of(1)])?, (**value).clone());
        return flat(value.clone(), move |args, rows| {
            let map = args[0].arrays()?;
            let keys = Column::array(map.offsets.clone(), map.values.fields()?[0].clone());
            let places = index_of.call(&[keys, args[1].clone()], rows)?.to_numbers::<u64>()?;
            elements_or_default(
                &map.values.fields()?[1],
                &value,
                (0..rows).map(|row| map.range(row).nth(places[row].checked_sub(1)? as usize)),
            )
        });
    }
    c.expect("ai")?;
    let element = c.element(0)?;
    bound(element.clone(), move |args, rows| {
        let (array, indexes) = (args[0].locate(0).0.arrays()?, integers_or(args, 1, 0)?);
        let pick = |row: usize| match (array.range(args[0].locate(row).1), indexes[row]) {
            (mut range, index @ 1..) => range.nth((index - 1) as usize),
            (mut range, index) => range.nth_back(usize::try_from(-index - 1).ok()?),
        };
        elements_or_default(&array.values, &element, (0..rows).map(pick))
    })
}

fn join_arrays(args: &[Column], rows: usize) -> Result<Column> {
    let all = args.iter().map(Column::arrays).collect::<Result<Vec<_>>>()?;
    arrays(
        &Column::concat(&all.iter().map(|array| (*array.values).clone()).collect::<Vec<_>>())?,
        rows,
        |row, picks| {
            let mut base = 0;
            for array in &all {
                picks.extend(array.range(row).map(|at| (base + at) as u32));
                base += array.values.len();
            }
            Ok(())
        },
    )
}

pub fn concat(c: &Call) -> Bound {
    c.expect("a")?;
    let common = crate::common_supertype(&c.types())?;
    c.with_casts(vec![common.clone(); c.args.len()], flat(common, join_arrays))
}

fn push(c: &Call) -> Bound {
    let (element, at_front) =
        (crate::common_supertype(&[c.element(0)?, c.type_of(1).clone()])?, c.name == "arrayPushFront");
    let result = DataType::array(element.clone());
    c.with_casts(
        vec![result.clone(), element.clone()],
        flat(result, move |args, rows| {
            let mut pair = [args[0].clone(), of_columns(&args[1..], &element, rows)?];
            pair.rotate_left(at_front.into());
            join_arrays(&pair, rows)
        }),
    )
}

fn resize(c: &Call) -> Bound {
    c.require(c.type_of(1).is_integer())?;
    let element = crate::common_supertype(&[&[c.element(0)?], &c.types()[2..]].concat())?;
    let result = DataType::array(element.clone());
    c.with_casts(
        vec![result.clone(), c.type_of(1).clone(), element.clone()],
        flat(result, move |args, rows| {
            let (array, sizes) = (args[0].arrays()?, integers_or(args, 1, 0)?);
            let fillers = args.get(2).cloned().unwrap_or_else(|| Column::defaults(&element, rows).flatten());
            arrays(&Column::concat(&[(*array.values).clone(), fillers])?, rows, |row, picks| {
                check_size(sizes[row].unsigned_abs() + picks.len() as u128)?;
                let (size, start) = (sizes[row].unsigned_abs() as usize, picks.len());
                let fill = std::iter::repeat(array.values.len() + row);
                if sizes[row] >= 0 {
                    picks.extend(array.range(row).chain(fill).take(size).map(|at| at as u32));
                } else {
                    picks.extend(array.range(row).rev().chain(fill).take(size).map(|at| at as u32));
                    picks[start..].reverse();
                }
                Ok(())
            })
        }),
    )
}
