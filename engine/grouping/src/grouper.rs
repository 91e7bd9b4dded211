//! Numbers the rows of any key columns.

use tally_types::{Column, DataType, Result, bail, match_native_type};

use crate::hashed::HashIndex;
use crate::keys::Key;
use crate::layout::{Layout, Words, value_of};
use crate::slots::EMPTY;

/// An array of this many bits' worth of numbers still fits a cache.
const MAX_DIRECT_BITS: u32 = 22;

/// An array must be cleared before use, which too few rows would not repay.
const DIRECT_SLOTS_PER_ROW: usize = 32;

/// Interned values outlive [`Grouper::take_keys`] up to this size while the next groups share them.
const KEPT_INTERNER_BYTES: usize = 32 << 20;

/// From a packed key to its group.
enum Index {
    /// Indexed by the key, which is one short word.
    Direct(Vec<u32>),
    Hashed(HashIndex),
}

/// Numbers distinct keys from zero, in the order of their first appearance. NULL is a value like any other.
pub struct Grouper {
    keys: Vec<Key>,
    layout: Layout,
    index: Index,
    /// The packed key of each group.
    groups: Words,
    /// The packed keys of the batch in hand, kept for their room.
    batch: Words,
    /// For each key, the values that its interner had when the keys were last taken.
    inherited: Vec<usize>,
    rows_seen: usize,
    /// While set, a row may get a new group without a search for its key. Change it only while there are no groups.
    pub allows_repeats: bool,
}

impl Grouper {
    /// A grouper for keys of these types, with no groups yet.
    pub fn new(types: &[DataType]) -> Self {
        let keys = Key::all(types);
        Grouper {
            layout: Layout::new(keys.iter().map(Key::field_count).sum()),
            keys,
            index: Index::Direct(vec![EMPTY]),
            groups: vec![Vec::new()],
            batch: Vec::new(),
            inherited: vec![0; types.len()],
            rows_seen: 0,
            allows_repeats: false,
        }
    }

    /// The number of groups.
    pub fn len(&self) -> usize {
        match self.keys.as_slice() {
            [Key::Interned(interner)] => interner.len(),
            _ => self.groups[0].len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the keys come from ranges so narrow that they index an array, which bounds the number of groups.
    pub fn is_narrow(&self) -> bool {
        !matches!(self.keys.as_slice(), [Key::Interned(_)]) && matches!(self.index, Index::Direct(_))
    }

    /// The memory that it holds.
    pub fn byte_size(&self) -> usize {
        let index = match &self.index {
            Index::Direct(numbers) => 4 * numbers.len(),
            Index::Hashed(index) => index.slots.byte_size(),
        };
        let keys: usize = self.keys.iter().map(Key::byte_size).sum();
        let groups: usize = self.groups.iter().map(|word| 8 * word.capacity()).sum();
        index + keys + groups
    }

    /// Replaces `out` with each row's group. With no keys, all rows are equal.
    pub fn number(&mut self, columns: &[Column], rows: usize, out: &mut Vec<u32>) -> Result<()> {
        if self.len() + rows >= EMPTY as usize - 1 {
            bail!(TOO_MANY_ROWS, "One table can hold at most {EMPTY} groups");
        }

        // A single interned key needs no packing: the interner's numbers are the groups.
        if let ([Key::Interned(interner)], [column]) = (self.keys.as_mut_slice(), columns) {
            interner.number(column, out);
            return Ok(());
        }

        let mut fields = Vec::with_capacity(columns.len());
        for (key, column) in self.keys.iter_mut().zip(columns) {
            key.encode(column, &mut fields);
        }
        self.rows_seen += rows;

        // Lay the keys out anew if the batch does not fit, or if enough rows have come to repay an array.
        let has_earned_array = matches!(self.index, Index::Hashed(_)) && self.suits_array();
        if has_earned_array || !self.layout.pack(&fields, rows, &mut self.batch)? {
            self.repack(&fields)?;
            self.layout.pack(&fields, rows, &mut self.batch)?;
        }

        let first = self.len() as u32;
        match &mut self.index {
            Index::Hashed(_) if self.allows_repeats => {
                for (groups, batch) in self.groups.iter_mut().zip(&self.batch) {
                    groups.extend_from_slice(batch);
                }
                out.clear();
                out.extend(first..first + rows as u32);
            }
            Index::Direct(numbers) => look_up_directly(numbers, &self.batch[0], &mut self.groups[0], out),
            Index::Hashed(index) => index.number(&self.batch, &mut self.groups, out),
        }
        Ok(())
    }

    /// Whether an array indexed by the key would be small enough, and repaid by the rows so far.
    fn suits_array(&self) -> bool {
        let bits = self.layout.tight_bits();
        bits <= MAX_DIRECT_BITS && 1 << bits <= DIRECT_SLOTS_PER_ROW * self.rows_seen.max(32)
    }

    /// Lays the keys out anew, so that those of the batch fit too.
    fn repack(&mut self, batch: &[Column]) -> Result<()> {
        let len = self.len();
        let codes = self.layout.cover(batch, &self.groups);
        let direct = self.suits_array();
        self.layout.arrange(!direct);
        self.layout.pack(&codes, len, &mut self.groups)?;

        self.index = if direct {
            let mut numbers = vec![EMPTY; 1 << self.layout.tight_bits()];
            self.groups[0].iter().zip(0..).for_each(|(&word, group)| numbers[word as usize] = group);
            Index::Direct(numbers)
        } else {
            Index::Hashed(HashIndex::new(&self.groups))
        };
        Ok(())
    }

    /// Each group's key, leaving no groups. The room and the layout stay, for more keys of the same kind.
    pub fn take_keys(&mut self) -> Result<Vec<Column>> {
        if let [Key::Interned(interner)] = self.keys.as_mut_slice() {
            return Ok(vec![interner.take_values()?]);
        }

        // Unpacks the fields in turn, as the keys ask for them.
        let layout = &self.layout;
        let groups = &self.groups;
        let mut next_field = 0;
        let mut next = |data_type: &DataType| {
            let field = next_field;
            next_field += 1;
            match_native_type!(data_type, T => layout.unpack(field, groups, value_of::<T>).into(),
                _ => Column::empty(data_type),
            )
        };

        let column = |(key, inherited): (&mut Key, &mut usize)| match key {
            Key::Number(data_type) => Ok(next(data_type)),
            Key::NullableNumber(data_type) => {
                Ok(Column::nullable(next(&DataType::UInt8).to_numbers()?, next(data_type)))
            }
            Key::Interned(interner) => {
                let codes = next(&DataType::UInt32).to_numbers()?;

                // The interner keeps its values for the next groups, unless they seldom recur or take much room.
                let new_values = interner.len() - *inherited - std::mem::take(&mut interner.unasked);
                let were_mostly_new = *inherited > 0 && new_values > codes.len() / 10 * 9;
                let column = if were_mostly_new || interner.byte_size() > KEPT_INTERNER_BYTES {
                    Column::dict(codes, interner.take_values()?)
                } else {
                    interner.column(codes)?
                };
                *inherited = interner.len();
                Ok(column)
            }
        };
        let columns = self.keys.iter_mut().zip(&mut self.inherited).map(column).collect();

        match &mut self.index {
            Index::Direct(numbers) => self.groups[0].iter().for_each(|&word| numbers[word as usize] = EMPTY),
            Index::Hashed(index) => index.slots.clear(),
        }
        for words in &mut self.groups {
            words.clear();
        }
        columns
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
