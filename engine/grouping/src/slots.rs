//! The hash table under every grouping: 64-bit words to dense numbers, probed a batch at a time.

use std::hash::BuildHasher;

use tally_types::cpu::prefetch;

pub const EMPTY: u32 = u32::MAX;

/// How many rows ahead a slot is fetched, so that cache misses overlap.
const PREFETCH_ROWS: usize = 24;

/// Packed to 12 bytes, since the table's size decides its speed.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Slot {
    word: u64,
    number: u32,
}

const VACANT: Slot = Slot { word: u64::MAX, number: EMPTY };

/// Open addressing with linear probing, at most half full.
pub struct Slots {
    slots: Vec<Slot>,
    len: usize,
    /// Random, so that no input can be made to collide.
    seed: u64,
    homes: Vec<usize>,
}

pub fn random_seed() -> u64 {
    hashbrown::DefaultHashBuilder::default().hash_one(0u8)
}

/// Both halves of a product, in which every bit of either factor counts.
#[inline]
pub fn folded_multiply(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

/// The top bits of the hash, so that growing the table walks the old one and the new one in order.
#[inline]
fn home(word: u64, seed: u64, slots: usize) -> usize {
    (folded_multiply(word ^ seed, 0x9e37_79b9_7f4a_7c15) >> (slots.leading_zeros() + 1)) as usize
}

impl Slots {
    pub fn new() -> Self {
        Slots { slots: vec![VACANT; 2], len: 0, seed: random_seed(), homes: Vec::new() }
    }

    pub fn byte_size(&self) -> usize {
        size_of_val(self.slots.as_slice())
    }

    /// Forgets every word, and keeps the room.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.len) > 0 {
            self.slots.fill(VACANT);
        }
    }

    /// Replaces `out` with the number of each word, and `firsts` with the rows that got new numbers.
    pub fn number(&mut self, words: &[u64], out: &mut Vec<u32>, firsts: &mut Vec<u32>) {
        self.reserve(words.len());
        let (slots, seed, known) = (self.slots.as_mut_slice(), self.seed, self.len);
        let mask = slots.len() - 1;
        self.homes.clear();
        self.homes.extend(words.iter().map(|&word| home(word, seed, mask + 1)));
        self.homes.extend([0; PREFETCH_ROWS]);
        self.homes[..PREFETCH_ROWS].iter().for_each(|&at| prefetch(&slots[at & mask]));
        out.resize(words.len(), 0);
        firsts.resize(words.len(), 0);
        let (rows, mut added) = (firsts.as_mut_slice(), 0);
        let homes = self.homes.iter().zip(&self.homes[PREFETCH_ROWS..]);
        for (row, ((out, &word), (&home, &ahead))) in out.iter_mut().zip(words).zip(homes).enumerate() {
            prefetch(&slots[ahead & mask]);
            let mut at = home & mask;
            // Whether a word is new cannot be predicted, so only a collision may branch.
            while ({ slots[at].word } ^ word).min(u64::from(!slots[at].number)) != 0 {
                at = (at + 1) & mask;
            }
            let found = slots[at].number;
            *out = found.min((known + added) as u32);
            slots[at] = Slot { word, number: *out };
            rows[added] = row as u32;
            added += usize::from(found == EMPTY);
        }
        firsts.truncate(added);
        self.len += added;
    }

    /// Starts again with these words, numbered in order. Of equal words, only the first can be found.
    pub fn refill(&mut self, words: &[u64]) {
        self.clear();
        self.reserve(words.len());
        words.iter().zip(0..).for_each(|(&word, number)| self.place(Slot { word, number }));
        self.len = words.len();
    }

    #[inline]
    fn place(&mut self, slot: Slot) {
        let mut at = home(slot.word, self.seed, self.slots.len());
        while self.slots[at].number != EMPTY {
            at = (at + 1) & (self.slots.len() - 1);
        }
        self.slots[at] = slot;
    }

    fn reserve(&mut self, more: usize) {
        let wanted = (2 * (self.len + more)).next_power_of_two();
        if wanted > self.slots.len() {
            let mut old = std::mem::replace(&mut self.slots, vec![VACANT; wanted]);
            // Closing the gaps first spares a mispredicted branch for each.
            let mut kept = 0;
            for at in 0..old.len() {
                old[kept] = old[at];
                kept += usize::from(old[at].number != EMPTY);
            }
            old[..kept].iter().for_each(|&slot| self.place(slot));
        }
    }
}
