//! Keys that are all known beforehand, and then only looked up: the table behind IN and joins.

use tally_types::cpu::with_avx2;
use tally_types::{Block, Column, DataType, Result, bail};

use crate::ABSENT;
use crate::hashed::HashIndex;
use crate::keys::Key;
use crate::layout::{Layout, Words};

/// A bitmap of this many bits for each key is no larger than a hash table.
const BITMAP_BITS_PER_KEY: u64 = 128;
const FREE_BITMAP_BITS: u64 = 1 << 18;

/// Rows hashed at a time, so that the table grows with the distinct keys and not with the rows.
const BATCH_ROWS: usize = 8192;

/// One bit for each of 32 words, and how many bits are set in all cells before.
#[derive(Clone, Copy, Default)]
struct Cell {
    bits: u32,
    before: u32,
}

enum Index {
    /// A word's rank among those present, from 1, indexes `numbers`, whose first entry is `ABSENT`.
    Ranked {
        cells: Vec<Cell>,
        numbers: Vec<u32>,
    },
    Hashed {
        index: HashIndex,
        groups: Words,
    },
}

/// Numbers keys from zero, in the order of their first appearance. NULL is a value like any other.
pub struct Lookup {
    keys: Vec<Key>,
    layout: Layout,
    index: Index,
}

/// A word's rank among those present, from 1, or 0 if it is absent. It has no branch.
#[inline(always)]
fn rank(cells: &[Cell], word: u64) -> usize {
    let (cell, bit) = (cells[(word / 32) as usize & (cells.len() - 1)], word % 32);
    let up_to_it = cell.bits << (31 - bit);
    ((cell.before + up_to_it.count_ones()) & (up_to_it.cast_signed() >> 31).cast_unsigned()) as usize
}

impl Lookup {
    /// Also gives each row's number. With no keys, all rows are equal.
    pub fn new(types: &[DataType], rows: &Block) -> Result<(Lookup, Vec<u32>)> {
        if rows.rows >= ABSENT as usize - 1 {
            bail!(SET_SIZE_LIMIT_EXCEEDED, "A set or the right side of a join can hold at most {ABSENT} rows");
        }

        let mut keys = Key::all(types);
        let mut fields = Vec::new();
        for (key, column) in keys.iter_mut().zip(&rows.columns) {
            key.encode(column, &mut fields);
        }

        // All keys are known, so the layout needs no room to spare.
        let mut layout = Layout::new(fields.len());
        let mut words = Vec::new();
        layout.cover(&fields, &vec![Vec::new()]);
        layout.arrange(false);
        layout.pack(&fields, rows.rows, &mut words)?;

        let most_bitmap_bits = FREE_BITMAP_BITS + BITMAP_BITS_PER_KEY * rows.rows as u64;
        let (index, numbers) = match 1u64.checked_shl(layout.tight_bits()) {
            Some(span) if span <= most_bitmap_bits => ranked(&words[0], span),
            _ => hashed(&words),
        };
        Ok((Lookup { keys, layout, index }, numbers))
    }

    /// The number of distinct keys.
    pub fn len(&self) -> usize {
        match &self.index {
            Index::Ranked { numbers, .. } => numbers.len() - 1,
            Index::Hashed { groups, .. } => groups[0].len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that it holds.
    pub fn byte_size(&self) -> usize {
        let index = match &self.index {
            Index::Ranked { cells, numbers } => size_of_val(cells.as_slice()) + 4 * numbers.len(),
            Index::Hashed { index, groups } => index.slots.byte_size() + 8 * groups.len() * groups[0].len(),
        };
        index + self.keys.iter().map(Key::byte_size).sum::<usize>()
    }

    /// Each row's number, or [`ABSENT`].
    pub fn find(&self, columns: &[Column], rows: usize) -> Result<Vec<u32>> {
        let mut fields = Vec::new();
        for (key, column) in self.keys.iter().zip(columns) {
            key.encode_known(column, &mut fields);
        }
        let mut words = Vec::new();
        let fitted = self.layout.pack(&fields, rows, &mut words)?;

        let mut found = match &self.index {
            Index::Hashed { index, groups } => index.find(&words, groups),
            Index::Ranked { cells, numbers } => {
                let mut found = vec![0; rows];
                with_avx2(
                    #[inline(always)]
                    || found.iter_mut().zip(&words[0]).for_each(|(found, &word)| *found = rank(cells, word) as u32),
                );
                found.iter_mut().for_each(|found| *found = numbers[*found as usize]);
                found
            }
        };

        // A key outside the layout was packed into some other word, which may be present.
        if !fitted {
            self.layout.mark_misfits(&fields, &mut found);
        }
        Ok(found)
    }
}

/// A bitmap of words below `span`, and each row's number.
fn ranked(words: &[u64], span: u64) -> (Index, Vec<u32>) {
    let mut cells = vec![Cell::default(); span.div_ceil(32) as usize];
    words.iter().for_each(|word| cells[(word / 32) as usize].bits |= 1 << (word % 32));

    let mut len = 0;
    for cell in &mut cells {
        cell.before = len;
        len += cell.bits.count_ones();
    }

    // A word gets the next number when it is first met. `ABSENT` is higher than any.
    let mut numbers = vec![ABSENT; len as usize + 1];
    let mut next = 0;
    let number = |&word: &u64| {
        let number = &mut numbers[rank(&cells, word)];
        *number = next.min(*number);
        next += u32::from(*number == next);
        *number
    };
    let row_numbers = words.iter().map(number).collect();
    (Index::Ranked { cells, numbers }, row_numbers)
}

/// A hash table of the keys, and each row's number.
fn hashed(words: &Words) -> (Index, Vec<u32>) {
    let rows = words[0].len();
    let mut groups = vec![Vec::new(); words.len()];
    let mut index = HashIndex::new(&groups);

    let mut numbers = Vec::with_capacity(rows);
    let mut out = Vec::new();
    for start in (0..rows).step_by(BATCH_ROWS) {
        let batch = words.iter().map(|word| word[start..rows.min(start + BATCH_ROWS)].to_vec()).collect();
        index.number(&batch, &mut groups, &mut out);
        numbers.extend_from_slice(&out);
    }

    index.slots.add_filter();
    (Index::Hashed { index, groups }, numbers)
}
