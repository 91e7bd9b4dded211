//! Numbers packed keys through a hash table: by the word if a key is one word, and by a hash of its words otherwise.

use std::borrow::Cow;

use crate::layout::Words;
use crate::slots::{EMPTY, Slots, folded_multiply, random_seed};

/// From packed keys to their places in a list of groups, which its owner keeps.
pub struct HashIndex {
    pub slots: Slots,
    pub seed: u64,
    /// The rows of the last batch that made new groups.
    firsts: Vec<u32>,
}

impl HashIndex {
    /// An index of these distinct keys.
    pub fn new(groups: &Words) -> Self {
        let mut index = HashIndex { slots: Slots::new(), seed: random_seed(), firsts: Vec::new() };
        index.slots.refill(&digests(groups, index.seed));
        index
    }

    /// Replaces `out` with the place in `groups` of each key of the batch, adding those that are new.
    pub fn number(&mut self, batch: &Words, groups: &mut Words, out: &mut Vec<u32>) {
        let known = groups[0].len();
        loop {
            self.slots.number(&digests(batch, self.seed), out, &mut self.firsts);
            for (groups, batch) in groups.iter_mut().zip(batch) {
                groups.extend(self.firsts.iter().map(|&row| batch[row as usize]));
            }

            // A key of one word is its own digest, and a new key is its own group. Others must be compared.
            let agree = |(groups, batch): (&Vec<u64>, &Vec<u64>)| {
                out.iter().zip(batch).all(|(&group, &word)| groups[group as usize] == word)
            };
            if batch.len() == 1 || self.firsts.len() == out.len() || groups.iter().zip(batch).all(agree) {
                return;
            }

            // Two keys share a hash: take the batch back, and hash everything anew.
            for words in groups.iter_mut() {
                words.truncate(known);
            }
            *self = HashIndex::new(groups);
        }
    }

    /// The place in `groups` of each key of the batch, or `EMPTY`.
    pub fn find(&self, batch: &Words, groups: &Words) -> Vec<u32> {
        let mut found = self.slots.find(&digests(batch, self.seed));
        if batch.len() == 1 {
            return found;
        }

        // Keys of several words were found by their hashes, and may still differ.
        for (groups, batch) in groups.iter().zip(batch) {
            let differing =
                found.iter_mut().zip(batch).filter(|(group, word)| groups.get(**group as usize) != Some(word));
            differing.for_each(|(group, _)| *group = EMPTY);
        }
        found
    }
}

/// One word for each key: the key itself if it is one word, and otherwise a hash.
fn digests(words: &Words, seed: u64) -> Cow<'_, [u64]> {
    let mut digests = Cow::Borrowed(words[0].as_slice());
    for more in &words[1..] {
        let absorb = |(digest, word): (&u64, &u64)| folded_multiply(digest ^ seed, seed.rotate_left(29)) ^ word;
        digests = digests.iter().zip(more).map(absorb).collect();
    }
    digests
}
