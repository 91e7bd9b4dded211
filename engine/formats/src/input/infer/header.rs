//! Judges whether the first row of a table holds names or values, with no columns to compare it with.
//!
//! Taking values for names would lose a row, so a row stays data unless something speaks for a header.

use std::collections::{HashMap, HashSet};

use tally_types::DataType;

use super::delimited::Cells;
use crate::input::csv::Record;

/// Words that columns are often named by, and that values seldom are.
const NAME_WORDS: &str = "id key name names firstname lastname surname username nickname fullname title label \
    description comment comments text message value type kind category group tag tags status code sku url uri path \
    host hostname domain referrer email phone address street city town country region state province zip postcode \
    currency language locale colour color brand product item customer company department team role gender date time \
    timestamp count amount price quantity total event action source medium campaign channel browser device platform \
    site page word author subject col column field";

/// The fewest rows in which a likeness between all of a column's values is no accident.
const TELLING_ROWS: usize = 4;

/// Whether the first of `rows` is a header.
pub(super) fn is_header(rows: &[Record], cells: &Cells) -> bool {
    let (first, rest) = rows.split_at(1);
    let names = first[0].used_cells();
    let is_typed =
        |rows: &[Record], column: usize| !matches!(cells.type_at(rows, column), DataType::String | DataType::Nothing);

    // pandas and R leave the columns of row labels unnamed. pandas also numbers columns that have no names.
    let unnamed = names.iter().take_while(|name| name.is_empty()).count();
    let has_labels = unnamed > 0 && !rest.is_empty() && cells.values(rest, 0).len() == rest.len();
    let starts_at = |number: &[u8]| has_labels && rest[0].cells[0] == number;
    let is_numbered = names[unnamed..].iter().enumerate().all(|(number, name)| *name == number.to_string().as_bytes());
    if is_numbered && starts_at(b"0") {
        return true;
    }

    let mut named = unnamed..names.len();
    if (unnamed > 0 && !has_labels && !rest.is_empty())
        || named.clone().any(|column| names[column].is_empty() || is_typed(first, column))
    {
        return false;
    }

    // Text above a column that is not text is a name.
    let is_text = |column: usize| cells.type_at(first, column) == DataType::String;
    if named.clone().any(|column| is_text(column) && is_typed(rest, column)) || starts_at(b"0") || starts_at(b"1") {
        return true;
    }
    if (names.len()..first[0].cells.len()).any(|column| is_typed(rest, column)) {
        return true;
    }

    // Among text alone, names differ from each other and from the values below them.
    let are_distinct = names[unnamed..].iter().collect::<HashSet<_>>().len() == named.len();
    let may_be_name =
        |column: usize| is_name(&names[column]) && !cells.values(rest, column).contains(&&names[column][..]);
    are_distinct
        && named.clone().all(may_be_name)
        && (has_labels || named.any(|column| stands_out(&names[column], &cells.values(rest, column))))
}

/// Whether a cell is short, starts as a word does, and is no address.
fn is_name(cell: &[u8]) -> bool {
    const LONGEST_NAME_BYTES: usize = 64;
    let starts_as_word =
        cell.first().is_some_and(|byte| byte.is_ascii_alphabetic() || *byte == b'_' || !byte.is_ascii());
    starts_as_word && cell.len() <= LONGEST_NAME_BYTES && !cell.iter().any(|byte| b"@:\n".contains(byte))
}

/// Whether a cell is one of [`NAME_WORDS`], or ends as `Customer ID` and `first_name` do.
fn is_usual_name(cell: &[u8]) -> bool {
    let last_word = cell.rsplit(|byte| b"_ .".contains(byte)).next().unwrap_or_default();
    NAME_WORDS.split(' ').any(|word| word.as_bytes().eq_ignore_ascii_case(cell))
        || ["id", "name", "code", "type"].iter().any(|word| word.as_bytes().eq_ignore_ascii_case(last_word))
}

/// Whether a cell is so unlike the `values` below it that it must be their name.
fn stands_out(name: &[u8], values: &[&[u8]]) -> bool {
    // A column may itself list such words.
    if is_usual_name(name) && !values.iter().take(TELLING_ROWS).any(|value| is_usual_name(value)) {
        return true;
    }

    let traits: [fn(&[u8]) -> bool; 4] = [
        |cell| cell.first().is_some_and(u8::is_ascii_uppercase),
        |cell| cell.iter().any(u8::is_ascii_digit),
        |cell| cell.iter().any(|byte| b"@/.".contains(byte)),
        |cell| cell.is_ascii() && !cell.iter().any(u8::is_ascii_lowercase),
    ];
    let lacks_trait = |has: &fn(&[u8]) -> bool| !has(name) && values.iter().all(|value| has(value));
    if name.is_ascii() && values.len() > 1 && traits.iter().any(lacks_trait) {
        return true;
    }

    // Values may also be alike in having one length, or in each coming again.
    let mut counts: HashMap<&[u8], usize> = HashMap::new();
    for value in values {
        *counts.entry(value).or_default() += 1;
    }
    let have_other_length = counts.len() >= TELLING_ROWS
        && values.iter().all(|value| value.len() == values[0].len())
        && name.len() != values[0].len();
    have_other_length || (counts.len() > 1 && counts.values().all(|count| *count >= TELLING_ROWS))
}
