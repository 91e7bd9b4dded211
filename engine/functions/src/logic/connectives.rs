//! AND, OR, XOR and NOT. Any number but zero is true.

use tally_types::{Column, DataType, Result};

use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, MANY, Nulls, ShortCircuit, declare};
use crate::operands::truth;
use crate::predicate::Predicate;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("and", |call| connective(call, Connective::And))
        .takes("(a, b, ...)", 2..=MANY)
        .nulls(Nulls::Seen)
        .short_circuits(ShortCircuit::AtFalse)
        .predicate(Predicate::And)
        .harmless()
        .about("`a AND b`: false if any is false, or else NULL if any is NULL.")
        .example("and(0, NULL)", "0"),
    declare("or", |call| connective(call, Connective::Or))
        .takes("(a, b, ...)", 2..=MANY)
        .nulls(Nulls::Seen)
        .short_circuits(ShortCircuit::AtTrue)
        .predicate(Predicate::Or)
        .harmless()
        .about("`a OR b`: true if any is true, or else NULL if any is NULL.")
        .example("or(1, NULL)", "1"),
    declare("xor", xor)
        .takes("(a, b, ...)", 2..=MANY)
        .about("Whether an odd number of the arguments are true.")
        .example("xor(1, 1, 1)", "1"),
    declare("not", not)
        .takes("(x)", 1..=1)
        .predicate(Predicate::Not)
        .harmless()
        .about("`NOT x`.")
        .example("not(0)", "1"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Connective {
    And,
    Or,
}

fn logical_type(call: &Call) -> Result<DataType> {
    let mut types = call.args.iter().map(|arg| arg.data_type.base());
    call.require(types.all(|given| given.is_integer() || given.is_float() || *given == DataType::Nothing))?;

    // Beside other arguments, ClickHouse does not count a Nullable(Bool).
    Ok(if call.any_type(|given| *given == DataType::Bool) { DataType::Bool } else { DataType::UInt8 })
}

/// Combines each row of `results` with the truth of every argument in turn. NULL counts as false.
#[inline]
fn fold_truth(args: &[Column], mut results: Vec<u8>, operation: impl Fn(u8, u8) -> u8) -> Result<Vec<u8>> {
    for arg in args {
        for (result, &mark) in results.iter_mut().zip(truth(arg)?.iter()) {
            *result = operation(*result, u8::from(mark != 0));
        }
    }
    Ok(results)
}

fn connective(call: &Call, connective: Connective) -> Bound {
    let result_type = logical_type(call)?;
    let is_nullable = call.any_type(DataType::is_nullable);

    bound(if is_nullable { result_type.nullable() } else { result_type }, move |args, rows| {
        let certain = match connective {
            Connective::And => fold_truth(args, vec![1; rows], |a, b| a & b)?,
            Connective::Or => fold_truth(args, vec![0; rows], |a, b| a | b)?,
        };
        if !is_nullable {
            return Ok(certain.into());
        }

        // The answer is unknown where it is not true, but would be if every NULL were.
        let is_and = connective == Connective::And;
        let mut possible = vec![u8::from(is_and); rows];
        for arg in args {
            for (row, (so_far, &mark)) in possible.iter_mut().zip(truth(arg)?.iter()).enumerate() {
                let may_hold = u8::from(mark != 0 || arg.is_null(row));
                *so_far = if is_and { *so_far & may_hold } else { *so_far | may_hold };
            }
        }
        let unknown: Vec<u8> = possible.iter().zip(&certain).map(|(possible, certain)| possible ^ certain).collect();
        Ok(Column::nullable(unknown, certain.into()))
    })
}

fn xor(call: &Call) -> Bound {
    bound(logical_type(call)?, |args, rows| fold_truth(args, vec![0; rows], |a, b| a ^ b).map(Column::from))
}

fn not(call: &Call) -> Bound {
    bound(logical_type(call)?, |args, rows| fold_truth(args, vec![1; rows], |a, b| a ^ b).map(Column::from))
}
