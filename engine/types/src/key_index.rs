//! Dense numbers for distinct keys: the table behind IN, DISTINCT, LIMIT BY and joins.

use std::hash::BuildHasher;

use crate::key::encode_rows;
use crate::{Column, DataType, Native, Result, StrBuilder, StrColumn, bail, match_number};
use hashbrown::{DefaultHashBuilder, HashTable};

/// The number of a key that is not in the index.
pub const ABSENT: u32 = u32::MAX;

/// Numbers keys from zero, in the order of their first appearance. NULL is a value like any other.
pub struct KeyIndex(Table);

enum Table {
    /// Integer-like keys that together fit one word.
    Words {
        table: HashTable<(u64, u32)>,
        hasher: DefaultHashBuilder,
    },
    Bytes {
        table: HashTable<(u32, u32)>,
        hasher: DefaultHashBuilder,
        keys: StrBuilder,
    },
}

impl KeyIndex {
    pub fn new(types: &[DataType]) -> Self {
        let width = |data_type: &DataType| {
            data_type.fixed_width().filter(|_| !data_type.base().is_string() && !data_type.base().is_float())
        };
        let (table, hasher) = (types.iter().map(width).sum::<Option<usize>>(), DefaultHashBuilder::default());
        KeyIndex(match table {
            Some(..=8) => Table::Words { table: HashTable::new(), hasher },
            _ => Table::Bytes { table: HashTable::new(), hasher, keys: StrBuilder::default() },
        })
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Table::Words { table, .. } => table.len(),
            Table::Bytes { table, .. } => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn byte_size(&self) -> usize {
        match &self.0 {
            Table::Words { table, .. } => table.allocation_size(),
            Table::Bytes { table, keys, .. } => table.allocation_size() + keys.bytes.len() + 8 * keys.len(),
        }
    }

    /// Each row's number, adding the keys that are new.
    pub fn insert(&mut self, keys: &[Column], rows: usize) -> Result<Vec<u32>> {
        if self.len() + rows >= ABSENT as usize {
            bail!(SET_SIZE_LIMIT_EXCEEDED, "A set, a DISTINCT or a join can hold at most {ABSENT} keys");
        }
        Ok(match &mut self.0 {
            Table::Words { table, hasher } => {
                let number = |word: u64| {
                    let next = table.len() as u32;
                    let entry =
                        table.entry(hasher.hash_one(word), |slot| slot.0 == word, |slot| hasher.hash_one(slot.0));
                    entry.or_insert((word, next)).get().1
                };
                words(keys, rows)?.into_iter().map(number).collect()
            }
            Table::Bytes { table, hasher, keys: known } => {
                let number = |key: &[u8]| {
                    let (hash, next) = (hasher.hash_one(key) as u32, table.len() as u32);
                    let same = |slot: &(u32, u32)| slot.0 == hash && known.get(slot.1 as usize) == key;
                    let number = table.entry(widen(hash), same, |slot| widen(slot.0)).or_insert((hash, next)).get().1;
                    if number == next {
                        known.push(key);
                    }
                    number
                };
                byte_strings(keys, rows).iter().map(number).collect()
            }
        })
    }

    /// Each row's number, or [`ABSENT`].
    pub fn find(&self, keys: &[Column], rows: usize) -> Result<Vec<u32>> {
        Ok(match &self.0 {
            Table::Words { table, hasher } => {
                let number =
                    |word| table.find(hasher.hash_one(word), |slot| slot.0 == word).map_or(ABSENT, |slot| slot.1);
                words(keys, rows)?.into_iter().map(number).collect()
            }
            Table::Bytes { table, hasher, keys: known } => {
                let number = |key: &[u8]| {
                    let hash = hasher.hash_one(key) as u32;
                    let same = |slot: &(u32, u32)| slot.0 == hash && known.get(slot.1 as usize) == key;
                    table.find(widen(hash), same).map_or(ABSENT, |slot| slot.1)
                };
                byte_strings(keys, rows).iter().map(number).collect()
            }
        })
    }
}

/// The table reads both ends of a hash, and slots keep only 32 bits of it.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn words(keys: &[Column], rows: usize) -> Result<Vec<u64>> {
    fn pack<T: Native>(words: &mut [u64], values: &[T]) {
        let bits = 8 * size_of::<T>() as u32;
        for (word, value) in words.iter_mut().zip(values) {
            *word = word.unbounded_shl(bits) | value.sort_bits() as u64;
        }
    }

    let mut words = vec![0; rows];
    for key in keys {
        match_number!(&key.flatten(), values => pack(&mut words, values), other => return Err(other.mismatch("numbers")));
    }
    Ok(words)
}

fn byte_strings(keys: &[Column], rows: usize) -> StrColumn {
    match keys {
        [key] => match key.flatten() {
            Column::Str(strings) => strings,
            other => encode_rows(&[other], rows),
        },
        _ => encode_rows(keys, rows),
    }
}
