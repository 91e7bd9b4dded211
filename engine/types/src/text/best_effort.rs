//! Times as people, mail headers and logs write them: ClickHouse's "best effort".
//!
//! The text is a run of numbers and words in nearly any order. Each is taken for the part of a time that its length and
//! its neighbours suggest. A part that comes twice, or anything that fits no part, refuses the whole.

use crate::DateOrder;
use crate::time::{Clock, SECONDS_PER_DAY, days_from_civil, days_in_month};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

const DATE_MARKS: &[u8] = b"-/.";
const NANOSECOND_DIGITS: usize = 9;

/// Reads a time in any of the usual spellings, such as `Tue, 2 Jan 2024 3:04 PM +0100` or `02.01.2024`.
///
/// `order` says what `01/02/2024` means. Unset, it refuses that and whatever else would take a guess: a year of two
/// digits, or a missing month or day. `this_year` stands in for a missing year, which is otherwise refused.
pub fn read_best_effort(text: &[u8], order: DateOrder, this_year: Option<i64>) -> Option<WrittenTime> {
    let mut parts =
        Parts { order: Some(order).filter(|order| *order != DateOrder::Unset), rest: text, ..Parts::default() };
    while let Some(&next) = parts.rest.first() {
        match next {
            b'0'..=b'9' => parts.take_number()?,
            b'a'..=b'z' | b'A'..=b'Z' => parts.take_word()?,
            b'+' | b'-' => parts.take_offset()?,
            b'.' if parts.time_of_day.is_some() => parts.take_fraction()?,
            b' ' | b',' => parts.rest = &parts.rest[1..],
            _ => return None,
        }
    }
    parts.finish(this_year)
}

/// What a text says of a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrittenTime {
    /// Seconds since 1970 on the writer's clock.
    pub wall_seconds: i64,
    pub nanoseconds: i64,
    /// How far that clock is ahead of UTC, if the text says.
    pub offset_seconds: Option<i64>,
}

impl WrittenTime {
    /// The instant, in ticks of 10^-scale seconds. `clock` applies if the text names no zone.
    pub fn ticks(&self, scale: u8, clock: &Clock) -> Option<i64> {
        let seconds = match self.offset_seconds {
            Some(offset) => self.wall_seconds - offset,
            None => clock.instant(self.wall_seconds),
        };
        let per_second = 10i64.pow(scale.into());
        seconds.checked_mul(per_second)?.checked_add(self.nanoseconds * per_second / 1_000_000_000)
    }

    /// Whether it names a time of day that a change of clocks leaves out. A day whose midnight is left out still begins.
    pub fn is_skipped_by(&self, clock: &Clock) -> bool {
        let is_midnight = self.wall_seconds % SECONDS_PER_DAY == 0;
        self.offset_seconds.is_none() && !is_midnight && clock.existing_instant(self.wall_seconds).is_none()
    }
}

/// The parts found so far, and the text that is left.
#[derive(Default)]
struct Parts<'a> {
    order: Option<DateOrder>,
    rest: &'a [u8],
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    /// Hour, minute and second.
    time_of_day: Option<[i64; 3]>,
    nanoseconds: Option<i64>,
    is_afternoon: Option<bool>,
    offset_seconds: Option<i64>,
    unix_seconds: Option<i64>,
}

/// Fills a part that must still be empty.
fn fill<T>(part: &mut Option<T>, value: T) -> Option<()> {
    part.replace(value).is_none().then_some(())
}

/// The value of at most 18 digits.
fn number(digits: &[u8]) -> i64 {
    digits.iter().fold(0, |total, digit| total * 10 + i64::from(digit - b'0'))
}

fn nanoseconds(fraction: &[u8]) -> i64 {
    let kept = &fraction[..fraction.len().min(NANOSECOND_DIGITS)];
    number(kept) * 10i64.pow((NANOSECOND_DIGITS - kept.len()) as u32)
}

/// The position, from 1, of the name that is the word or starts with its three or more letters.
fn position_in(names: &[&str], word: &str) -> Option<i64> {
    let index = names.iter().position(|name| word.len() >= 3 && name.starts_with(word))?;
    Some(index as i64 + 1)
}

impl<'a> Parts<'a> {
    fn take_while(&mut self, is_wanted: fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| is_wanted(byte)).count());
        self.rest = rest;
        taken
    }

    fn take_digits(&mut self) -> &'a [u8] {
        self.take_while(u8::is_ascii_digit)
    }

    /// In lower case.
    fn take_letters(&mut self) -> String {
        String::from_utf8_lossy(self.take_while(u8::is_ascii_alphabetic)).to_ascii_lowercase()
    }

    /// Takes one of the marks, if it is next.
    fn take_mark(&mut self, marks: &[u8]) -> bool {
        let is_next = self.rest.first().is_some_and(|byte| marks.contains(byte));
        if is_next {
            self.rest = &self.rest[1..];
        }
        is_next
    }

    fn take_two_digits_at_most(&mut self) -> Option<i64> {
        let digits = self.take_digits();
        matches!(digits.len(), 1 | 2).then(|| number(digits))
    }

    fn may_guess(&self) -> bool {
        self.order.is_some()
    }

    fn has_date_part(&self) -> bool {
        self.year.or(self.month).or(self.day).is_some()
    }

    fn take_number(&mut self) -> Option<()> {
        let digits = self.take_digits();
        match digits.len() {
            1 | 2 => self.after_short_number(number(digits)),
            4 => self.after_year(number(digits)),
            6 if self.has_date_part() => self.fill_compact_time(digits),
            6 | 8 => self.fill_compact_date(digits),
            14 => {
                self.fill_compact_date(&digits[..8])?;
                self.fill_compact_time(&digits[8..])
            }
            9 | 10 => {
                fill(&mut self.unix_seconds, number(digits))?;
                if self.rest.starts_with(b".") { self.take_fraction() } else { Some(()) }
            }
            // Thousandths, millionths or billionths of a second.
            13 | 16 | 19 => {
                fill(&mut self.unix_seconds, number(&digits[..10]))?;
                fill(&mut self.nanoseconds, nanoseconds(&digits[10..]))
            }
            _ => None,
        }
    }

    /// `YYYYMM` or `YYYYMMDD`.
    fn fill_compact_date(&mut self, digits: &[u8]) -> Option<()> {
        fill(&mut self.year, number(&digits[..4]))?;
        fill(&mut self.month, number(&digits[4..6]))?;
        if digits.len() == 8 { fill(&mut self.day, number(&digits[6..])) } else { Some(()) }
    }

    /// `hhmmss`.
    fn fill_compact_time(&mut self, digits: &[u8]) -> Option<()> {
        fill(&mut self.time_of_day, [number(&digits[..2]), number(&digits[2..4]), number(&digits[4..])])
    }

    /// A year may stand alone, or begin a date.
    fn after_year(&mut self, year: i64) -> Option<()> {
        fill(&mut self.year, year)?;
        if self.month.is_some() || !self.take_mark(DATE_MARKS) {
            return Some(());
        }

        let month = match self.take_letters().as_str() {
            "" => self.take_two_digits_at_most()?,
            name => position_in(&MONTHS, name)?,
        };
        fill(&mut self.month, month)?;

        if self.take_mark(DATE_MARKS) {
            let day = self.take_two_digits_at_most()?;
            fill(&mut self.day, day)?;
        }
        Some(())
    }

    /// One or two digits are an hour, a day, or the start of a date whose year comes last.
    fn after_short_number(&mut self, first: i64) -> Option<()> {
        let next_letters = self.rest.trim_ascii_start().get(..2).map(<[u8]>::to_ascii_lowercase);
        let is_hour = self.rest.starts_with(b":") || matches!(next_letters.as_deref(), Some(b"am" | b"pm"));
        if is_hour || self.day.is_some() {
            return self.after_hour(first);
        }

        if !self.take_mark(DATE_MARKS) {
            return fill(&mut self.day, first);
        }

        let (day, month) = match (self.take_letters().as_str(), self.order) {
            ("", None) => return None,
            ("", Some(order)) => {
                let second = self.take_two_digits_at_most()?;
                // What cannot be a month is the day, whatever the order.
                let is_day_first = if order == DateOrder::DayFirst { second <= 12 } else { first > 12 };
                if is_day_first { (first, second) } else { (second, first) }
            }
            (name, _) => (first, position_in(&MONTHS, name)?),
        };
        fill(&mut self.day, day)?;
        fill(&mut self.month, month)?;

        if !self.take_mark(DATE_MARKS) {
            return Some(());
        }
        let digits = self.take_digits();
        let year = match digits.len() {
            4 => number(digits),
            2 if self.may_guess() => number(digits) + if number(digits) < 70 { 2000 } else { 1900 },
            _ => return None,
        };
        fill(&mut self.year, year)
    }

    fn after_hour(&mut self, hour: i64) -> Option<()> {
        // In `2 Jan 24`, the last number may as well be a year.
        let is_bare = !self.rest.starts_with(b":") && self.year.is_none();
        if is_bare && self.rest.trim_ascii().is_empty() {
            return None;
        }

        let mut time = [hour, 0, 0];
        for part in &mut time[1..] {
            if self.take_mark(b":") {
                *part = self.take_two_digits_at_most()?;
            }
        }
        fill(&mut self.time_of_day, time)
    }

    fn take_fraction(&mut self) -> Option<()> {
        self.take_mark(b".");
        let digits = self.take_digits();
        if digits.is_empty() { None } else { fill(&mut self.nanoseconds, nanoseconds(digits)) }
    }

    /// `+h`, `+hh`, `+hmm`, `+hhmm` or `+hh:mm`, which may follow `GMT`.
    fn take_offset(&mut self) -> Option<()> {
        let sign = if self.rest.starts_with(b"-") { -1 } else { 1 };
        self.take_mark(b"+-");

        // In `20240102-030405` and `20240102-0304`, the sign only parts the date from the time.
        let digits = self.take_digits();
        if self.time_of_day.is_none() && self.year.is_some() && self.day.is_some() {
            match digits.len() {
                6 => return self.fill_compact_time(digits),
                4 if sign < 0 && self.may_guess() => {
                    return fill(&mut self.time_of_day, [number(&digits[..2]), number(&digits[2..]), 0]);
                }
                _ => {}
            }
        }

        let (hours, minutes) = match digits.len() {
            1 | 2 if self.take_mark(b":") => (number(digits), self.take_two_digits_at_most()?),
            1 | 2 => (number(digits), 0),
            3 | 4 => (number(digits) / 100, number(digits) % 100),
            _ => return None,
        };

        // Before a time or a whole date, the sign is more likely a mark within a date that we have misread.
        let is_in_place = self.time_of_day.is_some() || (self.year.is_some() && self.day.is_some());
        let is_first = self.offset_seconds.is_none_or(|named| named == 0);
        self.offset_seconds = Some(sign * (hours * 3600 + minutes * 60));
        (is_in_place && is_first && hours < 24 && minutes < 60).then_some(())
    }

    fn take_word(&mut self) -> Option<()> {
        match self.take_letters().as_str() {
            "t" => {
                let digits = self.take_digits();
                match digits.len() {
                    1 | 2 => self.after_hour(number(digits)),
                    4 => fill(&mut self.time_of_day, [number(&digits[..2]), number(&digits[2..]), 0]),
                    6 => self.fill_compact_time(digits),
                    _ => None,
                }
            }
            "am" => fill(&mut self.is_afternoon, false),
            "pm" => fill(&mut self.is_afternoon, true),

            // Other abbreviations, such as CST, each name several zones.
            "z" | "utc" | "gmt" if self.offset_seconds == Some(0) => Some(()),
            "z" | "utc" | "gmt" => fill(&mut self.offset_seconds, 0),
            "msk" => fill(&mut self.offset_seconds, 3 * 3600),
            "msd" => fill(&mut self.offset_seconds, 4 * 3600),

            word if position_in(&WEEKDAYS, word).is_some() => Some(()),
            word => fill(&mut self.month, position_in(&MONTHS, word)?),
        }
    }

    fn finish(self, this_year: Option<i64>) -> Option<WrittenTime> {
        let nanoseconds = self.nanoseconds.unwrap_or(0);
        let has_calendar_part = self.has_date_part() || self.time_of_day.is_some();
        if let Some(seconds) = self.unix_seconds {
            let stands_alone = !has_calendar_part && self.is_afternoon.is_none() && self.offset_seconds.is_none();
            return stands_alone.then_some(WrittenTime { wall_seconds: seconds, nanoseconds, offset_seconds: Some(0) });
        }

        let first = self.may_guess().then_some(1);
        let year = self.year.or(this_year)?;
        let month = self.month.or(first)?;
        let day = self.day.or(first)?;
        let is_real_day = (1..=12).contains(&month) && (1..=days_in_month(year, month)).contains(&day);

        let [hour, minute, second] = self.time_of_day.unwrap_or_default();
        let hour = match self.is_afternoon {
            Some(true) if hour < 12 => hour + 12,
            Some(false) if hour == 12 => 0,
            _ => hour,
        };
        if !has_calendar_part || !is_real_day || hour > 23 || minute > 59 || second > 59 {
            return None;
        }

        let wall_seconds = days_from_civil(year, month, day) * SECONDS_PER_DAY + hour * 3600 + minute * 60 + second;
        Some(WrittenTime { wall_seconds, nanoseconds, offset_seconds: self.offset_seconds })
    }
}
