//! Number literals: decimal, hexadecimal and binary, whole or not.

use tally_types::Result;

use super::Parser;
use crate::ast::{Expr, Literal};

impl Parser<'_> {
    pub(super) fn number(&mut self) -> Result<Expr> {
        let sign = if self.eat("-") { -1 } else { 1 };
        let text = String::from_utf8_lossy(self.spelling(0)).to_lowercase().replace('_', "");
        let integer = match text.split_at_checked(2) {
            Some(("0x", digits)) => u64::from_str_radix(digits, 16),
            Some(("0b", digits)) => u64::from_str_radix(digits, 2),
            _ => text.parse(),
        };
        let integer = integer.map(|number| i128::from(number) * sign);
        let float = text.parse::<f64>().ok().or_else(|| hex_float(&text));

        // An integer that fits neither Int64 nor UInt64 is read as a float.
        let literal = match (integer, float) {
            (Ok(number), _) if number >= i64::MIN.into() => Literal::Int(number),
            (_, Some(number)) if loses_digits(&text, number) => {
                Literal::LongNumber(if sign < 0 { format!("-{text}") } else { text })
            }
            (_, Some(number)) => Literal::Float(number * sign as f64),
            _ => return Err(self.expected("an expression")),
        };
        self.at += 1;
        Ok(Expr::Literal(literal))
    }
}

/// `0x1.8p3`, in lower case.
fn hex_float(text: &str) -> Option<f64> {
    let (digits, exponent) = text.strip_prefix("0x").map(|rest| rest.split_once('p').unwrap_or((rest, "0")))?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let number = whole
        .chars()
        .chain(fraction.chars())
        .try_fold(0.0, |number, digit| Some(16.0 * number + f64::from(digit.to_digit(16)?)))?;

    // Each digit of the fraction is four bits.
    let exponent = f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64;
    // In two steps, since the power alone may underflow.
    Some(number * (exponent / 2.0).floor().exp2() * (exponent / 2.0).ceil().exp2())
}

/// Whether a number in decimal notation has other digits than the nearest float prints as.
fn loses_digits(text: &str, nearest: f64) -> bool {
    let significant = |text: &str| {
        let digits: String = text.chars().take_while(|&letter| letter != 'e').filter(char::is_ascii_digit).collect();
        digits.trim_matches('0').to_string()
    };
    !text.starts_with("0x") && nearest.is_finite() && significant(text) != significant(&format!("{nearest:e}"))
}
