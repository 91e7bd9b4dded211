//! The functions that `INTERVAL count unit` stands for.

use tally_types::{DataType, IntervalUnit};

use super::casts::convert;
use crate::declaration::{Declaration, Nulls, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toIntervalNanosecond", |call| convert(call, DataType::Interval(IntervalUnit::Nanosecond)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count NANOSECOND`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalNanosecond(2)", "2024-05-17 13:47:29.000000002"),
    declare("toIntervalMicrosecond", |call| convert(call, DataType::Interval(IntervalUnit::Microsecond)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count MICROSECOND`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalMicrosecond(2)", "2024-05-17 13:47:29.000002"),
    declare("toIntervalMillisecond", |call| convert(call, DataType::Interval(IntervalUnit::Millisecond)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count MILLISECOND`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalMillisecond(2)", "2024-05-17 13:47:29.002"),
    declare("toIntervalSecond", |call| convert(call, DataType::Interval(IntervalUnit::Second)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count SECOND`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalSecond(2)", "2024-05-17 13:47:31"),
    declare("toIntervalMinute", |call| convert(call, DataType::Interval(IntervalUnit::Minute)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count MINUTE`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalMinute(2)", "2024-05-17 13:49:29"),
    declare("toIntervalHour", |call| convert(call, DataType::Interval(IntervalUnit::Hour)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count HOUR`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalHour(2)", "2024-05-17 15:47:29"),
    declare("toIntervalDay", |call| convert(call, DataType::Interval(IntervalUnit::Day)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count DAY`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalDay(2)", "2024-05-19 13:47:29"),
    declare("toIntervalWeek", |call| convert(call, DataType::Interval(IntervalUnit::Week)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count WEEK`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalWeek(2)", "2024-05-31 13:47:29"),
    declare("toIntervalMonth", |call| convert(call, DataType::Interval(IntervalUnit::Month)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count MONTH`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalMonth(2)", "2024-07-17 13:47:29"),
    declare("toIntervalQuarter", |call| convert(call, DataType::Interval(IntervalUnit::Quarter)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count QUARTER`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalQuarter(2)", "2024-11-17 13:47:29"),
    declare("toIntervalYear", |call| convert(call, DataType::Interval(IntervalUnit::Year)))
        .takes("(count)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("`INTERVAL count YEAR`.")
        .example("toDateTime('2024-05-17 13:47:29') + toIntervalYear(2)", "2026-05-17 13:47:29"),
];
