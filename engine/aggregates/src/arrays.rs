//! Functions that make an array, or a string, of a group's values in some other way than `groupArray`.

use tally_types::text::{Printer, Style};
use tally_types::{ArrayColumn, Column, DataType, Native, Result, StrBuilder, TimeZone, bail, i256};

use crate::AggregateFunction;
use crate::accumulator::{compacting, with_input};
use crate::declaration::{Call, Declaration, OnlyNulls, RowOrder, declare};
use crate::extremes::{Pick, pick};
use crate::keyed::{first_elements, keyed, keys_of, marked_elements, sorted_by};
use crate::lists::{row_lists, value_lists};
use crate::sums::{converted, sum};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("groupArraySorted", least_values)
        .takes_parameters("(n)(x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .about("The n least values, in order.")
        .example("groupArraySorted(2)(arrayJoin([5, 2, 9, 4]))", "[2,4]"),
    declare("groupArrayLast", last_values)
        .takes_parameters("(n)(x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .opaque_arguments(1)
        .about("The last n values, in the order that they were met.")
        .example("groupArrayLast(2)(arrayJoin([5, 2, 9, 4]))", "[9,4]"),
    declare("groupArrayInsertAt", insert_at)
        .takes_parameters("[(default[, length])](x, position)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .opaque_arguments(1)
        .about("Each value at its position, counted from 0. Of several at one position, the first stays.")
        .example("groupArrayInsertAt(number + 7, number * 2) FROM numbers(2)", "[7,0,8]"),
    declare("groupArrayMovingSum", |call| moving(call, Moving::Sum))
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("For each row, the sum of the last n values, or of all so far.")
        .example("groupArrayMovingSum(2)(number) FROM numbers(5)", "[0,1,3,5,7]"),
    declare("groupArrayMovingAvg", |call| moving(call, Moving::Average))
        .takes_parameters("[(n)](x)")
        .only_nulls(OnlyNulls::GiveEmptyResult)
        .row_order(RowOrder::Matters)
        .about("Those sums divided by n, or else by the number of all rows.")
        .example("groupArrayMovingAvg(2)(number) FROM numbers(5)", "[0,0.5,1.5,2.5,3.5]"),
    declare("groupConcat", group_concat)
        .aliases(&["group_concat", "string_agg"])
        .takes_parameters("[(separator[, n])](x[, separator])")
        .row_order(RowOrder::Matters)
        .opaque_arguments(1)
        .about("The values as text, or the first n, with the separator between them.")
        .example("groupConcat(', ')(number) FROM numbers(3)", "0, 1, 2"),
];

/// The one parameter, which must be a positive size.
fn required_size(call: &Call) -> Option<usize> {
    call.size(0).filter(|size| *size > 0 && call.parameters.len() == 1)
}

fn least_values(call: &Call) -> Option<AggregateFunction> {
    let result_type = DataType::array(call.only()?.clone());
    let most = required_size(call)?;
    let least = move |rows: &ArrayColumn| first_elements(&sorted_by(rows, 0, false)?, most);
    Some(compacting(row_lists(call.arguments), least).then(result_type, keys_of))
}

fn last_values(call: &Call) -> Option<AggregateFunction> {
    let most = required_size(call)?;
    Some(compacting(value_lists(call.only()?, usize::MAX), move |lists| {
        let mut marks = vec![0; lists.values.len()];
        for group in lists.ranges() {
            marks[group.end - group.len().min(most)..group.end].fill(1);
        }
        Ok(marked_elements(lists, &marks))
    }))
}

const MOST_POSITIONS: u64 = 1 << 24;

/// The state is the first value of each position.
fn insert_at(call: &Call) -> Option<AggregateFunction> {
    let [element, position] = call.arguments else { return None };
    if !position.is_unsigned() || call.parameters.len() > 2 {
        return None;
    }
    let default = call.parameters.first().cloned().unwrap_or_else(|| element.default_value());
    let default = Column::from_values(element, [&default]);
    let length = match call.parameters.get(1) {
        Some(length) => Some(length.as_u64().filter(|length| *length <= MOST_POSITIONS)?),
        None => None,
    };

    let first = pick(&Call { parameters: &[], arguments: &call.arguments[..1] }, Pick::First, 1)?;
    let by_position = keyed(&[DataType::UInt64], Some(first.clone()), usize::MAX);
    let function = with_input(by_position, |by_position, groups, args| {
        by_position.update(groups, &[Column::U64(args[1].to_numbers()?), args[0].clone()])
    });

    Some(function.then(DataType::array(element.clone()), move |states| {
        let entries = states.arrays()?;
        let fields = entries.values.fields()?;
        let positions = fields[0].numbers::<u64>()?;

        // Row 0 of the values is the default.
        let mut offsets = vec![0];
        let mut picks = Vec::new();
        for group in entries.ranges() {
            let needed = positions[group.clone()].iter().max().map_or(0, |last| last.saturating_add(1));
            let length = length.unwrap_or(needed);
            let start = picks.len();
            if length > MOST_POSITIONS || start as u64 + length > 16 * MOST_POSITIONS {
                bail!(TOO_LARGE_ARRAY_SIZE, "groupArrayInsertAt would need an array of {length} elements");
            }

            picks.resize(start + length as usize, 0);
            for at in group.filter(|&at| positions[at] < length) {
                picks[start + positions[at] as usize] = at as u32 + 1;
            }
            offsets.push(picks.len() as u64);
        }

        let values = Column::concat(&[default.clone(), first.finish(&fields[1])?])?;
        Ok(Column::array(offsets, values.take(&picks)))
    }))
}

#[derive(Clone, Copy, PartialEq)]
enum Moving {
    Sum,
    Average,
}

fn moving(call: &Call, kind: Moving) -> Option<AggregateFunction> {
    let input = call.only().filter(|input| input.is_number())?;
    let window = if call.parameters.is_empty() { None } else { Some(required_size(call)?) };
    let is_float = input.is_float() || (kind == Moving::Average && !input.is_decimal());
    let output = if is_float { DataType::Float64 } else { sum(call)?.result_type };

    Some(value_lists(input, usize::MAX).then(DataType::array(output.clone()), move |lists| {
        let lists = lists.arrays()?;
        let divisor = |rows: usize| if kind == Moving::Average { window.unwrap_or(rows) } else { 1 };

        let results = if is_float {
            moving_sums(lists, window, |sum: f64, new, old| sum + new - old, |sum, rows| sum / divisor(rows) as f64)?
        } else {
            let slide = |sum: i256, new, old| sum.wrapping_add(new).wrapping_sub(old);
            moving_sums(lists, window, slide, |sum, rows| sum.wrapping_div(i256::from_i128(divisor(rows) as i128)))?
        };
        Ok(Column::array(lists.offsets.clone(), converted(&results, &output)?))
    }))
}

/// `slide` adds a value to a sum and takes one away. `finish` gets a sum and the number of the group's rows.
fn moving_sums<T: Native>(
    lists: &ArrayColumn,
    window: Option<usize>,
    slide: impl Fn(T, T, T) -> T,
    finish: impl Fn(T, usize) -> T,
) -> Result<Column> {
    let all = lists.values.to_numbers::<T>()?;
    let mut results = Vec::with_capacity(all.len());
    for group in lists.ranges() {
        let values = &all[group];
        let mut sum = T::default();
        for (at, &value) in values.iter().enumerate() {
            let leaving = window.and_then(|window| at.checked_sub(window)).map_or(T::default(), |old| values[old]);
            sum = slide(sum, value, leaving);
            results.push(finish(sum, values.len()));
        }
    }
    Ok(results.into())
}

/// The state is the rows, with the separator among their fields if it is an argument.
fn group_concat(call: &Call) -> Option<AggregateFunction> {
    let input = match call.arguments {
        [input] | [input, DataType::String] => input,
        _ => return None,
    };
    let (separator, most) = match call.parameters {
        [] => (Vec::new(), usize::MAX),
        [separator] => (separator.as_bytes()?.to_vec(), usize::MAX),
        [separator, most] => (separator.as_bytes()?.to_vec(), most.as_u64().filter(|most| *most > 0)? as usize),
        _ => return None,
    };

    let rows = row_lists(call.arguments);
    let rows = if most < usize::MAX { compacting(rows, move |rows| first_elements(rows, most)) } else { rows };
    let input = input.clone();
    Some(rows.then(DataType::String, move |states| {
        let printer = Printer::new(&input, &TimeZone::UTC);
        let lists = states.arrays()?;
        let fields = lists.values.fields()?;
        let own_separators = fields.get(1).map(Column::strings).transpose()?;

        let mut texts = StrBuilder::default();
        for group in lists.ranges() {
            for at in group.clone() {
                if at > group.start {
                    texts.bytes.extend(own_separators.map_or(&separator[..], |own| own.get(at)));
                }
                printer.print(&fields[0], at, Style::Plain, &mut texts.bytes);
            }
            texts.end_row();
        }
        Ok(texts.finish().into())
    }))
}
