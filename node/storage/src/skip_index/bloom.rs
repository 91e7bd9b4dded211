//! Bloom filters over 64-bit hashes. Parts store their bits, so the choice of bits must never change.
//!
//! A filter's size is a power of two. It starts large enough for all that may come, and is then folded in half for as
//! long as it stays sparse enough. So it fits its distinct terms, though nothing counted them.

use tally_plan::BloomShape;
use tally_types::key::mix;

const FEWEST_BYTES: usize = 32;
const MOST_BYTES: usize = 8 << 20;

pub struct BloomBuilder {
    bits: Vec<u8>,
    hashes: u32,
    /// The share of set bits at which the filter has its rate of false positives.
    fullest: f64,
}

impl BloomBuilder {
    pub fn new(shape: BloomShape, most_terms: usize) -> BloomBuilder {
        let fullest = shape.false_positive_rate.powf(1.0 / f64::from(shape.hashes));
        let bits = most_terms as f64 * f64::from(shape.hashes) / -(1.0 - fullest).ln();
        let bytes = ((bits / 8.0) as u64).min(shape.most_bytes) as usize;
        let bits = vec![0; bytes.clamp(FEWEST_BYTES, MOST_BYTES).next_power_of_two()];
        BloomBuilder { bits, hashes: shape.hashes, fullest }
    }

    pub fn insert(&mut self, term: u64) {
        for (byte, mask) in places(term, self.hashes, self.bits.len()) {
            self.bits[byte] |= mask;
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        while self.bits.len() > FEWEST_BYTES {
            let (low, high) = self.bits.split_at(self.bits.len() / 2);
            let folded: Vec<u8> = low.iter().zip(high).map(|(low, high)| low | high).collect();
            let set_bits: u32 = folded.iter().map(|byte| byte.count_ones()).sum();
            if f64::from(set_bits) > self.fullest * 8.0 * folded.len() as f64 {
                break;
            }
            self.bits = folded;
        }
        self.bits
    }
}

/// False only if the term was never inserted.
pub fn may_contain(bits: &[u8], hashes: u32, term: u64) -> bool {
    !bits.len().is_power_of_two() || places(term, hashes, bits.len()).all(|(byte, mask)| bits[byte] & mask != 0)
}

/// The bytes in which a term sets a bit, each with that bit.
fn places(term: u64, hashes: u32, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    debug_assert!(bytes.is_power_of_two(), "folding keeps a place's low bits");
    (1..=u64::from(hashes)).map(move |round| {
        let hash = mix(term.wrapping_add(round.wrapping_mul(GOLDEN_RATIO)));
        ((hash >> 3) as usize & (bytes - 1), 1 << (hash & 7))
    })
}
