//! Functions of bitmaps, which are the states of `groupBitmap`.

use tally_aggregates::{Bitmap, bitmap_element, bitmap_type, read_bitmaps, write_bitmaps};
use tally_types::{Column, DataType, Result};

use crate::call::{Bound, Call, bound, check_size, flat};
use crate::cast::relayout;
use crate::declaration::{Declaration, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("bitmapBuild", build)
        .takes("(integers)", 1..=1)
        .about("The bitmap of an array's integers.")
        .example("bitmapToArray(bitmapBuild([3, 1, 3]))", "[1,3]"),
    declare("bitmapToArray", to_array)
        .takes("(bitmap)", 1..=1)
        .about("Its integers, in order, with the negative ones last.")
        .example("bitmapToArray(bitmapBuild([1, 2]))", "[1,2]"),
    declare("bitmapCardinality", |call| measure(call, Bitmap::len))
        .takes("(bitmap)", 1..=1)
        .about("The number of its integers.")
        .example("bitmapCardinality(bitmapBuild([1, 2]))", "2"),
    declare("bitmapMin", |call| extreme(call, Bitmap::min, u32::MAX.into()))
        .takes("(bitmap)", 1..=1)
        .about("Its least integer, or 4294967295.")
        .example("bitmapMin(bitmapBuild([5, 2]))", "2"),
    declare("bitmapMax", |call| extreme(call, Bitmap::max, 0))
        .takes("(bitmap)", 1..=1)
        .about("Its greatest integer, or 0.")
        .example("bitmapMax(bitmapBuild([5, 2]))", "5"),
    declare("bitmapContains", contains)
        .takes("(bitmap, x)", 2..=2)
        .about("Whether it has the integer.")
        .example("bitmapContains(bitmapBuild([1, 2]), 2)", "1"),
    declare("bitmapHasAny", |call| compare(call, DataType::UInt8, |a, b| (!a.is_disjoint(b)).into()))
        .takes("(a, b)", 2..=2)
        .about("Whether two bitmaps have an integer in common.")
        .example("bitmapHasAny(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "1"),
    declare("bitmapHasAll", |call| compare(call, DataType::UInt8, |a, b| a.is_superset(b).into()))
        .takes("(a, b)", 2..=2)
        .about("Whether the first has every integer of the second.")
        .example("bitmapHasAll(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "0"),
    declare("bitmapAnd", |call| combine(call, |a, b| a & b))
        .takes("(a, b)", 2..=2)
        .about("The integers that are in both.")
        .example("bitmapToArray(bitmapAnd(bitmapBuild([1, 2]), bitmapBuild([2, 3])))", "[2]"),
    declare("bitmapOr", |call| combine(call, |a, b| a | b))
        .takes("(a, b)", 2..=2)
        .about("The integers that are in either.")
        .example("bitmapToArray(bitmapOr(bitmapBuild([1, 2]), bitmapBuild([2, 3])))", "[1,2,3]"),
    declare("bitmapXor", |call| combine(call, |a, b| a ^ b))
        .takes("(a, b)", 2..=2)
        .about("The integers that are in just one.")
        .example("bitmapToArray(bitmapXor(bitmapBuild([1, 2]), bitmapBuild([2, 3])))", "[1,3]"),
    declare("bitmapAndnot", |call| combine(call, |a, b| a - b))
        .takes("(a, b)", 2..=2)
        .about("The integers of the first that the second lacks.")
        .example("bitmapToArray(bitmapAndnot(bitmapBuild([1, 2]), bitmapBuild([2, 3])))", "[1]"),
    declare("bitmapAndCardinality", |call| compare(call, DataType::UInt64, Bitmap::intersection_len))
        .takes("(a, b)", 2..=2)
        .about("The size of `bitmapAnd`.")
        .example("bitmapAndCardinality(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "1"),
    declare("bitmapOrCardinality", |call| compare(call, DataType::UInt64, Bitmap::union_len))
        .takes("(a, b)", 2..=2)
        .about("The size of `bitmapOr`.")
        .example("bitmapOrCardinality(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "3"),
    declare("bitmapXorCardinality", |call| compare(call, DataType::UInt64, Bitmap::symmetric_difference_len))
        .takes("(a, b)", 2..=2)
        .about("The size of `bitmapXor`.")
        .example("bitmapXorCardinality(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "2"),
    declare("bitmapAndnotCardinality", |call| compare(call, DataType::UInt64, Bitmap::difference_len))
        .takes("(a, b)", 2..=2)
        .about("The size of `bitmapAndnot`.")
        .example("bitmapAndnotCardinality(bitmapBuild([1, 2]), bitmapBuild([2, 3]))", "1"),
    declare("bitmapSubsetInRange", |call| subset(call, in_range))
        .takes("(bitmap, start, end)", 3..=3)
        .about("Its integers from `start`, and below `end`.")
        .example("bitmapToArray(bitmapSubsetInRange(bitmapBuild([1, 2, 3]), 1, 3))", "[1,2]"),
    declare("bitmapSubsetLimit", |call| subset(call, first_from))
        .takes("(bitmap, start, count)", 3..=3)
        .about("Its first integers from `start`.")
        .example("bitmapToArray(bitmapSubsetLimit(bitmapBuild([1, 5, 7, 9]), 2, 2))", "[5,7]"),
];

/// The bitmap of each row in turn. A constant is read once.
struct Bitmaps {
    rest: Box<dyn Iterator<Item = Result<Bitmap>>>,
    current: Bitmap,
}

impl Bitmaps {
    fn of(column: &Column) -> Result<Bitmaps> {
        let distinct = if matches!(column, Column::Const(_)) { column.repeat_first(1) } else { column.clone() };
        Ok(Bitmaps { rest: Box::new(read_bitmaps(&distinct)?), current: Bitmap::new() })
    }

    fn next_row(&mut self) -> Result<&Bitmap> {
        if let Some(next) = self.rest.next() {
            self.current = next?;
        }
        Ok(&self.current)
    }
}

fn element_of(call: &Call, index: usize) -> Result<DataType> {
    bitmap_element(call.type_of(index)).ok_or_else(|| call.refusal())
}

fn type_for(call: &Call, element: &DataType) -> Result<DataType> {
    bitmap_type(element).ok_or_else(|| call.refusal())
}

/// The type of the integers of two bitmaps, which must agree.
fn common_element(call: &Call) -> Result<DataType> {
    let element = element_of(call, 0)?;
    call.require(element == element_of(call, 1)?)?;
    Ok(element)
}

fn build(call: &Call) -> Bound {
    call.expect("a")?;
    flat(type_for(call, &call.element(0)?)?, |args, _| {
        let arrays = args[0].arrays()?;
        let values = arrays.values.to_numbers::<u64>()?;
        write_bitmaps(arrays.ranges().map(|range| Ok(values[range].iter().copied().collect())))
    })
}

fn to_array(call: &Call) -> Bound {
    let element = element_of(call, 0)?;
    bound(DataType::array(element.clone()), move |args, rows| {
        let mut bitmaps = Bitmaps::of(&args[0])?;
        let mut offsets = vec![0];
        let mut values: Vec<u64> = Vec::new();
        for _ in 0..rows {
            let bitmap = bitmaps.next_row()?;
            check_size(values.len() as u128 + u128::from(bitmap.len()))?;
            values.extend(bitmap.iter());
            offsets.push(values.len() as u64);
        }
        Ok(Column::array(offsets, relayout(&values.into(), &element)?))
    })
}

fn measure(call: &Call, of: fn(&Bitmap) -> u64) -> Bound {
    element_of(call, 0)?;
    bound(DataType::UInt64, move |args, rows| {
        let mut bitmaps = Bitmaps::of(&args[0])?;
        Ok((0..rows).map(|_| bitmaps.next_row().map(of)).collect::<Result<Vec<u64>>>()?.into())
    })
}

/// A negative integer shows as the unsigned one of its own width.
fn extreme(call: &Call, of: fn(&Bitmap) -> Option<u64>, if_empty: u64) -> Bound {
    let mask = u64::MAX >> (64 - 8 * crate::supertype::width(&element_of(call, 0)?));
    bound(DataType::UInt64, move |args, rows| {
        let mut bitmaps = Bitmaps::of(&args[0])?;
        let mut results = Vec::with_capacity(rows);
        for _ in 0..rows {
            results.push(of(bitmaps.next_row()?).map_or(if_empty, |bits| bits & mask));
        }
        Ok(results.into())
    })
}

fn contains(call: &Call) -> Bound {
    element_of(call, 0)?;
    call.expect("_i")?;
    bound(DataType::UInt8, |args, rows| {
        let mut bitmaps = Bitmaps::of(&args[0])?;
        let mut marks = Vec::with_capacity(rows);
        for &value in args[1].to_numbers::<u64>()?.iter() {
            marks.push(u8::from(bitmaps.next_row()?.contains(value)));
        }
        Ok(marks.into())
    })
}

fn compare(call: &Call, result: DataType, of: fn(&Bitmap, &Bitmap) -> u64) -> Bound {
    common_element(call)?;
    bound(result.clone(), move |args, rows| {
        let mut left = Bitmaps::of(&args[0])?;
        let mut right = Bitmaps::of(&args[1])?;
        let mut results = Vec::with_capacity(rows);
        for _ in 0..rows {
            results.push(of(left.next_row()?, right.next_row()?));
        }
        relayout(&results.into(), &result)
    })
}

fn combine(call: &Call, of: fn(&Bitmap, &Bitmap) -> Bitmap) -> Bound {
    bound(type_for(call, &common_element(call)?)?, move |args, rows| {
        let mut left = Bitmaps::of(&args[0])?;
        let mut right = Bitmaps::of(&args[1])?;
        write_checked(rows, |_| Ok(of(left.next_row()?, right.next_row()?)))
    })
}

fn subset(call: &Call, of: fn(&Bitmap, u64, u64) -> Bitmap) -> Bound {
    call.expect("_i")?;
    bound(type_for(call, &element_of(call, 0)?)?, move |args, rows| {
        let mut bitmaps = Bitmaps::of(&args[0])?;
        let starts = args[1].to_numbers::<u64>()?;
        let limits = args[2].to_numbers::<u64>()?;
        write_checked(rows, |row| Ok(of(bitmaps.next_row()?, starts[row], limits[row])))
    })
}

/// A constant bitmap may be copied into every row, so the column's size is watched.
fn write_checked(rows: usize, mut of_row: impl FnMut(usize) -> Result<Bitmap>) -> Result<Column> {
    let mut bytes = 0;
    write_bitmaps((0..rows).map(|row| {
        let bitmap = of_row(row)?;
        bytes += bitmap.serialized_size() as u128;
        check_size(bytes)?;
        Ok(bitmap)
    }))
}

fn in_range(bitmap: &Bitmap, start: u64, end: u64) -> Bitmap {
    bitmap.iter().skip_while(|&value| value < start).take_while(|&value| value < end).collect()
}

fn first_from(bitmap: &Bitmap, start: u64, count: u64) -> Bitmap {
    bitmap.iter().skip_while(|&value| value < start).take(count as usize).collect()
}
