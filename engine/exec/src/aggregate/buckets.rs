//! Sorting rows into 256 buckets by a hash of their keys' values.
//!
//! A key lies in the same bucket whatever its encoding and wherever it is met, so the bucket is the unit of parallel
//! merging, of spilling and of the wire. Shards must agree on the hash: changing it needs a new protocol version.
//! The hash's next eight bits cut a bucket into as many slices.

use std::sync::Arc;

use tally_types::cpu::with_avx2;
use tally_types::key::hash_rows;
use tally_types::{Block, Column, DictColumn, Error, Native, Result, match_number};

pub const BUCKETS: usize = 256;

/// The rows of bucket `i` are `starts[i]..starts[i + 1]`.
pub type Starts = [u32; BUCKETS + 1];

pub struct Bucketer {
    /// For each key, the dictionary met last and the hashes of its entries.
    dictionaries: Vec<Option<(Arc<Column>, Vec<u32>)>>,
    hashes: Vec<u32>,
    positions: Vec<u32>,
    /// Which eight bits of the hash it sorts by.
    shift: u32,
}

#[inline(always)]
fn absorb(hash: &mut u32, value: u32) {
    *hash = (hash.rotate_left(13) ^ value).wrapping_mul(0x9e37_79b1);
}

#[inline(always)]
fn place_of(hash: u32, shift: u32) -> u32 {
    (hash ^ hash >> 15).wrapping_mul(0x85eb_ca6b) >> shift & 0xff
}

/// Calls `each` with every slot and the hash of its row of a flat column.
#[inline(always)]
fn hash_flat(column: &Column, slots: &mut [u32], each: impl Fn(&mut u32, u32) + Copy) {
    #[inline(always)]
    fn numbers<T: Native>(values: &[T], slots: &mut [u32], each: impl Fn(&mut u32, u32)) {
        let narrow = |bits: u128| {
            let word = bits as u64 ^ (bits >> 64) as u64;
            word as u32 ^ ((word >> 32) as u32).wrapping_mul(0xc2b2_ae35)
        };
        with_avx2(
            #[inline(always)]
            || slots.iter_mut().zip(values).for_each(|(slot, value)| each(slot, narrow(value.sort_bits()))),
        );
    }
    match_number!(column, values => numbers(values, slots, each),
        other => numbers(&hash_rows(std::slice::from_ref(other), other.len()), slots, each),
    )
}

impl Bucketer {
    pub fn new(key_count: usize) -> Self {
        Bucketer { dictionaries: vec![None; key_count], hashes: Vec::new(), positions: Vec::new(), shift: 24 }
    }

    /// One that sorts the rows of one bucket by their slices.
    pub fn slicing(key_count: usize) -> Self {
        Bucketer { shift: 16, ..Bucketer::new(key_count) }
    }

    /// The rows of one or more blocks as one block, in the order of their buckets and otherwise as they came.
    pub fn sort(&mut self, blocks: &[Block]) -> Result<(Block, Starts)> {
        let (mut starts, rows) = ([0; BUCKETS + 1], blocks.iter().map(|block| block.rows).sum());
        self.positions.clear();
        for block in blocks {
            self.hash(block, rows);
            let (hashes, shift) = (self.hashes.as_mut_slice(), self.shift);
            with_avx2(move || hashes.iter_mut().for_each(|hash| *hash = place_of(*hash, shift)));
            self.hashes.iter().for_each(|&bucket| starts[bucket as usize % BUCKETS + 1] += 1);
            self.positions.extend_from_slice(&self.hashes);
        }
        (0..BUCKETS).for_each(|bucket| starts[bucket + 1] += starts[bucket]);
        let mut next = starts;
        for position in &mut self.positions {
            let next = &mut next[*position as usize % BUCKETS];
            *position = std::mem::replace(next, *next + 1);
        }
        let (first, mut order) = (blocks.first().ok_or_else(|| Error::internal("no blocks to sort"))?, None);
        let column = |index: usize| {
            let parts = blocks.iter().map(|block| block.column(index).cloned()).collect::<Result<Vec<_>>>()?;
            scattered(&parts, &self.positions).map(Ok).unwrap_or_else(|| {
                let order = order.get_or_insert_with(|| inverse(&self.positions));
                Ok(Column::concat(&parts)?.take(order))
            })
        };
        Ok((Block::new((0..first.columns.len()).map(column).collect::<Result<_>>()?, rows), starts))
    }

    /// Hashes one block of a sort of `rows` rows.
    fn hash(&mut self, block: &Block, rows: usize) {
        const ENTRIES_WORTH_HASHING_PER_ROW: usize = 8;
        self.hashes.clear();
        self.hashes.resize(block.rows, 0);
        for (key, known) in block.columns.iter().zip(&mut self.dictionaries) {
            match key {
                Column::Dict(dict) if dict.values.len() <= ENTRIES_WORTH_HASHING_PER_ROW * rows => {
                    known.take_if(|known| !Arc::ptr_eq(&known.0, &dict.values));
                    let (_, entries) = known.get_or_insert_with(|| {
                        let mut entries = vec![0; dict.values.len()];
                        hash_flat(&dict.values, &mut entries, |slot, hash| *slot = hash);
                        (dict.values.clone(), entries)
                    });
                    self.hashes
                        .iter_mut()
                        .zip(dict.codes.iter())
                        .for_each(|(h, &code)| absorb(h, entries[code as usize]));
                }
                other => hash_flat(&other.flatten(), &mut self.hashes, absorb),
            }
        }
    }
}

fn inverse(positions: &[u32]) -> Vec<u32> {
    let mut order = vec![0; positions.len()];
    positions.iter().zip(0..).for_each(|(&position, row)| order[position as usize] = row);
    order
}

/// Moves each row straight to its position, if the parts are numbers or codes into one dictionary.
fn scattered(parts: &[Column], positions: &[u32]) -> Option<Column> {
    fn numbers<'a, T: Native>(parts: impl Iterator<Item = Option<&'a [T]>>, mut positions: &[u32]) -> Option<Vec<T>> {
        let (parts, mut out) = (parts.collect::<Option<Vec<_>>>()?, vec![T::default(); positions.len()]);
        for part in parts {
            part.iter().zip(positions).for_each(|(&value, &position)| out[position as usize] = value);
            positions = &positions[part.len()..];
        }
        Some(out)
    }
    fn like<T: Native>(_: &[T], parts: &[Column], positions: &[u32]) -> Option<Column> {
        numbers(parts.iter().map(T::slice_of), positions).map(Column::from)
    }
    match_number!(parts.first()?, first => like(first, parts, positions),
        Column::Dict(DictColumn { values, .. }) => {
            let codes = parts.iter().map(|part| match part {
                Column::Dict(dict) if Arc::ptr_eq(&dict.values, values) => Some(&dict.codes[..]),
                _ => None,
            });
            Some(Column::Dict(DictColumn { codes: numbers(codes, positions)?.into(), values: values.clone() }))
        }
        _ => None,
    )
}
