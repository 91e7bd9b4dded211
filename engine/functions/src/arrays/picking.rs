//! Functions that find, fill and split at the elements for which a lambda holds. They get its results first.

use std::ops::Range;

use tally_types::{Column, DataType, Result};

use super::columns::elements_or_default;
use super::folding::lambda_marks;
use crate::call::{Bound, Call, flat};
use crate::declaration::{Declaration, Lambda, declare};
use crate::operands::{Side, numbers, truth};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("arrayFirst", |call| find(call, Side::Left, call.element(1)?))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The first element for which the lambda holds.")
        .example("arrayFirst(x -> x > 1, [1, 2, 3])", "2"),
    declare("arrayLast", |call| find(call, Side::Right, call.element(1)?))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The last element for which the lambda holds.")
        .example("arrayLast(x -> x > 1, [1, 2, 3])", "3"),
    declare("arrayFirstOrNull", |call| find_or_null(call, Side::Left))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The first element for which the lambda holds, or NULL.")
        .example("arrayFirstOrNull(x -> x > 5, [1, 2, 3])", "\\N"),
    declare("arrayLastOrNull", |call| find_or_null(call, Side::Right))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The last element for which the lambda holds, or NULL.")
        .example("arrayLastOrNull(x -> x > 5, [1, 2, 3])", "\\N"),
    declare("arrayFirstIndex", |call| find_index(call, Side::Left))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Where the lambda first holds, from 1, or 0.")
        .example("arrayFirstIndex(x -> x > 5, [5, 6, 7])", "2"),
    declare("arrayLastIndex", |call| find_index(call, Side::Right))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Where the lambda last holds, from 1, or 0.")
        .example("arrayLastIndex(x -> x > 5, [5, 6, 7])", "3"),
    declare("arrayFill", |call| fill(call, Side::Left))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Where the lambda does not hold, the element before takes the place.")
        .example("arrayFill(x -> x > 0, [1, 0, 0, 2, 0])", "[1,1,1,2,2]"),
    declare("arrayReverseFill", |call| fill(call, Side::Right))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Where the lambda does not hold, the element after takes the place.")
        .example("arrayReverseFill(x -> x > 0, [1, 0, 0, 2, 0])", "[1,2,2,2,0]"),
    declare("arraySplit", |call| split(call, Side::Left))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Cuts the array before each element for which the lambda holds.")
        .example("arraySplit(x -> x = 0, [1, 0, 2, 0])", "[[1],[0,2],[0]]"),
    declare("arrayReverseSplit", |call| split(call, Side::Right))
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Cuts the array after each element for which the lambda holds.")
        .example("arrayReverseSplit(x -> x = 0, [1, 0, 2, 0])", "[[1,0],[2,0]]"),
];

fn expect_conditions(call: &Call) -> Result<()> {
    call.expect("a")?;
    let condition = call.element(0)?;
    call.require(condition.base().is_number() || *condition.base() == DataType::Nothing)
}

/// The marked position that is nearest to one end of the range.
fn nearest_marked(marks: &[u8], mut range: Range<usize>, side: Side) -> Option<usize> {
    match side {
        Side::Left => range.find(|&at| marks[at] != 0),
        Side::Right => range.rfind(|&at| marks[at] != 0),
    }
}

/// Where no element passes, gives the default of `result`.
fn find(call: &Call, side: Side, result: DataType) -> Bound {
    call.expect("a_")?;
    call.with_casts(
        vec![call.type_of(0).clone(), DataType::array(result.clone())],
        flat(result.clone(), move |args, _| {
            let array = args[1].arrays()?;
            let marks = lambda_marks(args)?;
            elements_or_default(&array.values, &result, array.ranges().map(|range| nearest_marked(&marks, range, side)))
        }),
    )
}

fn find_or_null(call: &Call, side: Side) -> Bound {
    expect_conditions(call)?;
    let result = call.element(1)?.nullable();
    call.require(result.is_nullable())?;
    find(call, side, result)
}

fn find_index(call: &Call, side: Side) -> Bound {
    expect_conditions(call)?;
    flat(DataType::UInt32, move |args, rows| {
        let array = args[0].arrays()?;
        let marks = truth(&array.values)?;
        numbers(rows, |row| {
            let range = array.range(row);
            nearest_marked(&marks, range.clone(), side).map_or(0, |at| (at - range.start + 1) as u32)
        })
    })
}

/// Values spread from the given side. The element at that end always stays.
fn fill(call: &Call, side: Side) -> Bound {
    expect_conditions(call)?;
    flat(call.type_of(1).clone(), move |args, _| {
        let array = args[1].arrays()?;
        let marks = lambda_marks(args)?;

        let mut picks: Vec<u32> = (0..marks.len() as u32).collect();
        for range in array.ranges() {
            for step in 1..range.len() {
                let (at, neighbour) = match side {
                    Side::Left => (range.start + step, range.start + step - 1),
                    Side::Right => (range.end - 1 - step, range.end - step),
                };
                if marks[at] == 0 {
                    picks[at] = picks[neighbour];
                }
            }
        }
        Ok(Column::array(array.offsets.clone(), array.values.take(&picks)))
    })
}

/// Cuts on the given side of each marked element. No piece is empty.
fn split(call: &Call, side: Side) -> Bound {
    expect_conditions(call)?;
    flat(DataType::array(call.type_of(1).clone()), move |args, _| {
        let array = args[1].arrays()?;
        let marks = lambda_marks(args)?;

        let mut row_ends = vec![0];
        let mut piece_ends = vec![0];
        for range in array.ranges() {
            for end in range.start + 1..=range.end {
                let deciding = if side == Side::Left { end } else { end - 1 };
                if end == range.end || marks[deciding] != 0 {
                    piece_ends.push(end as u64);
                }
            }
            row_ends.push(piece_ends.len() as u64 - 1);
        }
        Ok(Column::array(row_ends, Column::array(piece_ends, (*array.values).clone())))
    })
}
