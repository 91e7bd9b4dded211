//! Picking and joining rows: slice, take, filter and concat. Each keeps a `Const` or `Dict` encoding where it can.

use std::ops::Range;
use std::sync::Arc;

use super::{
    ArrayColumn, Buffer, Column, ColumnBuilder, ConstColumn, DictColumn, Native, NullableColumn, StrColumn, TupleColumn,
};
use crate::cpu::with_avx2;
use crate::{Error, Result, match_number};

/// Copying a value up to this size costs no more than finding it.
const SMALL_VALUE_BYTES: usize = 64;

/// For each set of eight marks, the places of those that are set.
static PLACES: [[u8; 8]; 256] = {
    let (mut places, mut set) = ([[0; 8]; 256], 0usize);
    while set < 256 {
        let (mut left, mut found) = (set, 0);
        while left != 0 {
            places[set][found] = left.trailing_zeros() as u8;
            (left, found) = (left & (left - 1), found + 1);
        }
        set += 1;
    }
    places
};

/// The rows whose mark is not zero.
pub fn selected_rows(mask: &[u8]) -> Vec<u32> {
    const STRIDE: usize = 32;
    const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    with_avx2(
        #[inline(always)]
        move || {
            let mut count = 0;
            for marks in mask.chunks(128) {
                count += usize::from(marks.iter().fold(0u8, |count, &mark| count.wrapping_add(u8::from(mark != 0))));
            }

            let (strides, rest) = mask.as_chunks::<STRIDE>();
            let mut rows = vec![0; count + 8];
            let mut found = 0;
            for (index, marks) in strides.iter().enumerate().filter(|(_, marks)| **marks != [0; STRIDE]) {
                // Writing eight rows and advancing by the matches leaves no branch to mispredict.
                for (eighth, marks) in marks.as_chunks::<8>().0.iter().enumerate() {
                    let word = u64::from_le_bytes(*marks);
                    let first = (index * STRIDE + eighth * 8) as u32;

                    // Each byte that is not zero sets its top bit, and the product gathers those into one byte.
                    let top_bits = (((word & LOW_BITS) + LOW_BITS) | word) & !LOW_BITS;
                    let set = (top_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as usize;
                    for (row, place) in rows[found..found + 8].iter_mut().zip(PLACES[set]) {
                        *row = first + u32::from(place);
                    }
                    found += set.count_ones() as usize;
                }
            }

            rows.truncate(found);
            rows.extend(rest.iter().zip((mask.len() - rest.len()) as u32..).filter(|row| *row.0 != 0).map(|row| row.1));
            rows
        },
    )
}

/// Stops the query, and not the process, when repeating large values would take memory that nothing has reserved.
///
/// Operators keep their batches far below this, so picking rows stays infallible for its many callers: the error
/// unwinds to where the query's thread turns panics into errors.
pub(super) fn check_copies(copied_bytes: usize, source_bytes: usize) {
    const MOST_BYTES: usize = 1 << 30;
    if copied_bytes > MOST_BYTES.max(source_bytes.saturating_mul(2)) {
        std::panic::resume_unwind(Box::new(crate::error!(
            MEMORY_LIMIT_EXCEEDED,
            "Repeating large values for each row of a batch would take {copied_bytes} bytes: lower max_block_size"
        )));
    }
}

fn gather<T: Native>(values: &[T], rows: &[u32]) -> Buffer<T> {
    rows.iter().map(|&row| values[row as usize]).collect::<Vec<T>>().into()
}

fn take_arrays(array: &ArrayColumn, rows: &[u32]) -> Column {
    let count: usize = rows.iter().map(|&row| array.range(row as usize).len()).sum();
    let element_bytes = size_of::<u32>() + array.values.byte_size() / array.values.len().max(1);
    check_copies(count.saturating_mul(element_bytes), array.values.len() * element_bytes);

    let mut elements = Vec::with_capacity(count);
    let mut offsets = Vec::with_capacity(rows.len() + 1);
    offsets.push(0);
    for &row in rows {
        elements.extend(array.range(row as usize).map(|element| element as u32));
        offsets.push(elements.len() as u64);
    }
    Column::array(offsets, array.values.take(&elements))
}

impl Column {
    pub fn slice(&self, rows: Range<usize>) -> Column {
        let (start, count) = (rows.start, rows.len());
        match_number!(self, values => Native::into_column(values.slice(start, count)),
            Column::Str(strings) => {
                Column::Str(StrColumn { offsets: strings.offsets.slice(start, count + 1), bytes: strings.bytes.clone() })
            }
            Column::Array(array) => {
                let offsets = array.offsets.slice(start, count + 1);
                let (first, last) = (offsets[0], offsets[count]);
                Column::Array(ArrayColumn {
                    offsets: if first == 0 { offsets } else { offsets.iter().map(|offset| offset - first).collect() },
                    values: Arc::new(array.values.slice(first as usize..last as usize)),
                })
            }
            Column::Tuple(tuple) => Column::Tuple(TupleColumn {
                fields: tuple.fields.iter().map(|field| field.slice(rows.clone())).collect(),
                rows: count,
            }),
            Column::Nullable(nullable) => Column::Nullable(NullableColumn {
                nulls: nullable.nulls.slice(start, count),
                values: Arc::new(nullable.values.slice(rows)),
            }),
            Column::Const(constant) => Column::Const(ConstColumn { value: constant.value.clone(), rows: count }),
            Column::Dict(dict) => {
                Column::Dict(DictColumn { codes: dict.codes.slice(start, count), values: dict.values.clone() })
            }
        )
    }

    /// The given rows, in the given order, repeats included.
    pub fn take(&self, rows: &[u32]) -> Column {
        match_number!(self, values => Native::into_column(gather(values, rows)),
            Column::Str(strings) => Column::Str(strings.take(rows)),
            Column::Array(array) => take_arrays(array, rows),
            Column::Tuple(tuple) => Column::Tuple(TupleColumn {
                fields: tuple.fields.iter().map(|field| field.take(rows)).collect(),
                rows: rows.len(),
            }),
            Column::Nullable(nullable) => Column::Nullable(NullableColumn {
                nulls: gather(&nullable.nulls, rows),
                values: Arc::new(nullable.values.take(rows)),
            }),
            Column::Const(constant) => Column::Const(ConstColumn { value: constant.value.clone(), rows: rows.len() }),
            Column::Dict(dict) => {
                Column::Dict(DictColumn { codes: gather(&dict.codes, rows), values: dict.values.clone() })
            }
        )
    }

    /// The same rows, as a dictionary if they are large: repeats then copy nothing, and functions see each value once.
    pub fn for_repeating(&self) -> Column {
        match self {
            Column::Const(_) | Column::Dict(_) => self.clone(),
            _ if self.byte_size() <= SMALL_VALUE_BYTES * self.len() => self.clone(),
            _ => Column::dict(Vec::from_iter(0..self.len() as u32), self.clone()),
        }
    }

    pub fn filter(&self, mask: &[u8]) -> Column {
        self.take(&selected_rows(mask))
    }

    /// Joins one or more columns of one type. Dictionary columns stay so while that is smaller.
    pub fn concat(columns: &[Column]) -> Result<Column> {
        match columns {
            [] => Err(Error::internal("no columns to concatenate")),
            [only] => Ok(only.clone()),
            [first, ..] if columns.iter().all(|column| is_same_constant(first, column)) => {
                Ok(first.repeat_first(columns.iter().map(Column::len).sum()))
            }
            [first, ..] => concat_dictionaries(columns).unwrap_or_else(|| {
                check_copies(
                    columns.iter().map(Column::flat_byte_size).fold(0, usize::saturating_add),
                    columns.iter().map(Column::byte_size).sum(),
                );
                let mut builder = ColumnBuilder::like(first);
                builder.reserve(columns.iter().map(Column::len).sum());
                columns.iter().try_for_each(|column| builder.extend(column, 0..column.len()))?;
                Ok(builder.finish())
            }),
        }
    }
}

/// Only a large constant is worth keeping as one: some callers would rather have a flat column.
fn is_same_constant(first: &Column, other: &Column) -> bool {
    let (Column::Const(first), Column::Const(other)) = (first, other) else { return false };
    first.value.byte_size() > SMALL_VALUE_BYTES
        && (Arc::ptr_eq(&first.value, &other.value) || first.value == other.value)
}

/// Lays the dictionaries end to end, once for each run of columns that share one. A constant counts as a dictionary.
fn concat_dictionaries(columns: &[Column]) -> Option<Result<Column>> {
    let mut dictionaries: Vec<&Arc<Column>> = Vec::new();
    let mut bases = Vec::new();
    let mut entries = 0;
    let mut rows = 0;
    for column in columns {
        let (Column::Dict(DictColumn { values, .. }) | Column::Const(ConstColumn { value: values, .. })) = column
        else {
            return None;
        };
        if !dictionaries.last().is_some_and(|last| Arc::ptr_eq(last, values)) {
            dictionaries.push(values);
            entries += values.len();
        }
        bases.push((entries - values.len()) as u32);
        rows += column.len();
    }

    let any_dictionary = columns.iter().any(|column| matches!(column, Column::Dict(_)));
    if !any_dictionary || (dictionaries.len() > 1 && entries > rows / 2) {
        return None;
    }

    let mut codes = Vec::with_capacity(rows);
    for (column, base) in columns.iter().zip(bases) {
        match column {
            Column::Dict(dict) => codes.extend(dict.codes.iter().map(|code| code + base)),
            constant => codes.resize(codes.len() + constant.len(), base),
        }
    }

    let values = match dictionaries.as_slice() {
        [only] => Ok(Arc::clone(only)),
        several => Column::concat(&several.iter().map(|values| (***values).clone()).collect::<Vec<_>>()).map(Arc::new),
    };
    Some(values.map(|values| Column::Dict(DictColumn { codes: codes.into(), values })))
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_mark_but_zero_selects_its_row() {
        for (length, one_in) in [(0, 1), (31, 2), (300, 1), (1003, 3), (1003, 90)] {
            let mark = |row: u64| if crate::key::mix(row).is_multiple_of(one_in) { (row * 37) as u8 } else { 0 };
            let expected: Vec<u32> = (0..length).filter(|&row| mark(row) != 0).map(|row| row as u32).collect();
            assert_eq!(super::selected_rows(&(0..length).map(mark).collect::<Vec<_>>()), expected);
        }
    }
}
