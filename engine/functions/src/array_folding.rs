//! Functions that look at the values in arrays. With a lambda, the first argument is the array of its results.

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{AggregateSignature, ArrayColumn, Column, DataType, Native, Result};

use crate::arithmetic::narrow_results;
use crate::array_building::{elements_or_default, zip};
use crate::call::{Bound, Call, Entry, bound, entry, flat};
use crate::cast::relayout;
use crate::operands::{Strings, arrays, numbers, strings, truth};

pub const FUNCTIONS: &[Entry] = &[
    entry("has indexOf countEqual mapContains", "(a, x)", "Whether, where first, and how often `x` occurs.", search)
        .sees_nulls(),
    entry("hasAny hasAll", "(a, b)", "Whether `a` has any or all of the elements of `b`.", overlap),
    entry("arrayFilter", "(lambda, a)", "The elements for which the lambda holds.", |c| {
        c.expect("a")?;
        c.require(matches!(c.element(0)?.base(), DataType::UInt8 | DataType::Bool | DataType::Nothing))?;
        flat(c.type_of(1).clone(), |args, rows| {
            let (array, marks) = (args[1].arrays()?, truth(&zip(args)?.arrays()?.values.fields()?[0])?);
            arrays(&array.values, rows, |row, picks| {
                picks.extend(array.range(row).filter(|&at| marks[at] != 0).map(|at| at as u32));
                Ok(())
            })
        })
    }),
    entry("arrayFirst", "(lambda, a)", "The first element for which the lambda holds.", |c| {
        let element = c.element(1)?;
        flat(element.clone(), move |args, _| {
            let (array, marks) = (args[1].arrays()?, truth(&zip(args)?.arrays()?.values.fields()?[0])?);
            elements_or_default(
                &array.values,
                &element,
                array.ranges().map(|mut range| range.find(|&at| marks[at] != 0)),
            )
        })
    }),
    entry("arrayExists arrayAll arrayCount", "(lambda[, a])", "Whether any or all elements pass, or how many.", count),
    entry("arraySum arrayMin arrayMax arrayAvg", "(lambda[, a])", "That aggregate of the elements.", |c| {
        // Unlike `avg` over no rows, the mean of an empty array is zero.
        let aggregate = if c.name == "arrayAvg" { "avgOrDefault" } else { &c.name[5..] };
        reduce(c, aggregate, 0..1)
    }),
    entry("arrayReduce", "(aggregate, a, ...)", "The named aggregate function over the elements.", |c| {
        c.require(!c.declared[0].data_type.is_nullable())?;
        reduce(c, c.text(0)?, 1..c.args.len())
    }),
    entry("arraySort arrayReverseSort", "(lambda[, a])", "Sorted, by the lambda if there is one.", sort),
    entry(
        "arrayCumSum arrayDifference",
        "(lambda[, a])",
        "Running totals, and differences between neighbours.",
        running,
    ),
    entry(
        "arrayUniq arrayEnumerateUniq",
        "(a, ...)",
        "The number of distinct elements, and each element's count so far.",
        repeats,
    ),
    entry("arrayDistinct", "(a)", "Each element once, without NULL.", |c| {
        let element = c.element(0)?;
        flat(DataType::array(element.base().clone()), move |args, rows| {
            let (array, counts) = (args[0].arrays()?, occurrences(args[0].arrays()?, &element)?);
            arrays(array.values.split_nulls().1, rows, |row, picks| {
                picks.extend(
                    array.range(row).filter(|&at| counts[at] == 1 && !array.values.is_null(at)).map(|at| at as u32),
                );
                Ok(())
            })
        })
    }),
    entry("arrayEnumerate", "(a)", "`[1, 2, ..., length(a)]`.", |c| {
        c.expect("a")?;
        flat(DataType::array(DataType::UInt32), |args, _| {
            let array = args[0].arrays()?;
            Ok(Column::array(
                array.offsets.clone(),
                array.ranges().flat_map(|range| 1..=range.len() as u32).collect::<Vec<_>>().into(),
            ))
        })
    }),
    entry("arrayStringConcat", "(a[, separator])", "The elements as one string, without NULLs.", join),
];

/// For a function that may take a lambda, whether it also needs the first array itself.
pub fn takes_lambda(name: &str) -> Option<bool> {
    match name {
        "arrayFilter" | "arrayFirst" | "arraySort" | "arrayReverseSort" => Some(true),
        "arrayExists" | "arrayAll" | "arrayCount" | "arraySum" | "arrayMin" | "arrayMax" | "arrayAvg"
        | "arrayCumSum" => Some(false),
        _ => None,
    }
}

/// Equality in which NULL equals NULL, between columns of two types.
fn sameness(c: &Call, left: &DataType, right: &DataType) -> Result<impl Fn(Column, Column) -> Result<Vec<u8>> + use<>> {
    let exact = crate::common_supertype(&[left.clone(), right.clone()]).is_ok_and(|common| !common.base().is_float());
    let equals = c.other(if exact { "isNotDistinctFrom" } else { "equals" }, &[left, right])?;
    Ok(move |left: Column, right: Column| {
        let same = truth(&equals.call(&[left.clone(), right.clone()], left.len())?)?;
        Ok((0..left.len()).map(|at| u8::from(same[at] != 0 || left.is_null(at) && right.is_null(at))).collect())
    })
}

/// `has` in a constant array, through a hash table.
fn search_constant(c: &Call) -> Option<Bound> {
    let (members, element) = (c.args[0].constant.as_ref()?.as_slice()?, c.element(0).ok()?);
    let common = crate::common_supertype(&[element.clone(), c.type_of(1).clone()]).ok()?;
    let is_exact =
        common.base().is_integer() || *element.base() == DataType::String && element.base() == c.type_of(1).base();
    if c.name != "has" || !is_exact {
        return None;
    }
    let members =
        crate::cast(&Column::from_values(&element, members), &element, &common, &c.settings.session_timezone).ok()?;
    let mut index = KeyIndex::new(std::slice::from_ref(&common));
    index.insert(std::slice::from_ref(&members), members.len()).ok()?;
    let kernel = bound(DataType::UInt8, move |args, rows| {
        Ok(index
            .find(&args[1..], rows)?
            .into_iter()
            .map(|number| u8::from(number != ABSENT))
            .collect::<Vec<_>>()
            .into())
    });
    Some(c.with_casts(vec![c.type_of(0).clone(), common], kernel))
}

fn search(c: &Call) -> Bound {
    let is_map = matches!(c.type_of(0), DataType::Map(..));
    if let Some(indexed) = search_constant(c) {
        return indexed;
    }
    let same = sameness(c, &if is_map { c.type_of(0).members()[0].clone() } else { c.element(0)? }, c.type_of(1))?;
    let (result, answer): (_, fn(&[u8]) -> usize) = match c.name {
        "indexOf" => (DataType::UInt64, |marks| marks.iter().position(|&mark| mark != 0).map_or(0, |at| at + 1)),
        "countEqual" => (DataType::UInt64, |marks| marks.iter().map(|&mark| usize::from(mark)).sum()),
        _ => (DataType::UInt8, |marks| marks.contains(&1).into()),
    };
    bound(result.clone(), move |args, rows| {
        let flat = args[0].flatten();
        let array = flat.arrays()?;
        let elements = if is_map { &array.values.fields()?[0] } else { &*array.values };
        let marks = same(elements.clone(), args[1].take(&array.element_rows()))?;
        relayout(&numbers(rows, |row| answer(&marks[array.range(row)]) as u64)?, &result)
    })
}

/// `startsWith` and `endsWith`.
pub fn has_end(c: &Call) -> Bound {
    let (common, at_start) = (crate::common_supertype(&c.types())?, c.name == "startsWith");
    let kernel = flat(DataType::UInt8, move |args, rows| {
        let (whole, part) = (args[0].arrays()?, args[1].arrays()?);
        numbers(rows, |row| {
            let Some(spare) = whole.range(row).len().checked_sub(part.range(row).len()) else { return 0 };
            let mut pairs = whole.range(row).skip(if at_start { 0 } else { spare }).zip(part.range(row));
            u8::from(pairs.all(|(a, b)| whole.values.compare(a, &part.values, b).is_eq()))
        })
    });
    c.with_casts(vec![common; 2], kernel)
}

fn overlap(c: &Call) -> Bound {
    let (has, all) = (c.other("has", &[c.type_of(0), &c.element(1)?])?, c.name == "hasAll");
    flat(DataType::UInt8, move |args, rows| {
        let (wanted, array) = (args[1].arrays()?, args[0].arrays()?);
        crate::call::check_size(wanted.ranges().zip(array.ranges()).map(|(a, b)| (a.len() * b.len()) as u128).sum())?;
        let found =
            truth(&has.call(&[args[0].take(&wanted.element_rows()), (*wanted.values).clone()], wanted.values.len())?)?;
        numbers(rows, |row| {
            u8::from(if all { !found[wanted.range(row)].contains(&0) } else { found[wanted.range(row)].contains(&1) })
        })
    })
}

fn count(c: &Call) -> Bound {
    c.expect("a")?;
    let (result, answer): (_, fn(usize, usize) -> usize) = match c.name {
        "arrayExists" => (DataType::UInt8, |passed, _| (passed > 0).into()),
        "arrayAll" => (DataType::UInt8, |passed, all| (passed == all).into()),
        _ => (DataType::UInt64, |passed, _| passed),
    };
    flat(result.clone(), move |args, rows| {
        let (array, marks) = (args[0].arrays()?, truth(&args[0].arrays()?.values)?);
        let of = |row| {
            answer(marks[array.range(row)].iter().filter(|mark| **mark != 0).count(), array.range(row).len()) as u64
        };
        relayout(&numbers(rows, of)?, &result)
    })
}

/// An aggregate function named in a string, with its parameters, over arguments of these types.
pub fn named_aggregate(text: &str, arguments: Vec<DataType>) -> Result<tally_aggregates::AggregateFunction> {
    match DataType::parse(&format!("AggregateFunction({text})"))? {
        DataType::AggregateFunction(named) => {
            tally_aggregates::resolve(&AggregateSignature { arguments, ..(*named).clone() })
        }
        other => Err(tally_types::Error::internal(format!("{other} is no aggregate"))),
    }
}

fn reduce(c: &Call, aggregate: &str, inputs: std::ops::Range<usize>) -> Bound {
    let function = named_aggregate(aggregate, inputs.clone().map(|index| c.element(index)).collect::<Result<_>>()?)?;
    flat(function.result_type.clone(), move |args, rows| {
        let zipped = zip(&args[inputs.clone()])?;
        function.finish(&function.accumulate(
            &zipped.arrays()?.element_rows(),
            rows,
            zipped.arrays()?.values.fields()?,
        )?)
    })
}

fn sort(c: &Call) -> Bound {
    c.expect("a")?;
    let order = SortOrder { descending: c.name == "arrayReverseSort", nulls_first: false };
    flat(c.type_of(c.args.len() - 1).clone(), move |args, _| {
        let zipped = zip(args)?;
        let (array, fields) = (zipped.arrays()?, zipped.arrays()?.values.fields()?);
        let rows = sorted_rows(
            &[array.element_rows().into(), fields[0].clone()],
            &[SortOrder::default(), order],
            array.values.len(),
        );
        Ok(Column::array(array.offsets.clone(), fields[fields.len() - 1].take(&rows)))
    })
}

fn running(c: &Call) -> Bound {
    fn scan<T: Native>(
        array: &ArrayColumn,
        is_sum: bool,
        add: fn(T, T) -> T,
        subtract: fn(T, T) -> T,
    ) -> Result<Column> {
        let values = array.values.to_numbers::<T>()?;
        let mut out = values.to_vec();
        for range in array.ranges() {
            for at in range.clone() {
                out[at] = match (is_sum, at == range.start) {
                    (true, true) => values[at],
                    (false, true) => T::default(),
                    (true, false) => add(out[at - 1], values[at]),
                    (false, false) => subtract(values[at], values[at - 1]),
                };
            }
        }
        Ok(out.into())
    }
    let (given, is_sum) = (c.element(0)?, c.name == "arrayCumSum");
    c.require(given.is_number())?;
    let element = if is_sum {
        named_aggregate("sum", vec![given])?.result_type
    } else {
        c.other("minus", &[&given, &given])?.result_type().clone()
    };
    flat(DataType::array(element.clone()), move |args, _| {
        let array = args[0].arrays()?;
        let values = match element.is_float() {
            true => scan(array, is_sum, |a: f64, b| a + b, |a, b| a - b),
            false => scan(array, is_sum, i128::saturating_add, i128::saturating_sub),
        };
        Ok(Column::array(array.offsets.clone(), narrow_results(&values?, &element)?))
    })
}

/// For each element, how many times its value has occurred in its array so far.
fn occurrences(array: &ArrayColumn, element: &DataType) -> Result<Vec<u32>> {
    let mut index = KeyIndex::new(&[DataType::UInt32, element.clone()]);
    let numbers = index.insert(&[array.element_rows().into(), (*array.values).clone()], array.values.len())?;
    let mut counts = vec![0; index.len()];
    let count = |number: u32| {
        counts[number as usize] += 1;
        counts[number as usize]
    };
    Ok(numbers.into_iter().map(count).collect())
}

fn repeats(c: &Call) -> Bound {
    let (element, is_count) = (
        DataType::tuple((0..c.args.len()).map(|index| c.element(index)).collect::<Result<Vec<_>>>()?),
        c.name == "arrayUniq",
    );
    flat(if is_count { DataType::UInt32 } else { DataType::array(DataType::UInt32) }, move |args, rows| {
        let zipped = zip(args)?;
        let (array, counts) = (zipped.arrays()?, occurrences(zipped.arrays()?, &element)?);
        match is_count {
            true => numbers(rows, |row| counts[array.range(row)].iter().filter(|count| **count == 1).count() as u32),
            false => Ok(Column::array(array.offsets.clone(), counts.into())),
        }
    })
}

fn join(c: &Call) -> Bound {
    c.expect("as")?;
    let separator = if c.args.len() == 2 { c.text(1)? } else { "" }.to_string();
    c.with_casts(
        vec![DataType::array(DataType::String.nullable())],
        flat(DataType::String, move |args, rows| {
            let array = args[0].arrays()?;
            let text = Strings::of(array.values.split_nulls().1)?;
            strings(rows, |row, out| {
                let pieces: Vec<&[u8]> =
                    array.range(row).filter(|&at| !array.values.is_null(at)).map(|at| text.get(at)).collect();
                out.extend(pieces.join(separator.as_bytes()));
                Ok(())
            })
        }),
    )
}
