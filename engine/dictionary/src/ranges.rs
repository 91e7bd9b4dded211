//! The index of a dictionary whose rows each hold for a range, such as a price between two dates.

use tally_grouping::{ABSENT, Lookup};
use tally_types::{Block, Column, DataType, Error, Result};

/// One row's range, with both ends included.
struct Range {
    low: i128,
    high: i128,
    /// The highest end among this range and the same key's earlier ones.
    reach: i128,
    key: u32,
    row: u32,
}

pub(crate) struct Ranges {
    keys: Lookup,
    /// By key, and then by their ends.
    ranges: Vec<Range>,
    /// Where each key's ranges start, and where the last key's end.
    starts: Vec<usize>,
    takes_highest: bool,
}

/// Whether the ends of a range can have this type.
pub fn can_bound_range(data_type: &DataType) -> bool {
    ordinals(&Column::empty(data_type), 0).is_ok()
}

/// Numbers that sort as the column's values do, with `null` for a NULL.
fn ordinals(column: &Column, null: i128) -> Result<Vec<i128>> {
    fn widened<T: Copy + Into<i128>>(values: &[T]) -> Vec<i128> {
        values.iter().map(|&value| value.into()).collect()
    }
    fn of_float(value: f64) -> i128 {
        let magnitude = i128::from(value.abs().to_bits());
        if value < 0.0 { -magnitude } else { magnitude }
    }

    let flat = column.flatten();
    let (nulls, values) = flat.split_nulls();
    let mut ordinals = match values {
        Column::U8(values) => widened(values),
        Column::U16(values) => widened(values),
        Column::U32(values) => widened(values),
        Column::U64(values) => widened(values),
        Column::U128(values) => values.iter().map(|value| value.cast_signed() ^ i128::MIN).collect(),
        Column::I8(values) => widened(values),
        Column::I16(values) => widened(values),
        Column::I32(values) => widened(values),
        Column::I64(values) => widened(values),
        Column::I128(values) => widened(values),
        Column::F32(values) => values.iter().map(|&value| of_float(value.into())).collect(),
        Column::F64(values) => values.iter().map(|&value| of_float(value)).collect(),
        other => return Err(other.mismatch("the ends of ranges")),
    };

    for (ordinal, &is_null) in ordinals.iter_mut().zip(nulls.into_iter().flatten()) {
        if is_null != 0 {
            *ordinal = null;
        }
    }
    Ok(ordinals)
}

impl Ranges {
    /// A NULL leaves its end of the range open.
    pub fn new(types: &[DataType], keys: &Block, [lows, highs]: [&Column; 2], takes_highest: bool) -> Result<Ranges> {
        let (keys, numbers) = Lookup::new(types, keys)?;
        let ends = ordinals(lows, i128::MIN)?.into_iter().zip(ordinals(highs, i128::MAX)?);

        let mut ranges = Vec::with_capacity(numbers.len());
        for ((key, (low, high)), row) in numbers.into_iter().zip(ends).zip(0..) {
            ranges.push(Range { low, high, reach: high, key, row });
        }
        ranges.sort_unstable_by_key(|range| (range.key, range.low, range.high, range.row));
        ranges.dedup_by_key(|range| (range.key, range.low, range.high));

        let mut starts = vec![0];
        let mut end = 0;
        for of_key in ranges.chunk_by_mut(|first, second| first.key == second.key) {
            let mut reach = i128::MIN;
            for range in of_key.iter_mut() {
                reach = reach.max(range.high);
                range.reach = reach;
            }
            end += of_key.len();
            starts.push(end);
        }
        Ok(Ranges { keys, ranges, starts, takes_highest })
    }

    /// The row for each key and point, or [`ABSENT`].
    pub fn find(&self, args: &[Column], rows: usize) -> Result<Vec<u32>> {
        let (points, keys) = args.split_last().ok_or_else(|| Error::internal("a lookup without a point"))?;
        let mut found = self.keys.find(keys, rows)?;
        for (found, point) in found.iter_mut().zip(ordinals(points, 0)?) {
            if *found != ABSENT {
                *found = self.row_at(*found as usize, point);
            }
        }
        Ok(found)
    }

    fn row_at(&self, key: usize, point: i128) -> u32 {
        let of_key = &self.ranges[self.starts[key]..self.starts[key + 1]];
        let begun = &of_key[..of_key.partition_point(|range| range.low <= point)];

        // The first range that reaches the point is the lowest that holds it.
        let candidates = &begun[begun.partition_point(|range| range.reach < point)..];
        let chosen =
            if self.takes_highest { candidates.iter().rfind(|range| range.high >= point) } else { candidates.first() };
        chosen.map_or(ABSENT, |range| range.row)
    }

    pub fn byte_size(&self) -> usize {
        self.keys.byte_size() + size_of_val(self.ranges.as_slice()) + size_of_val(self.starts.as_slice())
    }
}
