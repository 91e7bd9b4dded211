//! The functions that never fall as one argument rises, so that a range of it maps to a range of their results.
//!
//! A scan skips granules on the strength of this table: a wrong line loses rows. The pruning tests of `tally-storage`
//! walk it.

use std::ops::RangeInclusive;

use tally_types::time::{Clock, SECONDS_PER_DAY as DAY};
use tally_types::{DataType, IntervalUnit, Settings, TimeZone};

use crate::Arg;
use crate::call::Call;
use crate::wall::ticks_per_second;

/// Some functions, and when they are monotonic. All their other arguments must be constants.
pub struct Monotonic {
    pub names: &'static str,
    /// The position of the argument that varies.
    pub argument: usize,
    /// Judges a call, given its result type.
    holds: fn(&Call, &DataType) -> bool,
}

pub const MONOTONIC: &[Monotonic] = &[
    Monotonic {
        names: "toYear toYYYYMM toYYYYMMDD toStartOfYear toStartOfQuarter toStartOfMonth toMonday toStartOfWeek \
                toStartOfDay toStartOfHour toStartOfFifteenMinutes toStartOfTenMinutes toStartOfFiveMinutes \
                toStartOfMinute toTimeZone",
        argument: 0,
        holds: |_, _| true,
    },
    Monotonic { names: "dateTrunc", argument: 1, holds: |_, _| true },
    Monotonic { names: "toStartOfInterval", argument: 0, holds: rounds_steadily },
    Monotonic {
        names: "toDate toDate32 toDateTime toDateTime64 toUnixTimestamp",
        argument: 0,
        holds: |c, _| c.type_of(0).is_date_or_time(),
    },
    Monotonic {
        names: "CAST toUInt8 toUInt16 toUInt32 toUInt64 toInt8 toInt16 toInt32 toInt64",
        argument: 0,
        holds: |c, to| widens(c.type_of(0), to) || c.type_of(0).is_date_or_time() && to.is_date_or_time(),
    },
    Monotonic { names: "intDiv", argument: 0, holds: |c, to| c.type_of(0).is_unsigned() && to.is_unsigned() },
];

/// A call that never falls as its varying argument rises.
pub struct Rise {
    /// The position of that argument.
    pub argument: usize,
    /// It may fall all the same between these values of the argument, where a zone's date went back.
    pub except: Option<RangeInclusive<i64>>,
}

/// What is known of a call with one argument that is not a constant. `zone` applies to times whose type names none.
pub fn rise(name: &str, args: &[Arg], result: &DataType, zone: &TimeZone) -> Option<Rise> {
    let declared = MONOTONIC.iter().find(|declared| declared.names.split_whitespace().any(|known| known == name))?;
    let is_as_declared = |(index, arg): (usize, &Arg)| arg.constant.is_none() == (index == declared.argument);
    if args.len() <= declared.argument || !args.iter().enumerate().all(is_as_declared) {
        return None;
    }

    let settings = &Settings { session_timezone: zone.clone(), ..Settings::default() };
    let plain = |arg: &Arg| Arg { data_type: arg.data_type.base().clone(), constant: arg.constant.clone() };
    let call = Call { name, usage: "", args: args.iter().map(plain).collect(), declared: args, settings };
    if !(declared.holds)(&call, result.base()) {
        return None;
    }

    let given = call.type_of(declared.argument);
    let Some(ticks) = ticks_per_second(given) else { return Some(Rise { argument: declared.argument, except: None }) };
    // The last argument of a CAST is a string too, but names a type.
    let clock = match name {
        "CAST" => Clock::new(given.zone_or(zone)),
        _ => call.clock(declared.argument).ok()?,
    };
    let except = clock
        .date_reversals()
        .map(|span| (span.start() - DAY).saturating_mul(ticks)..=span.end().saturating_add(DAY).saturating_mul(ticks));
    Some(Rise { argument: declared.argument, except })
}

fn widens(from: &DataType, to: &DataType) -> bool {
    let Some((own, wider)) = from.integer_range().zip(to.integer_range()) else { return false };
    from.is_integer() && to.is_integer() && wider.contains(own.start()) && wider.contains(own.end())
}

/// Periods of several hours, and those with an origin, may have a boundary inside an hour that the clocks repeat.
fn rounds_steadily(c: &Call, _: &DataType) -> bool {
    let has_origin = c.args.get(2).is_some_and(|arg| !arg.data_type.is_string());
    let is_in_hours = c.args.get(1).is_some_and(|arg| arg.data_type == DataType::Interval(IntervalUnit::Hour));
    let is_several_hours = is_in_hours && c.integer_or(1, 1).is_ok_and(|count| count > 1);
    !(has_origin || is_several_hours) || c.clock(0).is_ok_and(|clock| clock.is_utc())
}
