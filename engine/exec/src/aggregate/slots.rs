//! The hash table under GROUP BY: 64-bit words to dense numbers, probed a batch at a time.

pub const EMPTY: u32 = u32::MAX;

/// How many rows ahead a slot is fetched, so that cache misses overlap.
const PREFETCH_ROWS: usize = 16;

/// Packed to 12 bytes, since the table's size decides its speed.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Slot {
    word: u64,
    number: u32,
}

/// Open addressing with linear probing, at most half full.
pub struct Slots {
    slots: Vec<Slot>,
    len: usize,
}

#[inline]
fn home(word: u64, mask: usize) -> usize {
    let product = u128::from(word ^ 0x2d35_8dcc_aa6c_78a5) * 0x9e37_79b9_7f4a_7c15;
    (product as u64 ^ (product >> 64) as u64).rotate_left(32) as usize & mask
}

#[inline]
fn prefetch(slot: &Slot) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can observe, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(std::ptr::from_ref(slot).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = slot;
}

impl Slots {
    pub fn with_room(entries: usize) -> Self {
        Slots { slots: vec![Slot { word: 0, number: EMPTY }; (2 * entries).next_power_of_two()], len: 0 }
    }

    pub fn byte_size(&self) -> usize {
        size_of_val(self.slots.as_slice())
    }

    /// Replaces `out` with the number of each word, giving new ones the next numbers.
    ///
    /// `settle(row, Some(number))` says whether a row with an equal word really has that number's key, and
    /// `settle(row, None)` is told of each row that gets a new number.
    #[inline]
    pub fn number(&mut self, words: &[u64], out: &mut Vec<u32>, mut settle: impl FnMut(usize, Option<u32>) -> bool) {
        self.reserve(words.len());
        let (slots, mut len) = (self.slots.as_mut_slice(), self.len);
        let mask = slots.len() - 1;
        out.clear();
        out.extend(words.iter().enumerate().map(|(row, &word)| {
            if let Some(&ahead) = words.get(row + PREFETCH_ROWS) {
                prefetch(&slots[home(ahead, mask)]);
            }
            let mut at = home(word, mask);
            loop {
                let slot = slots[at];
                if slot.number == EMPTY {
                    settle(row, None);
                    slots[at] = Slot { word, number: len as u32 };
                    len += 1;
                    return len as u32 - 1;
                }
                if { slot.word } == word && settle(row, Some(slot.number)) {
                    return slot.number;
                }
                at = (at + 1) & mask;
            }
        }));
        self.len = len;
    }

    fn reserve(&mut self, more: usize) {
        if 2 * (self.len + more) <= self.slots.len() {
            return;
        }
        let mut larger = Slots { len: self.len, ..Slots::with_room(self.len + more) };
        let mask = larger.slots.len() - 1;
        for slot in self.slots.iter().filter(|slot| slot.number != EMPTY) {
            let mut at = home(slot.word, mask);
            while larger.slots[at].number != EMPTY {
                at = (at + 1) & mask;
            }
            larger.slots[at] = *slot;
        }
        *self = larger;
    }
}
