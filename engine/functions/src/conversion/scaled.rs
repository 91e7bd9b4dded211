//! Text to and from the types that have a scale: decimals and DateTime64.

use tally_types::{DataType, Result, bail, i256};

use super::parsing::{Fallback, parse_first};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toDecimal32OrZero", |call| parse_first(call, decimal(call, "Decimal32")?, Fallback::Zero))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal32, or gives zero if it does not parse.")
        .example("[toDecimal32OrZero('1.25', 2), toDecimal32OrZero('x', 2)]", "[1.25,0]"),
    declare("toDecimal64OrZero", |call| parse_first(call, decimal(call, "Decimal64")?, Fallback::Zero))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal64, or gives zero if it does not parse.")
        .example("[toDecimal64OrZero('1.25', 2), toDecimal64OrZero('x', 2)]", "[1.25,0]"),
    declare("toDecimal128OrZero", |call| parse_first(call, decimal(call, "Decimal128")?, Fallback::Zero))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal128, or gives zero if it does not parse.")
        .example("[toDecimal128OrZero('1.25', 2), toDecimal128OrZero('x', 2)]", "[1.25,0]"),
    declare("toDecimal32OrNull", |call| parse_first(call, decimal(call, "Decimal32")?, Fallback::Null))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal32, or gives NULL if it does not parse.")
        .example("[toDecimal32OrNull('1.25', 2), toDecimal32OrNull('x', 2)]", "[1.25,NULL]"),
    declare("toDecimal64OrNull", |call| parse_first(call, decimal(call, "Decimal64")?, Fallback::Null))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal64, or gives NULL if it does not parse.")
        .example("[toDecimal64OrNull('1.25', 2), toDecimal64OrNull('x', 2)]", "[1.25,NULL]"),
    declare("toDecimal128OrNull", |call| parse_first(call, decimal(call, "Decimal128")?, Fallback::Null))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal128, or gives NULL if it does not parse.")
        .example("[toDecimal128OrNull('1.25', 2), toDecimal128OrNull('x', 2)]", "[1.25,NULL]"),
    declare("toDateTime64OrZero", |call| parse_first(call, date_time64(call, 1)?, Fallback::Zero))
        .takes("(text[, scale, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as DateTime64, or gives zero if it does not parse.")
        .example("toDateTime64OrZero('x', 3)", "1970-01-01 00:00:00.000"),
    declare("toDateTime64OrNull", |call| parse_first(call, date_time64(call, 1)?, Fallback::Null))
        .takes("(text[, scale, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as DateTime64, or gives NULL if it does not parse.")
        .example("toDateTime64OrNull('2024-05-17 13:47:29.5', 3)", "2024-05-17 13:47:29.500"),
    declare("toDecimalString", to_decimal_string)
        .takes("(x, digits)", 2..=2)
        .about("A number as text with just so many digits after the point. Halves go away from zero.")
        .example("toDecimalString(2.5, 3)", "2.500"),
];

/// The decimal of the named width whose scale is the second argument.
pub(super) fn decimal(call: &Call, type_name: &str) -> Result<DataType> {
    DataType::parse(&format!("{type_name}({})", call.integer_or(1, 0)?))
}

/// The DateTime64 whose scale, by default 3, is the argument at `index`, and whose zone is the next.
pub(crate) fn date_time64(call: &Call, index: usize) -> Result<DataType> {
    // The parser of types knows which scales there are.
    let scale = DataType::parse(&format!("DateTime64({})", call.integer_or(index, 3)?))?.scale();
    Ok(DataType::DateTime64(scale, call.zone_at(index + 1)?))
}

fn to_decimal_string(call: &Call) -> Bound {
    call.expect("ni")?;
    let is_float = call.type_of(0).is_float();
    let scale = usize::from(call.type_of(0).scale());
    let most_digits = if is_float { 60 } else { 77 };

    bound(DataType::String, move |args, rows| {
        let digits = args[1].to_numbers::<u64>()?;
        if digits.iter().any(|&digits| digits > most_digits) {
            bail!(CANNOT_PRINT_FLOAT_OR_DOUBLE_NUMBER, "toDecimalString writes from 0 to {most_digits} digits");
        }

        if is_float {
            let numbers = args[0].to_numbers::<f64>()?;
            return strings(rows, |row, out| {
                write_float(numbers[row], digits[row] as usize, out);
                Ok(())
            });
        }
        let numbers = args[0].to_numbers::<i256>()?;
        strings(rows, |row, out| {
            let text = numbers[row].to_string();
            let unsigned = format!("{:0>width$}", text.trim_start_matches('-'), width = scale + 1);
            let (whole, fraction) = unsigned.split_at(unsigned.len() - scale);
            write_rounded(text.starts_with('-'), whole, fraction, digits[row] as usize, out);
            Ok(())
        })
    })
}

fn write_float(number: f64, digits: usize, out: &mut Vec<u8>) {
    // Rust rounds a half to even, so it writes far more digits than are kept, and the rounding is ours.
    let text = format!("{:.*}", digits + 40, number.abs());
    match text.split_once('.') {
        Some((whole, fraction)) => write_rounded(number < 0.0, whole, fraction, digits, out),
        None => out.extend(number.to_string().to_lowercase().bytes()),
    }
}

/// Appends a number that is given by its digits on either side of the point, with `kept` digits after it.
fn write_rounded(is_negative: bool, whole: &str, fraction: &str, kept: usize, out: &mut Vec<u8>) {
    let padded = fraction.bytes().chain(std::iter::repeat(b'0'));
    let mut digits: Vec<u8> = whole.bytes().chain(padded.take(kept)).collect();

    if fraction.as_bytes().get(kept).is_some_and(|&next| next >= b'5') {
        let nines = digits.iter().rev().take_while(|&&digit| digit == b'9').count();
        let first_nine = digits.len() - nines;
        digits[first_nine..].fill(b'0');
        match first_nine.checked_sub(1) {
            Some(at) => digits[at] += 1,
            None => digits.insert(0, b'1'),
        }
    }

    if kept > 0 {
        digits.insert(digits.len() - kept, b'.');
    }
    if is_negative {
        out.push(b'-');
    }
    out.extend(digits);
}
