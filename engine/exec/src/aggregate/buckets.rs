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

/// Sorts rows by bucket. It keeps its scratch space from one sort to the next.
pub struct Bucketer {
    /// For each key, the dictionary met last and the hashes of its entries.
    dictionaries: Vec<Option<(Arc<Column>, Vec<u32>)>>,
    /// One for each row of the block in hand.
    hashes: Vec<u32>,
    /// For each row of a sort, first its bucket and then its place in the result.
    positions: Vec<u32>,
    /// Which eight bits of the hash it sorts by.
    shift: u32,
}

/// Mixes one more key into a row's hash.
#[inline(always)]
fn absorb(hash: &mut u32, value: u32) {
    *hash = (hash.rotate_left(13) ^ value).wrapping_mul(0x9e37_79b1);
}

/// The bucket or slice of a hash.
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
            || slots.iter_mut().zip(values).for_each(|(slot, value)| each(slot, narrow(value.hash_bits()))),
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
        let rows = blocks.iter().map(|block| block.rows).sum();

        // Find each row's bucket, and count the rows of each.
        let mut starts = [0; BUCKETS + 1];
        self.positions.clear();
        for block in blocks {
            self.hash(block, rows);
            let hashes = self.hashes.as_mut_slice();
            let shift = self.shift;
            with_avx2(move || {
                for hash in hashes {
                    *hash = place_of(*hash, shift);
                }
            });
            for &bucket in &self.hashes {
                starts[bucket as usize % BUCKETS + 1] += 1;
            }
            self.positions.extend_from_slice(&self.hashes);
        }

        // Turn the counts into starts, and each row's bucket into its position.
        for bucket in 0..BUCKETS {
            starts[bucket + 1] += starts[bucket];
        }
        debug_assert_eq!(starts[BUCKETS] as usize, rows, "every row is in one bucket");
        let mut next_free = starts;
        for position in &mut self.positions {
            let next = &mut next_free[*position as usize % BUCKETS];
            *position = *next;
            *next += 1;
        }

        Ok((Block::new(self.moved_columns(blocks)?, rows), starts))
    }

    /// The blocks' columns, with each row at its place in `positions`.
    fn moved_columns(&self, blocks: &[Block]) -> Result<Vec<Column>> {
        let width = blocks.first().ok_or_else(|| Error::internal("no blocks to sort"))?.columns.len();
        let mut columns = Vec::with_capacity(width);
        let mut order = None;
        for index in 0..width {
            let parts = blocks.iter().map(|block| block.column(index).cloned()).collect::<Result<Vec<_>>>()?;
            if let Some(column) = scattered(&parts, &self.positions) {
                columns.push(column);
            } else {
                let order = order.get_or_insert_with(|| inverse(&self.positions));
                columns.push(Column::concat(&parts)?.take(order));
            }
        }
        Ok(columns)
    }

    /// Hashes one block of a sort of `rows` rows.
    fn hash(&mut self, block: &Block, rows: usize) {
        const ENTRIES_WORTH_HASHING_PER_ROW: usize = 8;
        self.hashes.clear();
        self.hashes.resize(block.rows, 0);

        for (key, known) in block.columns.iter().zip(&mut self.dictionaries) {
            match key {
                Column::Dict(dict) if dict.values.len() <= ENTRIES_WORTH_HASHING_PER_ROW * rows => {
                    known.take_if(|(dictionary, _)| !Arc::ptr_eq(dictionary, &dict.values));
                    let (_, entries) = known.get_or_insert_with(|| {
                        let mut entries = vec![0; dict.values.len()];
                        hash_flat(&dict.values, &mut entries, |slot, hash| *slot = hash);
                        (dict.values.clone(), entries)
                    });
                    for (hash, &code) in self.hashes.iter_mut().zip(dict.codes.iter()) {
                        absorb(hash, entries[code as usize]);
                    }
                }
                other => hash_flat(&other.flatten(), &mut self.hashes, absorb),
            }
        }
    }
}

/// The row that goes to each position.
fn inverse(positions: &[u32]) -> Vec<u32> {
    let mut order = vec![0; positions.len()];
    for (&position, row) in positions.iter().zip(0..) {
        order[position as usize] = row;
    }
    order
}

/// Moves each row straight to its position, if the parts are numbers or codes into one dictionary.
fn scattered(parts: &[Column], positions: &[u32]) -> Option<Column> {
    fn numbers<'a, T: Native>(parts: impl Iterator<Item = Option<&'a [T]>>, mut positions: &[u32]) -> Option<Vec<T>> {
        let parts = parts.collect::<Option<Vec<_>>>()?;
        let mut out = vec![T::default(); positions.len()];
        for part in parts {
            for (&value, &position) in part.iter().zip(positions) {
                out[position as usize] = value;
            }
            positions = &positions[part.len()..];
        }
        Some(out)
    }

    fn of_same_type<T: Native>(_: &[T], parts: &[Column], positions: &[u32]) -> Option<Column> {
        numbers(parts.iter().map(T::slice_of), positions).map(Column::from)
    }

    match_number!(parts.first()?, first => of_same_type(first, parts, positions),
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
