//! Functions of a group's events in time: funnels, retention, patterns and overlaps.

mod funnel;
mod pattern;

use funnel::Funnel;
use pattern::Pattern;
use tally_types::{Column, DataType, Result, bail};

use crate::AggregateFunction;
use crate::accumulator::{update_rows, with_input};
use crate::declaration::{Call, Declaration, declare};
use crate::keyed::sorted_by;
use crate::lists::{offsets, row_lists};
use crate::sums::bitwise_or;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("windowFunnel", window_funnel)
        .takes_parameters("(window[, mode, ...])(time, condition, ...)")
        .about(
            "How many of the conditions were met in their order, within `window` of the first. The modes are \
             `'strict_order'` (no other event between), `'strict_deduplication'` (a repeated step ends the funnel), \
             `'strict_increase'` (each step is later) and `'strict_once'` (a row is one step).",
        )
        .example("windowFunnel(5)(number, number = 1, number = 4, number = 9) FROM numbers(10)", "2"),
    declare("retention", retention)
        .takes("(condition, ...)")
        .about("For each condition, whether some row met it and some row met the first.")
        .example("retention(number = 1, number = 4, number = 99) FROM numbers(10)", "[1,1,0]"),
    declare("sequenceMatch", sequence_match)
        .takes_parameters("(pattern)(time, condition, ...)")
        .about(
            "Whether the events match a pattern. In it `(?2)` is an event that meets the second condition, `.` is any \
             event, `.*` any number of them, and `(?t<60)` limits the time between two events. Rows that meet no \
             condition are no events.",
        )
        .example("sequenceMatch('(?1)(?t<5)(?2)')(number, number = 1, number = 4) FROM numbers(10)", "1"),
    declare("sequenceCount", sequence_count)
        .takes_parameters("(pattern)(time, condition, ...)")
        .about("How often the events match the pattern, without overlaps.")
        .example("sequenceCount('(?1).*(?2)')(number, number % 4 = 0, number % 4 = 2) FROM numbers(10)", "2"),
    declare("maxIntersections", |call| intersections(call, Peak::Height))
        .takes("(start, end)")
        .about("The most intervals that overlap. An interval has its start, and not its end.")
        .example("maxIntersections(number, number + 3) FROM numbers(10)", "3"),
    declare("maxIntersectionsPosition", |call| intersections(call, Peak::Position))
        .takes("(start, end)")
        .about("Where that many first overlap.")
        .example("maxIntersectionsPosition(number, number + 3) FROM numbers(10)", "2"),
];

/// A row, with a bit for each condition that it meets.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time: i128,
    conditions: u32,
}

fn are_conditions(types: &[DataType]) -> bool {
    let is_condition = |given: &DataType| matches!(given, DataType::UInt8 | DataType::Bool);
    (1..=u32::BITS as usize).contains(&types.len()) && types.iter().all(is_condition)
}

fn condition_bits(conditions: &[Column]) -> Result<Vec<u32>> {
    let mut bits = vec![0; conditions[0].len()];
    for (index, condition) in conditions.iter().enumerate() {
        for (bits, &mark) in bits.iter_mut().zip(condition.numbers::<u8>()?) {
            *bits |= u32::from(mark != 0) << index;
        }
    }
    Ok(bits)
}

/// The function that keeps the events of `(time, condition, ...)`, and gives `result` of them in the order of time.
fn over_events(
    call: &Call,
    keeps_other_rows: bool,
    result: impl Fn(&[Event]) -> u64 + Send + Sync + 'static,
) -> Option<AggregateFunction> {
    let (time, conditions) = call.arguments.split_first()?;
    let is_time = time.is_date_or_time() || time.is_integer() && !time.is_wide_integer();
    if !is_time || !are_conditions(conditions) {
        return None;
    }

    let events = with_input(row_lists(&[time.clone(), DataType::UInt32]), move |events, groups, args| {
        let bits = condition_bits(&args[1..])?;
        let kept: Vec<u32> =
            (0..bits.len() as u32).filter(|&row| keeps_other_rows || bits[row as usize] != 0).collect();
        update_rows(events, groups, &[args[0].clone(), bits.into()], &kept)
    });

    Some(events.then(DataType::UInt64, move |states| {
        let lists = states.arrays()?;
        let times = lists.values.fields()?[0].to_numbers::<i128>()?;
        let bits = lists.values.fields()?[1].numbers::<u32>()?;

        let mut results = Vec::with_capacity(lists.len());
        for group in lists.ranges() {
            // Events of one moment go by their conditions, so that the order of rows has no say.
            let mut events: Vec<Event> = group.map(|at| Event { time: times[at], conditions: bits[at] }).collect();
            events.sort_unstable();
            results.push(result(&events));
        }
        Ok(results.into())
    }))
}

fn window_funnel(call: &Call) -> Option<AggregateFunction> {
    let funnel = Funnel::of(call.parameters, call.arguments.len().checked_sub(1)?)?;
    let function = over_events(call, funnel.is_broken_by_other_rows(), move |events| funnel.level(events) as u64)?;
    Some(function.converted_to(DataType::UInt8))
}

fn pattern_of(call: &Call) -> Option<Pattern> {
    let [text] = call.parameters else { return None };
    Pattern::parse(text.as_str()?, call.arguments.len().checked_sub(1)?)
}

fn sequence_match(call: &Call) -> Option<AggregateFunction> {
    let pattern = pattern_of(call)?;
    let function = over_events(call, false, move |events| pattern.occurs_in(events).into())?;
    Some(function.converted_to(DataType::UInt8))
}

fn sequence_count(call: &Call) -> Option<AggregateFunction> {
    let pattern = pattern_of(call)?;
    over_events(call, false, move |events| pattern.count_in(events))
}

fn retention(call: &Call) -> Option<AggregateFunction> {
    if !are_conditions(call.arguments) {
        return None;
    }
    let count = call.arguments.len();

    let met = with_input(bitwise_or(), |met, groups, args| met.update(groups, &[condition_bits(args)?.into()]));
    Some(met.then(DataType::array(DataType::UInt8), move |states| {
        let mut marks = Vec::new();
        for &bits in states.numbers::<u64>()? {
            marks.extend((0..count).map(|index| (bits & bits >> index & 1) as u8));
        }
        Ok(Column::array(offsets(std::iter::repeat_n(count as u64, states.len())), marks.into()))
    }))
}

/// What is wanted of the place where most intervals overlap.
#[derive(Clone, Copy)]
enum Peak {
    Height,
    Position,
}

/// The state is each interval's two ends, as a position and whether it is the start.
fn intersections(call: &Call, peak: Peak) -> Option<AggregateFunction> {
    let [position, end] = call.arguments else { return None };
    if position != end || !(position.is_number() || position.is_date_or_time()) {
        return None;
    }

    let ends = with_input(row_lists(&[position.clone(), DataType::UInt8]), |ends, groups, args| {
        let rows = args[0].len();
        ends.update(groups, &[args[0].clone(), vec![1u8; rows].into()])?;
        ends.update(groups, &[args[1].clone(), vec![0u8; rows].into()])
    });

    let nowhere = Column::defaults(position, 1).flatten();
    let result_type = match peak {
        Peak::Height => DataType::UInt64,
        Peak::Position => position.clone(),
    };
    Some(ends.then(result_type, move |states| {
        // At one position, intervals end before others start.
        let sorted = sorted_by(&sorted_by(states.arrays()?, 1, false)?, 0, false)?;
        let fields = sorted.values.fields()?;
        let is_start = fields[1].numbers::<u8>()?;
        if is_start.iter().any(|&mark| mark > 1) {
            bail!(INCORRECT_DATA, "A value is not a state of maxIntersections");
        }

        let mut heights = Vec::new();
        let mut places = Vec::new();
        for group in sorted.ranges() {
            let mut open = 0i64;
            let mut highest = 0;
            let mut place = 0;
            for at in group {
                open += if is_start[at] == 1 { 1 } else { -1 };
                if open > highest {
                    highest = open;
                    place = at as u32 + 1;
                }
            }
            heights.push(highest as u64);
            places.push(place);
        }

        match peak {
            Peak::Height => Ok(heights.into()),
            Peak::Position => Ok(Column::concat(&[nowhere.clone(), fields[0].clone()])?.take(&places)),
        }
    }))
}
