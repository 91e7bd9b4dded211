//! Comparisons and the logical operators.

use std::cmp::Ordering;

use tally_types::{Column, DataType, Native, Result, match_native_type};

use crate::call::{Bound, Call, Entry, bound, entry, flat};
use crate::cast::{cast_exactly, is_numeric, unpadded};
use crate::common_supertype;
use crate::operands::{Strings, binary, numbers, truth};

pub const FUNCTIONS: &[Entry] = &[
    entry("equals notEquals less greater lessOrEquals greaterOrEquals", "(a, b)", "The comparison operators.", compare),
    entry("isNotDistinctFrom", "(a, b)", "`a <=> b`: equality under which NULL equals NULL.", |c| {
        let same = |args: &[Column], rows| numbers(rows, |row| u8::from(args[0].compare(row, &args[1], row).is_eq()));
        match common_supertype(&c.types()) {
            Ok(common) => c.with_casts(vec![common; 2], bound(DataType::UInt8, same)),
            Err(_) => {
                let equals = crate::resolve("equals", &c.args, c.settings)?;
                bound(DataType::UInt8, move |args, rows| equal_or_both_null(&equals, args, rows))
            }
        }
    })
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

/// The other side's type, if the argument at `index` is a constant that converts to it without loss. Comparing there
/// spares the column a conversion, and gives a string its meaning as a date, a number or an enum's member.
fn adopted_type(c: &Call, index: usize) -> Result<Option<DataType>> {
    let (own, other, zone) = (c.type_of(index), c.type_of(1 - index), &c.settings.session_timezone);
    let Some(value) = &c.args[index].constant else { return Ok(None) };
    let column = Column::from_values(own, [value]);
    if own.is_string() && !other.is_string() {
        let target = match other {
            _ if other
                .enum_values()
                .is_some_and(|values| values.number_of(value.as_bytes().unwrap_or_default()).is_none()) =>
            {
                return Ok(None);
            }
            DataType::Date if crate::cast(&column, own, other, zone).is_err() => &DataType::Date32,
            _ => other,
        };
        return crate::cast(&column, own, target, zone).map(|_| Some(target.clone()));
    }
    let convertible = own.is_number() && other.is_number() && *other != DataType::Bool;
    Ok((convertible && cast_exactly(&column, own, other, zone)?.1 == [0]).then(|| other.clone()))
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
    let either = |test: fn(&DataType) -> bool| test(a) || test(b);
    let common = match adopted_type(c, 1)?.map_or_else(|| adopted_type(c, 0), |found| Ok(Some(found)))? {
        Some(adopted) => adopted,
        None if is_numeric(a) && is_numeric(b) && either(DataType::is_float) => DataType::Float64,
        None if is_numeric(a) && is_numeric(b) && a != b && !(a.is_date_or_time() && b.is_date_or_time()) => {
            let widest = DataType::Decimal { precision: 38, scale: a.scale().max(b.scale()) };
            if a.is_integer() && b.is_integer() {
                common_supertype(&c.types()).ok().filter(|t| *t != DataType::Bool).unwrap_or(widest)
            } else {
                widest
            }
        }
        None => common_supertype(&c.types())?,
    };
    let by_number = match_native_type!(&common, T => Some(number_kernel::<T>(c.name)), _ => None);
    let kernel = match by_number {
        Some(kernel) => bound(DataType::UInt8, move |args, _| kernel(&args[0], &args[1])),
        None if common.is_string() => bound(DataType::UInt8, move |args, rows| {
            let (a, b) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
            numbers(rows, |row| u8::from(holds(a.get(row).cmp(b.get(row)))))
        }),
        None => bound(DataType::UInt8, move |args, rows| {
            numbers(rows, |row| u8::from(holds(args[0].compare(row, &args[1], row))))
        }),
    };
    c.with_casts(vec![common; 2], kernel)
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
    let wanted = if c.name == "least" { Ordering::Less } else { Ordering::Greater };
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
            let beats =
                |a: &Column, b: &Column, row| !a.is_null(row) && (b.is_null(row) || a.compare(row, b, row) == wanted);
            let best = |row| {
                (1..args.len()).fold(0, |best, index| if beats(&args[index], &args[best], row) { index } else { best })
            };
            let chosen = crate::operands::choose(args, (0..rows).map(best))?;
            narrowed.as_ref().map_or(Ok(chosen.clone()), |narrowed| crate::cast::relayout(&chosen, narrowed))
        }),
    )
}
