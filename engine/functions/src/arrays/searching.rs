//! Looking for values in arrays. Here NULL equals NULL.

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{Column, DataType, Result};

use crate::call::{Bound, Call, bound, check_size, flat};
use crate::cast::{cast, relayout};
use crate::declaration::{Declaration, Literals, Nulls, declare};
use crate::operands::{Side, numbers, truth};
use crate::predicate::Predicate;
use crate::{Function, common_supertype};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("has", has)
        .takes("(a, x)", 2..=2)
        .predicate(Predicate::Has)
        .nulls(Nulls::Seen)
        .literals(Literals::SoughtInFirst)
        .about("Whether `x` is in the array.")
        .example("has([1, 2], 2)", "1"),
    declare("indexOf", |call| search(call, DataType::UInt64, first_marked))
        .takes("(a, x)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::SoughtInFirst)
        .about("Where `x` first occurs, from 1, or 0.")
        .example("indexOf([5, 7, 7], 7)", "2"),
    declare("countEqual", |call| search(call, DataType::UInt64, count_marked))
        .takes("(a, x)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::SoughtInFirst)
        .about("How often `x` occurs.")
        .example("countEqual([7, 5, 7, 7], 7)", "3"),
    declare("mapContains", |call| search(call, DataType::UInt8, any_marked))
        .aliases(&["mapContainsKey"])
        .takes("(a, x)", 2..=2)
        .predicate(Predicate::Has)
        .nulls(Nulls::Seen)
        .about("Whether a map has the key `x`.")
        .example("mapContains(map('a', 1), 'a')", "1"),
    declare("hasAny", |call| overlap(call, Quantifier::Any))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::HasAny)
        .literals(Literals::Compared)
        .about("Whether `a` has any of the elements of `b`.")
        .example("hasAny([1, 2], [2, 3])", "1"),
    declare("hasAll", |call| overlap(call, Quantifier::All))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::HasAll)
        .literals(Literals::Compared)
        .about("Whether `a` has all the elements of `b`.")
        .example("hasAll([1, 2], [2, 3])", "0"),
];

fn has(call: &Call) -> Bound {
    has_in_constant(call).unwrap_or_else(|| search(call, DataType::UInt8, any_marked))
}

/// `has` through a hash table, if the array is a constant whose elements compare exactly.
fn has_in_constant(call: &Call) -> Option<Bound> {
    let members = call.args[0].constant.as_ref()?.as_slice()?;
    let element = call.element(0).ok()?;
    let common = common_supertype(&[element.clone(), call.type_of(1).clone()]).ok()?;
    let are_strings = *element.base() == DataType::String && element.base() == call.type_of(1).base();
    if !common.base().is_integer() && !are_strings {
        return None;
    }

    let members = Column::from_values(&element, members);
    let members = cast(&members, &element, &common, &call.settings.session_timezone).ok()?;
    let mut index = KeyIndex::new(std::slice::from_ref(&common));
    index.insert(std::slice::from_ref(&members), members.len()).ok()?;

    let kernel = bound(DataType::UInt8, move |args, rows| {
        let found = index.find(&args[1..], rows)?;
        let marks: Vec<u8> = found.into_iter().map(|number| u8::from(number != ABSENT)).collect();
        Ok(marks.into())
    });
    Some(call.with_casts(vec![call.type_of(0).clone(), common], kernel))
}

/// Marks the elements, or a map's keys, that equal the second argument. `answer` makes a result of one row's marks.
fn search(call: &Call, result: DataType, answer: fn(&[u8]) -> usize) -> Bound {
    let is_map = matches!(call.type_of(0), DataType::Map(..));
    let element = if is_map { call.type_of(0).members()[0].clone() } else { call.element(0)? };
    let equals = equality(call, &element, call.type_of(1))?;

    bound(result.clone(), move |args, rows| {
        let haystacks = args[0].flatten();
        let array = haystacks.arrays()?;
        let elements = if is_map { &array.values.fields()?[0] } else { &*array.values };
        let needles = args[1].take(&array.element_rows());

        let same = truth(&equals.call(&[elements.clone(), needles.clone()], elements.len())?)?;
        let is_found = |at: usize| same[at] != 0 || elements.is_null(at) && needles.is_null(at);
        let marks: Vec<u8> = (0..elements.len()).map(|at| u8::from(is_found(at))).collect();
        relayout(&numbers(rows, |row| answer(&marks[array.range(row)]) as u64)?, &result)
    })
}

/// The function that compares elements with what is sought. Floats go through `equals`, so that NaN is never found.
fn equality(call: &Call, left: &DataType, right: &DataType) -> Result<Function> {
    let is_exact = common_supertype(&[left.clone(), right.clone()]).is_ok_and(|common| !common.base().is_float());
    call.other(if is_exact { "isNotDistinctFrom" } else { "equals" }, &[left, right])
}

fn any_marked(marks: &[u8]) -> usize {
    marks.contains(&1).into()
}

fn first_marked(marks: &[u8]) -> usize {
    marks.iter().position(|&mark| mark != 0).map_or(0, |at| at + 1)
}

fn count_marked(marks: &[u8]) -> usize {
    marks.iter().map(|&mark| usize::from(mark)).sum()
}

#[derive(Clone, Copy)]
enum Quantifier {
    Any,
    All,
}

fn overlap(call: &Call, quantifier: Quantifier) -> Bound {
    let has = call.other("has", &[call.type_of(0), &call.element(1)?])?;
    flat(DataType::UInt8, move |args, rows| {
        // Each element of `b` is sought in a copy of its row's `a`.
        let wanted = args[1].arrays()?;
        let array = args[0].arrays()?;
        check_size(wanted.ranges().zip(array.ranges()).map(|(b, a)| (b.len() * a.len()) as u128).sum())?;
        let copies = args[0].take(&wanted.element_rows());
        let found = truth(&has.call(&[copies, (*wanted.values).clone()], wanted.values.len())?)?;

        numbers(rows, |row| {
            let marks = &found[wanted.range(row)];
            u8::from(match quantifier {
                Quantifier::Any => marks.contains(&1),
                Quantifier::All => !marks.contains(&0),
            })
        })
    })
}

/// `startsWith` and `endsWith`.
pub(crate) fn has_end(call: &Call, side: Side) -> Bound {
    let common = common_supertype(&call.types())?;
    let kernel = flat(DataType::UInt8, move |args, rows| {
        let whole = args[0].arrays()?;
        let part = args[1].arrays()?;
        numbers(rows, |row| {
            let Some(spare) = whole.range(row).len().checked_sub(part.range(row).len()) else { return 0 };
            let skipped = if side == Side::Left { 0 } else { spare };
            let mut pairs = whole.range(row).skip(skipped).zip(part.range(row));
            u8::from(pairs.all(|(a, b)| whole.values.compare(a, &part.values, b).is_eq()))
        })
    });
    call.with_casts(vec![common; 2], kernel)
}
