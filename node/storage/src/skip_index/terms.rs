//! The terms of Bloom filters: hashes of values and of tokens. Parts depend on them, so they must never change.

use tally_functions::{Clue, Tokenizer, cast};
use tally_types::key::{hash_rows, mix};
use tally_types::{Column, DataType, Result, TimeZone, Value};
use twox_hash::XxHash3_64;

pub fn of_token(token: &[u8]) -> u64 {
    XxHash3_64::oneshot(token)
}

/// A term for each row of a flat column without NULLs. Values that compare as equal have one term.
pub fn of_values(values: &Column) -> Result<Vec<u64>> {
    Ok(match values {
        Column::Str(strings) => strings.iter().map(|text| of_token(tally_functions::unpadded(text))).collect(),
        Column::F32(_) | Column::F64(_) => {
            // Adding zero turns -0 into 0.
            let of_float = |number: &f64| if number.is_nan() { 1 } else { mix((number + 0.0).to_bits()) };
            values.to_numbers::<f64>()?.iter().map(of_float).collect()
        }
        _ => hash_rows(std::slice::from_ref(values), values.len()),
    })
}

/// A flat column with each of a column's values, or of its arrays' elements, at least once. NULL is left out.
pub fn present_values(column: &Column) -> Column {
    match column {
        Column::Const(constant) => present_values(&constant.value),
        Column::Dict(dict) => {
            let mut codes = dict.codes.to_vec();
            codes.sort_unstable();
            codes.dedup();
            present_values(&dict.values.take(&codes))
        }
        Column::Array(array) => present_values(&array.values),
        Column::Nullable(nullable) => {
            let is_present: Vec<u8> = nullable.nulls.iter().map(|null| null ^ 1).collect();
            nullable.values.filter(&is_present)
        }
        flat => flat.clone(),
    }
}

/// A constant that some value must equal.
pub struct Sought {
    pub value: Value,
    pub data_type: DataType,
    /// The zone in which a string is read as the other side's type. None if the function does not read it so.
    pub text_zone: Option<TimeZone>,
}

impl Sought {
    /// The term of the values of `stored` that equal it. Nothing unless it is certain that they all have that one.
    pub fn term(&self, stored: &DataType) -> Option<u64> {
        let own = self.data_type.base();
        let mut column = Column::from_values(own, [Some(&self.value).filter(|value| !value.is_null())?]);

        if let Some(members) = stored.enum_values().filter(|_| *own == DataType::String) {
            column = Column::from_values(stored, [&Value::Int(members.number_of(self.value.as_bytes()?)?.into())]);
        } else if *own == DataType::String && !stored.is_string() {
            column = cast(&column, own, stored, self.text_zone.as_ref()?).ok()?;
        } else if own != stored && !(own.is_string() && stored.is_string()) {
            if !casts_to_its_equal(own, stored) {
                return None;
            }
            column = cast(&column, own, stored, &TimeZone::UTC).ok()?;
        }
        of_values(&column.flatten()).ok()?.pop()
    }

    /// What is true of the strings of type `stored` that equal it.
    pub fn clues(&self, stored: &DataType) -> Option<Vec<Clue>> {
        let own = self.data_type.base();
        let text = self.value.as_bytes().filter(|_| own.is_string())?;
        if *own == DataType::String && *stored == DataType::String {
            return Some(vec![Clue::Part { text: text.to_vec(), at_start: true, at_end: true }]);
        }

        // Beside a FixedString, any number of zero bytes may follow. They end a word.
        let text = tally_functions::unpadded(text);
        let mut clues = vec![Clue::Part { text: text.to_vec(), at_start: true, at_end: false }];
        Tokenizer::Words.split(text, &mut |word| {
            clues.push(Clue::Token { tokenizer: Tokenizer::Words, token: word.to_vec() });
        });
        Some(clues)
    }
}

/// Whether a value that has an equal in the other type is cast to just that one.
fn casts_to_its_equal(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date, Date32, DateTime, DateTime64};
    let is_exact = |data_type: &DataType| data_type.is_integer() || data_type.is_decimal();
    match (from, to) {
        (Date | Date32, Date | Date32) | (DateTime(_) | DateTime64(..), DateTime(_) | DateTime64(..)) => true,
        _ if to.is_float() => from.is_float() || from.is_integer(),
        _ => is_exact(from) && is_exact(to),
    }
}
