//! The present moment, and time zones.

use std::time::Duration;

use tally_types::DataType;
use tally_types::time::{Clock, SECONDS_PER_DAY as DAY};

use crate::call::{Bound, Call, bound, constant};
use crate::conversion::scaled::date_time64;
use crate::declaration::{Declaration, Nulls, Volatility, declare};
use crate::monotonic::Monotonic;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toTimeZone", to_time_zone)
        .takes("(t, zone)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("The same instant in another zone.")
        .example("toTimeZone(toDateTime('2024-05-17 13:47:29'), 'Asia/Tokyo')", "2024-05-17 22:47:29"),
    declare("now", now)
        .aliases(&["current_timestamp", "localtimestamp"])
        .takes("([zone])", 0..=1)
        .volatility(Volatility::PerStatement)
        .about("The time when the statement was planned.")
        .example("now() > toDateTime('2024-05-17 13:47:29')", "1"),
    declare("now64", now64)
        .takes("([scale, zone])", 0..=2)
        .volatility(Volatility::PerStatement)
        .about("`now` as a DateTime64, by default in milliseconds.")
        .example("toTypeName(now64(6))", "DateTime64(6)"),
    declare("today", |call| days_ago(call, 0))
        .aliases(&["curdate", "current_date"])
        .takes("([zone])", 0..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .volatility(Volatility::PerStatement)
        .about("The day when the statement was planned.")
        .example("today() > toDate('2024-05-17')", "1"),
    declare("yesterday", |call| days_ago(call, 1))
        .takes("([zone])", 0..=1)
        .volatility(Volatility::PerStatement)
        .about("The day before `today()`.")
        .example("yesterday() < today()", "1"),
    declare("timezone", session_zone)
        .aliases(&["current_timezone"])
        .takes("()", 0..=0)
        .about("The session's time zone.")
        .example("timezone()", "UTC"),
];

fn to_time_zone(call: &Call) -> Bound {
    let result = match call.type_of(0) {
        DataType::DateTime(_) => DataType::DateTime(call.named_zone(0)?),
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, call.named_zone(0)?),
        _ => return Err(call.refusal()),
    };
    bound(result, |args, _| Ok(args[0].clone()))
}

/// The present moment.
pub(crate) fn since_epoch() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn current_second() -> i64 {
    since_epoch().as_secs() as i64
}

fn now64(call: &Call) -> Bound {
    let result = date_time64(call, 0)?;
    let ticks = since_epoch().as_nanos() / 10u128.pow((9 - result.scale()).into());
    constant(result, ticks as i64)
}

fn now(call: &Call) -> Bound {
    constant(DataType::DateTime(call.zone_at(0)?), current_second())
}

fn days_ago(call: &Call, days: i64) -> Bound {
    let zone = call.zone_at(0)?;
    let clock = Clock::new(zone.as_ref().unwrap_or(&call.settings.session_timezone));
    let today = clock.wall(current_second()) / DAY;
    constant(DataType::Date, today - days)
}

fn session_zone(call: &Call) -> Bound {
    constant(DataType::String, call.settings.session_timezone.name())
}
