//! Choosing between values, and dealing with NULL.

use std::sync::Arc;

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{Column, DataType, DictColumn, Result};

use crate::call::{Bound, Call, Entry, bound, entry, flat};
use crate::operands::{choose, numbers, truth};
use crate::{cast, cast_exactly, common_supertype};

pub const FUNCTIONS: &[Entry] = &[
    entry(
        "if multiIf",
        "(condition, then, otherwise, ...)",
        "The value after the first condition that holds, or the last.",
        multi_if,
    )
    .sees_nulls(),
    entry("caseWithExpression", "(x, when, then, otherwise, ...)", "`CASE x WHEN ...`.", case).sees_nulls(),
    entry("transform", "(x, from, to[, otherwise])", "The member of `to` at the place of `x` in `from`.", transform)
        .sees_nulls(),
    entry("isNull isNotNull", "(x)", "Whether the value is NULL, or is not.", |c| {
        let wanted = c.name == "isNull";
        bound(DataType::UInt8, move |args, rows| numbers(rows, |row| u8::from(args[0].is_null(row) == wanted)))
    })
    .sees_nulls(),
    entry("coalesce ifNull", "([x, ...])", "The first argument that is not NULL.", coalesce).sees_nulls(),
    entry("nullIf", "(a, b)", "NULL if the two are equal, and otherwise `a`.", |c| {
        c.require(c.type_of(0).can_be_nullable())?;
        let equals = crate::resolve("equals", &c.args, c.settings)?;
        bound(c.type_of(0).nullable(), move |args, rows| {
            Ok(Column::nullable(truth(&equals.call(args, rows)?)?, args[0].clone()))
        })
    })
    .sees_nulls(),
    entry("assumeNotNull", "(x)", "The value without Nullable; NULL becomes the default.", |c| {
        let base = c.type_of(0).base().clone();
        flat(base.clone(), move |args, rows| {
            choose(
                &[args[0].split_nulls().1.clone(), Column::defaults(&base, rows)],
                (0..rows).map(|row| args[0].is_null(row).into()),
            )
        })
    })
    .sees_nulls(),
    entry("toNullable", "(x)", "The value with a Nullable type.", |c| {
        c.require(c.type_of(0).can_be_nullable())?;
        c.with_casts(
            vec![c.type_of(0).nullable()],
            bound(c.declared[0].data_type.nullable(), |args, _| Ok(args[0].clone())),
        )
    })
    .sees_nulls(),
];

/// The supertype, where a UInt64 constant small enough also goes with signed types, and any number with a float.
pub(crate) fn common_of(args: &[&crate::Arg]) -> Result<DataType> {
    let is_truth = |arg: &&crate::Arg| {
        arg.data_type == DataType::Bool
            || arg.data_type == DataType::UInt8 && arg.constant.as_ref().is_some_and(|value| value.as_int() <= Some(1))
    };
    if args.first().is_some_and(|first| first.data_type == DataType::Bool) && args.iter().all(is_truth) {
        return Ok(DataType::Bool);
    }
    let small = |arg: &crate::Arg| {
        arg.constant.as_ref().and_then(|value| value.as_int()).is_some_and(|number| number <= i64::MAX.into())
    };
    let relaxed = |arg: &&crate::Arg| {
        if arg.data_type == DataType::UInt64 && small(arg) { DataType::Int64 } else { arg.data_type.clone() }
    };
    common_supertype(&args.iter().map(|arg| arg.data_type.clone()).collect::<Vec<_>>())
        .or_else(|_| common_supertype(&args.iter().map(relaxed).collect::<Vec<_>>()))
        .or_else(|error| {
            let as_float = |arg: &&crate::Arg| match arg.data_type.base().is_number() {
                true if arg.data_type.is_nullable() => DataType::Float64.nullable(),
                true => DataType::Float64,
                false => arg.data_type.clone(),
            };
            let any_float = args.iter().any(|arg| arg.data_type.base().is_float());
            common_supertype(&args.iter().map(as_float).collect::<Vec<_>>()).ok().filter(|_| any_float).ok_or(error)
        })
}

/// For each row, the first of the marks that is set, or their number.
fn first_marked(marks: &[Column], rows: usize) -> Result<Vec<u32>> {
    let mut picks = vec![marks.len() as u32; rows];
    for (index, marks) in marks.iter().enumerate().rev() {
        picks
            .iter_mut()
            .zip(truth(marks)?.iter())
            .for_each(|(pick, &mark)| *pick = if mark != 0 { index as u32 } else { *pick });
    }
    Ok(picks)
}

/// Chooses among the arguments at `branches` by the columns that `conditions` makes.
fn branching(
    c: &Call,
    branches: Vec<usize>,
    conditions: impl Fn(&[Column], usize) -> Result<Vec<Column>> + Send + Sync + 'static,
) -> Bound {
    let (common, mut targets) =
        (common_of(&branches.iter().map(|&index| &c.args[index]).collect::<Vec<_>>())?, c.types());
    // A FixedString keeps its padding.
    branches
        .iter()
        .filter(|&&index| !(common == DataType::String && c.type_of(index).is_string()))
        .for_each(|&index| targets[index] = common.clone());
    // Constant labels become one dictionary, so that grouping by them compares no strings.
    let is_label = |&index: &usize| *c.type_of(index) == DataType::String && c.args[index].constant.is_some();
    let labels = branches.iter().filter_map(|&index| c.args[index].constant.as_ref());
    let labels = branches.iter().all(is_label).then(|| Arc::new(Column::from_values(&common, labels)));
    c.with_casts(
        targets,
        bound(common, move |args, rows| {
            let picks = first_marked(&conditions(args, rows)?, rows)?;
            if let Some(labels) = &labels {
                return Ok(Column::Dict(DictColumn { codes: picks.into(), values: labels.clone() }));
            }
            let choices: Vec<Column> = branches.iter().map(|&index| args[index].clone()).collect();
            choose(&choices, picks.into_iter().map(|pick| pick as usize))
        }),
    )
}

fn multi_if(c: &Call) -> Bound {
    let last = c.args.len() - 1;
    let is_condition = |index| c.type_of(index).base().is_number() || *c.type_of(index).base() == DataType::Nothing;
    c.require(last.is_multiple_of(2) && (0..last).step_by(2).all(is_condition))?;
    branching(c, (1..last).step_by(2).chain([last]).collect(), move |args, _| {
        Ok(args[..last].iter().step_by(2).cloned().collect())
    })
}

fn case(c: &Call) -> Bound {
    let last = c.args.len() - 1;
    c.require(last % 2 == 1)?;
    let test = |index: usize| {
        crate::resolve("equals", &[c.args[0].clone(), c.args[index].clone()], c.settings).map(|equals| (index, equals))
    };
    let tests = (1..last).step_by(2).map(test).collect::<Result<Vec<_>>>()?;
    branching(c, (2..last).step_by(2).chain([last]).collect(), move |args, rows| {
        tests
            .iter()
            .map(|(index, equals)| {
                crate::comparison::equal_or_both_null(equals, &[args[0].clone(), args[*index].clone()], rows)
            })
            .collect()
    })
}

fn transform(c: &Call) -> Bound {
    let (key_type, zone) = (c.type_of(0).clone(), c.settings.session_timezone.clone());
    let members = |index| {
        Ok::<_, tally_types::Error>(Column::from_values(
            &c.element(index)?,
            c.constant(index)?.as_slice().unwrap_or_default(),
        ))
    };
    let ((keys, unfit), values) = (cast_exactly(&members(1)?, &c.element(1)?, &key_type, &zone)?, members(2)?);
    c.require(keys.len() == values.len())?;
    let fallback = if c.args.len() == 4 { 3 } else { 0 };
    let (fallback_type, fits) = (c.type_of(fallback).clone(), unfit.iter().map(|unfit| unfit ^ 1).collect::<Vec<_>>());
    let result = common_supertype(&[c.element(2)?, fallback_type.clone()])?;
    let (keys, values) = (keys.filter(&fits), cast(&values, &c.element(2)?, &result, &zone)?.filter(&fits));
    let (mut index, mut firsts) = (KeyIndex::new(&[key_type]), Vec::new());
    for (number, row) in index.insert(std::slice::from_ref(&keys), keys.len())?.into_iter().zip(0..) {
        firsts.extend((number as usize == firsts.len()).then_some(row));
    }
    bound(result.clone(), move |args, rows| {
        let all = Column::concat(&[values.clone(), cast(&args[fallback], &fallback_type, &result, &zone)?.flatten()])?;
        let pick = |(number, row): (u32, u32)| if number == ABSENT { row } else { firsts[number as usize] };
        Ok(all
            .take(&index.find(&args[..1], rows)?.into_iter().zip(values.len() as u32..).map(pick).collect::<Vec<_>>()))
    })
}

fn coalesce(c: &Call) -> Bound {
    if let Some(first) =
        c.args.iter().position(|arg| arg.data_type != DataType::null()).filter(|at| !c.type_of(*at).is_nullable())
    {
        return bound(c.type_of(first).clone(), move |args, _| Ok(args[first].clone()));
    }
    let used = c.args.iter().position(|arg| !arg.data_type.is_nullable()).map_or(c.args.len(), |first| first + 1);
    let Some(last) = used.checked_sub(1) else { return crate::call::constant(DataType::null(), None::<u8>) };
    let common = common_of(&c.args[..used].iter().collect::<Vec<_>>())?;
    let nullable = c.type_of(last).is_nullable();
    c.with_casts(
        vec![common.clone(); used],
        bound(if nullable { common } else { common.base().clone() }, move |args, rows| {
            let chosen =
                choose(args, (0..rows).map(|row| (0..last).find(|&index| !args[index].is_null(row)).unwrap_or(last)))?;
            Ok(if nullable { chosen } else { chosen.split_nulls().1.clone() })
        }),
    )
}
