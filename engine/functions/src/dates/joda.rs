//! Times as text, after a format with Joda's letters, such as `yyyy-MM-dd`.

use std::io::Write;

use tally_types::time::Clock;
use tally_types::{DataType, Error, Result, bail};

use super::format::{fraction_text, zone_of_format};
use super::names::{month_name, weekday_name};
use super::parts::{day_of_year, hour, iso_week, iso_year, minute, second, weekday};
use super::pattern::Pattern;
use super::reading::{OnFailure, by_pattern};
use super::wall::{Moment, Wall, civil};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, declare};
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("formatDateTimeInJodaSyntax", format)
        .takes("(t, format[, zone])", 2..=3)
        .about("Text after a format with Joda's letters. Other letters go in single quotes.")
        .example("formatDateTimeInJodaSyntax(toDate('2024-05-17'), 'EEE, d MMM yyyy')", "Fri, 17 May 2024"),
    declare("parseDateTimeInJodaSyntax", |call| parse(call, Fraction::Dropped, OnFailure::Fail))
        .takes("(text[, format, zone])", 1..=3)
        .about("Reads a time after a format with Joda's letters.")
        .example("parseDateTimeInJodaSyntax('5 Mar 24', 'd MMM yy')", "2024-03-05 00:00:00"),
    declare("parseDateTimeInJodaSyntaxOrNull", |call| parse(call, Fraction::Dropped, OnFailure::Null))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTimeInJodaSyntax`, or NULL if the text does not match.")
        .example("parseDateTimeInJodaSyntaxOrNull('soon', 'yyyy')", "\\N"),
    declare("parseDateTimeInJodaSyntaxOrZero", |call| parse(call, Fraction::Dropped, OnFailure::Zero))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTimeInJodaSyntax`, or zero if the text does not match.")
        .example("parseDateTimeInJodaSyntaxOrZero('soon', 'yyyy')", "1970-01-01 00:00:00"),
    declare("parseDateTime64InJodaSyntax", |call| parse(call, Fraction::Kept, OnFailure::Fail))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTimeInJodaSyntax` as a DateTime64, with a digit for each `S`.")
        .example("parseDateTime64InJodaSyntax('2024 1.25', 'yyyy s.SS')", "2024-01-01 00:00:01.25"),
    declare("parseDateTime64InJodaSyntaxOrNull", |call| parse(call, Fraction::Kept, OnFailure::Null))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime64InJodaSyntax` that does not fail.")
        .example("parseDateTime64InJodaSyntaxOrNull('soon', 'yyyy')", "\\N"),
    declare("parseDateTime64InJodaSyntaxOrZero", |call| parse(call, Fraction::Kept, OnFailure::Zero))
        .takes("(text[, format, zone])", 1..=3)
        .about("`parseDateTime64InJodaSyntax` that does not fail.")
        .example("parseDateTime64InJodaSyntaxOrZero('soon', 's.SS')", "1970-01-01 00:00:00.00"),
];

/// The letters that stand for a field.
const LETTERS: &[u8] = b"GCYyxwEeDMdaKhHkmsSzZ";

#[derive(Clone, Copy)]
pub(super) enum JodaPiece {
    Literal(u8),
    /// A letter, and how often it comes in a row.
    Letters(u8, usize),
}

impl JodaPiece {
    pub fn is_number(&self) -> bool {
        match *self {
            JodaPiece::Literal(_) => false,
            JodaPiece::Letters(b'M', count) => count <= 2,
            JodaPiece::Letters(letter, _) => !b"GEazZ".contains(&letter),
        }
    }
}

fn pieces_of(format: &str) -> Result<Vec<JodaPiece>> {
    const LONGEST_RUN: usize = 255;

    let mut pieces = Vec::new();
    let mut is_quoted = false;
    for run in format.as_bytes().chunk_by(u8::eq) {
        let byte = run[0];
        if byte == b'\'' {
            // Two quotes stand for one, within quotes or outside them.
            pieces.extend(std::iter::repeat_n(JodaPiece::Literal(byte), run.len() / 2));
            is_quoted ^= run.len() % 2 == 1;
        } else if is_quoted || !byte.is_ascii_alphabetic() {
            pieces.extend(run.iter().copied().map(JodaPiece::Literal));
        } else if !LETTERS.contains(&byte) {
            return Err(Error::unsupported(format!("The letter {} outside quotes in a Joda format", char::from(byte))));
        } else if run.len() > LONGEST_RUN {
            bail!(BAD_ARGUMENTS, "A field of a Joda format may have {LONGEST_RUN} letters");
        } else {
            pieces.push(JodaPiece::Letters(byte, run.len()));
        }
    }

    if is_quoted {
        bail!(BAD_ARGUMENTS, "A quote in the format is not closed");
    }
    Ok(pieces)
}

/// What becomes of the digits after a second's point.
enum Fraction {
    Dropped,
    Kept,
}

fn parse(call: &Call, fraction: Fraction, on_failure: OnFailure) -> Bound {
    call.expect("s")?;
    let format = call.text_or(1, "yyyy-MM-dd HH:mm:ss")?;
    let pieces = pieces_of(format)?;

    let mut digits = 0;
    for piece in &pieces {
        if let JodaPiece::Letters(b'S', count) = piece {
            digits = *count;
        }
    }
    let scale = match fraction {
        Fraction::Dropped => None,
        Fraction::Kept if digits > 6 => bail!(BAD_ARGUMENTS, "{} reads at most six digits of a fraction", call.name()),
        Fraction::Kept => Some(digits as u8),
    };
    by_pattern(call, format, Pattern::of_joda(&pieces)?, scale, on_failure)
}

fn format(call: &Call) -> Bound {
    let zone = zone_of_format(call)?;
    let wall = Wall::of(call, 0, Clock::new(&zone))?;
    let pieces = pieces_of(call.text(1)?)?;
    if pieces.iter().any(|piece| matches!(piece, JodaPiece::Letters(b'z', ..=3))) {
        return Err(Error::unsupported("A zone's short name, in place of the long one of zzzz,"));
    }

    let format_bytes = call.text(1)?.len();
    let digits = usize::from(call.type_of(0).scale());
    bound(DataType::String, move |args, rows| {
        check_size(rows as u128 * format_bytes as u128)?;
        let values = args[0].to_numbers::<i64>()?;
        strings(rows, |row, out| {
            let moment = wall.moment(values[row]);
            for piece in &pieces {
                match *piece {
                    JodaPiece::Literal(byte) => out.push(byte),
                    JodaPiece::Letters(b'S', count) => {
                        write!(out, "{:0<count$.count$}", fraction_text(&wall, values[row], digits))?
                    }
                    JodaPiece::Letters(b'z', _) | JodaPiece::Letters(b'Z', 3..) => out.extend(zone.name().bytes()),
                    JodaPiece::Letters(letter, count) => write_field(letter, count, moment, out)?,
                }
            }
            Ok(())
        })
    })
}

/// A number has at least `count` digits. A name is whole from four letters on.
fn write_field(letter: u8, count: usize, moment: Moment, out: &mut Vec<u8>) -> Result<()> {
    let wall = moment.wall;
    let (year, month, day) = civil(wall);
    let name_length = if count >= 4 { 20 } else { 3 };

    let number = match letter {
        b'G' => return Ok(write!(out, "{}", if count >= 4 { "Anno Domini" } else { "AD" })?),
        b'E' => return Ok(write!(out, "{:.name_length$}", weekday_name(wall))?),
        b'M' if count >= 3 => return Ok(write!(out, "{:.name_length$}", month_name(wall))?),
        b'a' => return Ok(write!(out, "{}", if hour(wall) < 12 { "AM" } else { "PM" })?),
        b'Z' => {
            let offset = wall - moment.instant;
            let sign = if offset < 0 { '-' } else { '+' };
            let colon = if count == 2 { ":" } else { "" };
            return Ok(write!(out, "{sign}{:02}{colon}{:02}", hour(offset.abs()), minute(offset.abs()))?);
        }
        b'C' => year / 100,
        b'y' | b'Y' if count == 2 => year % 100,
        b'y' | b'Y' => year,
        b'x' => iso_year(wall),
        b'w' => iso_week(wall),
        b'e' => weekday(wall),
        b'D' => day_of_year(wall),
        b'M' => month,
        b'd' => day,
        b'K' => hour(wall) % 12,
        b'h' => (hour(wall) + 11) % 12 + 1,
        b'H' => hour(wall),
        b'k' => (hour(wall) + 23) % 24 + 1,
        b'm' => minute(wall),
        b's' => second(wall),
        _ => return Err(Error::internal("a letter of a Joda format that has no field")),
    };
    Ok(write!(out, "{number:0count$}")?)
}
