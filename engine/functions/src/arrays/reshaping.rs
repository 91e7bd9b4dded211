//! Functions that repeat, drop or move the elements of arrays.

use tally_types::{Column, DataType, bail};

use super::columns::zip;
use crate::call::{Bound, Call, check_size, flat};
use crate::declaration::{Declaration, Lambda, Nulls, declare};
use crate::operands::{Side, arrays, integers_or};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("arrayWithConstant", with_constant)
        .takes("(size, x)", 2..=2)
        .nulls(Nulls::Seen)
        .about("An array that holds `x` so many times.")
        .example("arrayWithConstant(3, 'a')", "['a','a','a']"),
    declare("emptyArrayToSingle", empty_to_single)
        .takes("(a)", 1..=1)
        .about("The array, or one default element if it is empty.")
        .example("emptyArrayToSingle(emptyArrayUInt8())", "[0]"),
    declare("arrayFlatten", flatten)
        .aliases(&["flatten"])
        .takes("(a)", 1..=1)
        .about("The innermost elements of nested arrays, as one array.")
        .example("arrayFlatten([[1], [2, 3]])", "[1,2,3]"),
    declare("arrayCompact", compact)
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Without the elements that repeat the one before, judged by the lambda if there is one.")
        .example("arrayCompact([1, 1, 2, 1])", "[1,2,1]"),
    declare("arrayRotateLeft", |call| rotate(call, Side::Left))
        .takes("(a, places)", 2..=2)
        .about("Moves elements from the start to the end.")
        .example("arrayRotateLeft([1, 2, 3], 1)", "[2,3,1]"),
    declare("arrayRotateRight", |call| rotate(call, Side::Right))
        .takes("(a, places)", 2..=2)
        .about("Moves elements from the end to the start.")
        .example("arrayRotateRight([1, 2, 3], 1)", "[3,1,2]"),
    declare("arrayShiftLeft", |call| shift(call, Side::Left))
        .takes("(a, places[, filler])", 2..=3)
        .about("Drops elements from the start, and pads the end.")
        .example("arrayShiftLeft([1, 2, 3], 1)", "[2,3,0]"),
    declare("arrayShiftRight", |call| shift(call, Side::Right))
        .takes("(a, places[, filler])", 2..=3)
        .about("Drops elements from the end, and pads the start.")
        .example("arrayShiftRight([1, 2, 3], 1)", "[0,1,2]"),
];

fn with_constant(call: &Call) -> Bound {
    call.require(call.type_of(0).is_integer())?;
    flat(DataType::array(call.declared[1].data_type.clone()), |args, rows| {
        let sizes = integers_or(args, 0, 0)?;
        if sizes.iter().any(|&size| size < 0) {
            bail!(TOO_LARGE_ARRAY_SIZE, "The size of an array cannot be negative");
        }

        // Each copy of a string or an array takes all its bytes again.
        let mut bytes = 0u128;
        for (row, &size) in sizes.iter().enumerate() {
            let each = args[1].slice(row..row + 1).byte_size().max(1);
            bytes = bytes.saturating_add((size as u128).saturating_mul(each as u128));
        }
        check_size(bytes)?;

        arrays(&args[1], rows, |row, picks| {
            picks.extend(std::iter::repeat_n(row as u32, sizes[row] as usize));
            Ok(())
        })
    })
}

fn empty_to_single(call: &Call) -> Bound {
    call.expect("a")?;
    let element = call.element(0)?;
    call.require(element != DataType::Nothing)?;

    flat(call.type_of(0).clone(), move |args, rows| {
        // The default lies after all the elements.
        let array = args[0].arrays()?;
        let values = Column::concat(&[(*array.values).clone(), Column::defaults(&element, 1).flatten()])?;
        arrays(&values, rows, |row, picks| {
            if array.range(row).is_empty() {
                picks.push(array.values.len() as u32);
            }
            picks.extend(array.range(row).map(|at| at as u32));
            Ok(())
        })
    })
}

fn flatten(call: &Call) -> Bound {
    call.expect("a")?;
    let mut element = call.element(0)?;
    let mut inner_levels = 0;
    while let DataType::Array(inner) = element {
        element = *inner;
        inner_levels += 1;
    }

    flat(DataType::array(element), move |args, _| {
        let mut array = args[0].arrays()?;
        let mut offsets = array.offsets.to_vec();
        for _ in 0..inner_levels {
            array = array.values.arrays()?;
            for offset in &mut offsets {
                *offset = array.offsets[*offset as usize];
            }
        }
        Ok(Column::array(offsets, (*array.values).clone()))
    })
}

fn compact(call: &Call) -> Bound {
    call.expect("a")?;
    flat(call.type_of(call.args.len() - 1).clone(), |args, rows| {
        let zipped = zip(args)?;
        let array = zipped.arrays()?;
        let fields = array.values.fields()?;
        let is_new = tally_types::sort::run_starts(&fields[..1], array.values.len());

        arrays(&fields[fields.len() - 1], rows, |row, picks| {
            let range = array.range(row);
            picks.extend(range.clone().filter(|&at| at == range.start || is_new[at] != 0).map(|at| at as u32));
            Ok(())
        })
    })
}

/// How far to the right of its new place each element was.
fn distance(places: i128, side: Side) -> i128 {
    let places = places.clamp(i64::MIN.into(), u64::MAX.into());
    if side == Side::Left { places } else { -places }
}

fn rotate(call: &Call, side: Side) -> Bound {
    call.expect("ai")?;
    flat(call.type_of(0).clone(), move |args, rows| {
        let array = args[0].arrays()?;
        let places = integers_or(args, 1, 0)?;
        arrays(&array.values, rows, |row, picks| {
            let range = array.range(row);
            let first = range.start + distance(places[row], side).rem_euclid(range.len().max(1) as i128) as usize;
            picks.extend((first..range.end).chain(range.start..first).map(|at| at as u32));
            Ok(())
        })
    })
}

fn shift(call: &Call, side: Side) -> Bound {
    call.expect("ai_")?;
    let element = call.element(0)?;
    let targets = vec![call.type_of(0).clone(), call.type_of(1).clone(), element.clone()];

    let kernel = flat(call.type_of(0).clone(), move |args, rows| {
        let array = args[0].arrays()?;
        let places = integers_or(args, 1, 0)?;

        // Each row's filler lies after all the elements.
        let fillers = args.get(2).cloned().unwrap_or_else(|| Column::defaults(&element, rows).flatten());
        let values = Column::concat(&[(*array.values).clone(), fillers])?;
        arrays(&values, rows, |row, picks| {
            let range = array.range(row);
            for at in range.clone() {
                let source = usize::try_from(at as i128 + distance(places[row], side)).ok();
                picks.push(source.filter(|source| range.contains(source)).unwrap_or(array.values.len() + row) as u32);
            }
            Ok(())
        })
    });
    call.with_casts(targets, kernel)
}
