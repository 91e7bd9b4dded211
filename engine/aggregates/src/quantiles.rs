//! Quantiles, all computed from every value.

use tally_types::{Column, ColumnBuilder, DataType, Result, Value};

use crate::AggregateFunction;
use crate::collections::{bag, offsets};
use crate::registry::Call;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Method {
    /// Between the two nearest values.
    Interpolated,
    Exact,
    /// The second argument says how many times each value counts.
    Weighted,
}

/// With `several`, one result for each level, as an array.
pub(crate) fn quantile(call: &Call, method: Method, several: bool) -> Option<AggregateFunction> {
    let level = |value: &Value| value.as_f64().filter(|level| (0.0..=1.0).contains(level));
    let levels = call.parameters.iter().map(level).collect::<Option<Vec<_>>>()?;
    let levels =
        Some(if levels.is_empty() { vec![0.5] } else { levels }).filter(|levels| several || levels.len() == 1)?;
    let input = match (call.arguments, method == Method::Weighted) {
        ([value], false) => value,
        ([value, weight], true) if weight.is_integer() => value,
        _ => return None,
    };
    let is_plain_number = input.is_integer() || input.is_float();
    (input.is_number() || input.is_date_or_time()).then_some(())?;
    let output = if method == Method::Interpolated && is_plain_number { DataType::Float64 } else { input.clone() };
    let result_type = if several { DataType::array(output.clone()) } else { output.clone() };
    Some(bag(call.arguments, false, u64::MAX).then(result_type, move |bags| {
        let (bags, mut results) = (bags.arrays()?, ColumnBuilder::new(&output));
        let columns = bags.values.fields().unwrap_or(std::slice::from_ref(&bags.values));
        let (floats, weights) =
            (columns[0].to_numbers::<f64>()?, columns.get(1).map(Column::to_numbers::<u64>).transpose()?);
        for range in bags.ranges() {
            let mut rows: Vec<usize> = range.filter(|&row| !floats[row].is_nan()).collect();
            rows.sort_unstable_by(|&a, &b| {
                floats[a].total_cmp(&floats[b]).then_with(|| columns[0].compare(a, &columns[0], b))
            });
            for &level in &levels {
                results.push_value(&match (rows.len().checked_sub(1), &weights) {
                    (None, _) => Value::Float(f64::NAN),
                    (Some(last), None) if method == Method::Interpolated => {
                        let (below, share) = ((level * last as f64) as usize, (level * last as f64).fract());
                        let (low, high) = (floats[rows[below]], floats[rows[last.min(below + 1)]]);
                        Value::Float(if share == 0.0 { low } else { low * (1.0 - share) + high * share })
                    }
                    (Some(last), None) => columns[0].value(rows[last.min((level * rows.len() as f64) as usize)]),
                    (Some(last), Some(weights)) => {
                        let reached = offsets(rows.iter().map(|&row| weights[row] & u64::from(u32::MAX)));
                        let wanted = (level * reached[rows.len()] as f64).ceil() as u64;
                        columns[0].value(rows[last.min(reached[1..].partition_point(|&total| total < wanted))])
                    }
                });
            }
        }
        let results = results.finish();
        Result::Ok(if several {
            Column::array(offsets(vec![levels.len() as u64; bags.len()]), results)
        } else {
            results
        })
    }))
}
