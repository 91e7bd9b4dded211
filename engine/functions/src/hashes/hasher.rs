//! How a hash of bytes extends to values of any type, and to several of them.

use tally_types::{ArrayColumn, Column, DataType, Native, Result, StrColumn, match_number};

use super::algorithms::{int_hash_64, word};

/// A number's or a string's bytes in memory.
pub fn value_bytes(column: &Column, row: usize) -> &[u8] {
    fn of_number<T: Native>(values: &tally_types::Buffer<T>, row: usize) -> &[u8] {
        &values.inner()[row * size_of::<T>()..][..size_of::<T>()]
    }
    match_number!(column, values => of_number(values, row), Column::Str(strings) => strings.get(row), _ => &[])
}

/// A hash function whose values are `H`.
#[derive(Clone, Copy)]
pub(super) struct Hasher<H> {
    pub of_bytes: fn(&[u8]) -> H,
    pub combine: fn(H, H) -> H,
    pub of_length: fn(u64) -> u64,
    pub of_null: u64,
    /// Numbers go through `intHash64` instead of `of_bytes`.
    pub mixes_numbers: bool,
}

impl<H: Copy + From<u64>> Hasher<H> {
    /// The hash of each row of flat columns.
    pub fn hash_rows(self, columns: &[Column], types: &[DataType], rows: usize) -> Result<Vec<H>> {
        const OF_NOTHING: u64 = 0xe28d_bde7_fe22_e41c;
        let mut hashes = None;
        for (column, data_type) in columns.iter().zip(types) {
            hashes = self.fold(column, data_type, hashes)?;
        }
        Ok(hashes.unwrap_or_else(|| vec![OF_NOTHING.into(); rows]))
    }

    /// Folds a column into the hashes so far, which are `None` before the first. A tuple counts as its members.
    fn fold(self, column: &Column, data_type: &DataType, mut so_far: Option<Vec<H>>) -> Result<Option<Vec<H>>> {
        let rows = 0..column.len();
        let is_wide = matches!(column, Column::Str(_) | Column::U128(_) | Column::I128(_) | Column::I256(_));
        let is_mixed = self.mixes_numbers && !matches!(data_type, DataType::Decimal { .. } | DataType::DateTime64(..));

        let own: Vec<H> = match column {
            Column::Tuple(tuple) => {
                for (field, data_type) in tuple.fields.iter().zip(data_type.members()) {
                    so_far = self.fold(field, data_type, so_far)?;
                }
                return Ok(so_far);
            }
            Column::Nullable(nullable) => {
                let of_nulls = self.join(&so_far, vec![self.of_null.into(); column.len()]);
                let hashes = self.fold(&nullable.values, data_type.base(), so_far)?.unwrap_or_default();
                let chosen = (0..hashes.len()).map(|row| if column.is_null(row) { of_nulls[row] } else { hashes[row] });
                return Ok(Some(chosen.collect()));
            }
            Column::Array(array) => return self.fold_arrays(array, data_type, &so_far).map(Some),
            Column::Str(uuids) if *data_type == DataType::Uuid => self.of_uuids(uuids),
            _ if is_mixed && !is_wide => rows.map(|row| int_hash_64(word(value_bytes(column, row))).into()).collect(),
            _ => rows.map(|row| (self.of_bytes)(value_bytes(column, row))).collect(),
        };
        Ok(Some(self.join(&so_far, own)))
    }

    fn join(self, so_far: &Option<Vec<H>>, own: Vec<H>) -> Vec<H> {
        match so_far {
            Some(before) => before.iter().zip(own).map(|(&before, own)| (self.combine)(before, own)).collect(),
            None => own,
        }
    }

    /// An array counts as its length and then its elements.
    fn fold_arrays(self, array: &ArrayColumn, data_type: &DataType, so_far: &Option<Vec<H>>) -> Result<Vec<H>> {
        let element = data_type.element().unwrap_or(DataType::Nothing);
        let elements = self.fold(&array.values, &element, None)?;
        let elements = elements.unwrap_or_else(|| vec![0.into(); array.values.len()]);

        let lengths = array.ranges().map(|range| (self.of_length)(range.len() as u64).into());
        let mut hashes = self.join(so_far, lengths.collect());
        for (hash, range) in hashes.iter_mut().zip(array.ranges()) {
            *hash = elements[range].iter().copied().fold(*hash, self.combine);
        }
        Ok(hashes)
    }

    /// ClickHouse holds a UUID as two little-endian words.
    fn of_uuids(self, uuids: &StrColumn) -> Vec<H> {
        let swapped = |uuid: &[u8]| uuid.chunks(8).flat_map(|half| half.iter().rev().copied()).collect::<Vec<_>>();
        uuids.iter().map(|uuid| (self.of_bytes)(&swapped(uuid))).collect()
    }
}
