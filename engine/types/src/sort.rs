//! Stable sorting of rows by several columns.
//!
//! Keys become unsigned numbers of as few bits as their range needs, as many as fit are packed into one word, and the
//! words are radix-sorted. Keys that do not fit, or have no such form, break the remaining ties by comparison.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::column::first_difference;
use crate::{Column, Native, StrColumn, match_number};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortOrder {
    pub descending: bool,
    /// NULL and then NaN come before all values instead of after them, in either direction.
    pub nulls_first: bool,
}

impl SortOrder {
    /// Orders two rows of one type.
    pub fn compare(self, left: &Column, left_row: usize, right: &Column, right_row: usize) -> Ordering {
        if self == SortOrder::default() {
            return left.compare(left_row, right, right_row);
        }
        let ((left, i), (right, j)) = (left.locate(left_row), right.locate(right_row));
        let ordering = match (left, right) {
            (Column::Tuple(a), Column::Tuple(b)) => {
                return first_difference(a.fields.iter().zip(&b.fields).map(|(a, b)| self.compare(a, i, b, j)));
            }
            (Column::Array(a), Column::Array(b)) => {
                let elements = a.range(i).zip(b.range(j)).map(|(i, j)| self.compare(&a.values, i, &b.values, j));
                let lengths = a.range(i).len().cmp(&b.range(j).len());
                return first_difference(elements).then(if self.descending { lengths.reverse() } else { lengths });
            }
            _ => left.compare(i, right, j),
        };
        let reversed = if is_missing(left, i) || is_missing(right, j) { self.nulls_first } else { self.descending };
        if reversed { ordering.reverse() } else { ordering }
    }
}

fn is_missing(flat: &Column, row: usize) -> bool {
    match flat {
        Column::F32(values) => values[row].is_nan(),
        Column::F64(values) => values[row].is_nan(),
        Column::Nullable(nullable) => nullable.nulls[row] != 0 || is_missing(&nullable.values, row),
        _ => false,
    }
}

/// Orders row `i` of `left` against row `j` of `right`, which hold the same keys.
pub fn compare_rows(orders: &[SortOrder], left: &[Column], i: usize, right: &[Column], j: usize) -> Ordering {
    first_difference(orders.iter().zip(left).zip(right).map(|((order, left), right)| order.compare(left, i, right, j)))
}

/// The row numbers in sorted order. Equal rows keep their order.
pub fn sorted_rows(keys: &[Column], orders: &[SortOrder], rows: usize) -> Vec<u32> {
    const RADIX_FROM_ROWS: usize = 256;
    let mut sorted: Vec<u32> = (0..rows as u32).collect();
    let by_keys = |from: usize, run: &mut [u32]| {
        let (orders, keys) = (&orders[from..], &keys[from..]);
        run.sort_by(|&i, &j| compare_rows(orders, keys, i as usize, keys, j as usize));
    };
    if rows < RADIX_FROM_ROWS {
        by_keys(0, &mut sorted);
        return sorted;
    }

    // Pack the ranks of the leading keys into one word for each row.
    let mut words = vec![0; rows];
    let mut bits = 0;
    let mut settled_keys = 0;
    for (key, &order) in keys.iter().zip(orders) {
        let Some(ranks) = Ranks::of(key, order) else { break };
        // A key that does not fit still lends its top bits.
        let kept = ranks.bits.min(u64::BITS - bits);
        if kept > 0 {
            let dropped = ranks.bits - kept;
            for (word, rank) in words.iter_mut().zip(&ranks.values) {
                *word = u64::unbounded_shl(*word, kept) | rank >> dropped;
            }
            bits += kept;
        }
        if kept < ranks.bits || !ranks.exact {
            break;
        }
        settled_keys += 1;
    }
    radix_sort(&mut words, &mut sorted, bits);

    // The other keys order the rows whose words are equal.
    if settled_keys < keys.len() {
        let mut start = 0;
        for run in words.chunk_by(|a, b| a == b) {
            by_keys(settled_keys, &mut sorted[start..start + run.len()]);
            start += run.len();
        }
    }
    sorted
}

/// Marks with 1 each row whose keys differ from those of the row before, and the first.
pub fn run_starts(keys: &[Column], rows: usize) -> Vec<u8> {
    fn mark<T: Native>(starts: &mut [u8], values: &[T]) {
        for (start, pair) in starts.iter_mut().skip(1).zip(values.windows(2)) {
            *start |= u8::from(pair[0].differs(pair[1]));
        }
    }

    let mut starts = vec![0; rows];
    if let Some(first) = starts.first_mut() {
        *first = 1;
    }
    for key in keys {
        match_number!(key, values => mark(&mut starts, values),
            _ => match Ranks::of(key, SortOrder::default()).filter(|ranks| ranks.exact) {
                Some(ranks) => mark(&mut starts, &ranks.values),
                None => {
                    for (row, start) in starts.iter_mut().enumerate().skip(1) {
                        *start = u8::from(*start != 0 || key.compare(row - 1, key, row).is_ne());
                    }
                }
            },
        );
    }
    starts
}

/// Numbers below `2^bits` that order as a key's rows do.
struct Ranks {
    values: Vec<u64>,
    bits: u32,
    /// Whether equal numbers mean equal rows.
    exact: bool,
}

impl Ranks {
    fn of(key: &Column, order: SortOrder) -> Option<Ranks> {
        fn numbers<T: Native>(values: &[T], order: SortOrder) -> Option<Ranks> {
            let has_nan = || T::IS_FLOAT && values.iter().any(|value| value.partial_cmp(value).is_none());
            let usable = size_of::<T>() <= 8 && (order.descending == order.nulls_first || !has_nan());
            usable.then(|| Ranks::new(values.iter().map(|value| value.sort_bits() as u64).collect(), order, true))
        }
        match_number!(key, values => numbers(values, order),
            Column::Str(strings) => Some(Ranks::of_strings(strings, order)),
            Column::Const(_) => Some(Ranks { values: Vec::new(), bits: 0, exact: true }),
            Column::Dict(dict) if dict.values.len() > dict.codes.len() => Ranks::of(&key.flatten(), order),
            Column::Dict(dict) => {
                let entries = &*dict.values;
                let sorted = sorted_rows(std::slice::from_ref(entries), &[order], entries.len());
                let mut ranks = vec![0; entries.len()];
                for pair in sorted.windows(2) {
                    let (before, entry) = (pair[0] as usize, pair[1] as usize);
                    ranks[entry] = ranks[before] + u64::from(entries.compare(before, entries, entry).is_ne());
                }
                Some(Ranks::new(dict.codes.iter().map(|&code| ranks[code as usize]).collect(), SortOrder::default(), true))
            }
            _ => None,
        )
    }

    /// The first bytes after the prefix that all share, then the length, which settles short strings.
    fn of_strings(strings: &StrColumn, order: SortOrder) -> Ranks {
        let mut shared = strings.iter().next().unwrap_or_default();
        let mut longest = 0;
        for string in strings.iter() {
            shared = &shared[..shared.iter().zip(string).take_while(|(a, b)| a == b).count()];
            longest = longest.max(string.len());
        }
        let width = (longest - shared.len()).min(7);
        let rank = |string: &[u8]| {
            let rest = &string[shared.len()..];
            let word = (0..width).fold(0, |word, at| word << 8 | u64::from(rest.get(at).copied().unwrap_or(0)));
            word << 3 | rest.len().min(width) as u64
        };
        Ranks::new(strings.iter().map(rank).collect(), order, longest - shared.len() <= 7)
    }

    fn new(mut values: Vec<u64>, order: SortOrder, exact: bool) -> Ranks {
        let (low, high) = values.iter().fold((u64::MAX, 0), |(low, high), &value| (low.min(value), high.max(value)));
        values.iter_mut().for_each(|value| *value = if order.descending { high - *value } else { *value - low });
        Ranks { values, bits: u64::BITS - high.saturating_sub(low).leading_zeros(), exact }
    }
}

/// Sorts `words` by their low `bits`, least significant digit first, and moves `rows` with them.
fn radix_sort(words: &mut Vec<u64>, rows: &mut Vec<u32>, bits: u32) {
    const MAX_DIGIT_BITS: u32 = 11;
    if words.is_sorted() {
        return;
    }
    let digit_bits = bits.div_ceil(bits.div_ceil(MAX_DIGIT_BITS));
    let (mut next_words, mut next_rows) = (vec![0; words.len()], vec![0; rows.len()]);
    for shift in (0..bits).step_by(digit_bits as usize) {
        let digit = |word: u64| (word >> shift) as usize & ((1 << digit_bits) - 1) & ((1 << MAX_DIGIT_BITS) - 1);
        let mut starts = [0u32; 1 << MAX_DIGIT_BITS];
        for &word in words.iter() {
            starts[digit(word)] += 1;
        }

        // Each digit's count becomes the place of its first row.
        let mut total = 0;
        for start in &mut starts {
            let count = std::mem::replace(start, total);
            total += count;
        }

        for (&word, &row) in words.iter().zip(rows.iter()) {
            let at = &mut starts[digit(word)];
            (next_words[*at as usize], next_rows[*at as usize]) = (word, row);
            *at += 1;
        }
        std::mem::swap(words, &mut next_words);
        std::mem::swap(rows, &mut next_rows);
    }
}
