//! Numbers written out for people.

use std::io::Write;

use tally_types::{DataType, Result, bail};

use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("formatReadableSize", |call| with_unit(call, 1024.0, BINARY_SIZES))
        .aliases(&["FORMAT_BYTES"])
        .takes("(bytes)", 1..=1)
        .about("A size such as `1.50 KiB`.")
        .example("formatReadableSize(1536)", "1.50 KiB"),
    declare("formatReadableDecimalSize", |call| with_unit(call, 1000.0, DECIMAL_SIZES))
        .takes("(bytes)", 1..=1)
        .about("A size in powers of 1000.")
        .example("formatReadableDecimalSize(1500)", "1.50 KB"),
    declare("formatReadableQuantity", |call| with_unit(call, 1000.0, QUANTITIES))
        .takes("(x)", 1..=1)
        .about("A number in thousands, millions and so on.")
        .example("formatReadableQuantity(1234567)", "1.23 million"),
    declare("formatReadableTimeDelta", time_delta)
        .takes("(seconds[, largest_unit[, smallest_unit]])", 1..=3)
        .about("A length of time in words. The units are named in the plural, from `years` to `nanoseconds`.")
        .example("formatReadableTimeDelta(3661)", "1 hour, 1 minute and 1 second"),
    declare("bar", bar)
        .takes("(x, least, greatest[, width])", 3..=4)
        .about("A bar for a chart in a terminal, 80 characters wide at `greatest` unless `width` says otherwise.")
        .example("bar(45, 0, 100, 10)", "████▌"),
];

const BINARY_SIZES: &[&str] = &[" B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB", " ZiB", " YiB"];
const DECIMAL_SIZES: &[&str] = &[" B", " KB", " MB", " GB", " TB", " PB", " EB", " ZB", " YB"];
const QUANTITIES: &[&str] = &[
    "",
    " thousand",
    " million",
    " billion",
    " trillion",
    " quadrillion",
    " quintillion",
    " sextillion",
    " septillion",
    " octillion",
    " nonillion",
    " decillion",
    " undecillion",
    " duodecillion",
];

/// Each of the `units` is `step` times the one before.
fn with_unit(call: &Call, step: f64, units: &'static [&'static str]) -> Bound {
    call.expect("n")?;
    let kernel = bound(DataType::String, move |args, rows| {
        let amounts = args[0].to_numbers::<f64>()?;
        strings(rows, |row, out| {
            let mut amount = amounts[row];
            let mut unit = 0;
            while unit + 1 < units.len() && amount.abs() >= step {
                amount /= step;
                unit += 1;
            }

            if amount.is_nan() {
                return Ok(write!(out, "nan{}", units[unit])?);
            }
            Ok(write!(out, "{amount:.2}{}", units[unit])?)
        })
    });
    call.with_casts(vec![DataType::Float64], kernel)
}

/// The units of time with their seconds, largest first.
const TIME_UNITS: [(&str, f64); 9] = [
    ("year", 365.0 * 86_400.0),
    ("month", 30.5 * 86_400.0),
    ("day", 86_400.0),
    ("hour", 3600.0),
    ("minute", 60.0),
    ("second", 1.0),
    ("millisecond", 1e-3),
    ("microsecond", 1e-6),
    ("nanosecond", 1e-9),
];
const SECOND: usize = 5;

/// The place in [`TIME_UNITS`] of the unit that an argument names, unless it is left out or empty.
fn time_unit(call: &Call, index: usize) -> Result<Option<usize>> {
    let name = call.text_or(index, "")?;
    let unit = TIME_UNITS.iter().position(|(singular, _)| name.strip_suffix('s') == Some(singular));
    if unit.is_none() && !name.is_empty() {
        bail!(BAD_ARGUMENTS, "'{name}' is no unit of time; name one from 'years' to 'nanoseconds', in the plural");
    }
    Ok(unit)
}

fn time_delta(call: &Call) -> Bound {
    call.expect("ns")?;
    let largest = time_unit(call, 1)?.unwrap_or(0);
    let smallest = time_unit(call, 2)?.unwrap_or(if largest > SECOND { TIME_UNITS.len() - 1 } else { SECOND });
    if smallest < largest {
        bail!(BAD_ARGUMENTS, "The smallest unit of {} is larger than its largest", call.name());
    }

    let kernel = bound(DataType::String, move |args, rows| {
        let lengths = args[0].to_numbers::<f64>()?;
        strings(rows, |row, out| write_time_delta(lengths[row], largest, smallest, out))
    });
    call.with_casts(vec![DataType::Float64], kernel)
}

fn write_time_delta(seconds: f64, largest: usize, smallest: usize, out: &mut Vec<u8>) -> Result<()> {
    if !seconds.is_finite() {
        return Ok(write!(out, "{}", seconds.to_string().to_lowercase())?);
    }
    if seconds < 0.0 {
        out.push(b'-');
    }

    // From 2^53 on a float has no single seconds, so the smaller units would only show its rounding.
    if seconds.abs() + 1.0 == seconds.abs() {
        let (name, length) = TIME_UNITS[largest];
        let count = (seconds.abs() / length).floor();
        let digits = if count < 1e21 { format!("{count}") } else { format!("{count:e}") };
        return Ok(write!(out, "{digits} {name}s")?);
    }

    // The fraction is counted apart, in whole nanoseconds, so that 1.12 gives 120 milliseconds and not 119.
    let mut whole = seconds.abs().trunc();
    let mut nanoseconds = (seconds.abs().fract() * 1e9).round().min(999_999_999.0);
    let mut terms = Vec::new();
    for (unit, (name, length)) in TIME_UNITS.iter().enumerate().take(smallest + 1).skip(largest) {
        let count = if unit <= SECOND {
            let count = (whole / length).floor();
            whole %= length;
            count
        } else {
            let unit_nanoseconds = (length * 1e9).round();
            let count =
                std::mem::take(&mut whole) * (1e9 / unit_nanoseconds) + (nanoseconds / unit_nanoseconds).floor();
            nanoseconds %= unit_nanoseconds;
            count
        };

        let shows_zero = terms.is_empty() && unit == if largest > SECOND { smallest } else { SECOND };
        if count > 0.0 || shows_zero {
            terms.push(format!("{count} {name}{}", if count == 1.0 { "" } else { "s" }));
        }
    }

    if let Some((last, others)) = terms.split_last() {
        let conjunction = if others.is_empty() { "" } else { " and " };
        write!(out, "{}{conjunction}{last}", others.join(", "))?;
    }
    Ok(())
}

fn bar(call: &Call) -> Bound {
    const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
    call.expect("n")?;

    let kernel = bound(DataType::String, |args, rows| {
        let values = args[0].to_numbers::<f64>()?;
        let least = args[1].to_numbers::<f64>()?;
        let greatest = args[2].to_numbers::<f64>()?;
        let widths = args.get(3).map(|widths| widths.to_numbers::<f64>()).transpose()?;

        strings(rows, |row, out| {
            let full_width = widths.as_ref().map_or(80.0, |widths| widths[row]);
            if !(1.0..=1000.0).contains(&full_width) {
                bail!(ARGUMENT_OUT_OF_BOUND, "The width of a bar must be from 1 to 1000, and is {full_width}");
            }

            // NaN, from any argument, counts as no eighths.
            let share = (values[row] - least[row]) / (greatest[row] - least[row]);
            let share = if values[row] <= least[row] { 0.0 } else { share.clamp(0.0, 1.0) };
            let eighths = (share * full_width * 8.0) as usize;
            Ok(write!(out, "{}{}", "█".repeat(eighths / 8), EIGHTHS[eighths % 8])?)
        })
    });
    call.with_casts(vec![DataType::Float64; call.args.len()], kernel)
}
