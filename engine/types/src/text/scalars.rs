//! Readers of single numbers, dates and times. Each takes the whole text or gives `None`; none wraps or guesses.

use crate::time::{Clock, SECONDS_PER_DAY, days_from_civil, days_in_month};
use crate::{Exact, Integer, Native};

/// Whether the text starts with a minus, and what follows its sign.
fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// A whole number that `E` holds.
#[inline]
pub(super) fn read_integer<E: Exact>(text: &[u8]) -> Option<E> {
    let (is_negative, digits) = split_sign(text);
    if digits.is_empty() {
        return None;
    }

    // Nearly every number fits one word.
    let mut size = 0u64;
    for byte in digits {
        if !byte.is_ascii_digit() {
            return None;
        }
        match size.checked_mul(10).and_then(|tens| tens.checked_add((byte - b'0').into())) {
            Some(longer) => size = longer,
            None => return read_long_integer(text)?.narrow(),
        }
    }
    let size: E = size.convert();
    Some(if is_negative { -size } else { size })
}

#[cold]
fn read_long_integer(text: &[u8]) -> Option<Integer> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// [`read_unscaled`], for a number of up to 38 digits.
pub fn read_decimal(text: &[u8], scale: u8) -> Option<i128> {
    read_unscaled(text, scale)
}

/// The number in units of 10^-scale. Further digits are dropped, as ClickHouse drops them.
pub fn read_unscaled<E: Exact>(text: &[u8], scale: u8) -> Option<E> {
    const MOST_EXPONENT: i128 = 1000;
    let (is_negative, text) = split_sign(text);
    let mut halves = text.splitn(2, |byte| byte.eq_ignore_ascii_case(&b'e'));
    let mantissa = halves.next()?;
    let exponent = halves.next().map_or(Some(0), read_integer::<i128>)?;

    let point = mantissa.iter().position(|&byte| byte == b'.');
    let (whole, fraction) = point.map_or((mantissa, &[][..]), |at| (&mantissa[..at], &mantissa[at + 1..]));
    let digits = || whole.iter().chain(fraction);
    let is_well_formed = digits().next().is_some() && digits().all(u8::is_ascii_digit);
    if !is_well_formed || !(-MOST_EXPONENT..=MOST_EXPONENT).contains(&exponent) {
        return None;
    }

    let kept = (whole.len() as i64 + exponent as i64 + i64::from(scale)).max(0) as usize;
    let mut size = E::ZERO;
    for byte in digits().chain(std::iter::repeat(&b'0')).take(kept) {
        size = size.checked_times(E::from(10))?.checked_plus((byte - b'0').convert())?;
    }
    Some(if is_negative { -size } else { size })
}

/// The places that a number needs before and after the point, without leading or trailing zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DigitCounts {
    pub whole: usize,
    pub fraction: usize,
}

/// Counts the places of a well-formed number, such as `-12.50` or `1.25e1`.
pub fn digit_counts(text: &str) -> DigitCounts {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let is_significant = |digit: char| matches!(digit, '1'..='9');
    let (Some(first), Some(last)) = (digits.find(is_significant), digits.rfind(is_significant)) else {
        return DigitCounts::default();
    };

    let point = whole.len() as i64 + i64::from(exponent.parse().unwrap_or(i32::MAX));
    DigitCounts { whole: (point - first as i64).max(0) as usize, fraction: (last as i64 + 1 - point).max(0) as usize }
}

#[inline]
fn take_digits(text: &mut &[u8], most: usize) -> Option<i64> {
    let digits = text.iter().take(most).take_while(|byte| byte.is_ascii_digit());
    let (count, number) =
        digits.fold((0, 0), |(count, number), byte| (count + 1, number * 10 + i64::from(byte - b'0')));
    *text = &text[count..];
    (count > 0).then_some(number)
}

#[inline]
fn take_mark(text: &mut &[u8], marks: &[u8]) -> bool {
    text.first().is_some_and(|byte| marks.contains(byte)) && text.split_off_first().is_some()
}

fn take_date(text: &mut &[u8]) -> Option<i64> {
    let year = text.get(..4)?.iter().all(u8::is_ascii_digit).then(|| take_digits(text, 4))??;
    take_mark(text, b"-/.");
    let month = take_digits(text, 2)?;
    take_mark(text, b"-/.");
    let day = take_digits(text, 2)?;
    if (year, month, day) == (0, 0, 0) {
        return Some(0);
    }
    ((1..=12).contains(&month) && (1..=days_in_month(year, month)).contains(&day))
        .then(|| days_from_civil(year, month, day))
}

/// `YYYY-MM-DD` or `YYYYMMDD`, as days since 1970. `0000-00-00` is day zero.
pub fn read_date(mut text: &[u8]) -> Option<i64> {
    let compact = text.iter().all(u8::is_ascii_digit) && text.len() != 8;
    take_date(&mut text).filter(|_| text.is_empty() && !compact)
}

/// Numbers stop short of the year 2300, so that milliseconds are never taken for seconds.
const MOST_UNIX_SECONDS: i128 = 10_413_792_000;

/// A Unix time. Its length tells seconds from thousandths, millionths and billionths of them.
fn read_unix_time(text: &[u8], scale: u8) -> Option<i64> {
    let unit = 10i128.pow(scale.into());
    let ticks = match text.len() {
        // More likely a year than a second of 1970.
        4 if text.iter().all(u8::is_ascii_digit) => return None,
        length @ (13 | 16 | 19) if text.iter().all(u8::is_ascii_digit) => {
            read_integer::<i128>(text)? * unit / 10i128.pow(length as u32 - 10)
        }
        _ => read_decimal(text, scale)?,
    };
    (ticks.abs() < MOST_UNIX_SECONDS * unit).then(|| ticks.try_into().ok())?
}

/// Whether the text may be a spreadsheet's count of days, from 1954 to 2091. As a Unix time it would be 1 January 1970.
pub(super) fn is_day_number(text: &[u8]) -> bool {
    matches!(text, [b'2'..=b'6', _, _, _, _] | [b'2'..=b'6', _, _, _, _, b'.', ..])
        && text[..5].iter().all(u8::is_ascii_digit)
}

/// Whether the text is to be read as `YYYYMMDD` or `YYYYMMDDhhmmss`, and not as some day of 1970.
fn is_compact_time(text: &[u8]) -> bool {
    let is_shaped = matches!(text.len(), 8 | 14) && text.iter().all(u8::is_ascii_digit);
    let within = |at: usize, first: &[u8], last: &[u8]| (first..=last).contains(&&text[at..at + first.len()]);
    is_shaped && within(0, b"1900", b"2299") && within(4, b"01", b"12") && within(6, b"01", b"31")
}

/// Seconds on the wall clock, and whether the text has the time of day.
fn read_compact_time(mut text: &[u8]) -> Option<(i64, bool)> {
    let (mut wall, has_time) = (take_date(&mut text)? * SECONDS_PER_DAY, !text.is_empty());
    for (seconds, limit) in [(3600, 24), (60, 60), (1, 60)].into_iter().filter(|_| has_time) {
        wall += take_digits(&mut text, 2).filter(|count| *count < limit)? * seconds;
    }
    Some((wall, has_time))
}

/// A date with an optional time, fraction and offset, or a Unix time, as ticks of 10^-scale seconds.
///
/// `is_strict` refuses a spreadsheet's day number, and a time of day that a change of clocks skips. A day whose
/// midnight is skipped still begins.
pub(super) fn read_time(mut text: &[u8], scale: u8, clock: &Clock, is_strict: bool) -> Option<i64> {
    let on_clock = |wall: i64, has_time: bool| {
        if is_strict && has_time { clock.existing_instant(wall) } else { Some(clock.instant(wall)) }
    };

    // A text without a date's marks is one number.
    if text.get(4).is_none_or(|byte| byte.is_ascii_digit())
        || text.iter().filter(|byte| !byte.is_ascii_digit()).take(2).count() == 1
    {
        if !is_compact_time(text) {
            return read_unix_time(text, scale).filter(|_| !(is_strict && is_day_number(text)));
        }
        let (wall, has_time) = read_compact_time(text)?;
        return on_clock(wall, has_time)?.checked_mul(10i64.pow(scale.into()));
    }

    // The date, and then any time of day.
    let is_zero = text.starts_with(b"0000-00-00");
    let text = &mut text;
    let mut wall = take_date(text)? * SECONDS_PER_DAY;
    let mut fraction = 0;
    let has_time = take_mark(text, b" T");
    if has_time {
        let next_midnight = wall + SECONDS_PER_DAY;
        wall += take_digits(text, 2)? * 3600;
        for seconds in [60, 1] {
            if take_mark(text, b":-") {
                wall += take_digits(text, 2).filter(|count| *count < 60)? * seconds;
            }
        }
        if text.first() == Some(&b'.') {
            let length = 1 + text[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            fraction = read_decimal(text.split_off(..length)?, scale)? as i64;
        }

        // ISO 8601 writes the end of a day as 24:00:00.
        if (wall, fraction) > (next_midnight, 0) {
            return None;
        }
    }

    // An offset overrides the zone.
    let instant = match text.trim_ascii_start() {
        [] if is_zero => wall,
        [] => on_clock(wall, has_time)?,
        b"Z" | b"UTC" => wall,
        [sign @ (b'+' | b'-'), offset @ ..] => wall - read_offset(offset)? * if *sign == b'-' { -1 } else { 1 },
        _ => return None,
    };
    instant.checked_mul(10i64.pow(scale.into()))?.checked_add(fraction)
}

/// `hh`, `hhmm` or `hh:mm`, as seconds.
pub(crate) fn read_offset(mut text: &[u8]) -> Option<i64> {
    let hours = take_digits(&mut text, 2).filter(|hours| *hours < 24)?;
    take_mark(&mut text, b":");
    let minutes = if text.is_empty() { 0 } else { take_digits(&mut text, 2).filter(|minutes| *minutes < 60)? };
    text.is_empty().then_some(hours * 3600 + minutes * 60)
}

pub(super) fn read_uuid(text: &[u8]) -> Option<[u8; 16]> {
    let digits: Vec<u8> = text.iter().copied().filter(|&byte| byte != b'-').collect();
    let valid = digits.len() == 32 && matches!(text.len(), 32 | 36) && digits.iter().all(u8::is_ascii_hexdigit);
    u128::from_str_radix(std::str::from_utf8(&digits).ok().filter(|_| valid)?, 16).ok().map(u128::to_be_bytes)
}
