//! Strings put together from several values.

use tally_types::{DataType, Result, bail, error};

use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::{Strings, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("concatWithSeparator", join)
        .aliases(&["concat_ws", "concatWithSeparatorAssumeInjective"])
        .takes("(separator[, x, ...])", 1..=MANY)
        .about("The values as text, with the separator between them.")
        .example("concatWithSeparator('-', 'page', 7)", "page-7"),
    declare("format", format)
        .takes("(pattern, x, ...)", 2..=MANY)
        .about("The pattern with each `{}`, or each `{0}`, `{1}` and so on, replaced by a value. `{{` is a brace.")
        .example("format('{} of {}', 3, 'ten')", "3 of ten"),
    declare("char", from_bytes)
        .takes("(byte, ...)", 1..=MANY)
        .about("The string of those bytes.")
        .example("char(72, 105)", "Hi"),
];

/// A piece of the result.
enum Piece {
    Text(Vec<u8>),
    Argument(usize),
}

/// The kernel that lays the pieces end to end.
fn compose(call: &Call, pieces: Vec<Piece>) -> Bound {
    let kernel = bound(DataType::String, move |args, rows| {
        let texts = args.iter().map(Strings::of).collect::<Result<Vec<_>>>()?;
        strings(rows, |row, out| {
            for piece in &pieces {
                match piece {
                    Piece::Text(text) => out.extend_from_slice(text),
                    Piece::Argument(index) => out.extend_from_slice(texts[*index].get(row)),
                }
                check_size(out.len() as u128)?;
            }
            Ok(())
        })
    });

    let as_text = |given: DataType| if given.is_string() { given } else { DataType::String };
    call.with_casts(call.types().into_iter().map(as_text).collect(), kernel)
}

/// `concat` of strings.
pub(super) fn end_to_end(call: &Call) -> Bound {
    compose(call, (0..call.args.len()).map(Piece::Argument).collect())
}

fn join(call: &Call) -> Bound {
    call.expect("s_")?;
    let mut pieces = Vec::new();
    for index in 1..call.args.len() {
        if index > 1 {
            pieces.push(Piece::Argument(0));
        }
        pieces.push(Piece::Argument(index));
    }
    compose(call, pieces)
}

fn format(call: &Call) -> Bound {
    call.expect("s_")?;
    let pattern = call.constant(0)?.as_bytes().ok_or_else(|| call.refusal())?;
    compose(call, parse_pattern(pattern, call.args.len() - 1)?)
}

fn parse_pattern(mut rest: &[u8], values: usize) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut unnumbered = 0;
    let mut has_numbered = false;

    while let Some(brace) = memchr::memchr2(b'{', b'}', rest) {
        if rest.get(brace + 1) == Some(&rest[brace]) {
            pieces.push(Piece::Text(rest[..=brace].to_vec()));
            rest = &rest[brace + 2..];
            continue;
        }

        let Some(close) = memchr::memchr(b'}', rest).filter(|&close| close > brace) else {
            bail!(BAD_ARGUMENTS, "The pattern of format has a brace without its partner; write one as two");
        };
        let field = String::from_utf8_lossy(&rest[brace + 1..close]);
        let value = if field.is_empty() {
            unnumbered += 1;
            unnumbered - 1
        } else {
            has_numbered = true;
            field.parse().map_err(|_| error!(BAD_ARGUMENTS, "The pattern of format has '{field}' for a number"))?
        };

        if has_numbered && unnumbered > 0 {
            bail!(BAD_ARGUMENTS, "The pattern of format must number all of its fields, or none");
        }
        if value >= values {
            bail!(BAD_ARGUMENTS, "The pattern of format needs value {value}, counted from 0, and is given {values}");
        }
        pieces.push(Piece::Text(rest[..brace].to_vec()));
        pieces.push(Piece::Argument(value + 1));
        rest = &rest[close + 1..];
    }

    pieces.push(Piece::Text(rest.to_vec()));
    Ok(pieces)
}

fn from_bytes(call: &Call) -> Bound {
    call.expect("n")?;
    let kernel = bound(DataType::String, |args, rows| {
        let columns = args.iter().map(|arg| arg.to_numbers::<i64>()).collect::<Result<Vec<_>>>()?;
        strings(rows, |row, out| {
            out.extend(columns.iter().map(|codes| codes[row] as u8));
            Ok(())
        })
    });
    call.with_casts(vec![DataType::Int64; call.args.len()], kernel)
}
