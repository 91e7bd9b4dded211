//! The hash table under every grouping: 64-bit words to dense numbers, probed a batch at a time.

use std::hash::BuildHasher;

use tally_types::cpu::{prefetch, with_avx2};

/// The number in a vacant slot, and of a word that is not found.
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
    /// Where the probe of each word of the batch starts, kept for its room.
    homes: Vec<usize>,
    /// Once no more words will come: eight bits for each slot, set where a word hashes. It spares most misses a probe.
    filter: Vec<u64>,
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

/// The slot that has the word, or where it belongs. Which of the two cannot be predicted, so only a collision branches.
#[inline(always)]
fn probe(slots: &[Slot], home: usize, word: u64) -> usize {
    let mut at = home & (slots.len() - 1);
    while ({ slots[at].word } ^ word).min(u64::from(!slots[at].number)) != 0 {
        at = (at + 1) & (slots.len() - 1);
    }
    at
}

impl Slots {
    pub fn new() -> Self {
        Slots { slots: vec![VACANT; 2], len: 0, seed: random_seed(), homes: Vec::new(), filter: Vec::new() }
    }

    pub fn byte_size(&self) -> usize {
        size_of_val(self.slots.as_slice()) + 8 * self.filter.len()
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
        let slots = self.slots.as_mut_slice();
        let seed = self.seed;
        let known = self.len;
        let mask = slots.len() - 1;

        // The padding lets the last rows prefetch like the others.
        self.homes.clear();
        self.homes.extend(words.iter().map(|&word| home(word, seed, mask + 1)));
        self.homes.extend([0; PREFETCH_ROWS]);
        self.homes[..PREFETCH_ROWS].iter().for_each(|&at| prefetch(&slots[at & mask]));

        out.resize(words.len(), 0);
        firsts.resize(words.len(), 0);
        let rows = firsts.as_mut_slice();
        let mut added = 0;

        // Every row writes its slot and its place in `firsts`, new or not, which spares an unpredictable branch.
        let homes = self.homes.iter().zip(&self.homes[PREFETCH_ROWS..]);
        for (row, ((out, &word), (&home, &ahead))) in out.iter_mut().zip(words).zip(homes).enumerate() {
            prefetch(&slots[ahead & mask]);
            let at = probe(slots, home, word);
            let found = slots[at].number;
            *out = found.min((known + added) as u32);
            slots[at] = Slot { word, number: *out };
            rows[added] = row as u32;
            added += usize::from(found == EMPTY);
        }

        firsts.truncate(added);
        self.len += added;
    }

    /// Call it after the last [`number`](Self::number).
    pub fn add_filter(&mut self) {
        const LEAST_BITS: usize = 1 << 17;
        let bits = LEAST_BITS.max(8 * self.slots.len());
        self.filter = vec![0; bits / 64];
        for bit in self.slots.iter().filter(|slot| slot.number != EMPTY).map(|slot| home(slot.word, self.seed, bits)) {
            self.filter[bit / 64] |= 1 << (bit % 64);
        }
    }

    /// The number of each word, or [`EMPTY`].
    pub fn find(&self, words: &[u64]) -> Vec<u32> {
        let slots = self.slots.as_slice();
        let filter = self.filter.as_slice();
        let seed = self.seed;

        // Only the rows that pass the filter are probed.
        let mut rows: Vec<u32> = (0..words.len() as u32).collect();
        let mut count = words.len();
        if !filter.is_empty() {
            count = with_avx2(
                #[inline(always)]
                || {
                    let (rows, mut count) = (rows.as_mut_slice(), 0);
                    for (row, &word) in words.iter().enumerate() {
                        let bit = home(word, seed, 64 * filter.len());
                        rows[count] = row as u32;
                        count += (filter[bit / 64] >> (bit % 64)) as usize & 1;
                    }
                    count
                },
            );
        }

        let rows = &rows[..count];
        let mut found = vec![EMPTY; words.len()];
        let home_of = |row: u32| home(words[row as usize], seed, slots.len());
        for (index, &row) in rows.iter().enumerate() {
            rows.get(index + PREFETCH_ROWS).into_iter().for_each(|&ahead| prefetch(&slots[home_of(ahead)]));
            found[row as usize] = slots[probe(slots, home_of(row), words[row as usize])].number;
        }
        found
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

    /// Grows the table so that it is at most half full with this many more words.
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
