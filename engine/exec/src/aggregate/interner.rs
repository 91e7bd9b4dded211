//! Small numbers for keys that are not numbers.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::DefaultHashBuilder;
use tally_types::key::{decode_value, encode_rows};
use tally_types::{Column, ColumnBuilder, DataType, Result, StrBuilder, StrColumn};

use super::slots::{EMPTY, Slots};

/// A merge meets the dictionaries of its runs in turn.
const DICTIONARIES_KEPT: usize = 4;

/// Numbers distinct values from zero. The entries of a dictionary are looked up once each, when first used.
pub struct Interner {
    data_type: DataType,
    /// Strings as they are, and other types in their key encoding.
    values: StrBuilder,
    slots: Slots,
    hasher: DefaultHashBuilder,
    /// For each entry of a dictionary, its number or `EMPTY`.
    dictionaries: Vec<(Arc<Column>, Vec<u32>)>,
}

impl Interner {
    pub fn new(data_type: &DataType) -> Self {
        let (values, hasher) = Default::default();
        Interner { data_type: data_type.clone(), values, slots: Slots::with_room(0), hasher, dictionaries: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn byte_size(&self) -> usize {
        self.values.bytes.capacity() + 8 * self.values.offsets.capacity() + self.slots.byte_size()
    }

    /// Replaces `out` with each row's number.
    pub fn number(&mut self, column: &Column, out: &mut Vec<u32>) {
        let Column::Dict(dict) = column else { return self.look_up(&bytes_of(&column.flatten()), out) };
        let position = self.dictionaries.iter().position(|known| Arc::ptr_eq(&known.0, &dict.values));
        let (values, mut numbers) = match position {
            Some(position) => self.dictionaries.remove(position),
            None => (dict.values.clone(), vec![EMPTY; dict.values.len()]),
        };
        out.clear();
        out.extend(dict.codes.iter().map(|&code| numbers[code as usize]));
        if out.contains(&EMPTY) {
            const WANTED: u32 = EMPTY - 1;
            let (mut codes, mut found) = (vec![0; out.len() + 1], 0);
            for &code in dict.codes.iter() {
                let number = &mut numbers[code as usize];
                codes[found] = code;
                found += usize::from(*number == EMPTY);
                *number = WANTED.min(*number);
            }
            self.look_up(&bytes_of(&values.take(&codes[..found])), out);
            codes.iter().zip(out.drain(..)).for_each(|(&code, number)| numbers[code as usize] = number);
            out.extend(dict.codes.iter().map(|&code| numbers[code as usize]));
        }
        self.dictionaries.truncate(DICTIONARIES_KEPT - 1);
        self.dictionaries.insert(0, (values, numbers));
    }

    fn look_up(&mut self, strings: &StrColumn, out: &mut Vec<u32>) {
        let hashes: Vec<u64> = strings.iter().map(|string| self.hasher.hash_one(string)).collect();
        let values = &mut self.values;
        self.slots.number(&hashes, out, |row, candidate| match candidate {
            Some(number) => values.get(number as usize) == strings.get(row),
            None => {
                values.push(strings.get(row));
                true
            }
        });
    }

    /// The values, in the order of their numbers.
    pub fn values(&self) -> Result<Column> {
        let (strings, mut builder) = (self.values.clone().finish(), ColumnBuilder::new(&self.data_type));
        if matches!(builder, ColumnBuilder::Str(_)) {
            return Ok(strings.into());
        }
        strings.iter().try_for_each(|mut bytes| decode_value(&mut bytes, &mut builder))?;
        Ok(builder.finish())
    }
}

fn bytes_of(flat: &Column) -> StrColumn {
    flat.strings().cloned().unwrap_or_else(|_| encode_rows(std::slice::from_ref(flat), flat.len()))
}
