//! `uniq`: a count of distinct values in bounded memory.
//!
//! A group keeps its values' hashes. Past 65,536 of them it keeps only those that end in one more zero bit, which
//! leaves a standard error of at most 0.6%.

use std::sync::Arc;

use tally_types::cpu::prefetch;
use tally_types::key::hash_rows;
use tally_types::{Column, DataType, Result};

use crate::declaration::{Call, Counting, Declaration, OnlyNulls, declare};
use crate::lists::offsets;
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[declare("uniq", uniq)
    .takes("(x, ...)")
    .only_nulls(OnlyNulls::GiveEmptyResult)
    .counts(Counting::Yes)
    .opaque_arguments(usize::MAX)
    .about("Distinct values: exact to 65,536, and within 2% beyond.")
    .example("uniq(number % 3) FROM numbers(5)", "3")];

pub(crate) const MOST_HASHES: usize = 1 << 16;

/// How many rows ahead a slot is fetched, so that cache misses overlap.
const PREFETCH_ROWS: usize = 16;

/// One group's hashes: those that end in `zero_bits` zero bits.
#[derive(Clone, Default)]
pub(crate) struct Sample {
    zero_bits: u8,
    len: usize,
    /// Open addressing, at most five eighths full. Zero marks a free slot, and is no hash.
    slots: Vec<u64>,
}

impl Sample {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(self.slots.as_slice())
    }

    pub fn into_hashes(mut self) -> Vec<u64> {
        let mut slots = std::mem::take(&mut self.slots);
        self.sift(&mut slots);
        slots
    }

    #[inline]
    fn admits(&self, hash: u64) -> bool {
        hash.trailing_zeros() >= self.zero_bits.into()
    }

    /// The slot where the search for a hash starts.
    #[inline]
    fn home(&self, hash: u64) -> usize {
        (hash >> 40) as usize & self.slots.len().wrapping_sub(1)
    }

    /// There must be room.
    #[inline]
    fn place(&mut self, hash: u64) {
        let mut at = self.home(hash);
        while self.slots[at].min(self.slots[at] ^ hash) != 0 {
            at = (at + 1) & (self.slots.len() - 1);
        }
        self.len += usize::from(std::mem::replace(&mut self.slots[at], hash) == 0);
    }

    /// Closes the gaps in `hashes` without a branch for each, and drops those that are not admitted.
    fn sift(&self, hashes: &mut Vec<u64>) {
        let mut kept = 0;
        for at in 0..hashes.len() {
            let hash = hashes[at];
            hashes[kept] = hash;
            kept += usize::from((hash != 0) & self.admits(hash));
        }
        hashes.truncate(kept);
    }

    /// Takes in more hashes, and thins out until few enough are left. The table is built anew.
    fn rebuild(&mut self, mut hashes: Vec<u64>) {
        loop {
            hashes.append(&mut self.slots);
            self.sift(&mut hashes);
            (self.len, self.slots) = (0, vec![0; (hashes.len() * 8 / 5 + 2).next_power_of_two()]);
            hashes.drain(..).for_each(|hash| self.place(hash));
            if self.len <= MOST_HASHES {
                return;
            }
            self.zero_bits += 1;
        }
    }

    #[inline]
    pub fn add(&mut self, hash: u64) {
        if !self.admits(hash) {
            return;
        }
        if self.len < MOST_HASHES.min(self.slots.len() * 5 / 8) {
            self.place(hash);
        } else {
            self.add_to_full(hash);
        }
    }

    #[cold]
    fn add_to_full(&mut self, hash: u64) {
        let (before, after) = self.slots.split_at(self.home(hash).min(self.slots.len()));
        if !after.iter().chain(before).take_while(|slot| **slot != 0).any(|slot| *slot == hash) {
            self.rebuild(vec![hash]);
        }
    }
}

#[derive(Default)]
struct Samples {
    groups: Vec<Sample>,
    table_bytes: usize,
    last_dictionary: Option<KnownDictionary>,
}

/// A dictionary of strings that batches have come in.
struct KnownDictionary {
    entries: Arc<Column>,
    rows_seen: usize,
    /// The hash of each entry. Empty until enough rows have come to repay them.
    hashes: Vec<u64>,
}

/// How many zero bits the hashes end in, and the hashes.
pub(crate) fn state_type() -> DataType {
    DataType::tuple([DataType::UInt8, DataType::array(DataType::UInt64)])
}

fn uniq(call: &Call) -> Option<AggregateFunction> {
    if call.arguments.is_empty() {
        return None;
    }

    let estimates = |states: &Column| {
        let samples = states.fields()?[0].numbers::<u8>()?.iter().zip(states.fields()?[1].arrays()?.ranges());
        Ok(samples.map(|(&bits, hashes)| (hashes.len() as u64).unbounded_shl(bits.into())).collect::<Vec<_>>().into())
    };
    Some(AggregateFunction::new(state_type(), Samples::default).then(DataType::UInt64, estimates))
}

impl Samples {
    fn hashes(&mut self, args: &[Column], rows: usize) -> Vec<u64> {
        const ENTRIES_PER_ROW_SEEN: usize = 8;
        let [Column::Dict(dict)] = args else { return hash_rows(args, rows) };

        self.last_dictionary.take_if(|known| !Arc::ptr_eq(&known.entries, &dict.values));
        let fresh = || KnownDictionary { entries: dict.values.clone(), rows_seen: 0, hashes: Vec::new() };
        let KnownDictionary { entries, rows_seen, hashes } = self.last_dictionary.get_or_insert_with(fresh);
        *rows_seen += rows;
        if *rows_seen * ENTRIES_PER_ROW_SEEN < entries.len() {
            return hash_rows(args, rows);
        }

        if hashes.is_empty() {
            *hashes = hash_rows(std::slice::from_ref(entries), entries.len());
        }
        dict.codes.iter().map(|&code| hashes[code as usize]).collect()
    }

    /// Changes a group's sample, and keeps count of the memory.
    #[inline]
    fn change(&mut self, group: usize, change: impl FnOnce(&mut Sample)) {
        let sample = &mut self.groups[group];
        self.table_bytes -= sample.heap_bytes();
        change(sample);
        self.table_bytes += sample.heap_bytes();
    }
}

impl Accumulator for Samples {
    fn takes_codes(&self) -> bool {
        true
    }

    fn resize(&mut self, groups: usize) {
        self.groups.resize(groups, Sample::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let groups = groups.numbers();

        // Gather the rows that their samples admit first, so that only their slots are fetched.
        let mut rows = vec![(0, 0); groups.len()];
        let mut count = 0;
        for (&group, hash) in groups.iter().zip(self.hashes(args, groups.len())) {
            let hash = if hash == 0 { u64::MAX } else { hash };
            rows[count] = (group as usize, hash);
            count += usize::from(self.groups[group as usize].admits(hash));
        }

        for (row, &(group, hash)) in rows[..count].iter().enumerate() {
            if let Some(&(group, hash)) = rows.get(row + PREFETCH_ROWS) {
                self.groups[group].slots.get(self.groups[group].home(hash)).into_iter().for_each(prefetch);
            }
            self.change(group, |sample| sample.add(hash));
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let zero_bits = states.fields()?[0].numbers::<u8>()?;
        let arrays = states.fields()?[1].arrays()?;
        let hashes = arrays.values.numbers::<u64>()?;

        for ((&group, &zero_bits), rows) in groups.numbers().iter().zip(zero_bits).zip(arrays.ranges()) {
            self.change(group as usize, |sample| {
                // Many hashes in the order of another table would pile up in one that is too small for them.
                if zero_bits > sample.zero_bits || rows.len() > sample.len / 4 {
                    sample.zero_bits = sample.zero_bits.max(zero_bits);
                    return sample.rebuild(hashes[rows].to_vec());
                }
                hashes[rows].iter().filter(|hash| **hash != 0).for_each(|&hash| sample.add(hash));
            });
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let samples = std::mem::take(self).groups;
        let sizes = offsets(samples.iter().map(|sample| sample.len as u64));
        let zero_bits: Vec<u8> = samples.iter().map(|sample| sample.zero_bits).collect();

        let mut hashes = Vec::with_capacity(sizes[samples.len()] as usize);
        for sample in samples {
            hashes.extend(sample.into_hashes());
        }

        let rows = zero_bits.len();
        Ok(Column::tuple(vec![zero_bits.into(), Column::array(sizes, hashes.into())], rows))
    }

    fn byte_size(&self) -> usize {
        self.groups.capacity() * size_of::<Sample>() + self.table_bytes
    }
}
