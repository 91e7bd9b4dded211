//! Functions that go through the values in arrays. With a lambda, the first argument is the array of its results.

use std::ops::Range;

use tally_types::key_index::KeyIndex;
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{ArrayColumn, Buffer, Column, DataType, Exact, Native, Result, match_exact_type};

use super::columns::zip;
use crate::call::{Bound, Call, flat};
use crate::cast::relayout;
use crate::declaration::{Declaration, Lambda, MANY, declare};
use crate::numbers::narrow_results;
use crate::operands::{Strings, arrays, numbers, strings, truth};
use crate::revision::Revised;
use crate::states::named_aggregate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("arrayFilter", filter)
        .takes("(lambda, a)", 2..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("The elements for which the lambda holds.")
        .example("arrayFilter(x -> x > 1, [1, 2, 3])", "[2,3]"),
    declare("arrayExists", |call| count(call, DataType::UInt8, any_passed))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Whether any element passes.")
        .example("arrayExists(x -> x > 1, [1, 2, 3])", "1"),
    declare("arrayAll", |call| count(call, DataType::UInt8, all_passed))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Whether all elements pass.")
        .example("arrayAll(x -> x > 1, [1, 2, 3])", "0"),
    declare("arrayCount", |call| count(call, DataType::UInt64, number_passed))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("How many elements pass.")
        .example("arrayCount(x -> x > 1, [1, 2, 3])", "2"),
    declare("arraySum", |call| reduce(call, "Sum", 0..1))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("The sum of the elements.")
        .example("arraySum(x -> x * x, [1, 2, 3])", "14"),
    declare("arrayMin", |call| reduce(call, "Min", 0..1))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("The least element.")
        .example("arrayMin([4, 2, 9])", "2"),
    declare("arrayMax", |call| reduce(call, "Max", 0..1))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("The greatest element.")
        .example("arrayMax([4, 2, 9])", "9"),
    declare("arrayAvg", |call| reduce(call, "avgOrDefault", 0..1))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .revised(Revised::Always)
        .about("The mean of the elements, or 0 if there are none.")
        .example("arrayAvg([4, 2, 9])", "5"),
    declare("arrayProduct", product)
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("The product of the elements as a Float64, or 0 if there are none.")
        .example("arrayProduct([4, 2, 9])", "72"),
    declare("arrayReduce", reduce_by_name)
        .takes("(aggregate, a, ...)", 2..=MANY)
        .about("The named aggregate function over the elements.")
        .example("arrayReduce('uniqExact', [1, 1, 2])", "2"),
    declare("arraySort", |call| sort(call, ASCENDING))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Sorted, by the lambda if there is one.")
        .example("arraySort([2, 3, 1])", "[1,2,3]"),
    declare("arrayReverseSort", |call| sort(call, DESCENDING))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::ResultsAndArray)
        .about("Sorted from the greatest down, by the lambda if there is one.")
        .example("arrayReverseSort([2, 3, 1])", "[3,2,1]"),
    declare("arrayCumSum", |call| running(call, Running::Total))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Running totals.")
        .example("arrayCumSum([1, 2, 3])", "[1,3,6]"),
    declare("arrayCumSumNonNegative", |call| running(call, Running::FlooredTotal))
        .takes("(lambda[, a])", 1..=2)
        .lambda(Lambda::Results)
        .about("Running totals that start again from zero where they would fall below it.")
        .example("arrayCumSumNonNegative([1, -3, 2])", "[1,0,2]"),
    declare("arrayDifference", |call| running(call, Running::Difference))
        .takes("(lambda[, a])", 1..=2)
        .about("Each element less the one before it, and zero for the first. It takes an array alone, and no lambda.")
        .example("arrayDifference([1, 4, 9])", "[0,3,5]"),
    declare("arrayUniq", count_distinct)
        .takes("(a, ...)", 1..=MANY)
        .about("The number of distinct elements.")
        .example("arrayUniq([7, 7, 8])", "2"),
    declare("arrayEnumerateUniq", enumerate_repeats)
        .takes("(a, ...)", 1..=MANY)
        .about("For each element, how often its value has occurred so far.")
        .example("arrayEnumerateUniq([7, 7, 8])", "[1,2,1]"),
    declare("arrayDistinct", distinct)
        .takes("(a)", 1..=1)
        .about("Each element once, without NULL.")
        .example("arrayDistinct([7, 7, NULL, 8])", "[7,8]"),
    declare("arrayEnumerate", enumerate)
        .takes("(a)", 1..=1)
        .about("`[1, 2, ..., length(a)]`.")
        .example("arrayEnumerate([7, 7, 8])", "[1,2,3]"),
    declare("arrayStringConcat", join)
        .aliases(&["array_to_string"])
        .takes("(a[, separator])", 1..=2)
        .about("The elements as one string, without NULLs.")
        .example("arrayStringConcat(['a', 'b'], '/')", "a/b"),
];

/// For each element of the second argument, whether the lambda holds. Zipping checks that the lengths agree.
pub(super) fn lambda_marks(args: &[Column]) -> Result<Buffer<u8>> {
    truth(&zip(args)?.arrays()?.values.fields()?[0])
}

fn filter(call: &Call) -> Bound {
    call.expect("a")?;
    call.require(matches!(call.element(0)?.base(), DataType::UInt8 | DataType::Bool | DataType::Nothing))?;

    flat(call.type_of(1).clone(), |args, rows| {
        let array = args[1].arrays()?;
        let marks = lambda_marks(args)?;
        arrays(&array.values, rows, |row, picks| {
            picks.extend(array.range(row).filter(|&at| marks[at] != 0).map(|at| at as u32));
            Ok(())
        })
    })
}

/// `answer` makes a result of how many elements passed, and how many there are.
fn count(call: &Call, result: DataType, answer: fn(usize, usize) -> usize) -> Bound {
    call.expect("a")?;
    flat(result.clone(), move |args, rows| {
        let array = args[0].arrays()?;
        let marks = truth(&array.values)?;
        let answers = numbers(rows, |row| {
            let marks = &marks[array.range(row)];
            let passed = marks.iter().filter(|mark| **mark != 0).count();
            answer(passed, marks.len()) as u64
        })?;
        relayout(&answers, &result)
    })
}

fn any_passed(passed: usize, _size: usize) -> usize {
    (passed > 0).into()
}

fn all_passed(passed: usize, size: usize) -> usize {
    (passed == size).into()
}

fn number_passed(passed: usize, _size: usize) -> usize {
    passed
}

/// An aggregate function over the arrays at `inputs`, with each row as a group.
fn reduce(call: &Call, aggregate: &str, inputs: Range<usize>) -> Bound {
    call.require_order(inputs.clone())?;
    let function = named_aggregate(aggregate, call.elements(inputs.clone())?)?;
    flat(function.result_type.clone(), move |args, rows| {
        let zipped = zip(&args[inputs.clone()])?;
        let array = zipped.arrays()?;
        let states = function.accumulate(&array.element_rows(), rows, array.values.fields()?)?;
        function.finish(&states)
    })
}

fn product(call: &Call) -> Bound {
    call.require(call.element(0)?.is_number())?;

    // Adding zero turns -0, which no product of exact numbers is, into 0. Adding -0 changes nothing.
    let zero = if call.element(0)?.is_float() { -0.0 } else { 0.0 };
    let kernel = flat(DataType::Float64, move |args, rows| {
        let array = args[0].arrays()?;
        let factors = array.values.numbers::<f64>()?;
        numbers(rows, |row| factors[array.range(row)].iter().copied().reduce(|a, b| a * b).unwrap_or(0.0) + zero)
    });
    call.with_casts(vec![DataType::array(DataType::Float64)], kernel)
}

fn reduce_by_name(call: &Call) -> Bound {
    call.require(!call.declared[0].data_type.is_nullable())?;
    reduce(call, call.text(0)?, 1..call.args.len())
}

const ASCENDING: SortOrder = SortOrder { descending: false, nulls_first: false };
const DESCENDING: SortOrder = SortOrder { descending: true, nulls_first: false };

/// The last argument, in the order of the first.
fn sort(call: &Call, order: SortOrder) -> Bound {
    call.expect("a")?;
    call.require_order(0..1)?;
    flat(call.type_of(call.args.len() - 1).clone(), move |args, _| {
        let zipped = zip(args)?;
        let array = zipped.arrays()?;
        let fields = array.values.fields()?;

        // One sort of all the elements, by their row first, sorts every array.
        let keys = [array.element_rows().into(), fields[0].clone()];
        let sorted = sorted_rows(&keys, &[SortOrder::default(), order], array.values.len());
        Ok(Column::array(array.offsets.clone(), fields[fields.len() - 1].take(&sorted)))
    })
}

#[derive(Clone, Copy)]
enum Running {
    Total,
    /// A total that never falls below zero.
    FlooredTotal,
    Difference,
}

fn running(call: &Call, running: Running) -> Bound {
    let given = call.element(0)?;
    call.require(given.is_number() || given.is_date_or_time() && matches!(running, Running::Difference))?;
    let element = match (running, &given) {
        (Running::Total | Running::FlooredTotal, _) => named_aggregate("sum", vec![given.clone()])?.result_type,
        (Running::Difference, DataType::Date) => DataType::Int32,
        (Running::Difference, DataType::Date32 | DataType::DateTime(_)) => DataType::Int64,
        (Running::Difference, &DataType::DateTime64(scale, _)) => DataType::Decimal { precision: 18, scale },
        (Running::Difference, _) => call.other("minus", &[&given, &given])?.result_type().clone(),
    };

    flat(DataType::array(element.clone()), move |args, _| {
        let array = args[0].arrays()?;
        let values = if element.is_float() {
            scan(array, running, |a: f64, b| a + b, |a, b| a - b)?
        } else if element.is_integer() {
            match_exact_type!([&element], E => scan(array, running, E::wrapping_plus, E::wrapping_minus))?
        } else {
            match_exact_type!([&element], E => scan(array, running, E::saturating_plus, E::saturating_minus))?
        };
        Ok(Column::array(array.offsets.clone(), narrow_results(&values, &element)?))
    })
}

fn scan<T: Native>(
    array: &ArrayColumn,
    running: Running,
    add: fn(T, T) -> T,
    subtract: fn(T, T) -> T,
) -> Result<Column> {
    let values = array.values.to_numbers::<T>()?;
    let mut results = values.to_vec();
    for range in array.ranges() {
        for at in range.clone() {
            let is_first = at == range.start;
            results[at] = match running {
                Running::Total | Running::FlooredTotal if is_first => values[at],
                Running::Total | Running::FlooredTotal => add(results[at - 1], values[at]),
                Running::Difference if is_first => T::default(),
                Running::Difference => subtract(values[at], values[at - 1]),
            };
            if matches!(running, Running::FlooredTotal) && results[at] < T::default() {
                results[at] = T::default();
            }
        }
    }
    Ok(results.into())
}

/// For each element, how many times its value has occurred in its array so far.
fn occurrences(array: &ArrayColumn, element: &DataType) -> Result<Vec<u32>> {
    let mut index = KeyIndex::new(&[DataType::UInt32, element.clone()]);
    let key_numbers = index.insert(&[array.element_rows().into(), (*array.values).clone()], array.values.len())?;

    let mut counts = vec![0; index.len()];
    let mut so_far = Vec::with_capacity(key_numbers.len());
    for number in key_numbers {
        counts[number as usize] += 1;
        so_far.push(counts[number as usize]);
    }
    Ok(so_far)
}

fn count_distinct(call: &Call) -> Bound {
    let element = DataType::tuple(call.elements(0..call.args.len())?);
    flat(DataType::UInt32, move |args, rows| {
        let zipped = zip(args)?;
        let array = zipped.arrays()?;
        let counts = occurrences(array, &element)?;
        numbers(rows, |row| counts[array.range(row)].iter().filter(|count| **count == 1).count() as u32)
    })
}

fn enumerate_repeats(call: &Call) -> Bound {
    let element = DataType::tuple(call.elements(0..call.args.len())?);
    flat(DataType::array(DataType::UInt32), move |args, _| {
        let zipped = zip(args)?;
        let array = zipped.arrays()?;
        Ok(Column::array(array.offsets.clone(), occurrences(array, &element)?.into()))
    })
}

fn distinct(call: &Call) -> Bound {
    let element = call.element(0)?;
    flat(DataType::array(element.base().clone()), move |args, rows| {
        let array = args[0].arrays()?;
        let counts = occurrences(array, &element)?;
        arrays(array.values.split_nulls().1, rows, |row, picks| {
            let kept = array.range(row).filter(|&at| counts[at] == 1 && !array.values.is_null(at));
            picks.extend(kept.map(|at| at as u32));
            Ok(())
        })
    })
}

fn enumerate(call: &Call) -> Bound {
    call.expect("a")?;
    flat(DataType::array(DataType::UInt32), |args, _| {
        let array = args[0].arrays()?;
        let positions: Vec<u32> = array.ranges().flat_map(|range| 1..=range.len() as u32).collect();
        Ok(Column::array(array.offsets.clone(), positions.into()))
    })
}

fn join(call: &Call) -> Bound {
    call.expect("as")?;
    let separator = call.text_or(1, "")?.to_string();

    let kernel = flat(DataType::String, move |args, rows| {
        let array = args[0].arrays()?;
        let texts = Strings::of(array.values.split_nulls().1)?;
        strings(rows, |row, out| {
            let present = array.range(row).filter(|&at| !array.values.is_null(at));
            let pieces: Vec<&[u8]> = present.map(|at| texts.get(at)).collect();
            out.extend(pieces.join(separator.as_bytes()));
            Ok(())
        })
    });
    call.with_casts(vec![DataType::array(DataType::String.nullable())], kernel)
}
