//! The combinators: suffixes of a name that change what a function takes or gives.
//!
//! Each checks its argument types here and resolves the function that it wraps. `combinators.rs` handles the rows.

use std::sync::Arc;

use tally_types::{AggregateSignature, DataType, Error, Result, bail};

use crate::accumulator::with_input;
use crate::declaration::{Example, OnlyNulls};
use crate::registry::{base_types, refusal, resolve};
use crate::{AggregateFunction, Name, combinators, splitting};

/// A suffix that any aggregate function may take.
pub struct Combinator {
    /// Names are stored with it, so it never changes. Its case matters.
    pub suffix: &'static str,
    /// What it does, as Markdown.
    pub description: &'static str,
    pub example: Example,
    pub(crate) builder: fn(&Wrapped) -> Result<AggregateFunction>,
}

impl PartialEq for Combinator {
    fn eq(&self, other: &Combinator) -> bool {
        self.suffix == other.suffix
    }
}

/// Every combinator. A name is read by the first that fits, so `SimpleState` must come before `State`.
pub static COMBINATORS: [&Combinator; 13] = [
    &IF,
    &ARRAY,
    &SIMPLE_STATE,
    &STATE,
    &MERGE,
    &DISTINCT,
    &OR_NULL,
    &OR_DEFAULT,
    &FOR_EACH,
    &MAP,
    &RESAMPLE,
    &ARG_MIN,
    &ARG_MAX,
];

pub(crate) static IF: Combinator = Combinator {
    suffix: "If",
    description: "Takes a condition as its last argument, and skips the rows where that is 0 or NULL.",
    example: Example { expression: "sumIf(number, number > 2) FROM numbers(5)", result: "7" },
    builder: build_if,
};

pub(crate) static ARRAY: Combinator = Combinator {
    suffix: "Array",
    description: "Takes arrays, and aggregates their elements.",
    example: Example { expression: "sumArray([number, 10]) FROM numbers(5)", result: "60" },
    builder: build_array,
};

pub(crate) static SIMPLE_STATE: Combinator = Combinator {
    suffix: "SimpleState",
    description: "Gives the result as a `SimpleAggregateFunction` value.",
    example: Example {
        expression: "toTypeName(sumSimpleState(number)) FROM numbers(5)",
        result: "SimpleAggregateFunction(sum, UInt64)",
    },
    builder: build_simple_state,
};

pub(crate) static STATE: Combinator = Combinator {
    suffix: "State",
    description: "Gives the state, as an `AggregateFunction(name, types...)` value.",
    example: Example {
        expression: "toTypeName(avgState(number)) FROM numbers(5)",
        result: "AggregateFunction(avg, UInt64)",
    },
    builder: build_state,
};

static MERGE: Combinator = Combinator {
    suffix: "Merge",
    description: "Takes states, and gives the result of all their rows. `MergeState` gives their state.",
    example: Example {
        expression: "avgMerge(s) FROM (SELECT avgState(number) AS s FROM numbers(4) GROUP BY number > 0)",
        result: "1.5",
    },
    builder: build_merge,
};

pub(crate) static DISTINCT: Combinator = Combinator {
    suffix: "Distinct",
    description: "Aggregates each distinct value once.",
    example: Example { expression: "sumDistinct(number % 3) FROM numbers(5)", result: "3" },
    builder: build_distinct,
};

pub(crate) static OR_NULL: Combinator = Combinator {
    suffix: "OrNull",
    description: "Gives NULL if there are no rows.",
    example: Example { expression: "sumOrNull(number) IS NULL FROM numbers(0)", result: "1" },
    builder: build_or_null,
};

static OR_DEFAULT: Combinator = Combinator {
    suffix: "OrDefault",
    description: "Gives the default of the result's type if there are no rows.",
    example: Example { expression: "avgOrDefault(number) FROM numbers(0)", result: "0" },
    builder: build_or_default,
};

static FOR_EACH: Combinator = Combinator {
    suffix: "ForEach",
    description: "Takes arrays, and gives an array: the aggregate of the first elements, of the second, and so on.",
    example: Example { expression: "sumForEach([number, 10]) FROM numbers(5)", result: "[10,50]" },
    builder: build_for_each,
};

pub(crate) static MAP: Combinator = Combinator {
    suffix: "Map",
    description: "Takes a Map, and gives one: the aggregate of each key's values.",
    example: Example { expression: "avgMap(map(number % 2, number)) FROM numbers(4)", result: "{0:1,1:2}" },
    builder: build_map,
};

static RESAMPLE: Combinator = Combinator {
    suffix: "Resample",
    description: "Takes `start, end, step` as its last parameters and an integer as its last argument, and gives an \
                  array: the aggregate of the rows in each step of that integer.",
    example: Example { expression: "sumResample(0, 5, 2)(number, number) FROM numbers(9)", result: "[1,5,4]" },
    builder: build_resample,
};

static ARG_MIN: Combinator = Combinator {
    suffix: "ArgMin",
    description: "Takes one more argument, and aggregates only the rows where that is least.",
    example: Example { expression: "sumArgMin(number, number % 2) FROM numbers(5)", result: "6" },
    builder: |call| build_at_extreme(call, false),
};

static ARG_MAX: Combinator = Combinator {
    suffix: "ArgMax",
    description: "Takes one more argument, and aggregates only the rows where that is greatest.",
    example: Example { expression: "sumArgMax(number, number % 2) FROM numbers(5)", result: "4" },
    builder: |call| build_at_extreme(call, true),
};

/// A call as its outermost combinator sees it.
pub(crate) struct Wrapped<'a> {
    /// Of the whole call.
    pub signature: &'a AggregateSignature,
    /// The name without that combinator.
    pub stem: Name,
}

impl Wrapped<'_> {
    /// The wrapped function over these arguments, with the call's parameters.
    fn inner_over(&self, arguments: &[DataType]) -> Result<AggregateFunction> {
        resolve(&AggregateSignature {
            name: self.stem.to_string(),
            parameters: self.signature.parameters.clone(),
            arguments: arguments.to_vec(),
        })
    }

    /// The wrapped function over the call's own arguments.
    fn inner(&self) -> Result<AggregateFunction> {
        self.inner_over(&self.signature.arguments)
    }

    /// The wrapped function over the elements of the arguments, which must all be arrays.
    fn inner_over_elements(&self) -> Result<AggregateFunction> {
        let elements: Option<Vec<DataType>> = self.signature.arguments.iter().map(DataType::element).collect();
        match elements {
            Some(elements) if !elements.is_empty() => self.inner_over(&elements),
            _ => Err(self.refusal("takes arrays")),
        }
    }

    fn refusal(&self, usage: &str) -> Error {
        refusal(self.signature, usage)
    }
}

fn build_if(call: &Wrapped) -> Result<AggregateFunction> {
    let is_condition = |last: &DataType| matches!(last.base(), DataType::UInt8 | DataType::Bool | DataType::Nothing);
    match call.signature.arguments.split_last() {
        Some((last, others)) if is_condition(last) => Ok(combinators::only_if(call.inner_over(others)?)),
        _ => Err(call.refusal("takes a UInt8 condition last")),
    }
}

fn build_array(call: &Wrapped) -> Result<AggregateFunction> {
    Ok(with_input(call.inner_over_elements()?, combinators::update_elements))
}

fn build_for_each(call: &Wrapped) -> Result<AggregateFunction> {
    Ok(combinators::for_each(call.inner_over_elements()?))
}

fn build_map(call: &Wrapped) -> Result<AggregateFunction> {
    let [DataType::Map(key, value)] = call.signature.arguments.as_slice() else {
        return Err(call.refusal("takes one Map"));
    };
    Ok(splitting::by_map_key(call.inner_over(std::slice::from_ref(value))?, key))
}

fn build_resample(call: &Wrapped) -> Result<AggregateFunction> {
    const MOST_STEPS: u128 = 4096;
    let is_key = |key: &DataType| key.is_date_or_time() || key.is_integer() && !key.is_wide_integer();
    let Some((_, arguments)) = call.signature.arguments.split_last().filter(|(key, _)| is_key(key.base())) else {
        return Err(call.refusal("takes an integer last"));
    };

    let Some((parameters, own)) = call.signature.parameters.split_last_chunk::<3>() else {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{} needs the parameters start, end and step", call.signature.name);
    };
    let integers = own.each_ref().map(|value| value.as_i64().map(i128::from).or(value.as_u64().map(i128::from)));
    let intervals = match integers {
        [Some(start), Some(end), Some(step @ 1..)] => splitting::Intervals { start, end, step },
        _ => bail!(ARGUMENT_OUT_OF_BOUND, "The start, end and step of Resample are integers, and the step is positive"),
    };
    if intervals.count() > MOST_STEPS {
        bail!(ARGUMENT_OUT_OF_BOUND, "Resample may have {MOST_STEPS} steps, and would have {}", intervals.count());
    }

    let inner = resolve(&AggregateSignature {
        name: call.stem.to_string(),
        parameters: parameters.to_vec(),
        arguments: base_types(arguments),
    })?;

    // NULLs are skipped outside, so an interval without rows gives the empty result and not NULL.
    let function = splitting::resample(inner, intervals);
    let has_nulls = call.signature.arguments.iter().any(DataType::is_nullable);
    Ok(if has_nulls { combinators::skip_nulls(function, OnlyNulls::GiveEmptyResult) } else { function })
}

fn build_at_extreme(call: &Wrapped, is_greatest: bool) -> Result<AggregateFunction> {
    let Some((key, arguments)) = call.signature.arguments.split_last() else {
        return Err(call.refusal("takes what to compare last"));
    };
    Ok(splitting::at_extreme(call.inner_over(arguments)?, key, is_greatest))
}

fn build_distinct(call: &Wrapped) -> Result<AggregateFunction> {
    if call.signature.arguments.is_empty() {
        return Err(call.refusal("takes at least one argument"));
    }
    Ok(combinators::distinct(call.inner()?, &call.signature.arguments))
}

fn build_state(call: &Wrapped) -> Result<AggregateFunction> {
    let mut function = combinators::state(call.inner()?);

    // `MergeState` gives states of the very type that it takes.
    if let [states @ DataType::AggregateFunction(_)] = call.signature.arguments.as_slice()
        && call.stem.strip(&MERGE).is_some()
    {
        function.result_type = states.clone();
    }
    Ok(function)
}

fn build_simple_state(call: &Wrapped) -> Result<AggregateFunction> {
    let inner = call.inner()?;
    if !inner.name.can_fold_parts() {
        let stem = &call.stem;
        bail!(BAD_ARGUMENTS, "{stem} cannot be applied to its own results: use {stem}State");
    }

    let stored = AggregateSignature { arguments: vec![inner.result_type.clone()], ..(*inner.signature).clone() };
    Ok(AggregateFunction { result_type: DataType::SimpleAggregateFunction(Arc::new(stored)), ..inner })
}

fn build_merge(call: &Wrapped) -> Result<AggregateFunction> {
    let wrong_states = || call.refusal(&format!("takes states of {}", call.stem));
    let [DataType::AggregateFunction(stored_signature)] = call.signature.arguments.as_slice() else {
        return Err(wrong_states());
    };
    let stored = resolve(stored_signature)?;

    // The call may finish the states in its own way, such as at other levels of a quantile.
    let own_parameters = &call.signature.parameters;
    let parameters = if own_parameters.is_empty() { &stored_signature.parameters } else { own_parameters };
    let wanted = resolve(&AggregateSignature {
        name: call.stem.to_string(),
        parameters: parameters.clone(),
        arguments: stored_signature.arguments.clone(),
    });
    if let Ok(wanted) = wanted
        && wanted.state_type == stored.state_type
        && call.stem.state_family() == stored.name.state_family()
    {
        return Ok(combinators::merge(wanted));
    }

    // `If` and `Array` change only how a state was fed, so `sumMerge` takes the states of `sumIf` too.
    let stored_stem = stored.name.strip(&IF).or_else(|| stored.name.strip(&ARRAY));
    if stored_stem.as_ref() == Some(&call.stem) {
        return Ok(combinators::merge(stored));
    }
    Err(wrong_states())
}

fn build_or_null(call: &Wrapped) -> Result<AggregateFunction> {
    if let Some(reordered) = inside_condition(call, &OR_NULL) {
        return resolve(&reordered);
    }

    // Rows with NULL are skipped before they are counted, so a group with no others gives NULL too.
    let arguments = &call.signature.arguments;
    let skips_nulls = call.stem.declaration.only_nulls != OnlyNulls::AreValues;
    if skips_nulls && call.stem.is_bare() && arguments.iter().any(DataType::is_nullable) {
        let Ok(over_values) = call.inner_over(&base_types(arguments)) else { return call.inner() };
        return Ok(combinators::skip_nulls(combinators::or_null(over_values), OnlyNulls::GiveEmptyResult));
    }
    Ok(combinators::or_null(call.inner()?))
}

fn build_or_default(call: &Wrapped) -> Result<AggregateFunction> {
    if let Some(reordered) = inside_condition(call, &OR_DEFAULT) {
        return resolve(&reordered);
    }
    Ok(combinators::or_default(call.inner()?))
}

/// Turns `sumIfOrNull` into `sumOrNullIf`, because rows that the condition leaves out do not count as rows.
fn inside_condition(call: &Wrapped, combinator: &'static Combinator) -> Option<AggregateSignature> {
    let name = call.stem.strip(&IF)?.under(combinator).under(&IF);
    Some(AggregateSignature { name: name.to_string(), ..call.signature.clone() })
}
