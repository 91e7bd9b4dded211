//! When a refreshable view is due, and how often a failed refresh is tried again. The calendar is that of UTC.

use tally_sql::ast::{Create, Refresh, TableKind, TimeSpan};
use tally_types::time::{civil_from_days, days_from_civil};
use tally_types::{Result, bail, error};

const DAY_SECONDS: i64 = 86_400;
const WEEK_SECONDS: i64 = 7 * DAY_SECONDS;
/// 1970-01-05, from which weeks are counted.
const FIRST_MONDAY_SECONDS: i64 = 4 * DAY_SECONDS;
const LONGEST_PERIOD_SECONDS: i64 = 100 * 366 * DAY_SECONDS;

/// A length of time, of which only the seconds are the same whenever it starts.
#[derive(Clone, Copy)]
struct Length {
    months: i64,
    seconds: i64,
}

impl Length {
    fn of(span: &TimeSpan) -> Length {
        let mut length = Length { months: 0, seconds: 0 };
        for &(count, unit) in span {
            length.months += i64::from(count) * unit.months();
            length.seconds += i64::from(count) * unit.seconds().unwrap_or(0);
        }
        length
    }

    fn least_seconds(self) -> i64 {
        (self.months / 12 * 365 + self.months % 12 * 28) * DAY_SECONDS + self.seconds
    }

    fn most_seconds(self) -> i64 {
        self.months * 31 * DAY_SECONDS + self.seconds
    }

    /// The time, in seconds, that lies this long after `start`.
    fn after(self, start: i64) -> i64 {
        let month = month_of(start);
        month_start(month + self.months) + (start - month_start(month)) + self.seconds
    }
}

/// Counted from January of the year 0.
fn month_of(seconds: i64) -> i64 {
    let (year, month, _) = civil_from_days(seconds.div_euclid(DAY_SECONDS));
    year * 12 + month - 1
}

fn month_start(month: i64) -> i64 {
    days_from_civil(month / 12, month % 12 + 1, 1) * DAY_SECONDS
}

/// The time at which a view is next due, if its last refresh ended at `last_ms`. Times that were missed are skipped.
pub(crate) fn next_refresh_ms(refresh: &Refresh, last_ms: u64) -> u64 {
    let period = Length::of(&refresh.period);
    let last = (last_ms / 1000) as i64;
    if refresh.is_after {
        return period.after(last) as u64 * 1000 + last_ms % 1000;
    }

    let period_start = if period.months > 0 {
        month_start(month_of(last) / period.months * period.months)
    } else {
        let origin = if period.seconds % WEEK_SECONDS == 0 { FIRST_MONDAY_SECONDS } else { 0 };
        last - (last - origin).rem_euclid(period.seconds)
    };

    let offset = Length::of(&refresh.offset);
    let in_this_period = offset.after(period_start);
    let due = if in_this_period > last { in_this_period } else { offset.after(period.after(period_start)) };
    due as u64 * 1000
}

/// What the SETTINGS of a REFRESH clause say.
pub(crate) struct RetryPolicy {
    /// Negative for no limit.
    retries: i64,
    first_pause_ms: u64,
    longest_pause_ms: u64,
}

impl RetryPolicy {
    pub fn of(refresh: &Refresh) -> Result<RetryPolicy> {
        let mut policy = RetryPolicy { retries: 2, first_pause_ms: 100, longest_pause_ms: 60_000 };
        for (name, value) in &refresh.settings {
            let refusal = |_| error!(BAD_ARGUMENTS, "The setting {name} takes a whole number, and not '{value}'");
            match name.as_str() {
                "refresh_retries" => policy.retries = value.parse().map_err(refusal)?,
                "refresh_retry_initial_backoff_ms" => policy.first_pause_ms = value.parse().map_err(refusal)?,
                "refresh_retry_max_backoff_ms" => policy.longest_pause_ms = value.parse().map_err(refusal)?,
                "all_replicas" if value == "0" || value == "false" => {}
                "all_replicas" => bail!(NOT_IMPLEMENTED, "A refresh runs once in the cluster: leave out all_replicas"),
                _ => bail!(UNKNOWN_SETTING, "REFRESH has no setting {name}; refresh_retries is one that it has"),
            }
        }
        Ok(policy)
    }

    /// The pause before another try, after so many retries. None if there is to be no other.
    pub fn pause_ms(&self, retries_made: u64) -> Option<u64> {
        if u64::try_from(self.retries).is_ok_and(|most| retries_made >= most) {
            return None;
        }
        Some(self.first_pause_ms.saturating_mul(1 << retries_made.min(32)).min(self.longest_pause_ms))
    }
}

/// Fails for a REFRESH clause that gives no schedule.
pub(super) fn check(create: &Create) -> Result<()> {
    let Some(refresh) = &create.refresh else { return Ok(()) };
    if create.kind != TableKind::MaterializedView {
        bail!(INCORRECT_QUERY, "REFRESH belongs to materialized views");
    }

    let period = Length::of(&refresh.period);
    if !(1..=LONGEST_PERIOD_SECONDS).contains(&period.least_seconds()) {
        bail!(BAD_ARGUMENTS, "The period of REFRESH must be between a second and a hundred years");
    }
    if !refresh.is_after && period.months > 0 && period.seconds > 0 {
        bail!(BAD_ARGUMENTS, "EVERY cannot mix months or years with shorter units: put those in OFFSET");
    }

    let offset = Length::of(&refresh.offset);
    let fits = if period.months > offset.months {
        offset.seconds < Length { months: period.months - offset.months, seconds: 0 }.least_seconds()
    } else {
        offset.most_seconds() < period.least_seconds()
    };
    if !fits {
        bail!(BAD_ARGUMENTS, "The OFFSET of REFRESH must be shorter than its period");
    }
    RetryPolicy::of(refresh).map(drop)
}

#[cfg(test)]
mod tests {
    use tally_sql::ast::Statement;

    use super::*;

    fn at(year: i64, month: i64, day: i64, hour: i64) -> u64 {
        (days_from_civil(year, month, day) * DAY_SECONDS + hour * 3600) as u64 * 1000
    }

    fn next(clause: &str, last_ms: u64) -> u64 {
        let text = format!("CREATE MATERIALIZED VIEW v REFRESH {clause} AS SELECT 1");
        let Statement::Create(create) = tally_sql::parse(text.as_bytes()).unwrap().statement else { unreachable!() };
        check(&create).unwrap();
        next_refresh_ms(&create.refresh.unwrap(), last_ms)
    }

    #[test]
    fn every_follows_the_calendar_and_after_the_last_refresh() {
        let wednesday = at(2024, 2, 28, 5);
        assert_eq!(next("EVERY 1 HOUR", wednesday), at(2024, 2, 28, 6));
        assert_eq!(next("EVERY 1 DAY OFFSET 2 HOUR", wednesday), at(2024, 2, 29, 2));
        assert_eq!(next("EVERY 1 DAY OFFSET 7 HOUR", wednesday), at(2024, 2, 28, 7));
        assert_eq!(next("EVERY 1 WEEK", wednesday), at(2024, 3, 4, 0));
        assert_eq!(next("EVERY 1 MONTH OFFSET 5 DAY", wednesday), at(2024, 3, 6, 0));
        assert_eq!(next("EVERY 1 YEAR OFFSET 2 MONTH", wednesday), at(2024, 3, 1, 0));
        assert_eq!(next("AFTER 1 MONTH 1 HOUR", wednesday + 7), at(2024, 3, 28, 6) + 7);
    }
}
