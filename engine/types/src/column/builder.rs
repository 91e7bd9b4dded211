//! A column under construction.

use std::ops::Range;

use super::{Column, Native, StrBuilder};
use crate::{DataType, Layout, Result, Value, i256, match_number_builder, match_number_layout};

/// Mirrors [`Column`]'s flat layouts. The variants are public so that a reader can push typed values directly.
#[derive(Clone, Debug)]
pub enum ColumnBuilder {
    U8(Vec<u8>),
    U16(Vec<u16>),
    U32(Vec<u32>),
    U64(Vec<u64>),
    U128(Vec<u128>),
    I8(Vec<i8>),
    I16(Vec<i16>),
    I32(Vec<i32>),
    I64(Vec<i64>),
    I128(Vec<i128>),
    I256(Vec<i256>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Str(StrBuilder),
    /// `offsets` starts as `[0]`.
    Array {
        offsets: Vec<u64>,
        values: Box<ColumnBuilder>,
    },
    Tuple {
        fields: Vec<ColumnBuilder>,
        rows: usize,
    },
    /// `filler` goes into `values` under each NULL: a valid value, since strings of a fixed width must keep it.
    Nullable {
        nulls: Vec<u8>,
        values: Box<ColumnBuilder>,
        filler: Value,
    },
}

impl ColumnBuilder {
    pub fn new(data_type: &DataType) -> Self {
        match data_type.layout() {
            Layout::Number(number) => match_number_layout!(number, T => Self::like(&Column::from(Vec::<T>::new()))),
            Layout::Bytes | Layout::FixedBytes(_) => Self::Str(StrBuilder::default()),
            Layout::Array(element) => Self::array(Self::new(element)),
            Layout::Pairs(key, value) => {
                Self::array(Self::Tuple { fields: vec![Self::new(key), Self::new(value)], rows: 0 })
            }
            Layout::Tuple(fields) => {
                Self::Tuple { fields: fields.iter().map(|field| Self::new(&field.data_type)).collect(), rows: 0 }
            }
            Layout::Nullable(inner) => {
                Self::Nullable { nulls: Vec::new(), values: Box::new(Self::new(inner)), filler: inner.default_value() }
            }
        }
    }

    fn array(elements: ColumnBuilder) -> Self {
        Self::Array { offsets: vec![0], values: Box::new(elements) }
    }

    /// An empty builder with the flat layout of `column`, for copying rows. To push new NULLs, use [`new`](Self::new).
    pub fn like(column: &Column) -> Self {
        match column {
            Column::U8(_) => Self::U8(Vec::new()),
            Column::U16(_) => Self::U16(Vec::new()),
            Column::U32(_) => Self::U32(Vec::new()),
            Column::U64(_) => Self::U64(Vec::new()),
            Column::U128(_) => Self::U128(Vec::new()),
            Column::I8(_) => Self::I8(Vec::new()),
            Column::I16(_) => Self::I16(Vec::new()),
            Column::I32(_) => Self::I32(Vec::new()),
            Column::I64(_) => Self::I64(Vec::new()),
            Column::I128(_) => Self::I128(Vec::new()),
            Column::I256(_) => Self::I256(Vec::new()),
            Column::F32(_) => Self::F32(Vec::new()),
            Column::F64(_) => Self::F64(Vec::new()),
            Column::Str(_) => Self::Str(StrBuilder::default()),
            Column::Array(array) => Self::array(Self::like(&array.values)),
            Column::Tuple(tuple) => Self::Tuple { fields: tuple.fields.iter().map(Self::like).collect(), rows: 0 },
            Column::Nullable(nullable) => Self::Nullable {
                nulls: Vec::new(),
                values: Box::new(Self::like(&nullable.values)),
                filler: Value::Null,
            },
            Column::Const(constant) => Self::like(&constant.value),
            Column::Dict(dict) => Self::like(&dict.values),
        }
    }

    pub fn len(&self) -> usize {
        match_number_builder!(self, values => values.len(),
            Self::Str(strings) => strings.len(),
            Self::Array { offsets, .. } => offsets.len() - 1,
            Self::Tuple { rows, .. } => *rows,
            Self::Nullable { nulls, .. } => nulls.len(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn byte_size(&self) -> usize {
        match_number_builder!(self, values => size_of_val(values.as_slice()),
            Self::Str(strings) => strings.bytes.len() + 8 * strings.len(),
            Self::Array { offsets, values } => 8 * offsets.len() + values.byte_size(),
            Self::Tuple { fields, .. } => fields.iter().map(Self::byte_size).sum(),
            Self::Nullable { nulls, values, .. } => nulls.len() + values.byte_size(),
        )
    }

    pub fn reserve(&mut self, rows: usize) {
        match_number_builder!(self, values => values.reserve(rows),
            Self::Str(StrBuilder { offsets, .. }) | Self::Array { offsets, .. } => offsets.reserve(rows),
            Self::Tuple { fields, .. } => fields.iter_mut().for_each(|field| field.reserve(rows)),
            Self::Nullable { values, .. } => values.reserve(rows),
        )
    }

    /// Pushes a value of the builder's type. One of another kind becomes zero or empty.
    pub fn push_value(&mut self, value: &Value) {
        match_number_builder!(self, values => values.push(Native::from_value(value)),
            Self::Str(strings) => strings.push(value.as_bytes().unwrap_or_default()),
            Self::Array { offsets, values } => {
                for element in value.as_slice().unwrap_or_default() {
                    values.push_value(element);
                }
                offsets.push(values.len() as u64);
            }
            Self::Tuple { fields, rows } => {
                let members = value.as_slice().unwrap_or_default().iter().chain(std::iter::repeat(&Value::Null));
                for (field, member) in fields.iter_mut().zip(members) {
                    field.push_value(member);
                }
                *rows += 1;
            }
            Self::Nullable { nulls, values, filler } => {
                nulls.push(value.is_null().into());
                values.push_value(if value.is_null() { filler } else { value });
            }
        )
    }

    /// Copies one row of a column of the same type.
    #[inline]
    pub fn push_from(&mut self, column: &Column, row: usize) -> Result<()> {
        let (column, row) = column.locate(row);
        self.extend(column, row..row + 1)
    }

    /// Copies rows of a column of the same type. A nullable builder also takes the type without Nullable.
    pub fn extend(&mut self, column: &Column, rows: Range<usize>) -> Result<()> {
        if matches!(column, Column::Const(_) | Column::Dict(_)) {
            return self.extend(&column.slice(rows.clone()).flatten(), 0..rows.len());
        }
        match_number_builder!(self, values => values.extend_from_slice(&column.numbers()?[rows]),
            Self::Str(strings) => strings.extend(column.strings()?, rows),
            Self::Array { offsets, values } => {
                let from = column.arrays()?;
                let start = from.offsets[rows.start];
                let end = from.offsets[rows.end];
                let base = values.len() as u64;
                values.extend(&from.values, start as usize..end as usize)?;
                offsets.extend(from.offsets[rows.start + 1..rows.end + 1].iter().map(|offset| offset - start + base));
            }
            Self::Tuple { fields, rows: count } => {
                for (field, from) in fields.iter_mut().zip(column.fields()?) {
                    field.extend(from, rows.clone())?;
                }
                *count += rows.len();
            }
            Self::Nullable { nulls, values, .. } => {
                let (from_nulls, from) = column.split_nulls();
                values.extend(from, rows.clone())?;
                match from_nulls {
                    Some(from_nulls) => nulls.extend_from_slice(&from_nulls[rows]),
                    None => nulls.resize(nulls.len() + rows.len(), 0),
                }
            }
        );
        Ok(())
    }

    /// Drops every row from `rows` on, and whatever a half-written row left behind.
    pub fn truncate(&mut self, rows: usize) {
        match_number_builder!(self, values => values.truncate(rows),
            Self::Str(strings) => {
                strings.offsets.truncate(rows + 1);
                strings.bytes.truncate(strings.offsets[strings.len()] as usize);
            }
            Self::Array { offsets, values } => {
                offsets.truncate(rows + 1);
                values.truncate(offsets[offsets.len() - 1] as usize);
            }
            Self::Tuple { fields, rows: count } => {
                fields.iter_mut().for_each(|field| field.truncate(rows));
                *count = rows.min(*count);
            }
            Self::Nullable { nulls, values, .. } => {
                nulls.truncate(rows);
                values.truncate(rows);
            }
        )
    }

    pub fn finish(self) -> Column {
        match_number_builder!(self, values => values.into(),
            Self::Str(strings) => Column::Str(strings.finish()),
            Self::Array { offsets, values } => Column::array(offsets, values.finish()),
            Self::Tuple { fields, rows } => Column::tuple(fields.into_iter().map(Self::finish).collect(), rows),
            Self::Nullable { nulls, values, .. } => Column::nullable(nulls, values.finish()),
        )
    }
}
