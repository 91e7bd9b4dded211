//! Reading a time after a format with MySQL's `%` codes or Joda's letters.

use std::ops::RangeInclusive;

use tally_types::text::WrittenTime;
use tally_types::time::{SECONDS_PER_DAY as DAY, days_from_civil, days_in_month};
use tally_types::{Error, Result, bail};

use super::joda::JodaPiece;
use super::names::{MONTHS, WEEKDAYS};
use super::weeks::Weeks;

/// A format whose codes are all known.
pub(super) struct Pattern(Vec<Piece>);

enum Piece {
    Literal(u8),
    /// The letter after a `%`.
    Code(u8),
    /// A run of one of Joda's letters. If another field follows at once, it reads no more digits than it has letters.
    Letters {
        letter: u8,
        count: usize,
        is_adjoined: bool,
    },
}

/// The codes that stand for one field each.
const CODES: &[u8] = b"YyCGgmcbMVdejuwaWHkIhlpiSsfz";

impl Pattern {
    pub fn new(format: &str) -> Result<Pattern> {
        let mut pieces = Vec::new();
        let mut bytes = format.bytes();
        while let Some(byte) = bytes.next() {
            if byte != b'%' {
                pieces.push(Piece::Literal(byte));
                continue;
            }
            match bytes.next() {
                Some(b'F') => pieces.extend(Pattern::new("%Y-%m-%d")?.0),
                Some(b'D') => pieces.extend(Pattern::new("%m/%d/")?.0.into_iter().chain([Piece::Code(b'D')])),
                Some(b'T') => pieces.extend(Pattern::new("%H:%i:%S")?.0),
                Some(b'R') => pieces.extend(Pattern::new("%H:%i")?.0),
                Some(b'r') => pieces.extend(Pattern::new("%I:%i %p")?.0),
                Some(b'n') => pieces.push(Piece::Literal(b'\n')),
                Some(b't') => pieces.push(Piece::Literal(b'\t')),
                Some(b'%') => pieces.push(Piece::Literal(b'%')),
                Some(code) if CODES.contains(&code) => pieces.push(Piece::Code(code)),
                Some(code @ (b'Q' | b'U' | b'v' | b'x' | b'X')) => {
                    return Err(Error::unsupported(format!("Reading a time by %{}", char::from(code))));
                }
                Some(code) => bail!(BAD_ARGUMENTS, "The format of a time has no code %{}", char::from(code)),
                None => bail!(BAD_ARGUMENTS, "The format of a time cannot end in %; write %% for the sign itself"),
            }
        }
        Ok(Pattern(pieces))
    }

    pub fn of_joda(format: &[JodaPiece]) -> Result<Pattern> {
        let mut pieces = Vec::new();
        for (index, piece) in format.iter().enumerate() {
            pieces.push(match *piece {
                JodaPiece::Literal(byte) => Piece::Literal(byte),
                JodaPiece::Letters(letter @ (b'z' | b'G'), _) => {
                    return Err(Error::unsupported(format!("Reading a time by {}", char::from(letter))));
                }
                JodaPiece::Letters(letter, count) => {
                    let is_adjoined = format.get(index + 1).is_some_and(JodaPiece::is_number);
                    Piece::Letters { letter, count, is_adjoined }
                }
            });
        }
        Ok(Pattern(pieces))
    }

    /// `None` unless the whole text matches, and names a day that exists.
    pub fn read(&self, text: &[u8]) -> Option<WrittenTime> {
        let mut fields = Fields { rest: text, ..Fields::default() };
        for piece in &self.0 {
            match piece {
                Piece::Literal(byte) => fields.rest = fields.rest.strip_prefix(&[*byte])?,
                Piece::Code(code) => fields.take(*code)?,
                &Piece::Letters { letter, count, is_adjoined } => fields.take_joda(letter, count, is_adjoined)?,
            }
        }
        if fields.rest.is_empty() { fields.finish() } else { None }
    }
}

/// The fields found so far, and the text that is left. Of a field that comes twice, the later counts.
#[derive(Default)]
struct Fields<'a> {
    rest: &'a [u8],
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    is_iso_year: bool,
    iso_week: Option<i64>,
    /// From Monday as 1.
    weekday: Option<i64>,
    hour: i64,
    is_twelve_hour_clock: bool,
    is_afternoon: bool,
    minute: i64,
    second: i64,
    microseconds: i64,
    offset_seconds: Option<i64>,
}

impl Fields<'_> {
    fn take(&mut self, code: u8) -> Option<()> {
        match code {
            b'Y' | b'G' => self.year = Some(self.number(4..=4, 0..=9999)?),
            b'y' | b'g' => {
                self.year = Some(self.number(2..=2, 0..=99).map(|year| year + if year < 70 { 2000 } else { 1900 })?)
            }
            // The year that ends a `%D`, which ClickHouse never puts before 2000.
            b'D' => self.year = Some(2000 + self.number(2..=2, 0..=99)?),
            b'C' => self.year = Some(self.number(2..=2, 0..=99)? * 100),
            b'm' => self.month = Some(self.number(2..=2, 1..=12)?),
            b'c' => self.month = Some(self.number(1..=2, 1..=12)?),
            b'b' => self.month = Some(self.name(&MONTHS, 3)?),
            b'M' => self.month = Some(self.name(&MONTHS, usize::MAX)?),
            b'd' => self.day = Some(self.number(2..=2, 1..=31)?),
            b'e' => self.day = Some(self.padded_number(1..=31)?),
            b'j' => self.day_of_year = Some(self.number(3..=3, 1..=366)?),
            b'V' => self.iso_week = Some(self.number(2..=2, 1..=53)?),
            b'u' => self.weekday = Some(self.number(1..=1, 1..=7)?),
            b'w' => self.weekday = Some((self.number(1..=1, 0..=6)? + 6) % 7 + 1),
            b'a' => self.weekday = Some(self.name(&WEEKDAYS, 3)?),
            b'W' => self.weekday = Some(self.name(&WEEKDAYS, usize::MAX)?),
            b'H' => self.hour = self.number(2..=2, 0..=23)?,
            b'k' => self.hour = self.padded_number(0..=23)?,
            b'I' | b'h' => self.hour = self.number(2..=2, 1..=12)? % 12,
            b'l' => self.hour = self.padded_number(1..=12)? % 12,
            b'p' => self.is_afternoon = self.name(&["AM", "PM"], 2)? == 2,
            b'i' => self.minute = self.number(2..=2, 0..=59)?,
            b'S' | b's' => self.second = self.number(2..=2, 0..=59)?,
            b'f' => self.microseconds = self.number(6..=6, 0..=999_999)?,
            b'z' => {
                let sign = if self.name(&["+", "-"], 1)? == 1 { 1 } else { -1 };
                let minutes = self.number(2..=2, 0..=23)? * 60 + self.number(2..=2, 0..=59)?;
                self.offset_seconds = Some(sign * minutes * 60);
            }
            _ => return None,
        }

        match code {
            b'G' | b'g' => self.is_iso_year = true,
            b'H' | b'k' => self.is_twelve_hour_clock = false,
            b'I' | b'h' | b'l' => self.is_twelve_hour_clock = true,
            _ => {}
        }
        Some(())
    }

    fn take_joda(&mut self, letter: u8, count: usize, is_adjoined: bool) -> Option<()> {
        const MOST_DIGITS: usize = 18;
        let digits = |usual: usize| 1..=if is_adjoined { count } else { count.max(usual) }.min(MOST_DIGITS);

        match letter {
            b'y' | b'Y' | b'x' => {
                let before = self.rest.len();
                let year = self.number(digits(4), 0..=9999)?;
                let lacks_century = count == 2 && before - self.rest.len() == 2;
                let century = if year < 70 { 2000 } else { 1900 };
                self.year = Some(if lacks_century { century + year } else { year });
                self.is_iso_year = letter == b'x';
            }
            b'C' => self.year = Some(self.number(digits(2), 0..=99)? * 100),
            b'M' if count <= 2 => self.month = Some(self.number(digits(2), 1..=12)?),
            b'M' => self.month = Some(self.name(&MONTHS, usize::MAX).or_else(|| self.name(&MONTHS, 3))?),
            b'd' => self.day = Some(self.number(digits(2), 1..=31)?),
            b'D' => self.day_of_year = Some(self.number(digits(3), 1..=366)?),
            b'w' => self.iso_week = Some(self.number(digits(2), 1..=53)?),
            b'e' => self.weekday = Some(self.number(digits(1), 1..=7)?),
            b'E' => self.weekday = Some(self.name(&WEEKDAYS, usize::MAX).or_else(|| self.name(&WEEKDAYS, 3))?),
            b'a' => self.take(b'p')?,
            b'H' => self.hour = self.number(digits(2), 0..=23)?,
            b'k' => self.hour = self.number(digits(2), 1..=24)? % 24,
            b'K' => self.hour = self.number(digits(2), 0..=11)?,
            b'h' => self.hour = self.number(digits(2), 1..=12)? % 12,
            b'm' => self.minute = self.number(digits(2), 0..=59)?,
            b's' => self.second = self.number(digits(2), 0..=59)?,
            b'S' => {
                let before = self.rest.len();
                let fraction = self.number(1..=count.min(9), 0..=i64::MAX)?;
                self.microseconds = fraction * 1_000_000 / 10i64.pow((before - self.rest.len()) as u32);
            }
            b'Z' => self.offset_seconds = Some(self.joda_offset()?),
            _ => return None,
        }

        if b"HkKh".contains(&letter) {
            self.is_twelve_hour_clock = matches!(letter, b'K' | b'h');
        }
        Some(())
    }

    /// `Z`, `+hhmm` or `+hh:mm`, in seconds.
    fn joda_offset(&mut self) -> Option<i64> {
        let sign = match self.name(&["+", "-", "Z"], 1)? {
            1 => 1,
            2 => -1,
            _ => return Some(0),
        };
        let hours = self.number(2..=2, 0..=23)?;
        self.rest = self.rest.strip_prefix(b":").unwrap_or(self.rest);
        Some(sign * (hours * 3600 + self.number(2..=2, 0..=59)? * 60))
    }

    fn number(&mut self, digits: RangeInclusive<usize>, valid: RangeInclusive<i64>) -> Option<i64> {
        let count = self.rest.iter().take(*digits.end()).take_while(|byte| byte.is_ascii_digit()).count();
        let (taken, rest) = self.rest.split_at(count);
        self.rest = rest;

        let number = taken.iter().fold(0, |total, digit| total * 10 + i64::from(digit - b'0'));
        (digits.contains(&count) && valid.contains(&number)).then_some(number)
    }

    /// One or two digits, which may follow a space.
    fn padded_number(&mut self, valid: RangeInclusive<i64>) -> Option<i64> {
        self.rest = self.rest.strip_prefix(b" ").unwrap_or(self.rest);
        self.number(1..=2, valid)
    }

    /// The position, from 1, of the name whose first `letters` come next, in any case.
    fn name(&mut self, names: &[&str], letters: usize) -> Option<i64> {
        for (name, position) in names.iter().zip(1..) {
            let name = &name.as_bytes()[..name.len().min(letters)];
            if self.rest.get(..name.len()).is_some_and(|next| next.eq_ignore_ascii_case(name)) {
                self.rest = &self.rest[name.len()..];
                return Some(position);
            }
        }
        None
    }

    /// A date without a year is in 2000, and a time without a date on 1970-01-01.
    fn day_number(&self) -> Option<i64> {
        let year = self.year.unwrap_or(2000);
        if let Some(day) = self.day_of_year {
            return Some(days_from_civil(year, 1, day)).filter(|&day| day < days_from_civil(year + 1, 1, 1));
        }

        let has_month_or_day = self.month.or(self.day).is_some();
        if !has_month_or_day && (self.is_iso_year || self.iso_week.or(self.weekday).is_some()) {
            let days_into_year = (self.iso_week.unwrap_or(1) - 1) * 7 + self.weekday.unwrap_or(1) - 1;
            return Some(Weeks::ISO.start_of_year(year) + days_into_year);
        }
        if !has_month_or_day && self.year.is_none() {
            return Some(0);
        }

        let month = self.month.unwrap_or(1);
        let day = self.day.unwrap_or(1);
        (day <= days_in_month(year, month)).then(|| days_from_civil(year, month, day))
    }

    fn finish(self) -> Option<WrittenTime> {
        let hour = self.hour + if self.is_twelve_hour_clock && self.is_afternoon { 12 } else { 0 };
        Some(WrittenTime {
            wall_seconds: self.day_number()? * DAY + hour * 3600 + self.minute * 60 + self.second,
            nanoseconds: self.microseconds * 1000,
            offset_seconds: self.offset_seconds,
        })
    }
}
