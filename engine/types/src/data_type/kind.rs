//! What the values of a type mean.

use super::{DataType, EnumValues};

/// Types that differ only in their width. They are read, printed, cast and combined by the same rules.
///
/// The code that holds those rules matches on this with no wildcard arm, so the compiler lists it for a new kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeKind<'a> {
    Nothing,
    Bool,
    Unsigned,
    Signed,
    Float,
    Decimal {
        scale: u8,
    },
    String,
    FixedString {
        width: usize,
    },
    Uuid,
    Ipv4,
    Ipv6,
    /// Date or Date32.
    Date,
    DateTime,
    DateTime64 {
        scale: u8,
    },
    Enum(&'a EnumValues),
    Interval,
    /// An Array, a Tuple or a Map.
    Composite,
    Json,
    Dynamic,
    /// An AggregateFunction.
    State,
    /// One of the types that [`DataType::base`] removes.
    Wrapper,
}

impl DataType {
    /// Like the tests below, this looks through no wrapper: call it on [`base`](Self::base).
    #[inline]
    pub fn kind(&self) -> TypeKind<'_> {
        use DataType::*;
        match self {
            Nothing => TypeKind::Nothing,
            Bool => TypeKind::Bool,
            UInt8 | UInt16 | UInt32 | UInt64 | UInt128 => TypeKind::Unsigned,
            Int8 | Int16 | Int32 | Int64 | Int128 | Int256 => TypeKind::Signed,
            Float32 | Float64 => TypeKind::Float,
            Decimal { scale, .. } => TypeKind::Decimal { scale: *scale },
            String => TypeKind::String,
            FixedString(width) => TypeKind::FixedString { width: *width },
            Uuid => TypeKind::Uuid,
            Ipv4 => TypeKind::Ipv4,
            Ipv6 => TypeKind::Ipv6,
            Date | Date32 => TypeKind::Date,
            DateTime(_) => TypeKind::DateTime,
            DateTime64(scale, _) => TypeKind::DateTime64 { scale: *scale },
            Enum8(values) | Enum16(values) => TypeKind::Enum(values),
            Interval(_) => TypeKind::Interval,
            Array(_) | Tuple(_) | Map(..) => TypeKind::Composite,
            Json(_) => TypeKind::Json,
            Dynamic => TypeKind::Dynamic,
            AggregateFunction(_) => TypeKind::State,
            Nullable(_) | LowCardinality(_) | SimpleAggregateFunction(_) => TypeKind::Wrapper,
        }
    }

    /// An unsigned integer or a Bool.
    pub fn is_unsigned(&self) -> bool {
        matches!(self.kind(), TypeKind::Bool | TypeKind::Unsigned)
    }

    pub fn is_signed_integer(&self) -> bool {
        matches!(self.kind(), TypeKind::Signed)
    }

    /// An integer of either sign, or a Bool.
    pub fn is_integer(&self) -> bool {
        self.is_unsigned() || self.is_signed_integer()
    }

    /// An integer of more than 64 bits.
    pub fn is_wide_integer(&self) -> bool {
        self.is_integer() && self.fixed_width() > Some(8)
    }

    /// IPv4 or IPv6.
    pub fn is_address(&self) -> bool {
        matches!(self.kind(), TypeKind::Ipv4 | TypeKind::Ipv6)
    }

    pub fn is_float(&self) -> bool {
        matches!(self.kind(), TypeKind::Float)
    }

    pub fn is_decimal(&self) -> bool {
        matches!(self.kind(), TypeKind::Decimal { .. })
    }

    /// An integer, a float or a decimal.
    pub fn is_number(&self) -> bool {
        self.is_integer() || self.is_float() || self.is_decimal()
    }

    /// String or FixedString.
    pub fn is_string(&self) -> bool {
        matches!(self.kind(), TypeKind::String | TypeKind::FixedString { .. })
    }

    pub fn is_date_or_time(&self) -> bool {
        matches!(self.kind(), TypeKind::Date | TypeKind::DateTime | TypeKind::DateTime64 { .. })
    }

    pub fn enum_values(&self) -> Option<&EnumValues> {
        if let TypeKind::Enum(values) = self.kind() { Some(values) } else { None }
    }

    /// The digits after the point of a Decimal or a DateTime64, and zero for other types.
    pub fn scale(&self) -> u8 {
        if let TypeKind::Decimal { scale } | TypeKind::DateTime64 { scale } = self.kind() { scale } else { 0 }
    }
}
