//! From key columns to the columns of numbers that a layout packs.

use tally_types::{Column, DataType, match_native_type};

use crate::interner::Interner;

/// How one key column becomes numbers.
pub enum Key {
    /// Of at most 64 bits.
    Number(DataType),
    /// Two fields: the mark, and the number or else zero.
    NullableNumber(DataType),
    /// Of any other type: one field, the number that the interner gives the value.
    Interned(Box<Interner>),
}

impl Key {
    pub fn all(types: &[DataType]) -> Vec<Key> {
        types.iter().map(|data_type| Key::new(data_type, types.len() > 1)).collect()
    }

    fn new(data_type: &DataType, is_one_of_several: bool) -> Key {
        let is_number = match_native_type!(data_type.base(), T => size_of::<T>() <= 8, _ => false);
        match (is_number, data_type.is_nullable()) {
            (true, false) => Key::Number(data_type.clone()),
            (true, true) => Key::NullableNumber(data_type.base().clone()),
            (false, _) if is_one_of_several => Key::Interned(Box::new(Interner::new(data_type).eager())),
            (false, _) => Key::Interned(Box::new(Interner::new(data_type))),
        }
    }

    /// How many fields of a layout it takes.
    pub fn field_count(&self) -> usize {
        1 + usize::from(matches!(self, Key::NullableNumber(_)))
    }

    pub fn byte_size(&self) -> usize {
        match self {
            Key::Interned(interner) => interner.byte_size(),
            Key::Number(_) | Key::NullableNumber(_) => 0,
        }
    }

    /// Appends a flat column of numbers for each of the key's fields.
    pub fn encode(&mut self, column: &Column, fields: &mut Vec<Column>) {
        let Key::Interned(interner) = self else { return self.encode_known(column, fields) };
        let mut numbers = Vec::new();
        interner.number(column, &mut numbers);
        fields.push(numbers.into());
    }

    /// [`encode`](Self::encode), except that a value that has not been interned gets a code that none has.
    pub fn encode_known(&self, column: &Column, fields: &mut Vec<Column>) {
        match self {
            Key::Number(_) => fields.push(column.flatten()),
            Key::NullableNumber(data_type) => {
                let flat = column.flatten();
                let (nulls, values) = flat.split_nulls();
                let nulls = nulls.cloned().unwrap_or_else(|| vec![0; values.len()].into());

                // What lies under a NULL is arbitrary, and must not tell two NULLs apart.
                let zeroed = match_native_type!(data_type, T => values.numbers::<T>().ok().map(|values| {
                    let zeroed = |(&value, &null): (&T, &u8)| if null == 0 { value } else { T::default() };
                    values.iter().zip(nulls.iter()).map(zeroed).collect::<Vec<T>>().into()
                }), _ => None);
                fields.extend([Column::U8(nulls), zeroed.unwrap_or_else(|| values.clone())]);
            }
            Key::Interned(interner) => fields.push(interner.find(column).into()),
        }
    }
}
