//! The Gregorian calendar, and wall clocks in a zone.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::tz::{AmbiguousOffset, Offset};

use crate::TimeZone;

pub const SECONDS_PER_DAY: i64 = 86_400;

/// The seconds of the years 0000 to 9999, beyond which the calendar stands still.
pub const CALENDAR_SECONDS: RangeInclusive<i64> = -62_167_219_200..=253_402_300_799;

/// The start of 2100. No zone has a kind of change after it that it did not have before.
const RULES_REPEAT_FROM: i64 = 4_102_444_800;

/// Days since 1970-01-01. A day past the end of its month runs into the next.
pub fn days_from_civil(year: i64, month: i64, day: i64) -> i64 {
    // Years start in March here, which puts the leap day last.
    let (year, month) = if month <= 2 { (year - 1, month + 9) } else { (year, month - 3) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

/// The year, month and day.
#[inline]
pub fn civil_from_days(days: i64) -> (i64, i64, i64) {
    // As above, years start in March. Counting quarter days makes centuries and years divide evenly.
    let quarter_days = 4 * (days + 719_468) + 3;
    let century = quarter_days.div_euclid(146_097);
    let day_of_century = quarter_days.rem_euclid(146_097) / 4;
    let year = (4 * day_of_century + 3) / 1461;
    let day_of_year = (4 * day_of_century + 3) % 1461 / 4;

    // From March on, every five months have 153 days.
    let month = (5 * day_of_year + 2) / 153;
    let day = (5 * day_of_year + 2) % 153 / 5 + 1;
    if month < 10 { (100 * century + year, month + 3, day) } else { (100 * century + year + 1, month - 9, day) }
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    days_from_civil(year + month / 12, month % 12 + 1, 1) - days_from_civil(year, month, 1)
}

/// Converts between instants and a zone's wall clock, both as seconds since 1970.
///
/// Every instant has one time on the wall clock, but a time on the wall clock may be shown twice or never. So going to
/// the wall clock and back is not the identity, and each way back says what it does with such times.
#[derive(Clone, Debug)]
pub struct Clock(Option<TimeZone>);

/// A change of clocks, with what the wall clock is ahead by on either side.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub instant: i64,
    pub offset_before: i64,
    pub offset_after: i64,
}

impl Change {
    /// Whether it takes the date back, as from 00:01 to 23:01.
    pub fn goes_back_over_midnight(&self) -> bool {
        let day_before = (self.instant - 1 + self.offset_before).div_euclid(SECONDS_PER_DAY);
        let day_after = (self.instant + self.offset_after).div_euclid(SECONDS_PER_DAY);
        day_after < day_before
    }
}

/// The nearest instant that zones have rules for.
#[inline]
fn timestamp(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap_or(if second < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

fn seconds(offset: Offset) -> i64 {
    offset.seconds().into()
}

impl Clock {
    pub fn new(zone: &TimeZone) -> Self {
        Clock((!zone.is_utc()).then(|| zone.clone()))
    }

    pub fn is_utc(&self) -> bool {
        self.0.is_none()
    }

    /// What the wall clock is ahead by.
    #[inline]
    pub fn offset(&self, instant: i64) -> i64 {
        self.0.as_ref().map_or(0, |zone| seconds(zone.rules().to_offset(timestamp(instant))))
    }

    /// The time that the wall clock shows at an instant.
    #[inline]
    pub fn wall(&self, instant: i64) -> i64 {
        instant.saturating_add(self.offset(instant))
    }

    /// The offset, if it is the same at all instants from `first` to `last`.
    pub fn steady_offset(&self, first: i64, last: i64) -> Option<i64> {
        let is_steady = self.changes_after(first).next().is_none_or(|change| change.instant > last);
        is_steady.then(|| self.offset(first))
    }

    /// The changes after an instant, in order. They may go on until the year 9999.
    pub fn changes_after(&self, instant: i64) -> impl Iterator<Item = Change> {
        let mut offset = self.offset(instant);
        let transitions = self.0.iter().flat_map(move |zone| zone.rules().following(timestamp(instant)));
        transitions.map(move |transition| {
            let offset_after = seconds(transition.offset());
            let offset_before = std::mem::replace(&mut offset, offset_after);
            Change { instant: transition.timestamp().as_second(), offset_before, offset_after }
        })
    }

    /// The longest of an hour, a quarter of an hour, a minute and a second that divides every offset since 1970.
    pub fn offset_grain(&self) -> i64 {
        let changes = self.changes_after(0).take_while(|change| change.instant < RULES_REPEAT_FROM);
        let offsets = changes.map(|change| change.offset_after).chain([self.offset(0)]);
        let grain = |offset: i64| [3600, 900, 60].into_iter().find(|grain| offset % grain == 0).unwrap_or(1);
        offsets.map(grain).min().unwrap_or(1)
    }

    /// The instants of the first and the last change that took the date back. Everywhere else, the date never falls.
    pub fn date_reversals(&self) -> Option<RangeInclusive<i64>> {
        const YEAR: i64 = 366 * SECONDS_PER_DAY;
        let changes = self.changes_after(i64::MIN).take_while(|change| change.instant < RULES_REPEAT_FROM + YEAR);
        let mut reversals = changes.filter(Change::goes_back_over_midnight).map(|change| change.instant);

        let first = reversals.next()?;
        let last = reversals.last().unwrap_or(first);
        Some(first..=if last < RULES_REPEAT_FROM { last } else { i64::MAX })
    }

    #[inline]
    fn offsets_at_wall(&self, wall: i64) -> AmbiguousOffset {
        match &self.0 {
            Some(zone) => zone.rules().to_ambiguous_timestamp(Offset::UTC.to_datetime(timestamp(wall))).offset(),
            None => AmbiguousOffset::Unambiguous { offset: Offset::UTC },
        }
    }

    /// Of a time that happens twice, the earlier; of one that is skipped, the instant it would have been.
    #[inline]
    pub fn instant(&self, wall: i64) -> i64 {
        match self.offsets_at_wall(wall) {
            AmbiguousOffset::Unambiguous { offset }
            | AmbiguousOffset::Fold { before: offset, .. }
            | AmbiguousOffset::Gap { before: offset, .. } => wall.saturating_sub(seconds(offset)),
        }
    }

    /// Like [`instant`](Self::instant), but nothing for a time that is skipped.
    #[inline]
    pub fn existing_instant(&self, wall: i64) -> Option<i64> {
        match self.offsets_at_wall(wall) {
            AmbiguousOffset::Gap { .. } => None,
            AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Fold { before: offset, .. } => {
                Some(wall.saturating_sub(seconds(offset)))
            }
        }
    }

    /// The first instant at which the wall clock shows this time or a later one. It never falls as the time rises.
    #[inline]
    pub fn first_instant(&self, wall: i64) -> i64 {
        self.existing_instant(wall).unwrap_or_else(|| self.change_that_skips(wall))
    }

    #[cold]
    fn change_that_skips(&self, wall: i64) -> i64 {
        // No offset is as large as a day.
        let mut changes = self.changes_after(wall.saturating_sub(SECONDS_PER_DAY));
        changes.find(|change| change.instant + change.offset_after > wall).map_or(wall, |change| change.instant)
    }

    /// The instant at which a day begins, even one whose midnight is skipped or repeated.
    #[inline]
    pub fn day_start(&self, day: i64) -> i64 {
        self.first_instant(day.saturating_mul(SECONDS_PER_DAY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_calendar_agrees_with_jiff() {
        let epoch = jiff::civil::date(1970, 1, 1);
        for days in (-200_000..200_000).step_by(7) {
            let date = epoch.checked_add(jiff::Span::new().days(days)).unwrap();
            let (year, month, day) = (date.year().into(), date.month().into(), date.day().into());
            assert_eq!(civil_from_days(days), (year, month, day));
            assert_eq!(days_from_civil(year, month, day), days);
            assert_eq!(days_in_month(year, month), i64::from(date.days_in_month()));
        }
    }

    fn clock(zone: &str) -> Clock {
        Clock::new(&TimeZone::named(zone).unwrap())
    }

    #[test]
    fn a_day_begins_when_its_date_is_first_shown() {
        // On 31 March 1919 Toronto went from 23:30 to 00:30.
        let (toronto, day) = (clock("America/Toronto"), days_from_civil(1919, 3, 31));
        assert_eq!(toronto.wall(toronto.day_start(day)), day * SECONDS_PER_DAY + 1800);

        // Samoa had no 30 December 2011.
        let (apia, day) = (clock("Pacific/Apia"), days_from_civil(2011, 12, 30));
        assert_eq!(apia.day_start(day), apia.day_start(day + 1));
    }

    #[test]
    fn only_a_change_from_after_midnight_takes_the_date_back() {
        assert_eq!(clock("America/Sao_Paulo").date_reversals(), None);
        assert_eq!(clock("America/St_Johns").date_reversals().map(|span| *span.end()), Some(1_289_097_060));
    }
}
