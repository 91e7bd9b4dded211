//! Arithmetic on tuples, arrays and aggregate states.

use tally_aggregates::{AggregateFunction, Groups};
use tally_types::{Column, DataType, Result, bail};

use crate::array_building::zip;
use crate::call::{Bound, Call, check_size, flat};

/// The operator, if an argument is of one of these kinds.
pub fn operator(c: &Call) -> Option<Bound> {
    let any = |test: fn(&DataType) -> bool| c.args.iter().any(|arg| test(&arg.data_type));
    match () {
        _ if any(|given| matches!(given, DataType::AggregateFunction(_))) => Some(states(c)),
        _ if any(|given| matches!(given, DataType::Array(_))) => Some(arrays(c)),
        _ if any(|given| matches!(given, DataType::Tuple(_))) => Some(tuples(c)),
        _ => None,
    }
}

/// Sums and differences take two of a kind. Products and quotients take one and a number, which only a product's
/// first argument may be.
fn has_shape(c: &Call, is_composite: impl Fn(&DataType) -> bool) -> bool {
    let kinds: Vec<bool> = c.args.iter().map(|arg| is_composite(&arg.data_type)).collect();
    matches!(
        (c.name, &kinds[..]),
        ("negate", [true])
            | ("plus" | "minus", [true, true])
            | ("multiply", [false, true])
            | ("multiply" | "divide" | "intDiv" | "modulo", [true, false])
    )
}

fn tuples(c: &Call) -> Bound {
    let sizes: Vec<usize> = c.args.iter().map(|arg| arg.data_type.members().len()).filter(|size| *size > 0).collect();
    c.require(has_shape(c, |given| matches!(given, DataType::Tuple(_))) && !sizes.is_empty())?;
    c.require(sizes.iter().all(|size| *size == sizes[0]))?;
    let member = |index: usize| {
        let types = c.args.iter().map(|arg| arg.data_type.members().get(index).copied().unwrap_or(&arg.data_type));
        c.other(c.name, &types.collect::<Vec<_>>())
    };
    let members = (0..sizes[0]).map(member).collect::<Result<Vec<_>>>()?;
    flat(DataType::tuple(members.iter().map(|member| member.result_type().clone())), move |args, rows| {
        let field = |(index, member): (usize, &crate::Function)| {
            let args = args.iter().map(|arg| arg.fields().map_or(arg, |fields| &fields[index]).clone());
            member.call(&args.collect::<Vec<_>>(), rows)
        };
        Ok(Column::tuple(members.iter().enumerate().map(field).collect::<Result<_>>()?, rows))
    })
}

fn arrays(c: &Call) -> Bound {
    c.require(c.name != "negate" && has_shape(c, |given| matches!(given, DataType::Array(_))))?;
    let types: Vec<DataType> = c.types().into_iter().map(|given| given.element().unwrap_or(given)).collect();
    let function = c.other(c.name, &types.iter().collect::<Vec<_>>())?;
    flat(DataType::array(function.result_type().clone()), move |args, _| {
        let zipped = zip(&args.iter().filter(|arg| arg.arrays().is_ok()).cloned().collect::<Vec<_>>())?;
        let shape = zipped.arrays()?;
        let elements = args.iter().map(|arg| match arg {
            Column::Array(array) => (*array.values).clone(),
            number => number.take(&shape.element_rows()),
        });
        Ok(Column::array(shape.offsets.clone(), function.call(&elements.collect::<Vec<_>>(), shape.values.len())?))
    })
}

/// `a + b` is the state of the rows of both, and `a * n` that of `a`'s rows `n` times over.
fn states(c: &Call) -> Bound {
    let at = usize::from(!matches!(c.type_of(0), DataType::AggregateFunction(_)));
    let (DataType::AggregateFunction(signature), 2) = (c.type_of(at), c.args.len()) else { return Err(c.refusal()) };
    let function = tally_aggregates::resolve(signature)?;
    if c.name == "plus" && c.type_of(0) == c.type_of(1) {
        return flat(c.type_of(at).clone(), move |args, _| {
            let states = [function.deserialize(&args[0])?, function.deserialize(&args[1])?];
            Ok(function.serialize(&merged(&function, &states[0], &states[1])?))
        });
    }
    c.require(c.name == "multiply" && c.type_of(1 - at).is_unsigned())?;
    let Some(times) = c.constant(1 - at)?.as_u64() else { bail!(ILLEGAL_COLUMN, "A state takes a constant factor") };
    flat(c.type_of(at).clone(), move |args, rows| {
        let (mut total, states) =
            (function.deserialize(&Column::defaults(&DataType::String, rows))?, function.deserialize(&args[at])?);
        for bit in (0..u64::BITS - times.leading_zeros()).rev() {
            total = merged(&function, &total, &total)?;
            if times >> bit & 1 == 1 {
                total = merged(&function, &total, &states)?;
            }
        }
        Ok(function.serialize(&total))
    })
}

fn merged(function: &AggregateFunction, first: &Column, second: &Column) -> Result<Column> {
    check_size(4 * (first.byte_size() + second.byte_size()) as u128)?;
    let (mut accumulator, rows) = (function.accumulator(), Vec::from_iter(0..first.len() as u32));
    accumulator.resize(rows.len());
    [first, second].into_iter().try_for_each(|states| accumulator.merge(Groups::Each(&rows), states))?;
    accumulator.take_states()
}
