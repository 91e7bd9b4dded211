//! Choosing between values, and dealing with NULL.

use std::sync::Arc;

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{Column, DataType, DictColumn, Result};

use super::comparison::equal_or_both_null;
use crate::call::{Arg, Bound, Call, bound, constant, flat};
use crate::declaration::{Declaration, Literals, MANY, Nulls, PassedOn, ShortCircuit, declare};
use crate::operands::{choose, numbers, truth};
use crate::predicate::Predicate;
use crate::{cast, cast_exactly, common_supertype, resolve};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("if", multi_if)
        .takes("(condition, then, otherwise, ...)", 3..=MANY)
        .nulls(Nulls::Seen)
        .passes_on(PassedOn::IfBranches)
        .short_circuits(ShortCircuit::Branches)
        .about("`then` if the condition holds, or else `otherwise`.")
        .example("if(2 > 1, 'yes', 'no')", "yes"),
    declare("multiIf", multi_if)
        .aliases(&["caseWithoutExpression", "caseWithoutExpr"])
        .takes("(condition, then, otherwise, ...)", 3..=MANY)
        .nulls(Nulls::Seen)
        .passes_on(PassedOn::IfBranches)
        .short_circuits(ShortCircuit::Branches)
        .about("The value after the first condition that holds, or the last.")
        .example("multiIf(5 < 0, 'negative', 5 < 10, 'small', 'large')", "small"),
    declare("caseWithExpression", case)
        .aliases(&["caseWithExpr"])
        .takes("(x, when, then, otherwise, ...)", 4..=MANY)
        .nulls(Nulls::Seen)
        .passes_on(PassedOn::CaseBranches)
        .literals(Literals::ComparedWithCases)
        .about("`CASE x WHEN ...`.")
        .example("caseWithExpression(2, 1, 'one', 2, 'two', 'many')", "two"),
    declare("transform", transform)
        .takes("(x, from, to[, otherwise])", 3..=4)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .literals(Literals::SoughtInSecond)
        .about("The member of `to` at the place of `x` in `from`.")
        .example("transform(2, [1, 2], ['one', 'two'], 'many')", "two"),
    declare("isNull", |call| null_test(call, NullTest::IsNull))
        .takes("(x)", 1..=1)
        .predicate(Predicate::NullTest { holds_for_null: true })
        .nulls(Nulls::Seen)
        .harmless()
        .about("`x IS NULL`.")
        .example("isNull(NULL)", "1"),
    declare("isNotNull", |call| null_test(call, NullTest::IsNotNull))
        .takes("(x)", 1..=1)
        .predicate(Predicate::NullTest { holds_for_null: false })
        .nulls(Nulls::Seen)
        .harmless()
        .about("`x IS NOT NULL`.")
        .example("isNotNull(NULL)", "0"),
    declare("coalesce", coalesce)
        .takes("([x, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::All)
        .about("The first argument that is not NULL.")
        .example("coalesce(NULL, NULL, 3)", "3"),
    declare("ifNull", coalesce)
        .takes("([x, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::All)
        .about("The first argument that is not NULL.")
        .example("ifNull(NULL, 'none')", "none"),
    declare("nullIf", null_if)
        .takes("(a, b)", 2..=2)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::First)
        .literals(Literals::SecondCompared)
        .about("NULL if the two are equal, and otherwise `a`.")
        .example("nullIf(0, 0)", "\\N"),
    declare("assumeNotNull", assume_not_null)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::All)
        .about("The value without Nullable; NULL becomes the default.")
        .example("assumeNotNull(toUInt8OrNull('x'))", "0"),
    declare("toNullable", to_nullable)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .passes_on(PassedOn::All)
        .about("The value with a Nullable type.")
        .example("toTypeName(toNullable(1))", "Nullable(UInt8)"),
];

/// The type in which the arguments can stand side by side, as branches or as the elements of an array.
///
/// It is their supertype, except that a UInt64 constant small enough also goes with signed types, and any number with a
/// float.
pub(crate) fn common_type(args: &[&Arg]) -> Result<DataType> {
    let starts_with_bool = args.first().is_some_and(|first| first.data_type == DataType::Bool);
    if starts_with_bool && args.iter().all(|arg| is_truth_value(arg)) {
        return Ok(DataType::Bool);
    }

    let supertype_as = |type_of: fn(&Arg) -> DataType| {
        let types: Vec<DataType> = args.iter().map(|arg| type_of(arg)).collect();
        common_supertype(&types)
    };
    let exact = supertype_as(|arg| arg.data_type.clone()).or_else(|_| supertype_as(signed_if_small));
    if exact.is_err()
        && args.iter().any(|arg| arg.data_type.base().is_float())
        && let Ok(float) = supertype_as(float_if_number)
    {
        return Ok(float);
    }
    exact
}

/// A Bool, or a constant 0 or 1.
fn is_truth_value(arg: &Arg) -> bool {
    arg.data_type == DataType::Bool
        || arg.data_type == DataType::UInt8 && arg.constant.as_ref().is_some_and(|value| value.as_u64() <= Some(1))
}

fn signed_if_small(arg: &Arg) -> DataType {
    let is_small = arg.constant.as_ref().is_some_and(|value| value.as_i64().is_some());
    if arg.data_type == DataType::UInt64 && is_small { DataType::Int64 } else { arg.data_type.clone() }
}

fn float_if_number(arg: &Arg) -> DataType {
    if !arg.data_type.base().is_number() {
        arg.data_type.clone()
    } else if arg.data_type.is_nullable() {
        DataType::Float64.nullable()
    } else {
        DataType::Float64
    }
}

/// For each row, the position of the first condition that holds, or the number of conditions if none does.
fn first_that_holds(conditions: &[Column], rows: usize) -> Result<Vec<u32>> {
    let mut picks = vec![conditions.len() as u32; rows];
    for (index, condition) in conditions.iter().enumerate().rev() {
        for (pick, &mark) in picks.iter_mut().zip(truth(condition)?.iter()) {
            *pick = if mark != 0 { index as u32 } else { *pick };
        }
    }
    Ok(picks)
}

/// Chooses among the arguments at `branches` by the columns that `conditions` makes.
fn branching(
    call: &Call,
    branches: Vec<usize>,
    conditions: impl Fn(&[Column], usize) -> Result<Vec<Column>> + Send + Sync + 'static,
) -> Bound {
    let branch_args: Vec<&Arg> = branches.iter().map(|&index| &call.args[index]).collect();
    let common = common_type(&branch_args)?;

    let mut targets = call.types();
    for &index in &branches {
        // A FixedString is not cast, so that it keeps its padding.
        if !(common == DataType::String && call.type_of(index).is_string()) {
            targets[index] = common.clone();
        }
    }

    // Constant labels become one dictionary, so that grouping by them compares no strings.
    let are_labels = branch_args.iter().all(|arg| arg.data_type == DataType::String && arg.constant.is_some());
    let constants = branch_args.iter().filter_map(|arg| arg.constant.as_ref());
    let labels = are_labels.then(|| Arc::new(Column::from_values(&common, constants)));

    let kernel = bound(common, move |args, rows| {
        let picks = first_that_holds(&conditions(args, rows)?, rows)?;
        if let Some(labels) = &labels {
            return Ok(Column::Dict(DictColumn { codes: picks.into(), values: labels.clone() }));
        }
        let choices: Vec<Column> = branches.iter().map(|&index| args[index].clone()).collect();
        choose(&choices, picks.into_iter().map(|pick| pick as usize))
    });
    call.with_casts(targets, kernel)
}

fn multi_if(call: &Call) -> Bound {
    let last = call.args.len() - 1;
    let is_condition = |index| {
        let given = call.type_of(index).base();
        given.is_number() || *given == DataType::Nothing
    };
    call.require(last.is_multiple_of(2) && (0..last).step_by(2).all(is_condition))?;

    let branches = (1..last).step_by(2).chain([last]).collect();
    branching(call, branches, move |args, _| Ok(args[..last].iter().step_by(2).cloned().collect()))
}

fn case(call: &Call) -> Bound {
    let last = call.args.len() - 1;
    call.require(last % 2 == 1)?;

    let mut tests = Vec::new();
    for when in (1..last).step_by(2) {
        let equals = resolve("equals", &[call.args[0].clone(), call.args[when].clone()], call.settings)?;
        tests.push((when, equals));
    }

    let branches = (2..last).step_by(2).chain([last]).collect();
    branching(call, branches, move |args, rows| {
        let mut conditions = Vec::new();
        for (when, equals) in &tests {
            conditions.push(equal_or_both_null(equals, &[args[0].clone(), args[*when].clone()], rows)?);
        }
        Ok(conditions)
    })
}

/// The elements of a constant array argument.
fn constant_elements(call: &Call, index: usize) -> Result<Column> {
    let element = call.element(index)?;
    Ok(Column::from_values(&element, call.constant(index)?.as_slice().unwrap_or_default()))
}

fn transform(call: &Call) -> Bound {
    let key_type = call.type_of(0).clone();
    let zone = call.settings.session_timezone.clone();
    let (keys, unfit) = cast_exactly(&constant_elements(call, 1)?, &call.element(1)?, &key_type, &zone)?;
    let values = constant_elements(call, 2)?;
    call.require(keys.len() == values.len())?;

    // Without `otherwise`, a value that is not listed stays as it is.
    let fallback = if call.args.len() == 4 { 3 } else { 0 };
    let fallback_type = call.type_of(fallback).clone();
    let result = common_supertype(&[call.element(2)?, fallback_type.clone()])?;

    // A key that the type of `x` cannot hold matches nothing.
    let fits: Vec<u8> = unfit.iter().map(|unfit| unfit ^ 1).collect();
    let keys = keys.filter(&fits);
    let values = cast(&values, &call.element(2)?, &result, &zone)?.filter(&fits);

    // Of a key that is listed twice, the first place counts.
    let mut index = KeyIndex::new(&[key_type]);
    let mut first_places = Vec::new();
    for (number, place) in index.insert(std::slice::from_ref(&keys), keys.len())?.into_iter().zip(0..) {
        if number as usize == first_places.len() {
            first_places.push(place);
        }
    }

    bound(result.clone(), move |args, rows| {
        let fallbacks = cast(&args[fallback], &fallback_type, &result, &zone)?.flatten();
        let candidates = Column::concat(&[values.clone(), fallbacks])?;

        let found = index.find(&args[..1], rows)?.into_iter().zip(values.len() as u32..);
        let picks: Vec<u32> = found
            .map(|(number, own_fallback)| if number == ABSENT { own_fallback } else { first_places[number as usize] })
            .collect();
        Ok(candidates.take(&picks))
    })
}

#[derive(PartialEq, Eq)]
enum NullTest {
    IsNull,
    IsNotNull,
}

fn null_test(_: &Call, test: NullTest) -> Bound {
    let wants_null = test == NullTest::IsNull;
    bound(DataType::UInt8, move |args, rows| numbers(rows, |row| u8::from(args[0].is_null(row) == wants_null)))
}

fn coalesce(call: &Call) -> Bound {
    // If the first argument after the bare NULLs cannot be NULL, it is the answer.
    if let Some(first) = call.args.iter().position(|arg| arg.data_type != DataType::null())
        && !call.type_of(first).is_nullable()
    {
        return bound(call.type_of(first).clone(), move |args, _| Ok(args[first].clone()));
    }

    // No row gets past an argument that cannot be NULL.
    let first_certain = call.args.iter().position(|arg| !arg.data_type.is_nullable());
    let used = first_certain.map_or(call.args.len(), |first| first + 1);
    let Some(last) = used.checked_sub(1) else { return constant(DataType::null(), None::<u8>) };

    let common = common_type(&call.args[..used].iter().collect::<Vec<_>>())?;
    let is_nullable = call.type_of(last).is_nullable();
    let result = if is_nullable { common.clone() } else { common.base().clone() };
    let kernel = bound(result, move |args, rows| {
        let first_present = |row| (0..last).find(|&index| !args[index].is_null(row)).unwrap_or(last);
        let chosen = choose(args, (0..rows).map(first_present))?;
        Ok(if is_nullable { chosen } else { chosen.split_nulls().1.clone() })
    });
    call.with_casts(vec![common; used], kernel)
}

fn null_if(call: &Call) -> Bound {
    call.require(call.type_of(0).can_be_nullable())?;
    let equals = resolve("equals", &call.args, call.settings)?;
    bound(call.type_of(0).nullable(), move |args, rows| {
        Ok(Column::nullable(truth(&equals.call(args, rows)?)?, args[0].clone()))
    })
}

fn assume_not_null(call: &Call) -> Bound {
    let base = call.type_of(0).base().clone();
    flat(base.clone(), move |args, rows| {
        let choices = [args[0].split_nulls().1.clone(), Column::defaults(&base, rows)];
        choose(&choices, (0..rows).map(|row| args[0].is_null(row).into()))
    })
}

fn to_nullable(call: &Call) -> Bound {
    call.require(call.type_of(0).can_be_nullable())?;
    let kernel = bound(call.declared[0].data_type.nullable(), |args, _| Ok(args[0].clone()));
    call.with_casts(vec![call.type_of(0).nullable()], kernel)
}
