//! Tuples, maps, aggregate states, and functions that are about the query and not its data.

use tally_types::{Column, DataType, Value, bail, error};

use crate::array_building::{of_columns, zip};
use crate::call::{Bound, Call, Entry, bound, constant, entry, flat};
use crate::cast::relayout;
use crate::conditional::common_of;
use crate::operands::{numbers, truth};

pub const FUNCTIONS: &[Entry] = &[
    entry("tuple", "([x, ...])", "`(a, b)`.", |c| {
        bound(DataType::tuple(c.declared.iter().map(|arg| arg.data_type.clone())), |args, rows| {
            Ok(Column::tuple(args.to_vec(), rows))
        })
    })
    .sees_nulls(),
    entry(
        "tupleElement",
        "(t, member[, otherwise])",
        "`t.1` or `t.name`, also of each tuple in an array.",
        tuple_element,
    )
    .sees_nulls(),
    entry("map", "([key, value, ...])", "A Map of the pairs.", map).sees_nulls(),
    entry("mapKeys mapValues", "(m)", "A map's keys or values, as an array.", |c| {
        c.require(matches!(c.type_of(0), DataType::Map(..)))?;
        let index = usize::from(c.name == "mapValues");
        flat(DataType::array(c.type_of(0).members()[index].clone()), move |args, _| member(&args[0], index))
    }),
    entry("finalizeAggregation", "(state)", "The result of an aggregate state.", |c| {
        let DataType::AggregateFunction(signature) = c.type_of(0) else { return Err(c.refusal()) };
        let function = tally_aggregates::resolve(signature)?;
        bound(function.result_type.clone(), move |args, _| function.finish(&function.deserialize(&args[0])?))
    }),
    entry("initializeAggregation", "(aggregate, x, ...)", "The named aggregate function over one row.", |c| {
        let function = crate::array_folding::named_aggregate(c.text(0)?, c.types()[1..].to_vec())?;
        bound(function.result_type.clone(), move |args, rows| {
            function.finish(&function.accumulate(&(0..rows as u32).collect::<Vec<_>>(), rows, &args[1..])?)
        })
    })
    .sees_nulls(),
    entry("materialize identity", "(x)", "The value, no longer known to be a constant.", |c| {
        flat(c.declared[0].data_type.clone(), |args, _| Ok(args[0].clone()))
    })
    .sees_nulls()
    .volatile(),
    entry("ignore", "([x, ...])", "Zero, after computing its arguments.", |_| constant(DataType::UInt8, 0))
        .sees_nulls(),
    entry("throwIf", "(condition[, message])", "Fails the query where the condition holds.", |c| {
        let message =
            if c.args.len() == 2 { c.text(1)? } else { "Value passed to 'throwIf' function is non-zero" }.to_string();
        bound(DataType::UInt8, move |args, rows| match truth(&args[0])?.iter().any(|&mark| mark != 0) {
            true => Err(error!(FUNCTION_THROW_IF_VALUE_IS_NON_ZERO, "{message}")),
            false => numbers(rows, |_| 0u8),
        })
    }),
    entry("rand rand64", "([x])", "A random UInt32 or UInt64. The argument only keeps two calls apart.", |c| {
        let result = if c.name == "rand" { DataType::UInt32 } else { DataType::UInt64 };
        bound(result.clone(), move |_, rows| relayout(&numbers(rows, |_| rand::random::<u64>())?, &result))
    })
    .volatile(),
    entry("sleep", "(seconds)", "Waits once for each batch, at most 3 seconds.", |c| {
        let Some(seconds) = c.constant(0)?.as_f64().filter(|seconds| (0.0..=3.0).contains(seconds)) else {
            bail!(TOO_SLOW, "sleep takes from 0 to 3 seconds");
        };
        bound(DataType::UInt8, move |_, rows| {
            std::thread::sleep(std::time::Duration::from_secs_f64(seconds));
            numbers(rows, |_| 0u8)
        })
    })
    .volatile(),
    entry("displayName", "()", "The server's name for drivers to show: `tallyhouse`.", |_| {
        constant(DataType::String, "tallyhouse")
    }),
    entry(
        "revision",
        "()",
        "The revision of ClickHouse's protocol by which drivers are to read Native blocks.",
        |_| constant(DataType::UInt32, 54_460u32),
    ),
    entry("version", "()", "Tallyhouse's version.", |_| constant(DataType::String, env!("CARGO_PKG_VERSION"))),
];

/// One member of the tuples, under however many arrays.
fn member(column: &Column, index: usize) -> tally_types::Result<Column> {
    match column {
        Column::Array(array) => Ok(Column::array(array.offsets.clone(), member(&array.values, index)?)),
        tuples => Ok(tuples.fields()?[index].clone()),
    }
}

fn tuple_element(c: &Call) -> Bound {
    if c.types()[..2].contains(&DataType::null()) {
        return constant(DataType::null(), None::<u8>);
    }
    let (mut tuple, mut arrays) = (c.declared[0].data_type.plain(), 0);
    while let DataType::Array(element) = tuple {
        (tuple, arrays) = (element, arrays + 1);
    }
    if *tuple == DataType::Nothing {
        return bound(c.type_of(0).clone(), |args, _| Ok(args[0].clone()));
    }
    let DataType::Tuple(fields) = tuple else { return Err(c.refusal()) };
    let index = match c.constant(1)? {
        Value::Int(number) => usize::try_from(if *number < 0 { fields.len() as i128 + number } else { number - 1 })
            .ok()
            .filter(|index| *index < fields.len()),
        name => fields.iter().position(|field| field.name.is_some() && field.name.as_deref() == name.as_str()),
    };
    if let (None, Some(otherwise)) = (index, c.args.get(2)) {
        return bound(otherwise.data_type.clone(), |args, _| Ok(args[2].clone()));
    }
    let index = index.ok_or_else(|| error!(NOT_FOUND_COLUMN_IN_BLOCK, "{tuple} has no such member"))?;
    flat((0..arrays).fold(fields[index].data_type.clone(), |inner, _| DataType::array(inner)), move |args, _| {
        member(&args[0], index)
    })
}

fn map(c: &Call) -> Bound {
    let common = |first: usize| common_of(&c.args.iter().skip(first).step_by(2).collect::<Vec<_>>());
    let types = [common(0)?, common(1)?];
    c.require(c.args.len().is_multiple_of(2) && !types[0].is_nullable())?;
    let result = DataType::Map(Box::new(c.declared_like(&types[0], 0, 2)), Box::new(c.declared_like(&types[1], 1, 2)));
    c.with_casts(
        types.iter().cycle().take(c.args.len()).cloned().collect(),
        flat(result, move |args, rows| {
            let side = |first: usize| {
                of_columns(&args.iter().skip(first).step_by(2).cloned().collect::<Vec<_>>(), &types[first], rows)
            };
            zip(&[side(0)?, side(1)?])
        }),
    )
}
