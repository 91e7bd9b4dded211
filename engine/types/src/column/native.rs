//! The number types that columns are made of.

use std::cmp::Ordering;

use arrow_buffer::ArrowNativeType;

use super::{Buffer, Column};
use crate::Value;

/// A number that a [`Column`] can hold, so that one generic loop serves them all.
pub trait Native: ArrowNativeType {
    const IS_FLOAT: bool;
    /// The values of a flat column of exactly this layout.
    fn slice_of(column: &Column) -> Option<&[Self]>;
    fn into_column(values: Buffer<Self>) -> Column;
    fn to_value(self) -> Value;
    /// Converts as `as` does; anything but a number gives zero.
    fn from_value(value: &Value) -> Self;
    /// Like the three below, converts as `as` does. Chained, they compile to the one conversion that is needed.
    fn as_i128(self) -> i128;
    fn as_f64(self) -> f64;
    fn from_i128(number: i128) -> Self;
    fn from_f64(number: f64) -> Self;
    /// A total order, with NaN last and the two zeros equal.
    fn compare(self, other: Self) -> Ordering;
    /// An unsigned number of the same width that orders as [`compare`](Self::compare) does.
    fn sort_bits(self) -> u128;
    /// Reads the bytes that `to_byte_slice` gives. Zero if their length is wrong.
    fn from_bytes(bytes: &[u8]) -> Self;

    /// Converts to another number type. Integers wrap, also on their way from a float.
    #[inline]
    fn convert<T: Native>(self) -> T {
        if T::IS_FLOAT { T::from_f64(self.as_f64()) } else { T::from_i128(self.as_i128()) }
    }
}

macro_rules! native {
    ($number:ty, $variant:ident, $($own:item)*) => {
        impl Native for $number {
            #[inline]
            fn slice_of(column: &Column) -> Option<&[Self]> {
                match column {
                    Column::$variant(values) => Some(values),
                    _ => None,
                }
            }

            fn into_column(values: Buffer<Self>) -> Column {
                Column::$variant(values)
            }

            fn from_value(value: &Value) -> Self {
                match value {
                    Value::Int(number) => *number as Self,
                    Value::Float(number) => *number as Self,
                    _ => Self::default(),
                }
            }

            #[inline]
            fn from_bytes(bytes: &[u8]) -> Self {
                Self::from_ne_bytes(bytes.try_into().unwrap_or_default())
            }

            #[inline]
            fn as_i128(self) -> i128 {
                self as i128
            }

            #[inline]
            fn as_f64(self) -> f64 {
                self as f64
            }

            #[inline]
            fn from_i128(number: i128) -> Self {
                number as Self
            }

            #[inline]
            fn from_f64(number: f64) -> Self {
                number as Self
            }

            $($own)*
        }
    };
}

macro_rules! integers {
    ($($number:ty, $unsigned:ty, $variant:ident;)*) => {$(
        native! { $number, $variant,
            const IS_FLOAT: bool = false;

            fn to_value(self) -> Value {
                Value::Int(self.into())
            }

            #[inline]
            fn compare(self, other: Self) -> Ordering {
                self.cmp(&other)
            }

            #[inline]
            fn sort_bits(self) -> u128 {
                (self.wrapping_sub(Self::MIN) as $unsigned).into()
            }
        }
    )*};
}

integers! {
    u8, u8, U8; u16, u16, U16; u32, u32, U32; u64, u64, U64;
    i8, u8, I8; i16, u16, I16; i32, u32, I32; i64, u64, I64; i128, u128, I128;
}

macro_rules! floats {
    ($($number:ty, $unsigned:ty, $variant:ident;)*) => {$(
        native! { $number, $variant,
            const IS_FLOAT: bool = true;

            fn to_value(self) -> Value {
                Value::Float(self.into())
            }

            #[inline]
            fn compare(self, other: Self) -> Ordering {
                self.partial_cmp(&other).unwrap_or_else(|| self.is_nan().cmp(&other.is_nan()))
            }

            #[inline]
            fn sort_bits(self) -> u128 {
                const SIGN: $unsigned = 1 << (<$unsigned>::BITS - 1);
                // Adding zero turns -0 into +0.
                let bits = if self.is_nan() { !SIGN } else { (self + 0.0).to_bits() };
                (if bits & SIGN == 0 { bits | SIGN } else { !bits }).into()
            }
        }
    )*};
}

floats! { f32, u32, F32; f64, u64, F64; }

/// Runs `$body` with `$values` bound to the buffer of a flat number column, whichever its width.
///
/// `match_number!(column, values => sum(values), other => refuse(other))`
#[macro_export]
macro_rules! match_number {
    ($column:expr, $values:ident => $body:expr, $($rest:tt)*) => {
        match $column {
            $crate::Column::U8($values) => $body,
            $crate::Column::U16($values) => $body,
            $crate::Column::U32($values) => $body,
            $crate::Column::U64($values) => $body,
            $crate::Column::I8($values) => $body,
            $crate::Column::I16($values) => $body,
            $crate::Column::I32($values) => $body,
            $crate::Column::I64($values) => $body,
            $crate::Column::I128($values) => $body,
            $crate::Column::F32($values) => $body,
            $crate::Column::F64($values) => $body,
            $($rest)*
        }
    };
}

/// Runs `$body` with `$T` naming the [`Native`] that holds a [`DataType`](crate::DataType), else `$otherwise`.
///
/// `match_native_type!(data_type, T => Box::new(Sum::<T>::new()), _ => refuse())`
#[macro_export]
macro_rules! match_native_type {
    ($data_type:expr, $T:ident => $body:expr, _ => $otherwise:expr $(,)?) => {{
        use $crate::DataType as D;
        match $data_type.plain() {
            D::Nothing | D::Bool | D::UInt8 => {
                type $T = u8;
                $body
            }
            D::UInt16 | D::Date => {
                type $T = u16;
                $body
            }
            D::UInt32 | D::DateTime(_) => {
                type $T = u32;
                $body
            }
            D::UInt64 => {
                type $T = u64;
                $body
            }
            D::Int8 | D::Enum8(_) => {
                type $T = i8;
                $body
            }
            D::Int16 | D::Enum16(_) => {
                type $T = i16;
                $body
            }
            D::Int32 | D::Date32 | D::Decimal { precision: ..=9, .. } => {
                type $T = i32;
                $body
            }
            D::Int64 | D::DateTime64(..) | D::Interval(_) | D::Decimal { precision: ..=18, .. } => {
                type $T = i64;
                $body
            }
            D::Decimal { .. } => {
                type $T = i128;
                $body
            }
            D::Float32 => {
                type $T = f32;
                $body
            }
            D::Float64 => {
                type $T = f64;
                $body
            }
            _ => $otherwise,
        }
    }};
}
