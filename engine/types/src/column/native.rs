//! The number types that columns are made of.

use std::cmp::Ordering;

use arrow_buffer::{ArrowNativeType, i256};

use super::{Buffer, Column};
use crate::key::mix;
use crate::{Integer, Value};

/// A number that a [`Column`] can hold, so that one generic loop serves them all.
pub trait Native: ArrowNativeType {
    const IS_FLOAT: bool;
    /// Whether it is an integer type with values that no `i128` has.
    const EXCEEDS_I128: bool;
    /// Like `HIGHEST`, an infinity for a float.
    const LOWEST: Self;
    const HIGHEST: Self;

    /// The values of a flat column of exactly this layout.
    fn slice_of(column: &Column) -> Option<&[Self]>;
    fn into_column(values: Buffer<Self>) -> Column;
    /// Reads the bytes that `to_byte_slice` gives. Zero if their length is wrong.
    fn from_bytes(bytes: &[u8]) -> Self;

    /// Like the three below, converts as `as` does. Chained, they compile to the one conversion that is needed.
    fn to_integer(self) -> Integer;
    fn as_f64(self) -> f64;
    fn from_integer(number: Integer) -> Self;
    fn from_f64(number: f64) -> Self;

    /// Like the two below, wraps an integer round and rounds a float.
    fn wrapping_plus(self, other: Self) -> Self;
    fn wrapping_minus(self, other: Self) -> Self;
    fn wrapping_times(self, other: Self) -> Self;

    /// A total order, with NaN last and the two zeros equal.
    fn compare(self, other: Self) -> Ordering;

    /// An unsigned number of the same width that orders as [`compare`](Self::compare) does.
    ///
    /// Numbers of 256 bits saturate, so to tell values apart use [`differs`](Self::differs) or
    /// [`hash_bits`](Self::hash_bits).
    fn sort_bits(self) -> u128;

    /// Whether [`compare`](Self::compare) finds the two unequal, with no branch.
    #[inline(always)]
    fn differs(self, other: Self) -> bool {
        self.sort_bits() != other.sort_bits()
    }

    /// What a hash is taken over. Stored placements and states depend on it, so it never changes.
    #[inline(always)]
    fn hash_bits(self) -> u128 {
        self.sort_bits()
    }

    fn to_value(self) -> Value {
        if Self::IS_FLOAT { Value::Float(self.as_f64()) } else { Value::Int(self.to_integer()) }
    }

    /// Converts as `as` does; anything but a number gives zero.
    fn from_value(value: &Value) -> Self {
        match value {
            Value::Int(number) => Self::from_integer(*number),
            Value::Float(number) => Self::from_f64(*number),
            Value::Null | Value::Str(_) | Value::Array(_) | Value::Tuple(_) => Self::default(),
        }
    }

    /// Converts to another number type. Integers wrap, also on their way from a float.
    #[inline]
    fn convert<T: Native>(self) -> T {
        if T::IS_FLOAT {
            T::from_f64(self.as_f64())
        } else if Self::IS_FLOAT && !T::EXCEEDS_I128 {
            // A float saturates at 128 bits before it wraps to fewer.
            T::from_integer((self.as_f64() as i128).into())
        } else {
            T::from_integer(self.to_integer())
        }
    }
}

/// The methods that tie a number type to its variant of [`Column`].
macro_rules! held_in {
    ($variant:ident) => {
        #[inline]
        fn slice_of(column: &Column) -> Option<&[Self]> {
            if let Column::$variant(values) = column { Some(values) } else { None }
        }

        fn into_column(values: Buffer<Self>) -> Column {
            Column::$variant(values)
        }

        #[inline]
        fn from_bytes(bytes: &[u8]) -> Self {
            Self::from_le_bytes(bytes.try_into().unwrap_or_default())
        }
    };
}

/// What the integers of every width have in common.
macro_rules! integer_methods {
    () => {
        const IS_FLOAT: bool = false;
        const LOWEST: Self = Self::MIN;
        const HIGHEST: Self = Self::MAX;

        #[inline(always)]
        fn to_integer(self) -> Integer {
            self.into()
        }

        #[inline(always)]
        fn wrapping_plus(self, other: Self) -> Self {
            self.wrapping_add(other)
        }

        #[inline(always)]
        fn wrapping_minus(self, other: Self) -> Self {
            self.wrapping_sub(other)
        }

        #[inline(always)]
        fn wrapping_times(self, other: Self) -> Self {
            self.wrapping_mul(other)
        }

        #[inline]
        fn compare(self, other: Self) -> Ordering {
            self.cmp(&other)
        }
    };
}

macro_rules! primitive_integers {
    ($($number:ty, $unsigned:ty, $variant:ident;)*) => {$(
        impl Native for $number {
            const EXCEEDS_I128: bool = Self::MAX as u128 > i128::MAX as u128;

            held_in!($variant);
            integer_methods!();

            #[inline]
            fn as_f64(self) -> f64 {
                self as f64
            }

            #[inline(always)]
            fn from_integer(number: Integer) -> Self {
                number.low_bits() as Self
            }

            #[inline]
            fn from_f64(number: f64) -> Self {
                number as Self
            }

            #[inline]
            fn sort_bits(self) -> u128 {
                (self.wrapping_sub(Self::MIN) as $unsigned).into()
            }
        }
    )*};
}

primitive_integers! {
    u8, u8, U8; u16, u16, U16; u32, u32, U32; u64, u64, U64; u128, u128, U128;
    i8, u8, I8; i16, u16, I16; i32, u32, I32; i64, u64, I64; i128, u128, I128;
}

impl Native for i256 {
    const EXCEEDS_I128: bool = true;

    held_in!(I256);
    integer_methods!();

    fn as_f64(self) -> f64 {
        self.to_integer().as_f64()
    }

    #[inline]
    fn from_integer(number: Integer) -> Self {
        number.into()
    }

    fn from_f64(number: f64) -> Self {
        Integer::from_f64(number).into()
    }

    fn sort_bits(self) -> u128 {
        self.to_integer().saturate::<i128>().sort_bits()
    }

    #[inline]
    fn differs(self, other: Self) -> bool {
        self != other
    }

    #[inline]
    fn hash_bits(self) -> u128 {
        let (low, high) = self.to_parts();
        let high_hash = mix(high as u64 ^ mix((high >> 64) as u64));
        low ^ u128::from(high_hash) << 64
    }
}

macro_rules! floats {
    ($($number:ty, $unsigned:ty, $variant:ident;)*) => {$(
        impl Native for $number {
            const IS_FLOAT: bool = true;
            const EXCEEDS_I128: bool = false;
            const LOWEST: Self = Self::NEG_INFINITY;
            const HIGHEST: Self = Self::INFINITY;

            held_in!($variant);

            fn to_integer(self) -> Integer {
                Integer::from_f64(self.into())
            }

            #[inline]
            fn as_f64(self) -> f64 {
                self.into()
            }

            fn from_integer(number: Integer) -> Self {
                // By way of an `f64`, an `f32` would be rounded twice.
                number.narrow::<i128>().map_or_else(|| number.as_f64() as Self, |number| number as Self)
            }

            #[inline]
            fn from_f64(number: f64) -> Self {
                number as Self
            }

            #[inline(always)]
            fn wrapping_plus(self, other: Self) -> Self {
                self + other
            }

            #[inline(always)]
            fn wrapping_minus(self, other: Self) -> Self {
                self - other
            }

            #[inline(always)]
            fn wrapping_times(self, other: Self) -> Self {
                self * other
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
