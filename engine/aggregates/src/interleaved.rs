//! Several counts and sums kept side by side, so that a row costs one cache miss and not one for each.

use tally_types::cpu::{prefetch, with_avx2};
use tally_types::{Buffer, Column, Native, Result};

use crate::Groups;
use crate::sums::{add, fold_slice};

/// A state of 64 bits that is the sum of the function's argument, or of ones.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Term {
    Count,
    Unsigned,
    Signed,
    Float,
}

/// The most integers, and the most floats, that one pass over the rows adds.
const TERMS_PER_PASS: usize = 4;

/// How many rows ahead a group's cells are fetched, so that cache misses overlap.
const PREFETCH_ROWS: usize = 24;

/// The terms of several functions, a group after another.
pub(crate) struct InterleavedSums {
    terms: Vec<Term>,
    /// For each group its integers, and then the bits of its floats.
    cells: Vec<u64>,
    /// What a count adds, kept from batch to batch.
    ones: Buffer<u64>,
}

/// Where one pass's terms lie among a group's cells.
#[derive(Clone, Copy)]
struct Places {
    stride: usize,
    integers: usize,
    floats: usize,
}

impl InterleavedSums {
    pub fn new(terms: Vec<Term>) -> Self {
        InterleavedSums { terms, cells: Vec::new(), ones: Vec::new().into() }
    }

    pub fn resize(&mut self, groups: usize) {
        self.cells.resize(groups * self.terms.len(), 0);
    }

    pub fn byte_size(&self) -> usize {
        8 * self.cells.capacity()
    }

    /// Adds one column to each term, or else ones.
    pub fn add(&mut self, groups: Groups, columns: &[Option<&Column>]) -> Result<()> {
        // Signed and unsigned sums wrap alike, so every integer term is added as a `u64`.
        let rows = groups.rows();
        let mut integers = Vec::new();
        let mut floats = Vec::new();
        for (term, column) in self.terms.iter().zip(columns) {
            match (term, column) {
                (_, None) if self.ones.len() >= rows => integers.push(self.ones.slice(0, rows)),
                (_, None) => {
                    self.ones = vec![1; rows].into();
                    integers.push(self.ones.clone());
                }
                (Term::Float, Some(column)) => floats.push(column.to_numbers::<f64>()?),
                (_, Some(Column::I64(values))) => integers.push(values.inner().clone().into()),
                (_, Some(Column::I32(values))) => integers.push(widened(values)),
                (_, Some(Column::U32(values))) => integers.push(widened(values)),
                (_, Some(column)) => integers.push(column.to_numbers::<u64>()?),
            }
        }

        let stride = self.terms.len();
        let cells = self.cells.as_mut_slice();
        let Groups::Each(groups) = groups else {
            add_runs(cells, stride, groups, &integers, &floats);
            return Ok(());
        };

        // Each pass is compiled for its numbers of terms, so that its inner loops unroll.
        for done in (0..integers.len().max(floats.len())).step_by(TERMS_PER_PASS) {
            let first_integer = done.min(integers.len());
            let first_float = done.min(floats.len());
            let places = Places { stride, integers: first_integer, floats: integers.len() + first_float };
            let integers = &integers[first_integer..];
            let floats = &floats[first_float..];

            let passes = [passes::<0>, passes::<1>, passes::<2>, passes::<3>, passes::<4>];
            let pass = passes[integers.len().min(TERMS_PER_PASS)]()[floats.len().min(TERMS_PER_PASS)];
            pass(cells, &places, groups, integers, floats);
        }
        Ok(())
    }

    /// One column for each term, leaving no groups.
    pub fn take(&mut self) -> Vec<Column> {
        let mut next_integer = 0;
        let mut next_float = self.terms.iter().filter(|term| **term != Term::Float).count();

        let mut columns: Vec<Column> = Vec::with_capacity(self.terms.len());
        for &term in &self.terms {
            let next = if term == Term::Float { &mut next_float } else { &mut next_integer };
            let place = *next;
            *next += 1;

            let cells = self.cells.chunks_exact(self.terms.len()).map(|cells| cells[place]);
            columns.push(match term {
                Term::Count | Term::Unsigned => cells.collect::<Vec<_>>().into(),
                Term::Signed => cells.map(u64::cast_signed).collect::<Vec<_>>().into(),
                Term::Float => cells.map(f64::from_bits).collect::<Vec<_>>().into(),
            });
        }

        self.cells.clear();
        columns
    }
}

fn widened<T: Native>(values: &[T]) -> Buffer<u64> {
    values.iter().map(|value| value.convert()).collect::<Vec<u64>>().into()
}

type Pass = fn(&mut [u64], &Places, &[u32], &[Buffer<u64>], &[Buffer<f64>]);

/// The passes over `I` integer columns, indexed by the number of float columns.
fn passes<const I: usize>() -> [Pass; TERMS_PER_PASS + 1] {
    [pass::<I, 0>, pass::<I, 1>, pass::<I, 2>, pass::<I, 3>, pass::<I, 4>]
}

/// Adds the first `I` integer columns and the first `F` float columns.
fn pass<const I: usize, const F: usize>(
    cells: &mut [u64],
    &places: &Places,
    groups: &[u32],
    integers: &[Buffer<u64>],
    floats: &[Buffer<f64>],
) {
    const CACHED_BYTES: usize = 256 << 10;
    let rows = groups.len();
    let integers: [&[u64]; I] = std::array::from_fn(|term| &integers[term][..rows]);
    let floats: [&[f64]; F] = std::array::from_fn(|term| &floats[term][..rows]);

    // Prefetching pays only once the cells outgrow the cache.
    let fetching_rows = if size_of_val(cells) > CACHED_BYTES { rows.saturating_sub(PREFETCH_ROWS) } else { 0 };
    for (row, &ahead) in groups.iter().skip(PREFETCH_ROWS).take(fetching_rows).enumerate() {
        prefetch(&cells[ahead as usize * places.stride]);
        add_row(cells, places, groups, &integers, &floats, row);
    }
    for row in fetching_rows..rows {
        add_row(cells, places, groups, &integers, &floats, row);
    }
}

#[inline(always)]
fn add_row<const I: usize, const F: usize>(
    cells: &mut [u64],
    Places { stride, integers: first_integer, floats: first_float }: Places,
    groups: &[u32],
    integers: &[&[u64]; I],
    floats: &[&[f64]; F],
    row: usize,
) {
    let start = groups[row] as usize * stride;
    let cells = &mut cells[start..start + stride];
    for (cell, values) in cells[first_integer..][..I].iter_mut().zip(integers) {
        *cell = cell.wrapping_add(values[row]);
    }
    for (cell, values) in cells[first_float..][..F].iter_mut().zip(floats) {
        *cell = (f64::from_bits(*cell) + values[row]).to_bits();
    }
}

/// Adds all terms where the rows come in runs of one group.
fn add_runs(cells: &mut [u64], stride: usize, groups: Groups, integers: &[Buffer<u64>], floats: &[Buffer<f64>]) {
    let is_short = groups.rows() < crate::sums::LANES_FROM_ROWS;
    groups.for_each_run(|group, rows| {
        let (of_integers, of_floats) = cells[group * stride..].split_at_mut(integers.len());
        with_avx2(
            #[inline(always)]
            || {
                for (cell, values) in of_integers.iter_mut().zip(integers) {
                    *cell = values[rows.clone()].iter().fold(*cell, |sum, &value| sum.wrapping_add(value));
                }
                for (cell, values) in of_floats.iter_mut().zip(floats) {
                    let (sum, values) = (f64::from_bits(*cell), &values[rows.clone()]);
                    let in_order = || values.iter().fold(sum, |sum, value| sum + value);
                    *cell = if is_short { in_order() } else { fold_slice(sum, 0.0, values, add) }.to_bits();
                }
            },
        );
    });
}
