//! Small numbers for keys that are not numbers.

use std::sync::{Arc, Weak};

use tally_types::cpu::{prefetch, with_avx2};
use tally_types::key::{decode_value, encode_rows};
use tally_types::{Buffer, Column, ColumnBuilder, DataType, DictColumn, Result, StrBuilder, StrColumn};

use crate::slots::{EMPTY, Slots, folded_multiply, random_seed};

/// A merge meets the dictionaries of all its runs in turn, again and again.
const DICTIONARIES_KEPT: usize = 64;

/// Numbers distinct values from zero. The entries of a dictionary are looked up once each, when first used.
pub struct Interner {
    data_type: DataType,
    /// Strings as they are, and other types in their key encoding.
    values: StrBuilder,
    /// From a value's hash to its number.
    slots: Slots,
    pub(crate) seed: u64,
    dictionaries: Vec<KnownDictionary>,
    /// Whether it may number entries that no row has used.
    is_eager: bool,
    /// How many it has numbered so, for its owner to reset.
    pub(crate) unasked: usize,
    /// The values as they last were asked for.
    shared: Option<Arc<Column>>,
    /// How many values there were when they last were asked for.
    len_when_asked: usize,
    /// The rows copied out since there were that many.
    rows_copied: usize,
}

/// A dictionary that has been met.
#[derive(Default)]
struct KnownDictionary {
    entries: Weak<Column>,
    rows_seen: usize,
    /// For each entry, its number or `EMPTY`. Empty until enough rows have come to repay its room.
    numbers: Vec<u32>,
}

impl Interner {
    /// An interner for values of this type, with none yet.
    pub fn new(data_type: &DataType) -> Self {
        Interner {
            data_type: data_type.clone(),
            values: StrBuilder::default(),
            slots: Slots::new(),
            seed: random_seed(),
            dictionaries: Vec::new(),
            is_eager: false,
            unasked: 0,
            shared: None,
            len_when_asked: 0,
            rows_copied: 0,
        }
    }

    /// For one key among several, where a value that no row has makes no group.
    pub(crate) fn eager(self) -> Self {
        Interner { is_eager: true, ..self }
    }

    /// The number of distinct values.
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The memory that it holds.
    pub fn byte_size(&self) -> usize {
        let dictionaries: usize = self.dictionaries.iter().map(|known| 4 * known.numbers.len()).sum();
        self.values.bytes.capacity() + 8 * self.values.offsets.capacity() + self.slots.byte_size() + dictionaries
    }

    /// Replaces `out` with each row's number.
    pub fn number(&mut self, column: &Column, out: &mut Vec<u32>) {
        match column {
            Column::Dict(dict) => self.number_codes(dict, out),
            Column::Const(constant) if constant.rows > 0 => {
                self.number(&constant.value, out);
                out.resize(constant.rows, out[0]);
            }
            other => self.look_up(&bytes_of(&other.flatten()).iter().collect::<Vec<_>>(), out),
        }
    }

    fn number_codes(&mut self, dict: &DictColumn, out: &mut Vec<u32>) {
        const WANTED: u32 = EMPTY - 1;
        const ENTRIES_PER_ROW_SEEN: usize = 16;

        // Until a dictionary has had enough rows to repay a table of its entries, each row is looked up.
        let position = self.remember(&dict.values);
        let entries = dict.values.len();
        let known = &mut self.dictionaries[position];
        known.rows_seen += dict.codes.len();
        if known.rows_seen * ENTRIES_PER_ROW_SEEN < entries {
            return self.number_entries(&dict.values, &dict.codes, out);
        }

        // Taking all the rest at once ends the misses, which would otherwise trickle in with every batch.
        let takes_all = self.is_eager && known.rows_seen >= entries / 2;
        let mut numbers = std::mem::take(&mut known.numbers);
        numbers.resize(entries, EMPTY);
        if translate(&dict.codes, &numbers, out) {
            let used = if takes_all { (0..entries as u32).collect() } else { dict.codes.clone() };

            // Gather the codes that have no number yet. `WANTED` marks one as gathered.
            let mut codes = vec![0; used.len() + 1];
            let mut found = 0;
            for &code in used.iter() {
                let number = &mut numbers[code as usize];
                codes[found] = code;
                found += usize::from(*number == EMPTY);
                *number = WANTED.min(*number);
            }

            let before = self.len();
            self.number_entries(&dict.values, &codes[..found], out);
            if takes_all {
                self.unasked += self.len() - before;
            }
            codes.iter().zip(out.iter()).for_each(|(&code, &number)| numbers[code as usize] = number);
            translate(&dict.codes, &numbers, out);
        }
        self.dictionaries[position].numbers = numbers;
    }

    fn number_entries(&mut self, entries: &Column, codes: &[u32], out: &mut Vec<u32>) {
        match entries {
            Column::Str(entries) => {
                self.look_up(&codes.iter().map(|&code| entries.get(code as usize)).collect::<Vec<_>>(), out);
            }
            entries => self.number(&entries.take(codes), out),
        }
    }

    /// A dictionary's place among those known. One that nobody holds cannot come again, and is dropped.
    fn remember(&mut self, entries: &Arc<Column>) -> usize {
        let is_same = |known: &KnownDictionary| known.entries.as_ptr() == Arc::as_ptr(entries);
        if let Some(position) = self.dictionaries.iter().rposition(is_same) {
            return position;
        }

        self.dictionaries.retain(|known| known.entries.strong_count() > 0);
        self.dictionaries.truncate(DICTIONARIES_KEPT - 1);
        self.dictionaries.push(KnownDictionary { entries: Arc::downgrade(entries), ..KnownDictionary::default() });
        self.dictionaries.len() - 1
    }

    /// Each step is a loop of its own, so that the cache misses of many rows overlap.
    fn look_up(&mut self, strings: &[&[u8]], out: &mut Vec<u32>) {
        let known = self.len();
        let mut firsts = Vec::new();
        loop {
            let hashes: Vec<u64> = strings.iter().map(|string| hash(string, self.seed)).collect();
            self.slots.number(&hashes, out, &mut firsts);
            firsts.iter().for_each(|&row| self.values.push(strings[row as usize]));
            if firsts.len() == strings.len() {
                return;
            }

            // The rows that were found by their hashes must be compared.
            let found: Vec<&[u8]> = out.iter().map(|&number| self.values.get(number as usize)).collect();
            let fetched = found.iter().enumerate().map(|(row, value)| {
                found.get(row + 16).into_iter().flat_map(|ahead| ahead.first()).for_each(prefetch);
                value
            });
            if fetched.zip(strings).all(|(value, string)| same_bytes(value, string)) {
                return;
            }

            // Two values share a hash: take the batch back, and hash everything anew.
            self.values.offsets.truncate(known + 1);
            self.values.bytes.truncate(self.values.offsets[known] as usize);
            self.seed = random_seed();
            self.slots.refill(&(0..known).map(|number| hash(self.values.get(number), self.seed)).collect::<Vec<_>>());
        }
    }

    /// Each row's number, or `EMPTY`.
    pub(crate) fn find(&self, column: &Column) -> Vec<u32> {
        if let Column::Dict(dict) = column
            && dict.values.len() < dict.codes.len()
        {
            let entries = self.find(&dict.values);
            return dict.codes.iter().map(|&code| entries[code as usize]).collect();
        }

        let strings = bytes_of(&column.flatten());
        let mut found = self.slots.find(&strings.iter().map(|string| hash(string, self.seed)).collect::<Vec<_>>());
        for (number, string) in found.iter_mut().zip(strings.iter()) {
            if *number != EMPTY && !same_bytes(self.values.get(*number as usize), string) {
                *number = EMPTY;
            }
        }
        found
    }

    /// The values, in the order of their numbers.
    pub fn values(&self) -> Result<Column> {
        self.decode(self.values.clone().finish())
    }

    /// The values with these numbers: over the same dictionary for as long as there is no new value.
    pub(crate) fn column(&mut self, codes: Buffer<u32>) -> Result<Column> {
        const ENTRIES_WORTH_COPYING_PER_ROW: usize = 4;

        if self.len_when_asked != self.len() {
            self.len_when_asked = self.len();
            self.rows_copied = 0;
        }
        self.rows_copied += codes.len();

        // A dictionary is a copy of all values, which only enough rows repay.
        let values = match self.shared.take().filter(|values| values.len() == self.len()) {
            Some(values) => values,
            None if self.len() <= ENTRIES_WORTH_COPYING_PER_ROW * self.rows_copied => Arc::new(self.values()?),
            None => return self.decode(codes.iter().map(|&code| self.values.get(code as usize)).collect()),
        };
        self.shared = Some(values.clone());
        Ok(Column::Dict(DictColumn { codes, values }))
    }

    /// The values, leaving none.
    pub(crate) fn take_values(&mut self) -> Result<Column> {
        let values = std::mem::take(&mut self.values).finish();
        self.slots.clear();
        self.dictionaries.clear();
        self.shared = None;
        self.decode(values)
    }

    fn decode(&self, strings: StrColumn) -> Result<Column> {
        let mut builder = ColumnBuilder::new(&self.data_type);
        if matches!(builder, ColumnBuilder::Str(_)) {
            return Ok(strings.into());
        }
        strings.iter().try_for_each(|mut bytes| decode_value(&mut bytes, &mut builder))?;
        Ok(builder.finish())
    }
}

/// Replaces `out` with each code's number, and says whether any has none yet.
fn translate(codes: &[u32], numbers: &[u32], out: &mut Vec<u32>) -> bool {
    out.clear();
    out.extend(codes.iter().map(|&code| numbers[code as usize]));
    with_avx2(|| out.iter().fold(0, |highest, &number| number.max(highest)) == EMPTY)
}

/// Strings as they are, and other types in their key encoding.
fn bytes_of(flat: &Column) -> StrColumn {
    match flat {
        Column::Str(strings) => strings.clone(),
        other => encode_rows(std::slice::from_ref(other), other.len()),
    }
}

/// Two words that, with the length, tell apart all strings of up to 16 bytes.
#[inline]
fn ends(bytes: &[u8]) -> (u64, u64) {
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u64::from_le_bytes(*first), u64::from_le_bytes(*last))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
    } else if let (Some(&first), Some(&last)) = (bytes.first(), bytes.last()) {
        (u64::from(first) << 8 | u64::from(bytes[bytes.len() / 2]), last.into())
    } else {
        (0, 0)
    }
}

#[inline]
fn same_bytes(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len()
        && match left.len() {
            ..=16 => ends(left) == ends(right),
            17..=32 => left.first_chunk::<16>() == right.first_chunk() && left.last_chunk::<16>() == right.last_chunk(),
            _ => left == right,
        }
}

#[inline]
fn hash(mut bytes: &[u8], seed: u64) -> u64 {
    let absorb = |state: u64, (first, last): (u64, u64)| folded_multiply(first ^ state, last ^ seed.rotate_left(29));
    let mut state = seed.wrapping_mul(2 * bytes.len() as u64 + 1);
    let tail = &bytes[bytes.len().saturating_sub(16)..];
    while bytes.len() > 16 {
        state = absorb(state, ends(&bytes[..16])) ^ seed;
        bytes = &bytes[16..];
    }
    absorb(state, ends(tail))
}
