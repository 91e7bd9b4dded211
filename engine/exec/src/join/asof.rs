//! ASOF: among the right rows with a left row's keys, the nearest one on a given side of its time.

use tally_grouping::ABSENT;
use tally_plan::Nearest;
use tally_types::Column;
use tally_types::sort::{SortOrder, sorted_rows};

/// The last key of each right row, which is compared and not matched.
pub struct Times {
    values: Column,
    nearest: Nearest,
}

/// Whether a time can be near nothing.
fn is_unordered(times: &Column, row: usize) -> bool {
    match times.locate(row) {
        (Column::Nullable(nullable), row) => times.is_null(row) || is_unordered(&nullable.values, row),
        (Column::F32(values), row) => values[row].is_nan(),
        (Column::F64(values), row) => values[row].is_nan(),
        _ => false,
    }
}

impl Times {
    /// Takes the key number from each row whose time is NULL or NaN.
    pub fn new(times: &Column, nearest: Nearest, numbers: &mut [u32]) -> Times {
        let times = times.flatten();
        for (row, number) in numbers.iter_mut().enumerate() {
            if is_unordered(&times, row) {
                *number = ABSENT;
            }
        }
        Times { values: times.split_nulls().1.clone(), nearest }
    }

    /// The rows that have a key number, in its order, and within each key from the farthest time to the nearest.
    pub fn sorted_rows(&self, numbers: &[u32]) -> Vec<u32> {
        let orders = [SortOrder::default(), SortOrder { descending: self.nearest.is_later, ..SortOrder::default() }];
        let mut rows = sorted_rows(&[numbers.to_vec().into(), self.values.clone()], &orders, numbers.len());
        rows.retain(|&row| numbers[row as usize] != ABSENT);
        rows
    }

    /// The right row for one row of the flat column `left`, among a key's sorted rows, or [`ABSENT`].
    pub fn nearest(&self, rows: &[u32], left: &Column, left_row: usize) -> u32 {
        if is_unordered(left, left_row) {
            return ABSENT;
        }

        let left = left.split_nulls().1;
        let qualifying = rows.partition_point(|&row| {
            let ordering = self.values.compare(row as usize, left, left_row);
            let ordering = if self.nearest.is_later { ordering.reverse() } else { ordering };
            ordering.is_lt() || ordering.is_eq() && self.nearest.may_equal
        });
        rows[..qualifying].last().copied().unwrap_or(ABSENT)
    }
}
