//! Every aggregate function by name, and the reading of a name's suffixes.

use std::sync::Arc;

use tally_types::{AggregateSignature, Column, DataType, Result, Value, bail, error, suggestion};

use crate::accumulator::fed;
use crate::bag::group_array;
use crate::digest::quantile_digest;
use crate::extremes::{Pick, pick};
use crate::maps::by_key;
use crate::moments::{avg_weighted, statistic, sum_kahan};
use crate::quantiles::{quantile_exact, quantile_sampled, quantile_weighted};
use crate::sets::{group_uniq_array, top_k, uniq_exact};
use crate::sums::{avg, bits, count, sum, sum_with_overflow};
use crate::uniq::uniq;
use crate::{AggregateFunction, combinators};

/// What a function is asked to take. No argument is Nullable.
pub(crate) struct Call<'a> {
    pub parameters: &'a [Value],
    pub arguments: &'a [DataType],
}

impl Call<'_> {
    pub fn only(&self) -> Option<&DataType> {
        self.arguments.first().filter(|_| self.arguments.len() == 1)
    }

    /// The one optional parameter of a function that takes a size.
    pub fn size(&self, default: usize) -> Option<usize> {
        self.parameters.first().map_or(Some(default), |size| size.as_u64()?.try_into().ok())
    }
}

/// Gives `None` for arguments that the function cannot take.
type Build = fn(&Call) -> Option<AggregateFunction>;

/// The name and its aliases, how it is called, what it gives, and how to build it.
const FUNCTIONS: &[(&str, &str, &str, Build)] = &[
    ("count", "([x])", "The number of rows, or of values that are not NULL.", |c| (c.arguments.len() < 2).then(count)),
    ("sum", "(x)", "The sum, in the widest type of its kind.", sum),
    ("sumKahan", "(x)", "The sum, with the rounding errors of floats compensated.", sum_kahan),
    ("sumWithOverflow", "(x)", "The sum in the argument's own type, wrapping round.", sum_with_overflow),
    ("avg", "(x)", "The mean.", avg),
    ("avgWeighted", "(x, weight)", "The weighted mean.", avg_weighted),
    ("min bool_and", "(x)", "The least value.", |c| pick(c, Pick::Min, 1)),
    ("max bool_or", "(x)", "The greatest value.", |c| pick(c, Pick::Max, 1)),
    ("any arbitrary any_value first_value", "(x)", "The first value met.", |c| pick(c, Pick::First, 1)),
    ("anyLast last_value", "(x)", "The last value met.", |c| pick(c, Pick::Last, 1)),
    ("argMin min_by", "(x, by)", "`x` from the row with the least `by`.", |c| pick(c, Pick::Min, 2)),
    ("argMax max_by", "(x, by)", "`x` from the row with the greatest `by`.", |c| pick(c, Pick::Max, 2)),
    ("uniq", "(x, ...)", "Distinct values: exact to 65,536, and within 2% beyond.", uniq),
    ("uniqCombined", "[(precision)](x, ...)", "The same as `uniq`.", uniq),
    ("uniqHLL12", "(x, ...)", "The same as `uniq`.", uniq),
    ("uniqExact countDistinct", "(x, ...)", "Distinct values, exactly.", |c| uniq_exact(c, usize::MAX)),
    ("uniqUpTo", "[(n)](x, ...)", "Distinct values, or n + 1 if there are more than n.", |c| uniq_exact(c, c.size(5)?)),
    ("groupArray array_agg", "[(n)](x)", "The values, or the first n.", group_array),
    ("groupUniqArray", "[(n)](x)", "The distinct values, or the first n.", group_uniq_array),
    ("topK", "[(n)](x)", "The n commonest values: exact among 1,024 different ones, then estimated.", top_k),
    ("groupBitAnd BIT_AND bitwise_and_agg", "(x)", "Bitwise AND.", |c| bits(c, u64::MAX, |a, b| a & b)),
    ("groupBitOr BIT_OR bitwise_or_agg", "(x)", "Bitwise OR.", |c| bits(c, 0, |a, b| a | b)),
    ("groupBitXor BIT_XOR bitwise_xor_agg", "(x)", "Bitwise XOR.", |c| bits(c, 0, |a, b| a ^ b)),
    ("sumMap", "(keys, values, ...)", "The sum for each key.", |c| by_key(c, None)),
    ("minMap", "(keys, values, ...)", "The least value for each key.", |c| by_key(c, Some(Pick::Min))),
    ("maxMap", "(keys, values, ...)", "The greatest value for each key.", |c| by_key(c, Some(Pick::Max))),
    ("quantile median", "[(level)](x)", "An interpolated quantile, of a sample beyond 16,384 values.", |c| {
        quantile_sampled(c, false)
    }),
    ("quantiles", "(level, ...)(x)", "Several of `quantile`.", |c| quantile_sampled(c, true)),
    ("quantileTDigest medianTDigest", "[(level)](x)", "A quantile from a t-digest, best at the tails.", |c| {
        quantile_digest(c, false)
    }),
    ("quantilesTDigest", "(level, ...)(x)", "Several of `quantileTDigest`.", |c| quantile_digest(c, true)),
    ("quantileExact medianExact", "[(level)](x)", "A quantile that is one of the values.", |c| {
        quantile_exact(c, false)
    }),
    ("quantilesExact", "(level, ...)(x)", "Several of `quantileExact`.", |c| quantile_exact(c, true)),
    ("quantileExactWeighted medianExactWeighted", "[(level)](x, weight)", "A weighted quantile.", |c| {
        quantile_weighted(c, false)
    }),
    ("quantilesExactWeighted", "(level, ...)(x, weight)", "Several weighted quantiles.", |c| {
        quantile_weighted(c, true)
    }),
    ("varPop VAR_POP", "(x)", "Population variance.", |c| statistic(c, 1, |s| s.variance(0.0))),
    ("varSamp VAR_SAMP", "(x)", "Sample variance.", |c| statistic(c, 1, |s| s.variance(1.0))),
    ("stddevPop STDDEV_POP STD", "(x)", "Population standard deviation.", |c| {
        statistic(c, 1, |s| s.variance(0.0).sqrt())
    }),
    ("stddevSamp STDDEV_SAMP STDDEV", "(x)", "Sample standard deviation.", |c| {
        statistic(c, 1, |s| s.variance(1.0).sqrt())
    }),
    ("covarPop COVAR_POP", "(x, y)", "Population covariance.", |c| statistic(c, 2, |s| s.covariance(0.0))),
    ("covarSamp COVAR_SAMP", "(x, y)", "Sample covariance.", |c| statistic(c, 2, |s| s.covariance(1.0))),
    ("corr", "(x, y)", "Pearson's correlation.", |c| statistic(c, 2, |s| s.correlation())),
];

const SUFFIXES: [&str; 9] =
    ["If", "Array", "SimpleState", "State", "Merge", "Distinct", "OrNull", "OrDefault", "ForEach"];

/// Each suffix wraps the function once more.
const MAX_NAME_BYTES: usize = 128;

/// The names, the arguments and a line about each function.
pub fn descriptions() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    FUNCTIONS.iter().map(|entry| (entry.0, entry.1, entry.2))
}

fn first_name(names: &str) -> &str {
    names.split(' ').next().unwrap_or(names)
}

fn find(name: &str) -> Option<&'static (&'static str, &'static str, &'static str, Build)> {
    FUNCTIONS.iter().find(|entry| entry.0.split(' ').any(|known| known.eq_ignore_ascii_case(name)))
}

fn split_suffix(name: &str) -> Option<(&str, &'static str)> {
    let split = |suffix| name.strip_suffix(suffix).map(|stem| (stem, suffix));
    SUFFIXES.into_iter().find_map(split).filter(|_| name.len() <= MAX_NAME_BYTES)
}

fn canonical(name: &str) -> Option<String> {
    let suffixed = || split_suffix(name).and_then(|(stem, suffix)| Some(canonical(stem)? + suffix));
    find(name).map(|entry| first_name(entry.0).to_string()).or_else(suffixed)
}

/// Whether the name, in any case and with any suffixes, is that of an aggregate function.
pub fn is_aggregate(name: &str) -> bool {
    canonical(name).is_some()
}

/// The function for a name, parameters and argument types, or the reason why there is none.
pub fn resolve(signature: &AggregateSignature) -> Result<AggregateFunction> {
    let name = canonical(&signature.name).ok_or_else(|| {
        let hint = suggestion(&signature.name, FUNCTIONS.iter().map(|entry| first_name(entry.0)));
        error!(UNKNOWN_AGGREGATE_FUNCTION, "Unknown aggregate function {}{hint}", signature.name)
    })?;
    let arguments = signature.arguments.iter().map(DataType::deeply_plain).collect();
    let signature = Arc::new(AggregateSignature { name, parameters: signature.parameters.clone(), arguments });
    let function = match (find(&signature.name), split_suffix(&signature.name)) {
        (Some(entry), _) => plain(&signature, entry.1, entry.3)?,
        (None, Some((stem, suffix))) => combined(&signature, stem, suffix)?,
        (None, None) => return Err(tally_types::Error::internal("a canonical name that is no function")),
    };
    Ok(AggregateFunction { signature, ..function })
}

fn refusal(signature: &AggregateSignature, usage: &str) -> tally_types::Error {
    let types: Vec<String> = signature.arguments.iter().map(DataType::to_string).collect();
    error!(
        ILLEGAL_TYPE_OF_ARGUMENT,
        "Aggregate function {} cannot take ({}); it {usage}",
        signature.name,
        types.join(", ")
    )
}

fn plain(signature: &AggregateSignature, usage: &str, build: Build) -> Result<AggregateFunction> {
    if !signature.parameters.is_empty() && !usage.contains(")(") && !usage.contains(")](") {
        bail!(AGGREGATE_FUNCTION_DOESNT_ALLOW_PARAMETERS, "Aggregate function {} takes no parameters", signature.name);
    }
    let arguments: Vec<DataType> = signature.arguments.iter().map(|argument| argument.base().clone()).collect();
    let function = build(&Call { parameters: &signature.parameters, arguments: &arguments });
    let always_null = signature.arguments.contains(&DataType::null());
    if always_null && !function.as_ref().is_some_and(|function| function.never_null && function.result_type.is_number())
    {
        return Ok(
            count().then(DataType::null(), |counts| Ok(Column::defaults(&DataType::null(), counts.len()).flatten()))
        );
    }
    let function = function.ok_or_else(|| refusal(signature, &format!("is called as {}{usage}", signature.name)))?;
    Ok(if signature.arguments.iter().any(DataType::is_nullable) { combinators::skip_nulls(function) } else { function })
}

fn combined(signature: &AggregateSignature, stem: &str, suffix: &str) -> Result<AggregateFunction> {
    let arguments = signature.arguments.as_slice();
    let inner = |arguments: &[DataType]| {
        resolve(&AggregateSignature {
            name: stem.into(),
            parameters: signature.parameters.clone(),
            arguments: arguments.to_vec(),
        })
    };
    let elements = || {
        let elements = arguments.iter().map(DataType::element).collect::<Option<Vec<_>>>();
        elements.filter(|types| !types.is_empty()).ok_or_else(|| refusal(signature, "takes arrays"))
    };
    Ok(match (suffix, arguments) {
        ("If", [rest @ .., condition])
            if matches!(condition.base(), DataType::UInt8 | DataType::Bool | DataType::Nothing) =>
        {
            combinators::only_if(inner(rest)?)
        }
        ("If", _) => return Err(refusal(signature, "takes a UInt8 condition last")),
        ("Merge", [DataType::AggregateFunction(stored)]) => {
            let parameters = if signature.parameters.is_empty() { &stored.parameters } else { &signature.parameters };
            let wanted = AggregateSignature {
                name: stem.into(),
                parameters: parameters.clone(),
                arguments: stored.arguments.clone(),
            };
            let (stored, wanted) = (resolve(stored)?, resolve(&wanted).ok());
            let family = |name: &str| name.replace("quantiles", "quantile");
            match wanted.filter(|wanted| {
                wanted.state_type == stored.state_type && family(stem) == family(&stored.signature.name)
            }) {
                Some(wanted) => combinators::merge(wanted),
                None if stored.signature.name.strip_prefix(stem).is_some_and(|rest| matches!(rest, "If" | "Array")) => {
                    combinators::merge(stored)
                }
                None => return Err(refusal(signature, &format!("takes states of {stem}"))),
            }
        }
        ("Merge", _) => return Err(refusal(signature, &format!("takes states of {stem}"))),
        ("State", [DataType::AggregateFunction(_)]) if stem.ends_with("Merge") => {
            AggregateFunction { result_type: arguments[0].clone(), ..combinators::state(inner(arguments)?) }
        }
        ("State", _) => combinators::state(inner(arguments)?),
        ("SimpleState", _) => {
            let inner = inner(arguments)?;
            if !inner.can_fold_parts() {
                bail!(BAD_ARGUMENTS, "{stem} cannot be applied to its own results: use {stem}State");
            }
            let stored =
                AggregateSignature { arguments: vec![inner.result_type.clone()], ..(*inner.signature).clone() };
            AggregateFunction { result_type: DataType::SimpleAggregateFunction(Arc::new(stored)), ..inner }
        }
        ("Array", _) => fed(inner(&elements()?)?, combinators::update_elements),
        ("ForEach", _) => combinators::for_each(inner(&elements()?)?),
        ("Distinct", []) => return Err(refusal(signature, "takes at least one argument")),
        ("Distinct", _) => combinators::distinct(inner(arguments)?, arguments),
        // Rows that the condition leaves out do not count as rows.
        _ if stem.ends_with("If") => resolve(&AggregateSignature {
            name: format!("{}{suffix}If", &stem[..stem.len() - 2]),
            ..signature.clone()
        })?,
        ("OrNull", _) if arguments.iter().any(DataType::is_nullable) && find(stem).is_some() => {
            let plain: Vec<DataType> = arguments.iter().map(|argument| argument.base().clone()).collect();
            let over_values =
                inner(&plain).map(|inner| combinators::skip_nulls(combinators::or_null(inner, true).never_null()));
            over_values.or_else(|_| inner(arguments))?
        }
        _ => combinators::or_null(inner(arguments)?, suffix == "OrNull"),
    })
}
