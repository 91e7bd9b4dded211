//! Numbering weeks by MySQL's modes, and the last days of weeks and months. `day` always counts from 1970-01-01.

use tally_types::DataType;
use tally_types::time::{SECONDS_PER_DAY as DAY, civil_from_days, days_from_civil, days_in_month};

use super::parts::{iso_year, week_mode};
use super::wall::{Wall, limits};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::monotonic::Monotonic;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toWeek", week)
        .aliases(&["week"])
        .takes("(t[, mode, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .reads_zone()
        .about("The number of the week by one of MySQL's modes 0 to 7. In modes 8 and 9, week 1 holds 1 January.")
        .example("toWeek(toDate('2024-05-17'))", "19"),
    declare("toYearWeek", year_week)
        .aliases(&["yearweek"])
        .takes("(t[, mode, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .reads_zone()
        .about("The year that the week belongs to and its number, as one number. The modes are those of `toWeek`.")
        .example("toYearWeek(toDate('2024-05-17'))", "202419"),
    declare("toStartOfISOYear", |call| of_day(call, DataType::Date, start_of_iso_year))
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds down to the Monday of week 1 by ISO 8601.")
        .example("toStartOfISOYear(toDate('2021-01-01'))", "2019-12-30"),
    declare("toLastDayOfMonth", |call| of_day(call, DataType::Date, last_day_of_month))
        .aliases(&["LAST_DAY"])
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds up to the last day of the month.")
        .example("toLastDayOfMonth(toDate('2024-05-17'))", "2024-05-31"),
    declare("toLastDayOfWeek", last_day_of_week)
        .takes("(t[, mode, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::always(0))
        .about("Rounds up to a Saturday, or to a Sunday if `mode` is odd.")
        .example("toLastDayOfWeek(toDate('2024-05-17'))", "2024-05-18"),
];

/// How a mode numbers the weeks of a year.
#[derive(Clone, Copy)]
pub(super) struct Weeks {
    starts_on_monday: bool,
    /// Week 1 is the one that holds this day of January.
    anchor: i64,
    /// Whether a week that spans two years has one number in each, so that a year may begin with week 0.
    splits_at_new_year: bool,
}

impl Weeks {
    pub const ISO: Weeks = Weeks { starts_on_monday: true, anchor: 4, splits_at_new_year: false };

    fn of_mode(mode: i128) -> Weeks {
        let anchor = match mode & 15 {
            8.. => 1,
            1 | 3 | 4 | 6 => 4,
            _ => 7,
        };
        Weeks { starts_on_monday: mode & 1 == 1, anchor, splits_at_new_year: mode & 10 == 0 }
    }

    fn start_of_week(self, day: i64) -> i64 {
        // Day 3 was a Sunday.
        day - (day - 3 - i64::from(self.starts_on_monday)).rem_euclid(7)
    }

    pub fn start_of_year(self, year: i64) -> i64 {
        self.start_of_week(days_from_civil(year, 1, self.anchor))
    }

    fn number_in(self, year: i64, day: i64) -> i64 {
        (day - self.start_of_year(year)).div_euclid(7) + 1
    }

    /// The year that the whole of a day's week belongs to.
    fn year_of(self, day: i64) -> i64 {
        let (year, _, _) = civil_from_days(day);
        if day < self.start_of_year(year) { year - 1 } else { year + i64::from(day >= self.start_of_year(year + 1)) }
    }
}

/// A function of the day on the wall clock.
fn of_day(call: &Call, result: DataType, apply: impl Fn(i64) -> i64 + Send + Sync + 'static) -> Bound {
    // An empty name is refused as ClickHouse refuses it, and not as an unknown zone.
    call.require(
        call.args.last().is_none_or(|last| last.constant.as_ref().and_then(|name| name.as_str()) != Some("")),
    )?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;
    let (lowest, highest) = if result == DataType::Date { limits(&result) } else { (0, i64::MAX) };
    bound(result.clone(), move |args, _| {
        wall.map(&args[0], DAY, &result, |at| apply(at.wall.div_euclid(DAY)).clamp(lowest, highest))
    })
}

/// The same function of text that is first read as a time.
fn of_text(call: &Call) -> Bound {
    let mut args = call.args.clone();
    args[0] = DataType::DateTime64(3, call.named_zone(0)?).into();
    let function = crate::resolve(call.name(), &args, call.settings)?;
    let kernel = bound(function.result_type().clone(), move |args, rows| function.call(args, rows));
    call.with_casts(args.into_iter().map(|arg| arg.data_type).collect(), kernel)
}

fn week(call: &Call) -> Bound {
    if call.type_of(0).is_string() {
        return of_text(call);
    }
    let weeks = Weeks::of_mode(week_mode(call)?);
    of_day(call, DataType::UInt8, move |day| {
        let year = if weeks.splits_at_new_year { civil_from_days(day).0 } else { weeks.year_of(day) };
        weeks.number_in(year, day)
    })
}

fn year_week(call: &Call) -> Bound {
    if call.type_of(0).is_string() {
        return of_text(call);
    }
    let weeks = Weeks::of_mode(week_mode(call)?);
    of_day(call, DataType::UInt32, move |day| {
        let year = weeks.year_of(day);
        year * 100 + weeks.number_in(year, day)
    })
}

fn last_day_of_week(call: &Call) -> Bound {
    let weeks = Weeks::of_mode(week_mode(call)?);
    of_day(call, DataType::Date, move |day| weeks.start_of_week(day) + 6)
}

fn last_day_of_month(day: i64) -> i64 {
    let (year, month, _) = civil_from_days(day);
    days_from_civil(year, month, days_in_month(year, month))
}

fn start_of_iso_year(day: i64) -> i64 {
    // Beyond the last Date, the result is still the start of a year.
    Weeks::ISO.start_of_year(iso_year(day.min(u16::MAX.into()) * DAY))
}
