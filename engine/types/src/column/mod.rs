//! Immutable columns. Cloning and slicing one copies no data.
//!
//! `Const` and `Dict` are encodings of any other layout. They appear only at the top of a column, never inside an
//! array, a tuple, a nullable or each other, and [`Column::flatten`] removes them.

mod builder;
mod dispatch;
mod exact;
mod native;
mod select;
mod strings;

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

pub use builder::ColumnBuilder;
pub use exact::{Exact, range_within};
pub use native::Native;
pub use select::selected_rows;
pub use strings::{StrBuilder, StrColumn, copy_loosely};

use crate::{DataType, Error, Result, Value, i256, match_number};

/// Shared, immutable numbers. Made from a `Vec` without a copy; derefs to a slice.
pub type Buffer<T> = arrow_buffer::ScalarBuffer<T>;

/// The rows of one column, in the [`Layout`](crate::Layout) of their type or in an encoding of it.
#[derive(Clone, Debug)]
pub enum Column {
    U8(Buffer<u8>),
    U16(Buffer<u16>),
    U32(Buffer<u32>),
    U64(Buffer<u64>),
    U128(Buffer<u128>),
    I8(Buffer<i8>),
    I16(Buffer<i16>),
    I32(Buffer<i32>),
    I64(Buffer<i64>),
    I128(Buffer<i128>),
    I256(Buffer<i256>),
    F32(Buffer<f32>),
    F64(Buffer<f64>),
    Str(StrColumn),
    Array(ArrayColumn),
    Tuple(TupleColumn),
    Nullable(NullableColumn),
    Const(ConstColumn),
    Dict(DictColumn),
}

/// Row `i` is `values[offsets[i]..offsets[i + 1]]`. The offsets run from 0 to `values.len()`, in slices too, so a
/// function of the elements can take `values` whole and keep the offsets.
#[derive(Clone, Debug)]
pub struct ArrayColumn {
    pub offsets: Buffer<u64>,
    pub values: Arc<Column>,
}

#[derive(Clone, Debug)]
pub struct TupleColumn {
    pub fields: Vec<Column>,
    /// Kept apart because a tuple may have no fields.
    pub rows: usize,
}

/// `nulls[i]` is 1 where row `i` is NULL and 0 elsewhere. Under a NULL, `values` holds an arbitrary value.
#[derive(Clone, Debug)]
pub struct NullableColumn {
    pub nulls: Buffer<u8>,
    pub values: Arc<Column>,
}

/// The single row of `value`, repeated.
#[derive(Clone, Debug)]
pub struct ConstColumn {
    pub value: Arc<Column>,
    pub rows: usize,
}

/// Row `i` is `values[codes[i]]`. Entries may be unused or repeated.
///
/// Batches that share a dictionary share the `Arc`, so work on its entries can be cached by [`Arc::ptr_eq`].
#[derive(Clone, Debug)]
pub struct DictColumn {
    pub codes: Buffer<u32>,
    pub values: Arc<Column>,
}

impl ArrayColumn {
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Where a row's elements lie in `values`.
    #[inline]
    pub fn range(&self, row: usize) -> Range<usize> {
        self.offsets[row] as usize..self.offsets[row + 1] as usize
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
        self.offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }

    /// For each element, the row that holds it.
    pub fn element_rows(&self) -> Vec<u32> {
        let mut rows = Vec::with_capacity(self.values.len());
        for (row, range) in self.ranges().enumerate() {
            rows.resize(range.end, row as u32);
        }
        rows
    }
}

impl<T: Native> From<Vec<T>> for Column {
    fn from(values: Vec<T>) -> Column {
        T::into_column(values.into())
    }
}

impl From<StrColumn> for Column {
    fn from(strings: StrColumn) -> Column {
        Column::Str(strings)
    }
}

impl Column {
    pub fn array(offsets: impl Into<Buffer<u64>>, values: Column) -> Column {
        Column::Array(ArrayColumn { offsets: offsets.into(), values: Arc::new(values.flatten()) })
    }

    pub fn tuple(fields: Vec<Column>, rows: usize) -> Column {
        Column::Tuple(TupleColumn { fields: fields.iter().map(Column::flatten).collect(), rows })
    }

    /// Marks rows as NULL, on top of any that `values` marks already.
    pub fn nullable(nulls: impl Into<Buffer<u8>>, values: Column) -> Column {
        let nulls = nulls.into();
        Column::Nullable(match values.flatten() {
            Column::Nullable(inner) => NullableColumn {
                nulls: nulls.iter().zip(inner.nulls.iter()).map(|(a, b)| a | b).collect(),
                values: inner.values,
            },
            values => NullableColumn { nulls, values: Arc::new(values) },
        })
    }

    /// The rows of `values` that `codes` name, without copying them.
    pub fn dict(codes: impl Into<Buffer<u32>>, values: Column) -> Column {
        Column::Dict(DictColumn { codes: codes.into(), values: Arc::new(values.flatten()) })
    }

    pub fn constant(data_type: &DataType, value: &Value, rows: usize) -> Column {
        Column::from_values(data_type, [value]).repeat_first(rows)
    }

    /// The type's default value, as a constant.
    pub fn defaults(data_type: &DataType, rows: usize) -> Column {
        Column::constant(data_type, &data_type.default_value(), rows)
    }

    pub fn empty(data_type: &DataType) -> Column {
        ColumnBuilder::new(data_type).finish()
    }

    pub fn from_values<'a>(data_type: &DataType, values: impl IntoIterator<Item = &'a Value>) -> Column {
        let mut builder = ColumnBuilder::new(data_type);
        for value in values {
            builder.push_value(value);
        }
        builder.finish()
    }

    /// A constant made of this column's first row.
    pub fn repeat_first(&self, rows: usize) -> Column {
        let value = match self {
            Column::Const(constant) => constant.value.clone(),
            _ => Arc::new(self.slice(0..1).flatten()),
        };
        Column::Const(ConstColumn { value, rows })
    }

    pub fn len(&self) -> usize {
        match_number!(self, values => values.len(),
            Column::Str(strings) => strings.len(),
            Column::Array(array) => array.len(),
            Column::Tuple(tuple) => tuple.rows,
            Column::Nullable(nullable) => nullable.nulls.len(),
            Column::Const(constant) => constant.rows,
            Column::Dict(dict) => dict.codes.len(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that the rows take in memory. A dictionary counts for no more entries than there are rows.
    pub fn byte_size(&self) -> usize {
        match_number!(self, values => values.inner().len(),
            Column::Str(strings) => strings.used_bytes().len() + 8 * strings.len(),
            Column::Array(array) => array.values.byte_size() + 8 * array.len(),
            Column::Tuple(tuple) => tuple.fields.iter().map(Column::byte_size).sum(),
            Column::Nullable(nullable) => nullable.values.byte_size() + nullable.nulls.len(),
            Column::Const(constant) => constant.value.byte_size(),
            Column::Dict(DictColumn { codes, values }) => {
                4 * codes.len() + values.byte_size() / values.len().max(1) * values.len().min(codes.len())
            }
        )
    }

    /// About the bytes that [`flatten`](Self::flatten) would give.
    pub fn flat_byte_size(&self) -> usize {
        match self {
            Column::Const(constant) => constant.value.byte_size().saturating_mul(constant.rows),
            Column::Dict(dict) => (dict.values.byte_size() / dict.values.len().max(1)).saturating_mul(dict.codes.len()),
            flat => flat.byte_size(),
        }
    }

    /// About the bytes that its distinct rows take as [`Value`]s, which for arrays is many times their own.
    pub fn value_byte_size(&self) -> usize {
        let inner = match self {
            Column::Str(strings) => strings.used_bytes().len(),
            Column::Array(array) => array.values.value_byte_size(),
            Column::Tuple(tuple) => tuple.fields.iter().map(Column::value_byte_size).sum(),
            Column::Nullable(NullableColumn { values, .. }) | Column::Const(ConstColumn { value: values, .. }) => {
                return values.value_byte_size();
            }
            Column::Dict(_) => return self.flatten().value_byte_size(),
            _ => 0,
        };
        inner + size_of::<Value>() * self.len()
    }

    /// The same rows, neither `Const` nor `Dict`.
    pub fn flatten(&self) -> Column {
        match self {
            Column::Const(constant) if constant.rows == 1 => (*constant.value).clone(),
            Column::Const(constant) => constant.value.take(&vec![0; constant.rows]),
            Column::Dict(dict) => dict.values.take(&dict.codes),
            flat => flat.clone(),
        }
    }

    /// The flat column and the row in it that hold a row's value.
    #[inline]
    pub fn locate(&self, row: usize) -> (&Column, usize) {
        match self {
            Column::Const(constant) => (&constant.value, 0),
            Column::Dict(dict) => (&dict.values, dict.codes[row] as usize),
            flat => (flat, row),
        }
    }

    /// The null marks of a flat column, if it has any, and its values.
    pub fn split_nulls(&self) -> (Option<&Buffer<u8>>, &Column) {
        match self {
            Column::Nullable(nullable) => (Some(&nullable.nulls), &nullable.values),
            other => (None, other),
        }
    }

    pub fn is_null(&self, row: usize) -> bool {
        matches!(self.locate(row), (Column::Nullable(nullable), row) if nullable.nulls[row] != 0)
    }

    /// Like the accessors below, an internal error unless the column is flat and of that layout.
    #[inline]
    pub fn numbers<T: Native>(&self) -> Result<&[T]> {
        T::slice_of(self).ok_or_else(|| self.mismatch(std::any::type_name::<T>()))
    }

    /// The numbers of a column of any width and encoding, converted to `T`.
    pub fn to_numbers<T: Native>(&self) -> Result<Buffer<T>> {
        let flat = self.flatten();
        match_number!(&flat, values => Ok(match T::slice_of(&flat) {
            Some(_) => values.inner().clone().into(),
            None => values.iter().map(|value| value.convert::<T>()).collect::<Vec<T>>().into(),
        }), other => Err(other.mismatch("numbers")))
    }

    pub fn strings(&self) -> Result<&StrColumn> {
        if let Column::Str(strings) = self { Ok(strings) } else { Err(self.mismatch("strings")) }
    }

    pub fn arrays(&self) -> Result<&ArrayColumn> {
        if let Column::Array(array) = self { Ok(array) } else { Err(self.mismatch("arrays")) }
    }

    pub fn fields(&self) -> Result<&[Column]> {
        if let Column::Tuple(tuple) = self { Ok(&tuple.fields) } else { Err(self.mismatch("tuples")) }
    }

    /// The error for a column that is not laid out as its type promised.
    #[cold]
    pub fn mismatch(&self, wanted: &str) -> Error {
        let debug = format!("{:?}", self.slice(0..0));
        Error::internal(format!("expected a column of {wanted}, got {}", debug.split('(').next().unwrap_or_default()))
    }

    pub fn value(&self, row: usize) -> Value {
        match_number!(self, values => values[row].to_value(),
            Column::Str(strings) => Value::Str(strings.get(row).to_vec()),
            Column::Array(array) => Value::Array(array.range(row).map(|at| array.values.value(at)).collect()),
            Column::Tuple(tuple) => Value::Tuple(tuple.fields.iter().map(|field| field.value(row)).collect()),
            Column::Nullable(nullable) if nullable.nulls[row] != 0 => Value::Null,
            Column::Nullable(nullable) => nullable.values.value(row),
            Column::Const(constant) => constant.value.value(0),
            Column::Dict(dict) => dict.values.value(dict.codes[row] as usize),
        )
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = Value> {
        (0..self.len()).map(|row| self.value(row))
    }

    /// Orders two rows of one type, with NaN after every number and NULL last.
    pub fn compare(&self, row: usize, other: &Column, other_row: usize) -> Ordering {
        fn numbers<T: Native>(left: T, right: &Column, row: usize) -> Ordering {
            T::slice_of(right).map_or_else(|| left.to_value().cmp(&right.value(row)), |right| left.compare(right[row]))
        }

        let (left, i) = self.locate(row);
        let (right, j) = other.locate(other_row);
        match_number!(left, values => numbers(values[i], right, j),
            _ => match (left, right) {
                (Column::Str(a), Column::Str(b)) => a.get(i).cmp(b.get(j)),
                (Column::Nullable(a), Column::Nullable(b)) => match (a.nulls[i], b.nulls[j]) {
                    (0, 0) => a.values.compare(i, &b.values, j),
                    (a, b) => a.cmp(&b),
                },
                (Column::Tuple(a), Column::Tuple(b)) => {
                    first_difference(a.fields.iter().zip(&b.fields).map(|(a, b)| a.compare(i, b, j)))
                }
                (Column::Array(a), Column::Array(b)) => {
                    first_difference(a.range(i).zip(b.range(j)).map(|(i, j)| a.values.compare(i, &b.values, j)))
                        .then(a.range(i).len().cmp(&b.range(j).len()))
                }
                _ => left.value(i).cmp(&right.value(j)),
            }
        )
    }
}

pub(crate) fn first_difference(mut orderings: impl Iterator<Item = Ordering>) -> Ordering {
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

/// The same values in the same order, whatever the encoding.
impl PartialEq for Column {
    fn eq(&self, other: &Column) -> bool {
        self.len() == other.len() && (0..self.len()).all(|row| self.compare(row, other, row).is_eq())
    }
}
