//! `uniq`: a count of distinct values in bounded memory.
//!
//! A group keeps its values' hashes. Past 65,536 of them it keeps only those that end in one more zero bit, which
//! leaves a standard error of at most 0.6%.

use hashbrown::HashTable;
use tally_types::key::hash_rows;
use tally_types::{Column, DataType, Result};

use crate::bag::offsets;
use crate::registry::Call;
use crate::{Accumulator, AggregateFunction, Groups};

const MOST_HASHES: usize = 1 << 16;

#[derive(Clone, Default)]
struct Sample {
    zero_bits: u8,
    hashes: HashTable<u64>,
}

/// The kept hashes end in zeros, and the table reads both ends of a hash.
fn spread(hash: &u64) -> u64 {
    hash ^ hash.rotate_left(29)
}

impl Sample {
    fn thin(&mut self, zero_bits: u8) {
        if zero_bits > self.zero_bits {
            self.zero_bits = zero_bits;
            self.hashes.retain(|hash| hash.trailing_zeros() >= zero_bits.into());
        }
    }

    /// Gives the bytes that it has grown by.
    #[inline]
    fn add(&mut self, hash: u64) -> usize {
        if hash.trailing_zeros() < self.zero_bits.into() || self.hashes.find(spread(&hash), |&h| h == hash).is_some() {
            return 0;
        }
        self.insert(hash)
    }

    fn insert(&mut self, hash: u64) -> usize {
        let before = self.hashes.allocation_size();
        self.hashes.insert_unique(spread(&hash), hash, spread);
        while self.hashes.len() > MOST_HASHES {
            self.thin(self.zero_bits + 1);
        }
        self.hashes.allocation_size() - before
    }
}

#[derive(Default)]
struct Samples {
    groups: Vec<Sample>,
    table_bytes: usize,
}

pub(crate) fn uniq(call: &Call) -> Option<AggregateFunction> {
    call.arguments.first()?;
    let state = DataType::tuple([DataType::UInt8, DataType::array(DataType::UInt64)]);
    let estimates = |states: &Column| {
        let samples = states.fields()?[0].numbers::<u8>()?.iter().zip(states.fields()?[1].arrays()?.ranges());
        Ok(samples.map(|(&bits, hashes)| (hashes.len() as u64).unbounded_shl(bits.into())).collect::<Vec<_>>().into())
    };
    Some(AggregateFunction::new(state, Samples::default).then(DataType::UInt64, estimates).never_null())
}

impl Accumulator for Samples {
    fn resize(&mut self, groups: usize) {
        self.groups.resize(groups, Sample::default());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let groups = groups.numbers();
        for (&group, hash) in groups.iter().zip(hash_rows(args, groups.len())) {
            self.table_bytes += self.groups[group as usize].add(hash);
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let (zero_bits, arrays) = (states.fields()?[0].numbers::<u8>()?, states.fields()?[1].arrays()?);
        let hashes = arrays.values.numbers::<u64>()?;
        for (row, &group) in groups.numbers().iter().enumerate() {
            let sample = &mut self.groups[group as usize];
            sample.thin(zero_bits[row]);
            self.table_bytes += hashes[arrays.range(row)].iter().map(|&hash| sample.add(hash)).sum::<usize>();
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let samples = std::mem::take(self).groups;
        let hashes: Vec<u64> = samples.iter().flat_map(|sample| &sample.hashes).copied().collect();
        let hashes = Column::array(offsets(samples.iter().map(|sample| sample.hashes.len() as u64)), hashes.into());
        Ok(Column::tuple(
            vec![samples.iter().map(|sample| sample.zero_bits).collect::<Vec<_>>().into(), hashes],
            samples.len(),
        ))
    }

    fn byte_size(&self) -> usize {
        self.groups.capacity() * size_of::<Sample>() + self.table_bytes
    }
}
