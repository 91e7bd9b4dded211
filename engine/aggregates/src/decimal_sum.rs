//! The sum of decimals, which fails rather than wraps.

use std::collections::BTreeMap;

use tally_types::{Column, DataType, Result, bail};

use crate::sums::{Fold, add};
use crate::{Accumulator, AggregateFunction, Groups};

struct DecimalSum<F> {
    /// The low 128 bits of each group's sum.
    sums: Fold<i128, F>,
    /// How many times a group's sum has wrapped upwards, less the times downwards. A sum may leave the range and come
    /// back, so the order of the rows does not decide whether it fails.
    wraps: BTreeMap<usize, i64>,
}

/// The sum of decimals of a scale, in 38 digits.
pub(crate) fn decimal_sum(scale: u8) -> AggregateFunction {
    let sum_type = DataType::Decimal { precision: DataType::MAX_DECIMAL_PRECISION, scale };
    AggregateFunction::new(sum_type, || DecimalSum {
        sums: Fold { states: Vec::new(), identity: 0, operation: add::<i128> },
        wraps: BTreeMap::new(),
    })
}

impl<F: Fn(i128, i128) -> i128 + Copy + Send> Accumulator for DecimalSum<F> {
    fn resize(&mut self, groups: usize) {
        self.sums.resize(groups);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        self.merge(groups, &args[0])
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        // Narrower decimals need no check: it would take 2^64 rows of them to fill 128 bits.
        let Column::I128(values) = states else { return self.sums.merge(groups, states) };

        groups.for_each_run(|group, rows| {
            let mut sum = self.sums.states[group];
            for &value in &values[rows] {
                let (next, has_wrapped) = sum.overflowing_add(value);
                if has_wrapped {
                    *self.wraps.entry(group).or_default() += value.signum() as i64;
                }
                sum = next;
            }
            self.sums.states[group] = sum;
        });
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        if std::mem::take(&mut self.wraps).values().any(|&wraps| wraps != 0) {
            bail!(DECIMAL_OVERFLOW, "A sum of decimals does not fit 38 digits: cast the values to a smaller scale");
        }
        self.sums.take_states()
    }

    fn byte_size(&self) -> usize {
        self.sums.byte_size() + size_of::<(usize, i64)>() * self.wraps.len()
    }
}
