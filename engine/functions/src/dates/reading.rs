//! Reading times from text: after a format, or in whichever common spelling they have.

use tally_types::text::read_best_effort;
use tally_types::time::Clock;
use tally_types::{Column, DataType, DateOrder, Result, bail};

use super::clock::since_epoch;
use super::pattern::Pattern;
use super::wall::{civil, limits};
use crate::call::{Bound, Call, bound};
use crate::cast::{relayout, unpadded};
use crate::conversion::scaled::date_time64;
use crate::declaration::{Declaration, declare};
use crate::operands::Strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("parseDateTimeBestEffort", |call| {
        best_effort(call, time_type(call)?, DateOrder::DayFirst, OnFailure::Fail)
    })
    .aliases(&["parseDateTime32BestEffort"])
    .takes("(text[, scale, zone])", 1..=3)
    .about(
        "Reads a time in nearly any spelling, such as ISO 8601, RFC 822 or a Unix time. `01/02/2024` is in February.",
    )
    .example("parseDateTimeBestEffort('Fri, 17 May 2024 15:47:29 +0200')", "2024-05-17 13:47:29"),
    declare("parseDateTimeBestEffortOrNull", |call| {
        best_effort(call, time_type(call)?, DateOrder::DayFirst, OnFailure::Null)
    })
    .aliases(&["parseDateTime32BestEffortOrNull"])
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffort`, or NULL where that fails.")
    .example("parseDateTimeBestEffortOrNull('soon')", "\\N"),
    declare("parseDateTimeBestEffortOrZero", |call| {
        best_effort(call, time_type(call)?, DateOrder::DayFirst, OnFailure::Zero)
    })
    .aliases(&["parseDateTime32BestEffortOrZero"])
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffort`, or zero where that fails.")
    .example("parseDateTimeBestEffortOrZero('soon')", "1970-01-01 00:00:00"),
    declare("parseDateTimeBestEffortUS", |call| {
        best_effort(call, time_type(call)?, DateOrder::MonthFirst, OnFailure::Fail)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffort`, but `01/02/2024` is in January.")
    .example("parseDateTimeBestEffortUS('01/02/2024')", "2024-01-02 00:00:00"),
    declare("parseDateTimeBestEffortUSOrNull", |call| {
        best_effort(call, time_type(call)?, DateOrder::MonthFirst, OnFailure::Null)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffortUS` that does not fail.")
    .example("parseDateTimeBestEffortUSOrNull('soon')", "\\N"),
    declare("parseDateTimeBestEffortUSOrZero", |call| {
        best_effort(call, time_type(call)?, DateOrder::MonthFirst, OnFailure::Zero)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffortUS` that does not fail.")
    .example("parseDateTimeBestEffortUSOrZero('soon')", "1970-01-01 00:00:00"),
    declare("parseDateTime64BestEffort", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::DayFirst, OnFailure::Fail)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffort` as a DateTime64.")
    .example("parseDateTime64BestEffort('2024-05-17T13:47:29.123Z')", "2024-05-17 13:47:29.123"),
    declare("parseDateTime64BestEffortOrNull", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::DayFirst, OnFailure::Null)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTime64BestEffort` that does not fail.")
    .example("parseDateTime64BestEffortOrNull('soon')", "\\N"),
    declare("parseDateTime64BestEffortOrZero", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::DayFirst, OnFailure::Zero)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTime64BestEffort` that does not fail.")
    .example("parseDateTime64BestEffortOrZero('soon')", "1970-01-01 00:00:00.000"),
    declare("parseDateTime64BestEffortUS", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::MonthFirst, OnFailure::Fail)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTimeBestEffortUS` as a DateTime64.")
    .example("parseDateTime64BestEffortUS('01/02/2024 03:04:05.678')", "2024-01-02 03:04:05.678"),
    declare("parseDateTime64BestEffortUSOrNull", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::MonthFirst, OnFailure::Null)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTime64BestEffortUS` that does not fail.")
    .example("parseDateTime64BestEffortUSOrNull('soon')", "\\N"),
    declare("parseDateTime64BestEffortUSOrZero", |call| {
        best_effort(call, date_time64(call, 1)?, DateOrder::MonthFirst, OnFailure::Zero)
    })
    .takes("(text[, scale, zone])", 1..=3)
    .about("`parseDateTime64BestEffortUS` that does not fail.")
    .example("parseDateTime64BestEffortUSOrZero('soon')", "1970-01-01 00:00:00.000"),
    declare("parseDateTime", |call| by_format(call, None, OnFailure::Fail))
        .aliases(&["TO_UNIXTIME"])
        .takes("(text[, format, zone])", 1..=3)
        .about("Reads a time after a format with the codes of `formatDateTime`.")
        .example("parseDateTime('17 May 2024, 13:47', '%d %b %Y, %H:%i')", "2024-05-17 13:47:00"),
    declare("parseDateTimeOrNull", |call| by_format(call, None, OnFailure::Null))
        .aliases(&["str_to_date"])
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime`, or NULL if the text does not match.")
        .example("parseDateTimeOrNull('soon', '%F')", "\\N"),
    declare("parseDateTimeOrZero", |call| by_format(call, None, OnFailure::Zero))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime`, or zero if the text does not match.")
        .example("parseDateTimeOrZero('soon', '%F')", "1970-01-01 00:00:00"),
    declare("parseDateTime64", |call| by_format(call, Some(6), OnFailure::Fail))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime` as a DateTime64(6).")
        .example("parseDateTime64('2024-05-17 13:47:29.123456', '%F %T.%f')", "2024-05-17 13:47:29.123456"),
    declare("parseDateTime64OrNull", |call| by_format(call, Some(6), OnFailure::Null))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime64` that does not fail.")
        .example("parseDateTime64OrNull('soon', '%F')", "\\N"),
    declare("parseDateTime64OrZero", |call| by_format(call, Some(6), OnFailure::Zero))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime64` that does not fail.")
        .example("parseDateTime64OrZero('soon', '%F')", "1970-01-01 00:00:00.000000"),
];

/// What text that is not a time leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnFailure {
    Fail,
    Null,
    Zero,
}

/// The kernel that reads each text with `read`. `wanted` says what a text must be, for the error.
fn reading(
    call: &Call,
    time: DataType,
    on_failure: OnFailure,
    wanted: String,
    read: impl Fn(&[u8]) -> Option<i64> + Send + Sync + 'static,
) -> Bound {
    call.expect("s_")?;
    let is_padded = *call.type_of(0) != DataType::String;
    let result = if on_failure == OnFailure::Null { time.nullable() } else { time.clone() };

    bound(result, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let mut ticks = vec![0i64; rows];
        let mut failed = vec![0u8; rows];
        for row in 0..rows {
            let text = if is_padded { unpadded(texts.get(row)) } else { texts.get(row) };
            match read(text) {
                Some(time) => ticks[row] = time,
                None if on_failure == OnFailure::Fail => {
                    bail!(CANNOT_PARSE_DATETIME, "Cannot read '{:.100}' as {wanted}", String::from_utf8_lossy(text))
                }
                None => failed[row] = 1,
            }
        }

        let times = relayout(&ticks.into(), &time)?;
        Ok(if on_failure == OnFailure::Null { Column::nullable(failed, times) } else { times })
    })
}

/// A DateTime, unless the call gives a scale other than zero.
fn time_type(call: &Call) -> Result<DataType> {
    if call.args.get(1).is_none_or(|arg| arg.data_type.is_string()) {
        call.require(call.args.len() <= 2)?;
        return Ok(DataType::DateTime(call.zone_at(1)?));
    }
    if call.integer_or(1, 0)? == 0 { Ok(DataType::DateTime(call.zone_at(2)?)) } else { date_time64(call, 1) }
}

fn best_effort(call: &Call, time: DataType, order: DateOrder, on_failure: OnFailure) -> Bound {
    let clock = Clock::new(time.zone_or(&call.settings.session_timezone));
    let (this_year, _, _) = civil(clock.wall(since_epoch().as_secs() as i64));
    let scale = time.scale();
    let (lowest, highest) = limits(&time);

    reading(call, time, on_failure, "a time".to_string(), move |text| {
        if has_stray_marks(text) {
            return None;
        }
        let written = read_best_effort(text, order, Some(this_year))?;
        Some(written.ticks(scale, &clock)?.clamp(lowest, highest))
    })
}

/// Whether it has what ClickHouse's functions refuse though inserted data may have it: a comma that parts nothing, or
/// more digits in a row than any part of a time has.
fn has_stray_marks(text: &[u8]) -> bool {
    const MOST_DIGITS: usize = 19;
    let has_idle_comma = text.trim_ascii_end().ends_with(b",") || text.windows(2).any(|pair| pair == b",,");
    has_idle_comma || text.split(|byte| !byte.is_ascii_digit()).any(|digits| digits.len() > MOST_DIGITS)
}

/// `scale` is that of a DateTime64, or `None` for a DateTime.
fn by_format(call: &Call, scale: Option<u8>, on_failure: OnFailure) -> Bound {
    call.expect("s")?;
    let format = call.text_or(1, if scale.is_some() { "%F %T.%f" } else { "%F %T" })?;
    by_pattern(call, format, Pattern::new(format)?, scale, on_failure)
}

pub(super) fn by_pattern(
    call: &Call,
    format: &str,
    pattern: Pattern,
    scale: Option<u8>,
    on_failure: OnFailure,
) -> Bound {
    let zone = call.zone_at(2)?.unwrap_or_else(|| call.settings.session_timezone.clone());
    let clock = Clock::new(&zone);
    let time = match scale {
        Some(scale) => DataType::DateTime64(scale, Some(zone)),
        None => DataType::DateTime(Some(zone)),
    };
    let (lowest, highest) = limits(&time);

    let wanted = format!("a {time} in the format '{format}'");
    reading(call, time, on_failure, wanted, move |text| {
        pattern.read(text)?.ticks(scale.unwrap_or(0), &clock).filter(|ticks| (lowest..=highest).contains(ticks))
    })
}
