//! Any integer of any column, for constants, bounds and metadata.

use std::fmt::{self, Debug, Display, Formatter};
use std::str::FromStr;

use arrow_buffer::i256;
use num_traits::ToPrimitive;

use crate::{Error, Native, Result, error};

/// A signed number of 256 bits, which holds the values of every integer [`NumberLayout`](crate::NumberLayout).
///
/// It carries one number at a time. A loop over rows stays in its column's own [`Native`] type, or in an
/// [`Exact`](crate::Exact) one, and brings its bounds to that type first: see [`saturate`](Self::saturate).
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
// The high half comes first, so that the derived order is the numbers' own. Packing keeps a `Value` small.
#[repr(C, packed(8))]
pub struct Integer {
    high: i128,
    low: u128,
}

impl Integer {
    pub const ZERO: Integer = Integer { high: 0, low: 0 };
    pub const ONE: Integer = Integer { high: 0, low: 1 };

    /// Ten to a power of at most 76.
    pub fn power_of_ten(exponent: u8) -> Integer {
        let power = i256::from_i128(10).checked_pow(exponent.into());
        power.expect("no type has more than 76 digits").into()
    }

    /// Drops the fraction. A float beyond 256 bits becomes the nearer end, and NaN becomes zero.
    pub fn from_f64(number: f64) -> Integer {
        if number.is_nan() || number.abs() < i128::MAX as f64 {
            return (number as i128).into();
        }
        let nearer_end = if number < 0.0 { i256::MIN } else { i256::MAX };
        i256::from_f64(number).unwrap_or(nearer_end).into()
    }

    pub fn as_f64(self) -> f64 {
        match self.narrow::<i128>() {
            Some(number) => number as f64,
            None => i256::from(self).to_f64().expect("256 bits are within a float's range"),
        }
    }

    pub fn is_negative(self) -> bool {
        self.high < 0
    }

    /// The same number as a `T`, if that integer type holds it.
    #[inline]
    pub fn narrow<T: Native>(self) -> Option<T> {
        debug_assert!(!T::IS_FLOAT);
        let wrapped = T::from_integer(self);
        (wrapped.to_integer() == self).then_some(wrapped)
    }

    /// The nearest number that the integer type `T` holds.
    #[inline]
    pub fn saturate<T: Native>(self) -> T {
        self.narrow().unwrap_or(if self.is_negative() { T::LOWEST } else { T::HIGHEST })
    }

    /// In two's complement. Every narrower type wraps to some of these.
    #[inline(always)]
    pub(crate) fn low_bits(self) -> u128 {
        self.low
    }
}

// These are always inlined, so that a conversion between two narrow types never computes the high half.
macro_rules! from_unsigned {
    ($($source:ty),*) => {$(
        impl From<$source> for Integer {
            #[inline(always)]
            fn from(number: $source) -> Integer {
                Integer { high: 0, low: number as u128 }
            }
        }
    )*};
}
from_unsigned!(bool, u8, u16, u32, u64, u128, usize);

macro_rules! from_signed {
    ($($source:ty),*) => {$(
        impl From<$source> for Integer {
            #[inline(always)]
            fn from(number: $source) -> Integer {
                Integer { high: if number < 0 { -1 } else { 0 }, low: number as u128 }
            }
        }
    )*};
}
from_signed!(i8, i16, i32, i64, i128);

impl From<i256> for Integer {
    #[inline(always)]
    fn from(number: i256) -> Integer {
        let (low, high) = number.to_parts();
        Integer { high, low }
    }
}

impl From<Integer> for i256 {
    #[inline(always)]
    fn from(number: Integer) -> i256 {
        i256::from_parts(number.low, number.high)
    }
}

/// Decimal digits, after an optional sign.
impl FromStr for Integer {
    type Err = Error;

    fn from_str(text: &str) -> Result<Integer> {
        // The library's parser recurses over the digits, so their number is checked first.
        const MOST_DIGITS: usize = 77;
        let digits = text.strip_prefix(['-', '+']).unwrap_or(text).trim_start_matches('0');
        if digits.len() <= MOST_DIGITS
            && digits.bytes().all(|byte| byte.is_ascii_digit())
            && let Ok(number) = text.parse::<i256>()
        {
            return Ok(number.into());
        }
        Err(error!(CANNOT_PARSE_TEXT, "'{text:.100}' is not an integer of at most 256 bits"))
    }
}

impl Display for Integer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.narrow::<i128>() {
            Some(number) => Display::fmt(&number, f),
            None => Display::fmt(&i256::from(*self), f),
        }
    }
}

impl Debug for Integer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
