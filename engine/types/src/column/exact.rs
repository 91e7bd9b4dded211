//! The types in which a kernel computes with the integers of any column, and loses nothing.

use std::fmt::Display;
use std::ops::{Add, Div, Mul, Neg, RangeInclusive, Rem, Sub};

use arrow_buffer::i256;

use super::{Column, Native};
use crate::{Integer, Result, match_number};

/// `i128`, or `i256` where a type [exceeds](crate::DataType::exceeds_i128) that.
///
/// A kernel that mixes widths or scales is generic over this, and [`match_exact_type!`](crate::match_exact_type)
/// chooses once for a call. So narrow columns never pay for 256 bits.
pub trait Exact:
    Native
    + Ord
    + Display
    + From<i64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Rem<Output = Self>
    + Neg<Output = Self>
{
    const ZERO: Self;
    const ONE: Self;
    /// The greatest power of ten that it holds.
    const DIGITS: u8;

    /// `None` beyond [`DIGITS`](Self::DIGITS).
    fn checked_power_of_ten(exponent: u32) -> Option<Self>;
    fn checked_plus(self, other: Self) -> Option<Self>;
    fn checked_minus(self, other: Self) -> Option<Self>;
    fn checked_times(self, other: Self) -> Option<Self>;
    fn checked_quotient(self, other: Self) -> Option<Self>;
    fn checked_remainder(self, other: Self) -> Option<Self>;

    /// The unit of a scale, which is within the digits of its type.
    #[inline]
    fn power_of_ten(scale: u8) -> Self {
        Self::checked_power_of_ten(scale.into()).expect("a scale is within the digits of its type")
    }

    #[inline]
    fn saturating_plus(self, other: Self) -> Self {
        self.checked_plus(other).unwrap_or(if other < Self::ZERO { Self::LOWEST } else { Self::HIGHEST })
    }

    #[inline]
    fn saturating_minus(self, other: Self) -> Self {
        self.checked_minus(other).unwrap_or(if other < Self::ZERO { Self::HIGHEST } else { Self::LOWEST })
    }

    #[inline]
    fn saturating_times(self, other: Self) -> Self {
        let is_negative = (self < Self::ZERO) != (other < Self::ZERO);
        self.checked_times(other).unwrap_or(if is_negative { Self::LOWEST } else { Self::HIGHEST })
    }
}

macro_rules! exact {
    ($number:ty, zero: $zero:expr, one: $one:expr, digits: $digits:expr) => {
        impl Exact for $number {
            const ZERO: Self = $zero;
            const ONE: Self = $one;
            const DIGITS: u8 = $digits;

            #[inline]
            fn checked_power_of_ten(exponent: u32) -> Option<Self> {
                Self::from(10i64).checked_pow(exponent)
            }

            #[inline]
            fn checked_plus(self, other: Self) -> Option<Self> {
                self.checked_add(other)
            }

            #[inline]
            fn checked_minus(self, other: Self) -> Option<Self> {
                self.checked_sub(other)
            }

            #[inline]
            fn checked_times(self, other: Self) -> Option<Self> {
                self.checked_mul(other)
            }

            #[inline]
            fn checked_quotient(self, other: Self) -> Option<Self> {
                self.checked_div(other)
            }

            #[inline]
            fn checked_remainder(self, other: Self) -> Option<Self> {
                self.checked_rem(other)
            }
        }
    };
}

exact!(i128, zero: 0, one: 1, digits: 38);
exact!(i256, zero: i256::ZERO, one: i256::ONE, digits: 76);

/// The part of a type's [range](crate::DataType::integer_range) that `T` holds, for a loop to test its rows against.
pub fn range_within<T: Native>(range: &RangeInclusive<Integer>) -> RangeInclusive<T> {
    assert!(range.contains(&Integer::ZERO), "a range without zero may have nothing in common with a type");
    range.start().saturate()..=range.end().saturate()
}

impl Column {
    /// The rows of a flat column of integers that are outside a type's [range](crate::DataType::integer_range).
    pub fn rows_outside(&self, range: &RangeInclusive<Integer>) -> Result<Vec<usize>> {
        fn outside<T: Native>(values: &[T], range: &RangeInclusive<Integer>) -> Option<Vec<usize>> {
            if T::IS_FLOAT {
                return None;
            }
            let range = range_within::<T>(range);
            Some((0..values.len()).filter(|&row| !range.contains(&values[row])).collect())
        }

        match_number!(self, values => outside(values, range), _ => None).ok_or_else(|| self.mismatch("integers"))
    }
}
