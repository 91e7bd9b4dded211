//! Splitting strings into arrays.

use memchr::memmem;
use tally_types::{Column, DataType, Result, StrBuilder};

use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::Strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("splitByChar", split_by_char)
        .takes("(separator, s[, most])", 2..=3)
        .about("The pieces between separators of one byte.")
        .example("splitByChar(',', 'a,b,c')", "['a','b','c']"),
    declare("splitByString", split)
        .takes("(separator, s[, most])", 2..=3)
        .about("The pieces between separators.")
        .example("splitByString('::', 'a::b')", "['a','b']"),
];

/// An array of strings for each row, which `push` adds.
pub(super) fn string_arrays(rows: usize, mut push: impl FnMut(usize, &mut StrBuilder)) -> Result<Column> {
    let mut offsets = vec![0];
    let mut pieces = StrBuilder::default();
    for row in 0..rows {
        push(row, &mut pieces);
        offsets.push(pieces.len() as u64);
    }
    Ok(Column::array(offsets, pieces.finish().into()))
}

fn split_by_char(call: &Call) -> Bound {
    call.expect("ssi")?;
    call.require(call.constant(0)?.as_bytes().is_some_and(|separator| separator.len() == 1))?;
    split(call)
}

fn split(call: &Call) -> Bound {
    call.expect("ssi")?;
    let separator = call.constant(0)?.as_bytes().unwrap_or_default().to_vec();
    let most = usize::try_from(call.integer_or(2, 0)?).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);

    bound(DataType::array(DataType::String), move |args, rows| {
        let texts = Strings::of(&args[1])?;
        string_arrays(rows, |row, pieces| {
            let text = texts.get(row);
            if separator.is_empty() {
                for byte in text.chunks(1).take(most) {
                    pieces.push(byte);
                }
                return;
            }

            let mut start = 0;
            for end in memmem::find_iter(text, &separator).chain([text.len()]).take(most) {
                pieces.push(&text[start..end]);
                start = end + separator.len();
            }
        })
    })
}
