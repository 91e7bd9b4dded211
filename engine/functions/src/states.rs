//! Scalar functions that start and finish the states of aggregate functions.

use tally_aggregates::AggregateFunction;
use tally_types::{AggregateSignature, DataType, Error, Result};

use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, MANY, Nulls, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("finalizeAggregation", finalize)
        .takes("(state)", 1..=1)
        .about("The result of an aggregate state.")
        .example("finalizeAggregation(arrayReduce('sumState', [1, 2]))", "3"),
    declare("initializeAggregation", initialize)
        .takes("(aggregate, x, ...)", 2..=MANY)
        .nulls(Nulls::Seen)
        .about("The named aggregate function over one row.")
        .example("finalizeAggregation(initializeAggregation('maxState', 5))", "5"),
];

/// An aggregate function named in a string, with its parameters, over arguments of these types.
pub(crate) fn named_aggregate(text: &str, arguments: Vec<DataType>) -> Result<AggregateFunction> {
    match DataType::parse(&format!("AggregateFunction({text})"))? {
        DataType::AggregateFunction(named) => {
            tally_aggregates::resolve(&AggregateSignature { arguments, ..(*named).clone() })
        }
        other => Err(Error::internal(format!("{other} is no aggregate"))),
    }
}

fn finalize(call: &Call) -> Bound {
    let DataType::AggregateFunction(signature) = call.type_of(0) else { return Err(call.refusal()) };
    let function = tally_aggregates::resolve(signature)?;
    bound(function.result_type.clone(), move |args, _| function.finish(&function.deserialize(&args[0])?))
}

fn initialize(call: &Call) -> Bound {
    let function = named_aggregate(call.text(0)?, call.types()[1..].to_vec())?;
    bound(function.result_type.clone(), move |args, rows| {
        let own_groups: Vec<u32> = (0..rows as u32).collect();
        function.finish(&function.accumulate(&own_groups, rows, &args[1..])?)
    })
}
