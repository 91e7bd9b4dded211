//! The list of all aggregate functions, and the way from a signature to one of them.

use std::sync::Arc;

use tally_types::{AggregateSignature, Column, DataType, Error, Result, bail, error, suggestion};

use crate::declaration::{Call, Declaration, OnlyNulls};
use crate::suffixes::Wrapped;
use crate::{
    AggregateFunction, Name, arrays, bitmaps, combinators, deltas, events, extremes, histogram, hyperloglog, lists,
    maps, moments, quantiles, sets, sums, uniq,
};

/// Each file declares its functions beside their accumulators.
const TABLES: &[&[Declaration]] = &[
    sums::FUNCTIONS,
    extremes::FUNCTIONS,
    uniq::FUNCTIONS,
    hyperloglog::FUNCTIONS,
    bitmaps::FUNCTIONS,
    sets::FUNCTIONS,
    lists::FUNCTIONS,
    arrays::FUNCTIONS,
    maps::FUNCTIONS,
    quantiles::FUNCTIONS,
    quantiles::exact::FUNCTIONS,
    quantiles::coarse::FUNCTIONS,
    quantiles::digest::FUNCTIONS,
    histogram::FUNCTIONS,
    moments::FUNCTIONS,
    moments::shape::FUNCTIONS,
    deltas::FUNCTIONS,
    events::FUNCTIONS,
];

/// Every aggregate function, in the order of the manual.
pub fn declarations() -> impl Iterator<Item = &'static Declaration> {
    TABLES.iter().copied().flatten()
}

/// Whether the name, in any case and with any suffixes, is that of an aggregate function.
pub fn is_aggregate(name: &str) -> bool {
    Name::parse(name).is_some()
}

/// The function for a name, parameters and argument types, or the reason why there is none.
pub fn resolve(signature: &AggregateSignature) -> Result<AggregateFunction> {
    let Some(written) = Name::parse(&signature.name) else {
        let hint = suggestion(&signature.name, declarations().map(|function| function.name));
        bail!(UNKNOWN_AGGREGATE_FUNCTION, "Unknown aggregate function {}{hint}", signature.name);
    };
    let signature = Arc::new(AggregateSignature {
        name: written.to_string(),
        parameters: signature.parameters.clone(),
        arguments: signature.arguments.iter().map(DataType::deeply_plain).collect(),
    });

    // The canonical spelling is what gets stored, so it must be readable too. It can be longer than an alias.
    let name = Name::parse(&signature.name).ok_or_else(|| Error::internal("a canonical name that is no function"))?;

    let mut stem = name.clone();
    let function = match stem.combinators.pop() {
        Some(outermost) => (outermost.builder)(&Wrapped { signature: &signature, stem })?,
        None => build(name.declaration, &signature)?,
    };
    Ok(AggregateFunction { signature, name, ..function })
}

/// The error for arguments that a function cannot take. `usage` goes on from "it".
pub(crate) fn refusal(signature: &AggregateSignature, usage: &str) -> Error {
    let types: Vec<String> = signature.arguments.iter().map(DataType::to_string).collect();
    error!(
        ILLEGAL_TYPE_OF_ARGUMENT,
        "Aggregate function {} cannot take ({}); it {usage}",
        signature.name,
        types.join(", ")
    )
}

/// Builds a function without combinators, and makes it skip NULLs if it can meet any.
fn build(declaration: &Declaration, signature: &AggregateSignature) -> Result<AggregateFunction> {
    if !signature.parameters.is_empty() && !declaration.takes_parameters {
        bail!(AGGREGATE_FUNCTION_DOESNT_ALLOW_PARAMETERS, "Aggregate function {} takes no parameters", signature.name);
    }

    let sees_nulls = declaration.only_nulls == OnlyNulls::AreValues;
    let arguments = if sees_nulls { signature.arguments.clone() } else { base_types(&signature.arguments) };
    let function = (declaration.builder)(&Call { parameters: &signature.parameters, arguments: &arguments });

    // A bare NULL among the arguments gives NULL, whatever the others are. Only a count gives 0.
    let gives_number = function.as_ref().is_some_and(|function| function.result_type.is_number());
    let gives_zero = gives_number && declaration.only_nulls == OnlyNulls::GiveEmptyResult;
    if signature.arguments.contains(&DataType::null()) && !gives_zero && !sees_nulls {
        return Ok(always_null());
    }

    let Some(function) = function else {
        let usage = format!("is called as {}{}", signature.name, declaration.signature);
        if !signature.parameters.is_empty() {
            return Err(refusal(signature, &format!("{usage}, and its parameters must be in range")));
        }
        return Err(refusal(signature, &usage));
    };
    if signature.arguments.iter().any(DataType::is_nullable) && !sees_nulls {
        return Ok(combinators::skip_nulls(function, declaration.only_nulls));
    }
    Ok(function)
}

/// The types without Nullable.
pub(crate) fn base_types(types: &[DataType]) -> Vec<DataType> {
    types.iter().map(|data_type| data_type.base().clone()).collect()
}

fn always_null() -> AggregateFunction {
    sums::count().then(DataType::null(), |counts| Ok(Column::defaults(&DataType::null(), counts.len()).flatten()))
}
