//! The Gregorian calendar, and wall clocks in a zone.

use jiff::tz::AmbiguousOffset;

use crate::TimeZone;

pub const SECONDS_PER_DAY: i64 = 86_400;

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
    let quarter_days = 4 * (days + 719_468) + 3;
    let (century, day_of_century) = (quarter_days.div_euclid(146_097), quarter_days.rem_euclid(146_097) / 4);
    let (year, day_of_year) = ((4 * day_of_century + 3) / 1461, (4 * day_of_century + 3) % 1461 / 4);
    let (month, day) = ((5 * day_of_year + 2) / 153, (5 * day_of_year + 2) % 153 / 5 + 1);
    if month < 10 { (100 * century + year, month + 3, day) } else { (100 * century + year + 1, month - 9, day) }
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    days_from_civil(year + month / 12, month % 12 + 1, 1) - days_from_civil(year, month, 1)
}

/// Converts between instants and a zone's wall clock, both as seconds since 1970.
#[derive(Clone, Debug)]
pub struct Clock(Option<TimeZone>);

impl Clock {
    pub fn new(zone: &TimeZone) -> Self {
        Clock((!zone.is_utc()).then(|| zone.clone()))
    }

    #[inline]
    pub fn wall(&self, instant: i64) -> i64 {
        let Some(zone) = &self.0 else { return instant };
        let offset = jiff::Timestamp::from_second(instant).map_or(0, |at| zone.rules().to_offset(at).seconds());
        instant.saturating_add(offset.into())
    }

    /// What the wall clock is ahead by, if that is the same at all instants from `first` to `last`.
    pub fn steady_offset(&self, first: i64, last: i64) -> Option<i64> {
        let Some(zone) = &self.0 else { return Some(0) };
        let next = zone.rules().following(jiff::Timestamp::from_second(first).ok()?).next();
        let is_steady = next.is_none_or(|change| change.timestamp().as_second() > last);
        is_steady.then(|| self.wall(first) - first)
    }

    /// Of a time that happens twice, the earlier; of one that is skipped, the instant it would have been.
    #[inline]
    pub fn instant(&self, wall: i64) -> i64 {
        let Some(zone) = &self.0 else { return wall };
        let civil = jiff::Timestamp::from_second(wall).map(|at| jiff::tz::Offset::UTC.to_datetime(at));
        civil
            .and_then(|civil| zone.rules().to_ambiguous_timestamp(civil).compatible())
            .map_or(wall, |at| at.as_second())
    }

    /// Like [`instant`](Self::instant), but nothing for a time that is skipped.
    #[inline]
    pub fn existing_instant(&self, wall: i64) -> Option<i64> {
        let Some(zone) = &self.0 else { return Some(wall) };
        let Ok(at) = jiff::Timestamp::from_second(wall) else { return Some(wall) };
        match zone.rules().to_ambiguous_timestamp(jiff::tz::Offset::UTC.to_datetime(at)).offset() {
            AmbiguousOffset::Gap { .. } => None,
            AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Fold { before: offset, .. } => {
                Some(wall - i64::from(offset.seconds()))
            }
        }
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
}
