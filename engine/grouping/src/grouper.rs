//! Numbers the rows of any key columns.

use tally_types::{Column, DataType, Result, bail, match_native_type};

use crate::interner::Interner;
use crate::layout::{Layout, Words, value_of};
use crate::slots::{EMPTY, Slots, folded_multiply, random_seed};

/// An array of this many bits' worth of numbers still fits a cache.
const MAX_DIRECT_BITS: u32 = 22;

/// An array must be cleared before use, which too few rows would not repay.
const DIRECT_SLOTS_PER_ROW: usize = 32;

/// Interned values outlive [`Grouper::take_keys`] up to this size while the next groups share them.
const KEPT_INTERNER_BYTES: usize = 32 << 20;

enum Key {
    /// Of at most 64 bits.
    Number(DataType),
    /// Two fields: the mark, and the number or else zero.
    NullableNumber(DataType),
    Interned {
        interner: Box<Interner>,
        /// How many values it had when the keys were last taken.
        inherited: usize,
    },
}

enum Index {
    Direct(Vec<u32>),
    /// By the word if a key is one word, and by a hash of its words otherwise.
    Hashed(Slots),
}

/// Numbers distinct keys from zero, in the order of their first appearance. NULL is a value like any other.
pub struct Grouper {
    keys: Vec<Key>,
    layout: Layout,
    index: Index,
    pub(crate) seed: u64,
    groups: Words,
    batch: Words,
    firsts: Vec<u32>,
    rows_seen: usize,
}

impl Grouper {
    pub fn new(types: &[DataType]) -> Self {
        let key = |data_type: &DataType| match (
            match_native_type!(data_type.base(), T => size_of::<T>() <= 8, _ => false),
            data_type.is_nullable(),
        ) {
            (true, false) => Key::Number(data_type.clone()),
            (true, true) => Key::NullableNumber(data_type.base().clone()),
            (false, _) => Key::Interned { interner: Box::new(Interner::new(data_type)), inherited: 0 },
        };
        let keys: Vec<Key> = types.iter().map(key).collect();
        Grouper {
            layout: Layout::new(keys.iter().map(|key| 1 + usize::from(matches!(key, Key::NullableNumber(_)))).sum()),
            keys,
            index: Index::Direct(vec![EMPTY]),
            seed: random_seed(),
            groups: vec![Vec::new()],
            batch: Vec::new(),
            firsts: Vec::new(),
            rows_seen: 0,
        }
    }

    pub fn len(&self) -> usize {
        match self.keys.as_slice() {
            [Key::Interned { interner, .. }] => interner.len(),
            _ => self.groups[0].len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the keys come from ranges so narrow that they index an array, which bounds the number of groups.
    pub fn is_narrow(&self) -> bool {
        !matches!(self.keys.as_slice(), [Key::Interned { .. }]) && matches!(self.index, Index::Direct(_))
    }

    pub fn byte_size(&self) -> usize {
        let interned = |key: &Key| if let Key::Interned { interner, .. } = key { interner.byte_size() } else { 0 };
        let index = match &self.index {
            Index::Direct(numbers) => 4 * numbers.len(),
            Index::Hashed(slots) => slots.byte_size(),
        };
        index + self.keys.iter().map(interned).chain(self.groups.iter().map(|word| 8 * word.capacity())).sum::<usize>()
    }

    /// Replaces `out` with each row's group. There is at least one key.
    pub fn number(&mut self, columns: &[Column], out: &mut Vec<u32>) -> Result<()> {
        let rows = columns.first().map_or(0, Column::len);
        if self.len() + rows >= EMPTY as usize - 1 {
            bail!(TOO_MANY_ROWS, "One table can hold at most {EMPTY} groups");
        }
        if let ([Key::Interned { interner, .. }], [column]) = (self.keys.as_mut_slice(), columns) {
            interner.number(column, out);
            return Ok(());
        }
        let mut fields = Vec::with_capacity(columns.len());
        self.keys.iter_mut().zip(columns).for_each(|(key, column)| key.encode(column, &mut fields));
        self.rows_seen += rows;
        let has_earned_array = matches!(self.index, Index::Hashed(_)) && self.suits_array();
        if has_earned_array || !self.layout.pack(&fields, rows, &mut self.batch)? {
            self.repack(&fields)?;
            self.layout.pack(&fields, rows, &mut self.batch)?;
        }
        self.look_up(out);
        Ok(())
    }

    fn suits_array(&self) -> bool {
        let bits = self.layout.tight_bits();
        bits <= MAX_DIRECT_BITS && 1 << bits <= DIRECT_SLOTS_PER_ROW * self.rows_seen.max(32)
    }

    /// Lays the keys out anew, so that those of the batch fit too.
    fn repack(&mut self, batch: &[Column]) -> Result<()> {
        let (len, codes) = (self.len(), self.layout.cover(batch, &self.groups));
        let direct = self.suits_array();
        self.layout.arrange(!direct);
        self.layout.pack(&codes, len, &mut self.groups)?;
        self.index = if direct {
            let mut numbers = vec![EMPTY; 1 << self.layout.tight_bits()];
            self.groups[0].iter().zip(0..).for_each(|(&word, group)| numbers[word as usize] = group);
            Index::Direct(numbers)
        } else {
            let mut slots = Slots::new();
            slots.refill(&digests(&self.groups, self.seed));
            Index::Hashed(slots)
        };
        Ok(())
    }

    fn look_up(&mut self, out: &mut Vec<u32>) {
        let slots = match &mut self.index {
            Index::Direct(numbers) => return look_up_directly(numbers, &self.batch[0], &mut self.groups[0], out),
            Index::Hashed(slots) => slots,
        };
        let known = self.groups[0].len();
        loop {
            slots.number(&digests(&self.batch, self.seed), out, &mut self.firsts);
            for (groups, batch) in self.groups.iter_mut().zip(&self.batch) {
                groups.extend(self.firsts.iter().map(|&row| batch[row as usize]));
            }
            let agree = |(groups, batch): (&Vec<u64>, &Vec<u64>)| {
                out.iter().zip(batch).all(|(&group, &word)| groups[group as usize] == word)
            };
            if self.batch.len() == 1 || self.firsts.len() == out.len() || self.groups.iter().zip(&self.batch).all(agree)
            {
                return;
            }
            // Two keys share a hash: take the batch back, and hash everything anew.
            self.groups.iter_mut().for_each(|groups| groups.truncate(known));
            self.seed = random_seed();
            slots.refill(&digests(&self.groups, self.seed));
        }
    }

    /// Each group's key, leaving no groups. The room and the layout stay, for more keys of the same kind.
    pub fn take_keys(&mut self) -> Result<Vec<Column>> {
        if let [Key::Interned { interner, .. }] = self.keys.as_mut_slice() {
            return Ok(vec![interner.take_values()?]);
        }
        let (layout, groups, mut fields) = (&self.layout, &self.groups, 0..);
        let mut next = |data_type: &DataType| {
            let field = fields.next().unwrap_or_default();
            match_native_type!(data_type, T => layout.unpack(field, groups, value_of::<T>).into(),
                _ => Column::empty(data_type),
            )
        };
        let column = |key: &mut Key| match key {
            Key::Number(data_type) => Ok(next(data_type)),
            Key::NullableNumber(data_type) => {
                Ok(Column::nullable(next(&DataType::UInt8).to_numbers()?, next(data_type)))
            }
            Key::Interned { interner, inherited } => {
                let codes = next(&DataType::UInt32).to_numbers()?;
                let were_mostly_new = *inherited > 0 && interner.len() - *inherited > codes.len() / 10 * 9;
                let column = match were_mostly_new || interner.byte_size() > KEPT_INTERNER_BYTES {
                    true => Column::dict(codes, interner.take_values()?),
                    false => interner.column(codes)?,
                };
                *inherited = interner.len();
                Ok(column)
            }
        };
        let columns = self.keys.iter_mut().map(column).collect();
        match &mut self.index {
            Index::Direct(numbers) => self.groups[0].iter().for_each(|&word| numbers[word as usize] = EMPTY),
            Index::Hashed(slots) => slots.clear(),
        }
        self.groups.iter_mut().for_each(Vec::clear);
        columns
    }
}

impl Key {
    /// Appends a flat column of numbers for each of the key's fields.
    fn encode(&mut self, column: &Column, fields: &mut Vec<Column>) {
        match self {
            Key::Number(_) => fields.push(column.flatten()),
            Key::NullableNumber(data_type) => {
                let flat = column.flatten();
                let (nulls, values) = flat.split_nulls();
                let nulls = nulls.cloned().unwrap_or_else(|| vec![0; values.len()].into());
                let zeroed = match_native_type!(data_type, T => values.numbers::<T>().ok().map(|values| {
                    let zeroed = |(&value, &null): (&T, &u8)| if null == 0 { value } else { T::default() };
                    values.iter().zip(nulls.iter()).map(zeroed).collect::<Vec<T>>().into()
                }), _ => None);
                fields.extend([Column::U8(nulls), zeroed.unwrap_or_else(|| values.clone())]);
            }
            Key::Interned { interner, .. } => {
                let mut numbers = Vec::new();
                interner.number(column, &mut numbers);
                fields.push(numbers.into());
            }
        }
    }
}

fn look_up_directly(numbers: &mut [u32], words: &[u64], groups: &mut Vec<u64>, out: &mut Vec<u32>) {
    #[cold]
    fn add(word: u64, groups: &mut Vec<u64>) -> u32 {
        groups.push(word);
        groups.len() as u32 - 1
    }
    out.resize(words.len(), 0);
    for (out, &word) in out.iter_mut().zip(words) {
        let number = &mut numbers[word as usize];
        if *number == EMPTY {
            *number = add(word, groups);
        }
        *out = *number;
    }
}

/// One word for each key: itself, or a hash of its words.
fn digests(words: &Words, seed: u64) -> std::borrow::Cow<'_, [u64]> {
    let mut digests = std::borrow::Cow::Borrowed(words[0].as_slice());
    for more in &words[1..] {
        let absorb = |(digest, word): (&u64, &u64)| folded_multiply(digest ^ seed, seed.rotate_left(29)) ^ word;
        digests = digests.iter().zip(more).map(absorb).collect();
    }
    digests
}
