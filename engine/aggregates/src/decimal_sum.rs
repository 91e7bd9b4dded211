//! The sum of decimals, which fails rather than wraps.

use std::collections::BTreeMap;

use tally_types::{Column, DataType, Exact, Result, bail};

use crate::sums::{Fold, add};
use crate::{Accumulator, AggregateFunction, Groups};

struct DecimalSum<E, F> {
    /// The low bits of each group's sum.
    sums: Fold<E, F>,
    /// How many times a group's sum has wrapped upwards, less the times downwards. A sum may leave the range and come
    /// back, so the order of the rows does not decide whether it fails.
    wraps: BTreeMap<usize, i64>,
}

/// The sum of decimals of a scale, in all the digits that `E` holds.
pub(crate) fn decimal_sum<E: Exact>(scale: u8) -> AggregateFunction {
    let sum_type = DataType::Decimal { precision: E::DIGITS, scale };
    AggregateFunction::new(sum_type, || DecimalSum {
        sums: Fold { states: Vec::new(), identity: E::ZERO, operation: add::<E> },
        wraps: BTreeMap::new(),
    })
}

impl<E: Exact, F: Fn(E, E) -> E + Copy + Send> Accumulator for DecimalSum<E, F> {
    fn resize(&mut self, groups: usize) {
        self.sums.resize(groups);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.merge(groups, &args[0])
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        // Narrower decimals need no check: it would take 2^64 rows of them to fill 128 bits.
        let Some(values) = E::slice_of(states) else { return self.sums.merge(groups, states) };

        groups.for_each_run(|group, rows| {
            let mut sum = self.sums.states[group];
            for &value in &values[rows] {
                if sum.checked_plus(value).is_none() {
                    *self.wraps.entry(group).or_default() += if value < E::ZERO { -1 } else { 1 };
                }
                sum = sum.wrapping_plus(value);
            }
            self.sums.states[group] = sum;
        });
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        if std::mem::take(&mut self.wraps).values().any(|&wraps| wraps != 0) {
            bail!(
                DECIMAL_OVERFLOW,
                "A sum of decimals does not fit {} digits: cast the values to a smaller scale",
                E::DIGITS
            );
        }
        self.sums.take_states()
    }

    fn byte_size(&self) -> usize {
        self.sums.byte_size() + size_of::<(usize, i64)>() * self.wraps.len()
    }
}
