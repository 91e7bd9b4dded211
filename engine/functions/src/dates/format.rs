//! Dates and times as text, after a format.

use std::io::Write;

use tally_types::time::Clock;
use tally_types::{DataType, Result, TimeZone, bail};

use super::names::{month_name, weekday_name};
use super::parts::{day_of_year, hour, iso_week, iso_year, minute, quarter, second, weekday};
use super::wall::{Wall, civil};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::strings;
use crate::revision::Revised;

pub(crate) const FUNCTIONS: &[Declaration] = &[declare("formatDateTime", format)
    .aliases(&["DATE_FORMAT"])
    .takes("(t, format[, zone])", 2..=3)
    .revised(Revised::Always)
    .about("Text after a format with MySQL's `%` codes.")
    .example("formatDateTime(toDateTime('2024-05-17 13:47:29'), '%d %b %Y, %H:%i')", "17 May 2024, 13:47")];

/// The zone of a call `(t, format[, zone])`. Without a third argument the last string is the format, and no zone.
pub(super) fn zone_of_format(call: &Call) -> Result<TimeZone> {
    Ok(call.zone_at(2)?.unwrap_or_else(|| call.type_of(0).zone_or(&call.settings.session_timezone).clone()))
}

fn format(call: &Call) -> Bound {
    let wall = Wall::of(call, 0, Clock::new(&zone_of_format(call)?))?;
    let pattern = call.text(1)?.to_string();

    // A bad code is refused before any row is read.
    write_time(&pattern, 0, 0, "", &mut Vec::new())?;

    let digits = usize::from(call.type_of(0).scale());
    let has_fraction = pattern.contains("%f");
    bound(DataType::String, move |args, rows| {
        let values = args[0].to_numbers::<i64>()?;
        strings(rows, |row, out| {
            let moment = wall.moment(values[row]);
            let fraction = if has_fraction { fraction_text(&wall, values[row], digits) } else { String::new() };
            write_time(&pattern, moment.wall, moment.wall - moment.instant, &fraction, out)
        })
    })
}

/// The `digits` after a second's point, padded to at least six.
pub(super) fn fraction_text(wall: &Wall, value: i64, digits: usize) -> String {
    let own = match wall.ticks_per_second {
        Some(ticks) if digits > 0 => format!("{:0digits$}", value.rem_euclid(ticks)),
        _ => String::new(),
    };
    format!("{own:0<6}")
}

/// Appends `pattern` with its codes filled in. `offset` is the zone's distance from UTC, in seconds.
fn write_time(pattern: &str, wall: i64, offset: i64, fraction: &str, out: &mut Vec<u8>) -> Result<()> {
    let (year, month, day) = civil(wall);
    let hours = hour(wall);

    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        if character != '%' {
            write!(out, "{character}")?;
            continue;
        }
        match characters.next().unwrap_or(' ') {
            'Y' => write!(out, "{year:04}")?,
            'y' => write!(out, "{:02}", year % 100)?,
            'C' => write!(out, "{:02}", year / 100)?,
            'G' => write!(out, "{}", iso_year(wall))?,
            'Q' => write!(out, "{}", quarter(wall))?,
            'm' | 'c' => write!(out, "{month:02}")?,
            'M' => write!(out, "{}", month_name(wall))?,
            'b' => write!(out, "{:.3}", month_name(wall))?,
            'V' => write!(out, "{:02}", iso_week(wall))?,
            'd' => write!(out, "{day:02}")?,
            'e' => write!(out, "{day}")?,
            'j' => write!(out, "{:03}", day_of_year(wall))?,
            'u' => write!(out, "{}", weekday(wall))?,
            'w' => write!(out, "{}", weekday(wall) % 7)?,
            'W' => write!(out, "{}", weekday_name(wall))?,
            'a' => write!(out, "{:.3}", weekday_name(wall))?,
            'H' | 'k' => write!(out, "{hours:02}")?,
            'I' | 'h' | 'l' => write!(out, "{:02}", (hours + 11) % 12 + 1)?,
            'p' => write!(out, "{}", if hours < 12 { "AM" } else { "PM" })?,
            'i' => write!(out, "{:02}", minute(wall))?,
            'S' | 's' => write!(out, "{:02}", second(wall))?,
            'z' => {
                let sign = if offset < 0 { '-' } else { '+' };
                write!(out, "{sign}{:02}{:02}", hour(offset.abs()), minute(offset.abs()))?
            }
            'F' => write_time("%Y-%m-%d", wall, offset, fraction, out)?,
            'D' => write_time("%m/%d/%y", wall, offset, fraction, out)?,
            'T' => write_time("%H:%i:%S", wall, offset, fraction, out)?,
            'R' => write_time("%H:%i", wall, offset, fraction, out)?,
            'r' => write_time("%I:%i %p", wall, offset, fraction, out)?,
            'g' => write!(out, "{:02}", iso_year(wall) % 100)?,
            'f' => out.extend(fraction.bytes()),
            'n' => out.push(b'\n'),
            't' => out.push(b'\t'),
            '%' => out.push(b'%'),
            other => bail!(BAD_ARGUMENTS, "formatDateTime has no code %{other}"),
        }
    }
    Ok(())
}
