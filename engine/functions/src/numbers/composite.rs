//! Arithmetic on tuples, arrays and aggregate states.

use tally_aggregates::{AggregateFunction, Groups};
use tally_types::{Column, DataType, Result, bail};

use super::arithmetic::Operator;
use crate::arrays::columns::zip;
use crate::call::{Bound, Call, check_size, flat};

/// The operator, if an argument is of one of these kinds.
pub(super) fn resolve(call: &Call, operator: Operator) -> Option<Bound> {
    if call.any_type(is_state) {
        Some(of_states(call, operator))
    } else if call.any_type(is_array) {
        Some(of_arrays(call, operator))
    } else if call.any_type(is_tuple) {
        Some(of_tuples(call, operator))
    } else {
        None
    }
}

fn is_state(data_type: &DataType) -> bool {
    matches!(data_type, DataType::AggregateFunction(_))
}

fn is_array(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Array(_))
}

fn is_tuple(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Tuple(_))
}

/// Sums and differences take two of a kind. Products and quotients take one and a number, which only a product's
/// first argument may be.
fn has_shape(call: &Call, operator: Operator, is_composite: fn(&DataType) -> bool) -> bool {
    let composites: Vec<bool> = call.args.iter().map(|arg| is_composite(&arg.data_type)).collect();
    match operator {
        Operator::Negate => composites == [true],
        Operator::Plus | Operator::Minus => composites == [true, true],
        Operator::Multiply => composites == [true, false] || composites == [false, true],
        Operator::Divide | Operator::IntDiv | Operator::Modulo => composites == [true, false],
        Operator::IntDivOrZero | Operator::ModuloOrZero | Operator::Abs => false,
    }
}

/// Member by member. A number goes with every member.
fn of_tuples(call: &Call, operator: Operator) -> Bound {
    let sizes: Vec<usize> =
        call.args.iter().map(|arg| arg.data_type.members().len()).filter(|size| *size > 0).collect();
    call.require(has_shape(call, operator, is_tuple) && !sizes.is_empty())?;
    call.require(sizes.iter().all(|size| *size == sizes[0]))?;

    let mut functions = Vec::new();
    for index in 0..sizes[0] {
        let types = call.args.iter().map(|arg| arg.data_type.members().get(index).copied().unwrap_or(&arg.data_type));
        functions.push(call.same_function(&types.collect::<Vec<_>>())?);
    }

    let result = DataType::tuple(functions.iter().map(|function| function.result_type().clone()));
    flat(result, move |args, rows| {
        let mut fields = Vec::new();
        for (index, function) in functions.iter().enumerate() {
            let members = args.iter().map(|arg| arg.fields().map_or(arg, |fields| &fields[index]).clone());
            fields.push(function.call(&members.collect::<Vec<_>>(), rows)?);
        }
        Ok(Column::tuple(fields, rows))
    })
}

/// Element by element. A number goes with every element of its row.
fn of_arrays(call: &Call, operator: Operator) -> Bound {
    call.require(operator != Operator::Negate && has_shape(call, operator, is_array))?;
    let types: Vec<DataType> = call.types().into_iter().map(|given| given.element().unwrap_or(given)).collect();
    let function = call.same_function(&types.iter().collect::<Vec<_>>())?;

    flat(DataType::array(function.result_type().clone()), move |args, _| {
        let arrays: Vec<Column> = args.iter().filter(|arg| arg.arrays().is_ok()).cloned().collect();
        let zipped = zip(&arrays)?;
        let shape = zipped.arrays()?;

        let elements = args.iter().map(|arg| match arg {
            Column::Array(array) => (*array.values).clone(),
            number => number.take(&shape.element_rows()),
        });
        let results = function.call(&elements.collect::<Vec<_>>(), shape.values.len())?;
        Ok(Column::array(shape.offsets.clone(), results))
    })
}

/// `a + b` is the state of the rows of both, and `a * n` that of `a`'s rows `n` times over.
fn of_states(call: &Call, operator: Operator) -> Bound {
    let state_index = usize::from(!is_state(call.type_of(0)));
    let state_type = call.type_of(state_index);
    let DataType::AggregateFunction(signature) = state_type else { return Err(call.refusal()) };
    call.require(call.args.len() == 2)?;
    let function = tally_aggregates::resolve(signature)?;

    if operator == Operator::Plus && call.type_of(0) == call.type_of(1) {
        return flat(state_type.clone(), move |args, _| {
            let first = function.deserialize(&args[0])?;
            let second = function.deserialize(&args[1])?;
            Ok(function.serialize(&merged(&function, &first, &second)?))
        });
    }

    let factor_index = 1 - state_index;
    call.require(operator == Operator::Multiply && call.type_of(factor_index).is_unsigned())?;
    let Some(factor) = call.constant(factor_index)?.as_u64() else {
        bail!(ILLEGAL_COLUMN, "A state takes a constant factor")
    };
    flat(state_type.clone(), move |args, rows| {
        let mut total = function.deserialize(&Column::defaults(&DataType::String, rows))?;
        let states = function.deserialize(&args[state_index])?;

        // Doubling and adding, from the factor's highest bit down.
        for bit in (0..u64::BITS - factor.leading_zeros()).rev() {
            total = merged(&function, &total, &total)?;
            if factor >> bit & 1 == 1 {
                total = merged(&function, &total, &states)?;
            }
        }
        Ok(function.serialize(&total))
    })
}

fn merged(function: &AggregateFunction, first: &Column, second: &Column) -> Result<Column> {
    check_size(4 * (first.byte_size() + second.byte_size()) as u128)?;

    let groups = Vec::from_iter(0..first.len() as u32);
    let mut accumulator = function.accumulator();
    accumulator.resize(groups.len());
    accumulator.merge(Groups::Each(&groups), first)?;
    accumulator.merge(Groups::Each(&groups), second)?;
    accumulator.take_states()
}
