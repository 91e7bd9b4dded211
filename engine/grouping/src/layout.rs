//! How the codes of a key are packed into words.

use tally_types::cpu::with_avx2;
use tally_types::{Column, Native, Result, match_number};

use crate::slots::EMPTY;

/// A number of at most 64 bits as a code. Integers keep their order, so that a narrow range stays narrow.
#[inline(always)]
fn code_of<T: Native>(value: T) -> u64 {
    if T::IS_FLOAT { value.as_f64().to_bits() } else { value.sort_bits() as u64 }
}

/// The number that has this code.
#[inline(always)]
pub fn value_of<T: Native>(code: u64) -> T {
    if T::IS_FLOAT { T::from_f64(f64::from_bits(code)) } else { code.wrapping_sub(code_of(T::default())).convert() }
}

/// Where one code lies: less `base`, in `bits` bits of a word.
#[derive(Clone, Copy, Default)]
struct Field {
    word: usize,
    shift: u32,
    bits: u32,
    base: u64,
    /// The lowest and highest code known.
    range: Option<(u64, u64)>,
    /// How often the range has been outgrown.
    misses: u32,
}

impl Field {
    fn mask(&self) -> u64 {
        u64::MAX.unbounded_shr(u64::BITS - self.bits)
    }

    /// The fewest bits that hold the range. A range that keeps drifting gets more, which bounds the repacking.
    fn tight_bits(&self) -> u32 {
        let (low, high) = self.range.unwrap_or_default();
        (u64::BITS - (high - low).leading_zeros()).max(self.misses.saturating_sub(4)).min(u64::BITS)
    }

    /// Says whether every code fitted. The first field of a word overwrites it.
    fn pack<T: Native>(self, values: &[T], words: &mut [u64], is_first: bool) -> bool {
        let kept = if is_first { 0 } else { u64::MAX };
        let all = with_avx2(
            #[inline(always)]
            move || {
                let mut all = 0;
                for (word, &value) in words.iter_mut().zip(values) {
                    let offset = code_of(value).wrapping_sub(self.base);
                    *word = *word & kept | offset << (self.shift % u64::BITS);
                    all |= offset;
                }
                all
            },
        );
        all <= self.mask()
    }

    /// Widens the range to take in these codes.
    fn cover(&mut self, codes: impl Iterator<Item = u64>) {
        let start = self.range.unwrap_or((u64::MAX, 0));
        let (low, high) = codes.fold(start, |(low, high), code| (low.min(code), high.max(code)));
        self.range = (low <= high).then_some((low, high));
    }
}

/// Where each field of a key lies in its words.
#[derive(Clone)]
pub struct Layout {
    fields: Vec<Field>,
}

/// Rows of keys: one vector for each word of a layout.
pub type Words = Vec<Vec<u64>>;

impl Layout {
    pub fn new(fields: usize) -> Self {
        Layout { fields: vec![Field::default(); fields] }
    }

    /// The bits that the codes met so far need.
    pub fn tight_bits(&self) -> u32 {
        self.fields.iter().map(Field::tight_bits).sum()
    }

    /// Packs one column of numbers for each field, and says whether they all fitted.
    pub fn pack(&self, columns: &[Column], rows: usize, words: &mut Words) -> Result<bool> {
        words.resize(self.fields.last().map_or(1, |last| last.word + 1), Vec::new());
        for word in words.iter_mut() {
            word.resize(rows, 0);
        }

        let mut fitted = true;
        let mut previous = None;
        for (field, column) in self.fields.iter().zip(columns) {
            let is_first = previous.replace(field.word) != Some(field.word);
            fitted &= match_number!(column, values => field.pack(values, &mut words[field.word], is_first),
                other => return Err(other.mismatch("numbers")),
            );
        }
        Ok(fitted)
    }

    /// Sets the number of each row that [`pack`](Self::pack) could not fit to [`EMPTY`].
    pub fn mark_misfits(&self, columns: &[Column], numbers: &mut [u32]) {
        fn mark_field<T: Native>(base: u64, mask: u64, values: &[T], numbers: &mut [u32]) {
            let mark = |value: T| if code_of(value).wrapping_sub(base) > mask { EMPTY } else { 0 };
            with_avx2(|| numbers.iter_mut().zip(values).for_each(|(number, &value)| *number |= mark(value)));
        }
        for (field, column) in self.fields.iter().zip(columns) {
            match_number!(column, values => mark_field(field.base, field.mask(), values, numbers), _ => {});
        }
    }

    /// One field's codes, converted.
    pub fn unpack<T>(&self, field: usize, words: &Words, convert: impl Fn(u64) -> T) -> Vec<T> {
        let field = self.fields[field];
        let shift = field.shift % u64::BITS;
        let mask = field.mask();
        words[field.word].iter().map(|word| convert((word >> shift & mask).wrapping_add(field.base))).collect()
    }

    /// Takes in the ranges of a batch, and of the groups so far. Gives the groups' codes, to be packed again.
    pub fn cover(&mut self, batch: &[Column], groups: &Words) -> Vec<Column> {
        let codes: Vec<Vec<u64>> = (0..self.fields.len()).map(|field| self.unpack(field, groups, |c| c)).collect();
        for ((field, column), codes) in self.fields.iter_mut().zip(batch).zip(&codes) {
            field.cover(codes.iter().copied());
            match_number!(column, values => field.cover(values.iter().map(|&value| code_of(value))), _ => {});
            let (low, high) = field.range.unwrap_or_default();
            let fits = |code: u64| code.wrapping_sub(field.base) <= field.mask();
            field.misses += u32::from(!fits(low) || !fits(high));
        }
        codes.into_iter().map(Column::from).collect()
    }

    /// Places the fields. With `roomy` they share out the spare bits, so that their ranges seldom outgrow them.
    pub fn arrange(&mut self, roomy: bool) {
        // Fill the words in order. No field straddles two.
        let mut word = 0;
        let mut used = 0;
        for field in &mut self.fields {
            field.bits = field.tight_bits();
            if used + field.bits > u64::BITS {
                word += 1;
                used = 0;
            }
            field.word = word;
            used += field.bits;
        }

        for fields in self.fields.chunk_by_mut(|a, b| a.word == b.word) {
            let spare = u64::BITS - fields.iter().map(|field| field.bits).sum::<u32>();
            let extra = if roomy { spare / fields.len() as u32 } else { 0 };
            let mut shift = 0;

            // The first key takes the top bits, so that sorted rows walk an array in order.
            for field in fields.iter_mut().rev() {
                let (low, high) = field.range.unwrap_or_default();
                let fell = low < field.base;
                field.bits += extra;
                field.shift = shift;

                // Leave room below the range too, unless it is tight and has only ever risen.
                let slack = field.mask() - (high - low);
                field.base = low.saturating_sub(if fell || roomy { slack / 2 } else { 0 });
                field.base = field.base.min(u64::MAX - field.mask());
                shift += field.bits;
            }
        }
    }
}
