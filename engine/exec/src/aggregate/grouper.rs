//! Gives each distinct key a dense group number.
//!
//! Each key column becomes an unsigned code: a number's bits, or an interned value's number. The codes are packed
//! into a word, each in as many bits as it has needed so far. A short word indexes an array, a longer one a hash
//! table, and codes that do not fit a word are hashed and then compared.

use tally_types::key::mix;
use tally_types::{Column, DataType, Native, Result, match_native_type, match_number};

use super::interner::Interner;
use super::slots::{EMPTY, Slots};

/// An array of this many bits' worth of slots still fits a cache.
const MAX_DIRECT_BITS: u32 = 21;

/// Interned values outlive [`Grouper::take_keys`] up to this size, since the next groups usually share them.
const KEPT_INTERNER_BYTES: usize = 8 << 20;

struct Key {
    data_type: DataType,
    /// `None` for a number of at most 64 bits.
    interner: Option<Interner>,
    bits: u32,
    batch_codes: Vec<u64>,
    group_codes: Vec<u64>,
}

enum Index {
    Direct(Vec<u32>),
    Hashed(Slots),
}

pub struct Grouper {
    keys: Vec<Key>,
    /// `None` until the first batch shows what the keys need.
    index: Option<Index>,
    words: Vec<u64>,
    len: usize,
    rows_seen: usize,
}

impl Grouper {
    pub fn new(types: &[DataType]) -> Self {
        let key = |data_type: &DataType| Key {
            interner: match_native_type!(data_type, T => size_of::<T>() > 8, _ => true)
                .then(|| Interner::new(data_type)),
            data_type: data_type.clone(),
            bits: 0,
            batch_codes: Vec::new(),
            group_codes: Vec::new(),
        };
        Grouper { keys: types.iter().map(key).collect(), index: None, words: Vec::new(), len: 0, rows_seen: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn byte_size(&self) -> usize {
        let keys = self
            .keys
            .iter()
            .map(|key| 8 * key.group_codes.capacity() + key.interner.as_ref().map_or(0, Interner::byte_size));
        keys.sum::<usize>()
            + match &self.index {
                Some(Index::Direct(numbers)) => 4 * numbers.len(),
                Some(Index::Hashed(slots)) => slots.byte_size(),
                None => 0,
            }
    }

    /// Replaces `out` with each row's group. There is at least one key.
    pub fn number(&mut self, columns: &[Column], out: &mut Vec<u32>) -> Result<()> {
        if let [Key { interner: Some(interner), .. }] = self.keys.as_mut_slice() {
            interner.number(&columns[0], out);
            self.len = interner.len();
            return Ok(());
        }
        let mut widened = false;
        for (key, column) in self.keys.iter_mut().zip(columns) {
            widened |= key.encode(column, out)?;
        }
        self.rows_seen += columns[0].len();
        let bits: u32 = self.keys.iter().map(|key| key.bits).sum();
        // An array must be cleared, which few rows would not repay.
        let direct = bits <= MAX_DIRECT_BITS && 1 << bits <= 32 * self.rows_seen.max(32);
        if widened || self.index.as_ref().is_none_or(|index| matches!(index, Index::Direct(_)) != direct) {
            self.rebuild(direct, bits, out);
        }
        pack(self.keys.iter().map(|key| (key.bits, key.batch_codes.as_slice())), bits, &mut self.words);
        self.look_up(bits <= u64::BITS, out);
        Ok(())
    }

    fn rebuild(&mut self, direct: bool, bits: u32, scratch: &mut Vec<u32>) {
        pack(self.keys.iter().map(|key| (key.bits, key.group_codes.as_slice())), bits, &mut self.words);
        self.index = Some(if direct {
            let mut numbers = vec![EMPTY; 1 << bits];
            self.words.iter().zip(0..).for_each(|(&word, group)| numbers[word as usize] = group);
            Index::Direct(numbers)
        } else {
            let mut slots = Slots::with_room(self.len);
            slots.number(&self.words, scratch, |_, _| false);
            Index::Hashed(slots)
        });
    }

    fn look_up(&mut self, exact: bool, out: &mut Vec<u32>) {
        let (keys, mut new_rows) = (&mut self.keys, Vec::new());
        match &mut self.index {
            Some(Index::Direct(numbers)) => {
                out.clear();
                out.extend(self.words.iter().map(|&word| numbers[word as usize]));
                if out.contains(&EMPTY) {
                    for (row, group) in out.iter_mut().enumerate().filter(|(_, group)| **group == EMPTY) {
                        let number = &mut numbers[self.words[row] as usize];
                        if *number == EMPTY {
                            *number = (self.len + new_rows.len()) as u32;
                            new_rows.push(row);
                        }
                        *group = *number;
                    }
                }
            }
            Some(Index::Hashed(slots)) => slots.number(&self.words, out, |row, candidate| match candidate {
                None => {
                    new_rows.push(row);
                    true
                }
                Some(_) if exact => true,
                Some(group) => keys.iter().all(|key| {
                    let known = key.group_codes.get(group as usize);
                    key.batch_codes[row]
                        == *known.unwrap_or_else(|| &key.batch_codes[new_rows[group as usize - self.len]])
                }),
            }),
            None => {}
        }
        self.len += new_rows.len();
        keys.iter_mut().for_each(|key| key.group_codes.extend(new_rows.iter().map(|&row| key.batch_codes[row])));
    }

    /// Each group's key, leaving no groups.
    pub fn take_keys(&mut self) -> Result<Vec<Column>> {
        let is_alone = self.keys.len() == 1;
        (self.index, self.len, self.rows_seen) = (None, 0, 0);
        self.keys.iter_mut().map(|key| key.take(is_alone)).collect()
    }
}

impl Key {
    /// Fills `batch_codes`, and says whether they need more bits than before.
    fn encode(&mut self, column: &Column, scratch: &mut Vec<u32>) -> Result<bool> {
        fn bits_of<T: Native>(value: T) -> u64 {
            if T::IS_FLOAT {
                value.as_f64().to_bits()
            } else {
                value.as_i128() as u64 & u64::MAX >> 64usize.saturating_sub(8 * size_of::<T>())
            }
        }
        let codes = &mut self.batch_codes;
        codes.clear();
        match &mut self.interner {
            Some(interner) => {
                interner.number(column, scratch);
                codes.extend(scratch.iter().map(|&number| u64::from(number)));
            }
            None => {
                match_number!(&column.flatten(), values => codes.extend(values.iter().map(|&value| bits_of(value))),
                    other => return Err(other.mismatch("numbers")),
                )
            }
        }
        let needed = u64::BITS - codes.iter().fold(0, |all, code| all | code).leading_zeros();
        let widened = needed > self.bits;
        self.bits = self.bits.max(needed);
        Ok(widened)
    }

    fn take(&mut self, is_alone: bool) -> Result<Column> {
        let codes = std::mem::take(&mut self.group_codes);
        let Some(interner) = &mut self.interner else {
            return Ok(match_native_type!(&self.data_type, T => {
                let value = |code: u64| if T::IS_FLOAT { T::from_f64(f64::from_bits(code)) } else { code.convert() };
                codes.into_iter().map(value).collect::<Vec<T>>().into()
            }, _ => Column::empty(&self.data_type)));
        };
        let values = interner.values()?;
        if is_alone || interner.byte_size() > KEPT_INTERNER_BYTES {
            *interner = Interner::new(&self.data_type);
        }
        Ok(if is_alone {
            values
        } else {
            Column::dict(codes.into_iter().map(|code| code as u32).collect::<Vec<_>>(), values)
        })
    }
}

fn pack<'a>(mut keys: impl Iterator<Item = (u32, &'a [u64])>, total_bits: u32, words: &mut Vec<u64>) {
    words.clear();
    words.extend(keys.next().map_or(&[][..], |first| first.1));
    for (bits, codes) in keys {
        let pairs = words.iter_mut().zip(codes);
        match total_bits <= u64::BITS {
            true => pairs.for_each(|(word, code)| *word = word.unbounded_shl(bits) | code),
            false => pairs.for_each(|(word, code)| *word = mix(*word) ^ code),
        }
    }
}
