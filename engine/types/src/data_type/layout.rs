//! How the values of a type are held. Widths, ranges, defaults, builders and stored forms all follow from this.

use std::ops::RangeInclusive;

use super::{DataType, TupleField, TypeKind};
use crate::{Integer, Native, Value, i256, match_number_layout};

/// From 0000-01-01 to 9999-12-31.
const DATE32_DAYS: RangeInclusive<i32> = -719_528..=2_932_896;

/// The physical form of a type: which flat [`Column`](crate::Column) holds its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout<'a> {
    Number(NumberLayout),
    /// `Str`, with values of any length.
    Bytes,
    /// `Str`, with values of exactly this length.
    FixedBytes(usize),
    /// `Array`, of this element.
    Array(&'a DataType),
    /// `Array`, of tuples of this key and value.
    Pairs(&'a DataType, &'a DataType),
    Tuple(&'a [TupleField]),
    Nullable(&'a DataType),
}

/// Names one of the [`Native`] types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberLayout {
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    I256,
    F32,
    F64,
}

impl NumberLayout {
    /// The narrowest that holds a decimal of so many digits.
    pub fn of_decimal(precision: u8) -> NumberLayout {
        match precision {
            ..=9 => NumberLayout::I32,
            10..=18 => NumberLayout::I64,
            19..=38 => NumberLayout::I128,
            39.. => NumberLayout::I256,
        }
    }

    /// The bytes of one number.
    #[inline]
    pub fn width(self) -> usize {
        match_number_layout!(self, T => size_of::<T>())
    }

    /// Every integer that it can hold. `None` for a float.
    pub fn integer_range(self) -> Option<RangeInclusive<Integer>> {
        match_number_layout!(self, T => (!T::IS_FLOAT).then(range_of::<T>))
    }
}

fn range_of<T: Native>() -> RangeInclusive<Integer> {
    T::LOWEST.to_integer()..=T::HIGHEST.to_integer()
}

impl DataType {
    /// All the digits that the layout of a decimal with this precision has room for.
    pub fn full_precision(precision: u8) -> u8 {
        match precision {
            ..=9 => 9,
            10..=18 => 18,
            19..=38 => 38,
            39.. => 76,
        }
    }

    /// Like the methods below, this looks through the wrappers that [`plain`](Self::plain) removes.
    pub fn layout(&self) -> Layout<'_> {
        use DataType::*;
        match self {
            Nothing | Bool | UInt8 => Layout::Number(NumberLayout::U8),
            UInt16 | Date => Layout::Number(NumberLayout::U16),
            UInt32 | DateTime(_) | Ipv4 => Layout::Number(NumberLayout::U32),
            UInt64 => Layout::Number(NumberLayout::U64),
            UInt128 => Layout::Number(NumberLayout::U128),
            Int8 | Enum8(_) => Layout::Number(NumberLayout::I8),
            Int16 | Enum16(_) => Layout::Number(NumberLayout::I16),
            Int32 | Date32 => Layout::Number(NumberLayout::I32),
            Int64 | DateTime64(..) | Interval(_) => Layout::Number(NumberLayout::I64),
            Int128 => Layout::Number(NumberLayout::I128),
            Int256 => Layout::Number(NumberLayout::I256),
            Float32 => Layout::Number(NumberLayout::F32),
            Float64 => Layout::Number(NumberLayout::F64),
            Decimal { precision, .. } => Layout::Number(NumberLayout::of_decimal(*precision)),
            String | Json(_) | Dynamic | AggregateFunction(_) => Layout::Bytes,
            FixedString(width) => Layout::FixedBytes(*width),
            Uuid | Ipv6 => Layout::FixedBytes(16),
            Array(element) => Layout::Array(element),
            Map(key, value) => Layout::Pairs(key, value),
            Tuple(fields) => Layout::Tuple(fields),
            Nullable(inner) => Layout::Nullable(inner),
            LowCardinality(inner) => inner.layout(),
            SimpleAggregateFunction(signature) => signature.arguments.first().map_or(Layout::Bytes, DataType::layout),
        }
    }

    /// For a type that is held as numbers.
    pub fn number_layout(&self) -> Option<NumberLayout> {
        if let Layout::Number(number) = self.layout() { Some(number) } else { None }
    }

    /// Whether it is held as integers that an `i128` may be too narrow for. See [`Exact`](crate::Exact).
    pub fn exceeds_i128(&self) -> bool {
        self.number_layout().is_some_and(|number| match_number_layout!(number, T => T::EXCEEDS_I128))
    }

    /// The bytes of one value, for the types where that is fixed.
    pub fn fixed_width(&self) -> Option<usize> {
        match self.layout() {
            Layout::Number(number) => Some(number.width()),
            Layout::FixedBytes(width) => Some(width),
            Layout::Bytes | Layout::Array(_) | Layout::Pairs(..) | Layout::Tuple(_) | Layout::Nullable(_) => None,
        }
    }

    /// The valid values of a type that is held as integers: all that its layout holds, or fewer. Zero is among them.
    pub fn integer_range(&self) -> Option<RangeInclusive<Integer>> {
        let held = self.number_layout()?.integer_range()?;
        let plain = self.plain();

        Some(if let DataType::Decimal { precision, .. } = plain {
            let most = i256::from(Integer::power_of_ten(*precision)) - i256::ONE;
            (-most).into()..=most.into()
        } else if *plain == DataType::Bool {
            Integer::ZERO..=Integer::ONE
        } else if *plain == DataType::Date32 {
            (*DATE32_DAYS.start()).into()..=(*DATE32_DAYS.end()).into()
        } else if *plain == DataType::Nothing {
            // It has no values, and a small number of either sign may stand in for one.
            range_of::<i8>()
        } else {
            held
        })
    }

    /// What a column of this type holds where nothing was given.
    pub fn default_value(&self) -> Value {
        if let TypeKind::Enum(values) = self.plain().kind() {
            let (_, lowest) = values.members()[0];
            return lowest.into();
        }
        if let DataType::Json(json) = self.plain() {
            return Value::Str(json.default_text().to_vec());
        }
        match self.layout() {
            Layout::Number(number) => match_number_layout!(number, T => T::default().to_value()),
            Layout::Bytes => Value::Str(Vec::new()),
            Layout::FixedBytes(width) => Value::Str(vec![0; width]),
            Layout::Array(_) | Layout::Pairs(..) => Value::Array(Vec::new()),
            Layout::Tuple(fields) => Value::Tuple(fields.iter().map(|field| field.data_type.default_value()).collect()),
            Layout::Nullable(_) => Value::Null,
        }
    }
}
