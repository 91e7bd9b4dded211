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
    /// Words from a narrow range, as an array. Read-only.
    Direct {
        lowest: u64,
        numbers: Vec<u32>,
        len: usize,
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
            Table::Direct { len, .. } => *len,
            Table::Bytes { table, .. } => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn byte_size(&self) -> usize {
        match &self.0 {
            Table::Words { table, .. } => table.allocation_size(),
            Table::Direct { numbers, .. } => 4 * numbers.len(),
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
            Table::Direct { .. } => return Err(crate::Error::internal("an insert into a frozen index")),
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
            Table::Direct { lowest, numbers, .. } => {
                // The last slot is ABSENT, so that clamping replaces a branch.
                let number = |word: u64| numbers[(word.wrapping_sub(*lowest) as usize).min(numbers.len() - 1)];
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

    /// Ends insertion, and switches to an array if that is not much larger than the table.
    pub fn freeze(&mut self) {
        const SLOTS_PER_KEY: u64 = 16;
        const FREE_SLOTS: u64 = 4096;
        let Table::Words { table, .. } = &self.0 else { return };
        let (lowest, highest) =
            table.iter().fold((u64::MAX, 0), |(low, high), slot| (low.min(slot.0), high.max(slot.0)));
        let span = highest.saturating_sub(lowest);
        if span < FREE_SLOTS + SLOTS_PER_KEY * table.len() as u64 {
            let mut numbers = vec![ABSENT; span as usize + 2];
            table.iter().for_each(|&(word, number)| numbers[(word - lowest) as usize] = number);
            self.0 = Table::Direct { lowest, numbers, len: table.len() };
        }
    }
}

/// The table reads both ends of a hash, and slots keep only 32 bits of it.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn words(keys: &[Column], rows: usize) -> Result<Vec<u64>> {
    fn pack<T: Native>(words: &mut [u64], values: &[T]) {
        let bits = 8 * size_of::<T>() as u32;
        words
            .iter_mut()
            .zip(values)
            .for_each(|(word, value)| *word = word.unbounded_shl(bits) | value.sort_bits() as u64);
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

/// Brings keys whose types differ only in Nullable to one layout.
#[derive(Clone)]
pub struct NullPolicy {
    /// For each key, whether NULL is a value. If not, a NULL there matches nothing.
    pub null_is_value: Vec<bool>,
}

impl NullPolicy {
    /// An index for keys of these types, once they have been through [`apply`](Self::apply).
    pub fn index<'a>(&self, types: impl Iterator<Item = &'a DataType>) -> KeyIndex {
        let layout = |(data_type, &is_value): (&DataType, &bool)| {
            if is_value { DataType::Nullable(Box::new(data_type.base().clone())) } else { data_type.base().clone() }
        };
        KeyIndex::new(&types.zip(&self.null_is_value).map(layout).collect::<Vec<_>>())
    }

    /// The keys to look up, and a mark on each row that can match nothing, if there may be any.
    pub fn apply(&self, keys: &[Column], rows: usize) -> (Vec<Column>, Option<Vec<u8>>) {
        let mut unmatchable: Option<Vec<u8>> = None;
        let layout = |(key, &is_value): (&Column, &bool)| match key.flatten() {
            key if is_value => Column::nullable(vec![0; rows], key),
            Column::Nullable(key) => {
                let marks = unmatchable.get_or_insert_with(|| vec![0; rows]);
                marks.iter_mut().zip(key.nulls.iter()).for_each(|(mark, null)| *mark |= null);
                (*key.values).clone()
            }
            key => key,
        };
        (keys.iter().zip(&self.null_is_value).map(layout).collect(), unmatchable)
    }
}

/// Sets the numbers of the marked rows to [`ABSENT`].
pub fn strike(numbers: &mut [u32], marks: Option<&[u8]>) {
    let marked = numbers.iter_mut().zip(marks.unwrap_or_default()).filter(|(_, mark)| **mark != 0);
    marked.for_each(|(number, _)| *number = ABSENT);
}
