//! Splitting strings into arrays.

use memchr::memmem;
use tally_types::{Column, DataType, Result, StrBuilder};

use super::patterns::Syntax;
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
    declare("splitByRegexp", split_by_regex)
        .takes("(regex, s[, most])", 2..=3)
        .about("The pieces between the matches of a regular expression.")
        .example("splitByRegexp('[0-9]+', 'a12b3c')", "['a','b','c']"),
    declare("splitByWhitespace", |call| words(call, is_space))
        .takes("(s[, most])", 1..=2)
        .about("The words between white space.")
        .example("splitByWhitespace(' a  b,c ')", "['a','b,c']"),
    declare("splitByNonAlpha", |call| words(call, |byte| is_space(byte) || byte.is_ascii_punctuation()))
        .takes("(s[, most])", 1..=2)
        .about("The words between white space and punctuation.")
        .example("splitByNonAlpha('a1, b_c')", "['a1','b','c']"),
    declare("alphaTokens", |call| words(call, |byte| !byte.is_ascii_alphabetic()))
        .aliases(&["splitByAlpha"])
        .takes("(s[, most])", 1..=2)
        .about("The runs of ASCII letters.")
        .example("alphaTokens('ab1c d')", "['ab','c','d']"),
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
    let most = most_pieces(call, 2)?;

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

/// An optional limit on the number of pieces, where anything below 1 is none.
fn most_pieces(call: &Call, index: usize) -> Result<usize> {
    Ok(usize::try_from(call.integer_or(index, 0)?).ok().filter(|most| *most > 0).unwrap_or(usize::MAX))
}

fn split_by_regex(call: &Call) -> Bound {
    call.expect("ssi")?;
    let pattern = call.constant(0)?.as_bytes().unwrap_or_default();
    if pattern.is_empty() {
        return split(call);
    }
    let regex = Syntax::Regex.compile(pattern)?;
    let most = most_pieces(call, 2)?;

    bound(DataType::array(DataType::String), move |args, rows| {
        let texts = Strings::of(&args[1])?;
        string_arrays(rows, |row, pieces| {
            let text = texts.get(row);

            // As in ClickHouse, an empty match ends the splitting.
            let separators = regex.find_iter(text).map(|found| found.range()).take_while(|range| !range.is_empty());
            let mut start = 0;
            for separator in separators.chain(std::iter::once(text.len()..text.len())).take(most) {
                pieces.push(&text[start..separator.start]);
                start = separator.end;
            }
        })
    })
}

fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == b'\x0B'
}

/// The pieces between separators, without the empty ones.
fn words(call: &Call, is_separator: fn(&u8) -> bool) -> Bound {
    call.expect("si")?;
    let most = most_pieces(call, 1)?;

    bound(DataType::array(DataType::String), move |args, rows| {
        let texts = Strings::of(&args[0])?;
        string_arrays(rows, |row, pieces| {
            for word in texts.get(row).split(is_separator).filter(|word| !word.is_empty()).take(most) {
                pieces.push(word);
            }
        })
    })
}
