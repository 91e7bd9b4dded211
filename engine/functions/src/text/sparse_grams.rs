//! Sparse n-grams: the stretches of a text whose first and last few characters hash higher than any between them.

use tally_types::{Result, Value, bail};

use super::tokenizer::character_bounds;

const MOST_CHARACTERS: u64 = 100;

/// The lengths of sparse n-grams, in characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SparseGrams {
    /// The windows that are hashed are one shorter than this.
    pub(super) shortest: usize,
    pub(super) longest: usize,
    /// Shorter ones than this are found, and left out.
    pub(super) cutoff: usize,
}

impl SparseGrams {
    pub(super) fn new(parameters: &[Value]) -> Result<SparseGrams> {
        let length = |position: usize, default: u64| parameters.get(position).map_or(Some(default), Value::as_u64);
        let shortest = length(0, 3).unwrap_or(0);
        let longest = length(1, MOST_CHARACTERS).unwrap_or(0);
        let cutoff = length(2, shortest).unwrap_or(0);

        if parameters.len() > 3 || ![3, shortest, cutoff, longest, MOST_CHARACTERS].is_sorted() {
            bail!(
                BAD_ARGUMENTS,
                "sparseGrams takes (shortest, longest[, cutoff]), with 3 <= shortest <= cutoff <= longest <= \
                 {MOST_CHARACTERS}"
            );
        }
        Ok(SparseGrams { shortest: shortest as usize, longest: longest as usize, cutoff: cutoff as usize })
    }

    pub(super) fn split<'a>(&self, text: &'a [u8], emit: &mut dyn FnMut(&'a [u8])) {
        let window = self.shortest - 1;

        // The windows that may still begin a gram, by falling hash: each one's character, byte and hash.
        let mut open: Vec<(usize, usize, u32)> = Vec::new();
        let windows = character_bounds(text).zip(character_bounds(text).skip(window));
        for (character, (start, end)) in windows.enumerate() {
            let hash = window_hash(&text[start..end]);
            while let Some(&(first_character, first_byte, first_hash)) = open.last() {
                if (self.cutoff..=self.longest).contains(&(character + window - first_character)) {
                    emit(&text[first_byte..end]);
                }
                if first_hash <= hash {
                    open.pop();
                }
                if first_hash >= hash {
                    break;
                }
            }
            open.push((character, start, hash));
        }
    }
}

/// CRC-32C over words of eight bytes. A last, short word is padded with zeros and its length, as ClickHouse pads it.
fn window_hash(bytes: &[u8]) -> u32 {
    let (words, tail) = bytes.split_at(bytes.len() / 8 * 8);
    let mut padded = [0; 8];
    if words.is_empty() {
        padded[..tail.len()].copy_from_slice(tail);
        padded[7] = tail.len() as u8;
    } else {
        padded[8 - tail.len()..].copy_from_slice(tail);
        padded[0] = tail.len() as u8;
    }
    let last_word: &[u8] = if tail.is_empty() { &[] } else { &padded };

    let mut crc = 0u32;
    for &byte in words.iter().chain(last_word) {
        crc ^= u32::from(byte);
        for _ in 0..8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0x82F6_3B78);
        }
    }
    crc
}
