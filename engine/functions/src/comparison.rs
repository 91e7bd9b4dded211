//! Comparisons and the logical operators.

use std::cmp::Ordering;

use tally_types::sort::SortOrder;
use tally_types::{Column, DataType, Native, Result, match_native_type};

use crate::call::{Bound, Call, Entry, bound, entry, flat};
use crate::cast::{is_numeric, unpadded};
use crate::mixed_order::{Comparable, MixedPair};
use crate::operands::{Strings, binary, numbers, truth};
use crate::{common_supertype, comparison_type};

pub const FUNCTIONS: &[Entry] = &[
    entry("equals notEquals less greater lessOrEquals greaterOrEquals", "(a, b)", "The comparison operators.", compare),
    entry("isNotDistinctFrom", "(a, b)", "`a <=> b`: equality under which NULL equals NULL.", not_distinct)
        .sees_nulls(),
    entry("and or", "(a, b, ...)", "Three-valued AND and OR.", connective).sees_nulls(),
    entry("xor", "(a, b, ...)", "Whether an odd number of the arguments are true.", |c| {
        bound(logical_type(c)?, |args, rows| fold_truth(args, vec![0; rows], |a, b| a ^ b).map(Column::from))
    }),
    entry("not", "(x)", "`NOT x`.", |c| {
        bound(logical_type(c)?, |args, rows| fold_truth(args, vec![1; rows], |a, b| a ^ b).map(Column::from))
    }),
    entry("least greatest", "(a, ...)", "The least or greatest argument that is not NULL.", extreme).sees_nulls(),
];

fn not_distinct(c: &Call) -> Bound {
    let (a, b) = (c.type_of(0), c.type_of(1));
    let is_mixed = a.base() != b.base() && is_numeric(a.base()) && is_numeric(b.base());
    // Between floats, NaN is not distinct from NaN, though it does not equal it.
    let common = comparison_type(a, b).ok().filter(|common| !is_mixed || common.base().is_float());
    if let Some(common) = common {
        let same = |args: &[Column], rows| numbers(rows, |row| u8::from(args[0].compare(row, &args[1], row).is_eq()));
        return c.with_casts(vec![common; 2], bound(DataType::UInt8, same));
    }
    let equals = crate::resolve("equals", &c.args, c.settings)?;
    bound(DataType::UInt8, move |args, rows| equal_or_both_null(&equals, args, rows))
}

pub fn equal_or_both_null(equals: &crate::Function, args: &[Column], rows: usize) -> Result<Column> {
    let same = truth(&equals.call(args, rows)?)?;
    numbers(rows, |row| u8::from(same[row] != 0 || args[0].is_null(row) && args[1].is_null(row)))
}

fn holds(name: &str) -> fn(Ordering) -> bool {
    match name {
        "equals" => Ordering::is_eq,
        "notEquals" => Ordering::is_ne,
        "less" => Ordering::is_lt,
        "greater" => Ordering::is_gt,
        "lessOrEquals" => Ordering::is_le,
        _ => Ordering::is_ge,
    }
}

fn number_kernel<T: Native>(name: &str) -> fn(&Column, &Column) -> Result<Column> {
    fn equals<T: Native>(a: &Column, b: &Column, negated: bool) -> Result<Column> {
        binary(a, b, |a: T, b| u8::from((a == b) != negated))
    }
    fn less<T: Native>(a: &Column, b: &Column) -> Result<Column> {
        binary(a, b, |a: T, b| u8::from(a < b))
    }
    fn at_most<T: Native>(a: &Column, b: &Column) -> Result<Column> {
        binary(a, b, |a: T, b| u8::from(a <= b))
    }
    match name {
        "equals" => |a, b| equals::<T>(a, b, false),
        "notEquals" => |a, b| equals::<T>(a, b, true),
        "less" => less::<T>,
        "greater" => |a, b| less::<T>(b, a),
        "lessOrEquals" => at_most::<T>,
        _ => |a, b| at_most::<T>(b, a),
    }
}

/// The type in which to compare the argument at `index`, if it is a constant that is not to keep its own.
///
/// A string takes its meaning as a date, a number or an enum's member from the other side. Any other constant takes
/// that side's type if it has an equal there, which spares the column a conversion.
fn adopted_type(c: &Call, index: usize) -> Result<Option<DataType>> {
    let (own, other, zone) = (c.type_of(index), c.type_of(1 - index), &c.settings.session_timezone);
    let Some(value) = &c.args[index].constant else { return Ok(None) };
    let column = Column::from_values(own, [value]);
    let converted = |target: &DataType| crate::cast(&column, own, target, zone);

    if own.is_string() && !other.is_string() {
        let text = value.as_bytes().unwrap_or_default();
        if other.enum_values().is_some_and(|members| members.number_of(text).is_none()) {
            return Ok(None);
        }
        let Err(refusal) = converted(other) else { return Ok(Some(other.clone())) };
        // A date beyond the other side's range is still before or after all of it.
        let wider = match other {
            DataType::Date => DataType::Date32,
            DataType::DateTime(zone) | DataType::DateTime64(_, zone) => DataType::DateTime64(0, zone.clone()),
            _ => return Err(refusal),
        };
        return if converted(&wider).is_ok() { Ok(Some(wider)) } else { Err(refusal) };
    }

    let may_adopt = match other {
        DataType::Bool => false,
        // Not a time: where a zone skipped a day, one instant is the start of two dates.
        DataType::Date | DataType::Date32 => matches!(own, DataType::Date | DataType::Date32),
        DataType::DateTime(_) | DataType::DateTime64(..) => own.is_date_or_time() || own.is_integer(),
        _ => own.is_number() && other.is_number(),
    };
    let Some(Ok(converted)) = may_adopt.then(|| converted(other)) else { return Ok(None) };
    Ok(MixedPair::new(own, other, zone).is_equal(&column, &converted)?.then(|| other.clone()))
}

fn compare(c: &Call) -> Bound {
    let (a, b, holds) = (c.type_of(0), c.type_of(1), holds(c.name));
    if let (DataType::Tuple(left), DataType::Tuple(right)) = (a, b) {
        c.require(left.len() == right.len())?;
        return tuples(c);
    }
    if a.is_string() && b.is_string() && (a, b) != (&DataType::String, &DataType::String) {
        // Beside a FixedString, both sides count as padded with zero bytes.
        return bound(DataType::UInt8, move |args, rows| {
            let (a, b) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
            numbers(rows, |row| u8::from(holds(unpadded(a.get(row)).cmp(unpadded(b.get(row))))))
        });
    }

    let mut types = c.types();
    for index in [1, 0] {
        if let Some(adopted) = adopted_type(c, index)? {
            types[index] = adopted;
            break;
        }
    }
    let (a, b) = (&types[0], &types[1]);
    if needs_mixed_order(a, b) {
        let kernel = in_two_types(c.name, MixedPair::new(a, b, &c.settings.session_timezone));
        return c.with_casts(types, kernel);
    }
    let common = comparison_type(a, b)?;
    let kernel = in_one_type(c.name, &common);
    c.with_casts(vec![common; 2], kernel)
}

/// Whether two types are held as numbers, and no cheap cast is known to bring them together without loss.
fn needs_mixed_order(a: &DataType, b: &DataType) -> bool {
    let have_one_integer_type =
        || a.is_integer() && b.is_integer() && comparison_type(a, b).is_ok_and(|common| common != DataType::Bool);
    let are_plain_times = matches!((a, b), (DataType::DateTime(_), DataType::DateTime(_)));
    a != b && is_numeric(a) && is_numeric(b) && !are_plain_times && !have_one_integer_type()
}

fn in_two_types(name: &str, pair: MixedPair) -> Bound {
    let (integers, floats) = (number_kernel::<i64>(name), number_kernel::<f64>(name));
    bound(DataType::UInt8, move |args, _| match pair.comparable(&args[0], &args[1])? {
        Comparable::Int64(a, b) => integers(&a, &b),
        Comparable::Float64(a, b) => floats(&a, &b),
    })
}

fn in_one_type(name: &str, data_type: &DataType) -> Bound {
    let holds = holds(name);
    match match_native_type!(data_type, T => Some(number_kernel::<T>(name)), _ => None) {
        Some(kernel) => bound(DataType::UInt8, move |args, _| kernel(&args[0], &args[1])),
        None if data_type.is_string() => bound(DataType::UInt8, move |args, rows| {
            let (a, b) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
            numbers(rows, |row| u8::from(holds(a.get(row).cmp(b.get(row)))))
        }),
        None => bound(DataType::UInt8, move |args, rows| {
            numbers(rows, |row| u8::from(holds(args[0].compare(row, &args[1], row))))
        }),
    }
}

/// Member by member, each pair under its own rules. A NULL makes the answer NULL unless another member settles it.
fn tuples(c: &Call) -> Bound {
    let member = |side: usize, index: usize| crate::Arg {
        data_type: c.type_of(side).members()[index].clone(),
        constant: c.args[side].constant.as_ref().and_then(|tuple| tuple.as_slice()?.get(index).cloned()),
    };
    let functions = |name| {
        (0..c.type_of(0).members().len())
            .map(|i| crate::resolve(name, &[member(0, i), member(1, i)], c.settings))
            .collect()
    };
    let (equals, less): (Result<Vec<_>>, Result<Vec<_>>) = (functions("equals"), functions("less"));
    let (equals, less, holds, ordered) = (equals?, less?, holds(c.name), !matches!(c.name, "equals" | "notEquals"));
    let nullable = equals.iter().any(|function| function.result_type().is_nullable());
    flat(if nullable { DataType::UInt8.nullable() } else { DataType::UInt8 }, move |args, rows| {
        let (mut orders, mut unknown) = (vec![Ordering::Equal; rows], vec![0; rows]);
        for (index, (equals, less)) in equals.iter().zip(&less).enumerate() {
            let pair = [args[0].fields()?[index].clone(), args[1].fields()?[index].clone()];
            let (same, lower) = (equals.call(&pair, rows)?, truth(&less.call(&pair, rows)?)?);
            for (row, &is_same) in truth(&same)?.iter().enumerate() {
                if orders[row].is_eq() && is_same == 0 && !(ordered && unknown[row] == 1) {
                    unknown[row] = u8::from(same.is_null(row));
                    orders[row] = [[Ordering::Greater, Ordering::Less][usize::from(lower[row] != 0)], Ordering::Equal]
                        [usize::from(unknown[row])];
                }
            }
        }
        let result = numbers(rows, |row| u8::from(holds(orders[row])))?;
        Ok(if nullable { Column::nullable(unknown, result) } else { result })
    })
}

fn logical_type(c: &Call) -> Result<DataType> {
    let types = || c.args.iter().map(|arg| arg.data_type.base());
    c.require(types().all(|given| given.is_integer() || given.is_float() || *given == DataType::Nothing))?;
    // Beside other arguments, ClickHouse does not count a Nullable(Bool).
    let is_bool = |arg: &crate::Arg| arg.data_type == DataType::Bool;
    Ok(if c.args.iter().any(is_bool) { DataType::Bool } else { DataType::UInt8 })
}

#[inline]
fn fold_truth(args: &[Column], mut result: Vec<u8>, operation: impl Fn(u8, u8) -> u8) -> Result<Vec<u8>> {
    for arg in args {
        result
            .iter_mut()
            .zip(truth(arg)?.iter())
            .for_each(|(result, &mark)| *result = operation(*result, u8::from(mark != 0)));
    }
    Ok(result)
}

fn connective(c: &Call) -> Bound {
    let (result, is_and) = (logical_type(c)?, c.name == "and");
    let nullable = c.args.iter().any(|arg| arg.data_type.is_nullable());
    bound(if nullable { result.nullable() } else { result }, move |args, rows| {
        let result = if is_and {
            fold_truth(args, vec![1; rows], |a, b| a & b)
        } else {
            fold_truth(args, vec![0; rows], |a, b| a | b)
        }?;
        if !nullable {
            return Ok(result.into());
        }
        // The answer is unknown where it would be true if every NULL were.
        let mut hopeful = vec![u8::from(is_and); rows];
        for arg in args {
            for (row, (hope, &mark)) in hopeful.iter_mut().zip(truth(arg)?.iter()).enumerate() {
                let may_hold = u8::from(mark != 0 || arg.is_null(row));
                *hope = if is_and { *hope & may_hold } else { *hope | may_hold };
            }
        }
        Ok(Column::nullable(hopeful.iter().zip(&result).map(|(a, b)| a ^ b).collect::<Vec<_>>(), result.into()))
    })
}

fn extreme(c: &Call) -> Bound {
    // The winner is the first in this order, in which any number comes before NaN, and NaN before NULL.
    let order = SortOrder { descending: c.name == "greatest", nulls_first: false };

    let any_float = c.args.iter().any(|arg| arg.data_type.is_float());
    // Of an Int64 and a UInt64, the lesser always fits the one, and the greater the other.
    let is_mixed = c.args.iter().all(|arg| arg.data_type.is_integer()) && common_supertype(&c.types()).is_err();
    let narrowed = is_mixed.then_some(if c.name == "least" { DataType::Int64 } else { DataType::UInt64 });
    let widest = |error| {
        c.args
            .iter()
            .all(|arg| arg.data_type.is_number())
            .then_some(if any_float { DataType::Float64 } else { DataType::Decimal { precision: 38, scale: 0 } })
            .ok_or(error)
    };
    let common = common_supertype(&c.types()).or_else(widest)?;

    c.with_casts(
        vec![common.clone(); c.args.len()],
        bound(narrowed.clone().unwrap_or(common), move |args, rows| {
            let beats = |a: &Column, b: &Column, row| order.compare(a, row, b, row).is_lt();
            let best = |row| {
                (1..args.len()).fold(0, |best, index| if beats(&args[index], &args[best], row) { index } else { best })
            };
            let chosen = crate::operands::choose(args, (0..rows).map(best))?;
            narrowed.as_ref().map_or(Ok(chosen.clone()), |narrowed| crate::cast::relayout(&chosen, narrowed))
        }),
    )
}
