//! A hash of an insert's rows that does not depend on their order or their batches. Shards store it: never change it.

use tally_types::key::{hash_rows, mix};
use tally_types::{Block, Field};
use twox_hash::XxHash3_64;

pub(super) struct Digest {
    sums: [u64; 2],
}

impl Digest {
    pub fn new(fields: &[Field]) -> Self {
        let names = fields.iter().map(|field| XxHash3_64::oneshot(field.name.as_bytes()));
        Digest { sums: [names.fold(0, |hash, name| mix(hash ^ name)), 0] }
    }

    pub fn add(&mut self, block: &Block) {
        // A row of zeros hashes to zero, and must count all the same.
        const SALTS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f];
        for hash in hash_rows(&block.columns, block.rows) {
            self.sums = [0, 1].map(|half| self.sums[half].wrapping_add(mix(hash ^ SALTS[half])));
        }
    }

    pub fn short(&self) -> u64 {
        self.sums[0]
    }

    /// The token of an insert that is known by its content.
    pub fn token(&self) -> String {
        format!("content-{:016x}{:016x}", self.sums[0], self.sums[1])
    }
}

#[cfg(test)]
mod tests {
    use tally_types::{Column, DataType};

    use super::*;

    fn token(name: &str, batches: &[&[u64]]) -> String {
        let mut digest = Digest::new(&[Field::new(name, DataType::UInt64)]);
        batches.iter().for_each(|rows| digest.add(&Block::from_columns(vec![Column::from(rows.to_vec())])));
        digest.token()
    }

    #[test]
    fn only_the_rows_and_their_columns_count() {
        assert_eq!(token("a", &[&[1, 2, 3]]), token("a", &[&[3], &[2, 1]]));
        assert_ne!(token("a", &[&[1, 2, 3]]), token("b", &[&[1, 2, 3]]));
        assert_ne!(token("a", &[&[1, 4]]), token("a", &[&[2, 3]]));
        assert_ne!(token("a", &[&[0]]), token("a", &[&[0, 0]]));
    }
}
