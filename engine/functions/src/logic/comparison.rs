//! The comparison operators.

use std::cmp::Ordering;

use tally_types::{Column, DataType, Native, Result, match_native_type};

use super::mixed_order::{Comparable, MixedPair};
use crate::call::{Arg, Bound, Call, bound, flat};
use crate::cast::{is_numeric, unpadded};
use crate::declaration::{Declaration, Literals, Nulls, declare};
use crate::operands::{BinaryKernel, Strings, binary, numbers, truth};
use crate::predicate::{Comparison, Predicate};
use crate::{Function, comparison_type, resolve};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("equals", |call| compare(call, Comparison::Equals))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::Equals))
        .literals(Literals::Compared)
        .harmless()
        .about("`a = b`.")
        .example("equals(1, 2)", "0"),
    declare("notEquals", |call| compare(call, Comparison::NotEquals))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::NotEquals))
        .literals(Literals::Compared)
        .harmless()
        .about("`a != b`.")
        .example("notEquals(1, 2)", "1"),
    declare("less", |call| compare(call, Comparison::Less))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::Less))
        .literals(Literals::Compared)
        .harmless()
        .about("`a < b`.")
        .example("less(1, 2)", "1"),
    declare("greater", |call| compare(call, Comparison::Greater))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::Greater))
        .literals(Literals::Compared)
        .harmless()
        .about("`a > b`.")
        .example("greater(1, 2)", "0"),
    declare("lessOrEquals", |call| compare(call, Comparison::LessOrEquals))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::LessOrEquals))
        .literals(Literals::Compared)
        .harmless()
        .about("`a <= b`.")
        .example("lessOrEquals(1, 2)", "1"),
    declare("greaterOrEquals", |call| compare(call, Comparison::GreaterOrEquals))
        .takes("(a, b)", 2..=2)
        .predicate(Predicate::Comparison(Comparison::GreaterOrEquals))
        .literals(Literals::Compared)
        .harmless()
        .about("`a >= b`.")
        .example("greaterOrEquals(1, 2)", "0"),
    declare("isNotDistinctFrom", not_distinct)
        .takes("(a, b)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::Compared)
        .about("`a <=> b`: equality under which NULL equals NULL.")
        .example("isNotDistinctFrom(NULL, NULL)", "1"),
];

impl Comparison {
    fn is_ordering(self) -> bool {
        !matches!(self, Comparison::Equals | Comparison::NotEquals)
    }

    /// Tells from the order of two values whether the comparison holds.
    fn test(self) -> fn(Ordering) -> bool {
        match self {
            Comparison::Equals => Ordering::is_eq,
            Comparison::NotEquals => Ordering::is_ne,
            Comparison::Less => Ordering::is_lt,
            Comparison::Greater => Ordering::is_gt,
            Comparison::LessOrEquals => Ordering::is_le,
            Comparison::GreaterOrEquals => Ordering::is_ge,
        }
    }

    /// Three loops for each type serve all six comparisons.
    fn number_kernel<T: Native>(self) -> BinaryKernel {
        fn equals<T: Native>(a: &Column, b: &Column, negated: bool) -> Result<Column> {
            binary(a, b, |a: T, b| u8::from((a == b) != negated))
        }
        fn less<T: Native>(a: &Column, b: &Column) -> Result<Column> {
            binary(a, b, |a: T, b| u8::from(a < b))
        }
        fn at_most<T: Native>(a: &Column, b: &Column) -> Result<Column> {
            binary(a, b, |a: T, b| u8::from(a <= b))
        }

        match self {
            Comparison::Equals => |a, b| equals::<T>(a, b, false),
            Comparison::NotEquals => |a, b| equals::<T>(a, b, true),
            Comparison::Less => less::<T>,
            Comparison::Greater => |a, b| less::<T>(b, a),
            Comparison::LessOrEquals => at_most::<T>,
            Comparison::GreaterOrEquals => |a, b| at_most::<T>(b, a),
        }
    }
}

fn compare(call: &Call, comparison: Comparison) -> Bound {
    let (a, b) = (call.type_of(0), call.type_of(1));
    if let (DataType::Tuple(left), DataType::Tuple(right)) = (a, b) {
        call.require(left.len() == right.len())?;
        return of_tuples(call, comparison);
    }
    if comparison.is_ordering() && !a.is_dynamic() && !b.is_dynamic() {
        call.require_order(0..2)?;
    }
    if a.is_string() && b.is_string() && (a, b) != (&DataType::String, &DataType::String) {
        return of_padded_strings(comparison);
    }

    let mut types = call.types();
    for index in [1, 0] {
        if let Some(adopted) = adopted_type(call, index)? {
            types[index] = adopted;
            break;
        }
    }

    let (a, b) = (&types[0], &types[1]);
    if needs_mixed_order(a, b) {
        let kernel = in_two_types(comparison, MixedPair::new(a, b, &call.settings.session_timezone));
        return call.with_casts(types, kernel);
    }
    let common = comparison_type(a, b)?;
    let kernel = in_one_type(comparison, &common);
    call.with_casts(vec![common; 2], kernel)
}

/// The type in which to compare the argument at `index`, if it is a constant that is not to keep its own.
///
/// A string takes its meaning as a date, a number or an enum's member from the other side. Any other constant takes
/// that side's type if it has an equal there, which spares the column a conversion.
fn adopted_type(call: &Call, index: usize) -> Result<Option<DataType>> {
    let (own, other, zone) = (call.type_of(index), call.type_of(1 - index), &call.settings.session_timezone);
    let Some(value) = &call.args[index].constant else { return Ok(None) };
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

/// Whether two types are held as numbers, and no cheap cast is known to bring them together without loss.
fn needs_mixed_order(a: &DataType, b: &DataType) -> bool {
    let have_one_integer_type =
        || a.is_integer() && b.is_integer() && comparison_type(a, b).is_ok_and(|common| common != DataType::Bool);
    let are_plain_times = matches!((a, b), (DataType::DateTime(_), DataType::DateTime(_)));
    let are_intervals = matches!((a, b), (DataType::Interval(_), DataType::Interval(_)));
    a != b && is_numeric(a) && is_numeric(b) && !are_plain_times && !are_intervals && !have_one_integer_type()
}

/// Beside a FixedString, both sides count as padded with zero bytes.
fn of_padded_strings(comparison: Comparison) -> Bound {
    let holds = comparison.test();
    bound(DataType::UInt8, move |args, rows| {
        let (a, b) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
        numbers(rows, |row| u8::from(holds(unpadded(a.get(row)).cmp(unpadded(b.get(row))))))
    })
}

fn in_two_types(comparison: Comparison, pair: MixedPair) -> Bound {
    let of_integers = comparison.number_kernel::<i64>();
    let of_floats = comparison.number_kernel::<f64>();
    bound(DataType::UInt8, move |args, _| match pair.comparable(&args[0], &args[1])? {
        Comparable::Int64(a, b) => of_integers(&a, &b),
        Comparable::Float64(a, b) => of_floats(&a, &b),
    })
}

fn in_one_type(comparison: Comparison, data_type: &DataType) -> Bound {
    let number_kernel = match_native_type!(data_type, T => Some(comparison.number_kernel::<T>()), _ => None);
    if let Some(kernel) = number_kernel {
        return bound(DataType::UInt8, move |args, _| kernel(&args[0], &args[1]));
    }

    let holds = comparison.test();
    if data_type.is_string() {
        return bound(DataType::UInt8, move |args, rows| {
            let (a, b) = (Strings::of(&args[0])?, Strings::of(&args[1])?);
            numbers(rows, |row| u8::from(holds(a.get(row).cmp(b.get(row)))))
        });
    }
    bound(DataType::UInt8, move |args, rows| numbers(rows, |row| u8::from(holds(args[0].compare(row, &args[1], row)))))
}

/// The named comparison of each pair of members of two tuples.
fn member_comparisons(call: &Call, name: &str) -> Result<Vec<Function>> {
    let member = |side: usize, index: usize| Arg {
        data_type: call.type_of(side).members()[index].clone(),
        constant: call.args[side].constant.as_ref().and_then(|tuple| tuple.as_slice()?.get(index).cloned()),
    };
    let size = call.type_of(0).members().len();
    (0..size).map(|index| resolve(name, &[member(0, index), member(1, index)], call.settings)).collect()
}

/// Member by member, each pair under its own rules. A NULL makes the answer NULL unless another member settles it.
fn of_tuples(call: &Call, comparison: Comparison) -> Bound {
    let equals = member_comparisons(call, "equals")?;
    let holds = comparison.test();
    let is_ordering = comparison.is_ordering();
    // Equality asks for no order, which not every member has.
    let less = if is_ordering { Some(member_comparisons(call, "less")?) } else { None };
    let is_nullable = equals.iter().any(|function| function.result_type().is_nullable());

    let result_type = if is_nullable { DataType::UInt8.nullable() } else { DataType::UInt8 };
    flat(result_type, move |args, rows| {
        let mut orders = vec![Ordering::Equal; rows];
        let mut unknown = vec![0; rows];
        for (index, equals) in equals.iter().enumerate() {
            let pair = [args[0].fields()?[index].clone(), args[1].fields()?[index].clone()];
            let same = equals.call(&pair, rows)?;
            let lower = less.as_ref().map(|less| truth(&less[index].call(&pair, rows)?)).transpose()?;

            for (row, &is_same) in truth(&same)?.iter().enumerate() {
                // After a NULL, a later difference still settles equality, but not order.
                let is_settled = orders[row].is_ne() || is_ordering && unknown[row] == 1;
                if is_settled || is_same != 0 {
                    continue;
                }
                unknown[row] = u8::from(same.is_null(row));
                if unknown[row] == 0 {
                    let is_lower = lower.as_ref().is_some_and(|lower| lower[row] != 0);
                    orders[row] = if is_lower { Ordering::Less } else { Ordering::Greater };
                }
            }
        }

        let result = numbers(rows, |row| u8::from(holds(orders[row])))?;
        Ok(if is_nullable { Column::nullable(unknown, result) } else { result })
    })
}

fn not_distinct(call: &Call) -> Bound {
    let (a, b) = (call.type_of(0), call.type_of(1));
    let is_mixed = a.base() != b.base() && is_numeric(a.base()) && is_numeric(b.base());

    // Between floats, NaN is not distinct from NaN, though it does not equal it.
    let common = comparison_type(a, b).ok().filter(|common| !is_mixed || common.base().is_float());
    if let Some(common) = common {
        let same = |args: &[Column], rows| numbers(rows, |row| u8::from(args[0].compare(row, &args[1], row).is_eq()));
        return call.with_casts(vec![common; 2], bound(DataType::UInt8, same));
    }

    let equals = resolve("equals", &call.args, call.settings)?;
    bound(DataType::UInt8, move |args, rows| equal_or_both_null(&equals, args, rows))
}

/// Calls `equals` on two columns, with NULL equal to NULL.
pub(super) fn equal_or_both_null(equals: &Function, args: &[Column], rows: usize) -> Result<Column> {
    let same = truth(&equals.call(args, rows)?)?;
    numbers(rows, |row| u8::from(same[row] != 0 || args[0].is_null(row) && args[1].is_null(row)))
}
