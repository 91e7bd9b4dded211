//! The names of the parts of a time, and of its zone.

use std::io::Write;

use tally_types::{DataType, bail};

use super::parts::{day_of_year, hour, iso_week, minute, quarter, second, weekday};
use super::wall::{Wall, civil, ticks_per_second};
use crate::call::{Bound, Call, bound, constant};
use crate::declaration::{Constants, Declaration, Nulls, declare};
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("dateName", date_name)
        .takes("(part, t[, zone])", 2..=3)
        .about("A part as text: `year`, `quarter`, `month`, `week`, `dayofyear`, `day`, `weekday`, `hour`, `minute` or `second`.")
        .example("dateName('weekday', toDate('2024-05-17'))", "Friday"),
    declare("monthName", |call| part_text(call, 0, Part::Name(month_name)))
        .takes("(t[, zone])", 1..=2)
        .about("The month's name in English.")
        .example("monthName(toDate('2024-05-17'))", "May"),
    declare("timezoneOf", zone_name)
        .takes("(t)", 1..=1)
        .nulls(Nulls::Seen)
        .constants(Constants::OnlyTypesMatter)
        .about("The name of a time's zone.")
        .example("timezoneOf(toDateTime(0, 'Asia/Tokyo'))", "Asia/Tokyo"),
    declare("timezoneOffset", zone_offset)
        .takes("(t[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("The seconds by which a time's zone is then ahead of UTC.")
        .example("timezoneOffset(toDateTime(0, 'Asia/Tokyo'))", "32400"),
];

pub(super) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(super) const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

pub(super) fn month_name(wall: i64) -> &'static str {
    MONTHS[civil(wall).1 as usize - 1]
}

pub(super) fn weekday_name(wall: i64) -> &'static str {
    WEEKDAYS[weekday(wall) as usize - 1]
}

/// A function of the seconds on the wall clock.
#[derive(Clone, Copy)]
enum Part {
    Number(fn(i64) -> i64),
    Name(fn(i64) -> &'static str),
}

fn date_name(call: &Call) -> Bound {
    call.expect("sts")?;
    let name = call.text(0)?.to_lowercase();
    let part = match name.as_str() {
        "year" => Part::Number(|wall| civil(wall).0),
        "quarter" => Part::Number(quarter),
        "month" => Part::Name(month_name),
        "week" => Part::Number(iso_week),
        "dayofyear" => Part::Number(day_of_year),
        "day" => Part::Number(|wall| civil(wall).2),
        "weekday" => Part::Name(weekday_name),
        "hour" => Part::Number(hour),
        "minute" => Part::Number(minute),
        "second" => Part::Number(second),
        _ => bail!(BAD_ARGUMENTS, "dateName knows no part '{name}'; use one such as 'month' or 'weekday'"),
    };

    let needs_time = matches!(name.as_str(), "hour" | "minute" | "second");
    call.require(!needs_time || ticks_per_second(call.type_of(1)).is_some())?;
    part_text(call, 1, part)
}

fn part_text(call: &Call, index: usize, part: Part) -> Bound {
    let wall = Wall::of(call, index, call.clock(index)?)?;
    bound(DataType::String, move |args, rows| {
        let values = args[index].to_numbers::<i64>()?;
        strings(rows, |row, out| {
            let seconds = wall.seconds(values[row]);
            match part {
                Part::Number(number) => write!(out, "{}", number(seconds))?,
                Part::Name(name) => out.extend(name(seconds).bytes()),
            }
            Ok(())
        })
    })
}

fn zone_name(call: &Call) -> Bound {
    let given = call.type_of(0).base();
    call.require(ticks_per_second(given).is_some())?;
    constant(DataType::String, given.zone_or(&call.settings.session_timezone).name())
}

fn zone_offset(call: &Call) -> Bound {
    call.require(ticks_per_second(call.type_of(0)).is_some())?;
    let wall = Wall::of(call, 0, call.clock(0)?)?;
    bound(DataType::Int32, move |args, _| wall.map(&args[0], 3600, &DataType::Int32, |at| at.wall - at.instant))
}
