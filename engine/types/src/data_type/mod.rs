//! ClickHouse's data types. `kind.rs` says what the values of each mean, and `layout.rs` how they are held.

mod display;
mod interval;
mod json;
mod kind;
mod layout;
mod parse;

use std::sync::Arc;

pub use display::{quote_name, quote_string};
pub use interval::IntervalUnit;
pub use json::JsonType;
pub use kind::TypeKind;
pub use layout::{Layout, NumberLayout};
pub use parse::TypeFamily;
use serde::{Deserialize, Serialize};

use crate::{Result, TimeZone, Value, bail};

/// A type. It prints, parses and serialises as its ClickHouse name.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum DataType {
    /// The type inside a bare NULL and `[]`. Its values are zeros.
    Nothing,
    Bool,
    UInt8,
    UInt16,
    UInt32,
    UInt64,
    UInt128,
    Int8,
    Int16,
    Int32,
    Int64,
    Int128,
    Int256,
    Float32,
    Float64,
    /// Held unscaled, as a count of its last place.
    Decimal {
        precision: u8,
        scale: u8,
    },
    String,
    /// Every value is padded with zero bytes.
    FixedString(usize),
    /// Days since 1970.
    Date,
    /// Days since 1970.
    Date32,
    /// Seconds since 1970. Without a zone, the session's applies.
    DateTime(Option<TimeZone>),
    /// Ticks of 10^-scale seconds since 1970.
    DateTime64(u8, Option<TimeZone>),
    /// 16 bytes in the order that they print.
    Uuid,
    /// Held as a UInt32, whose highest byte prints first.
    Ipv4,
    /// 16 bytes in the order that they print.
    Ipv6,
    Enum8(Arc<EnumValues>),
    Enum16(Arc<EnumValues>),
    Interval(IntervalUnit),
    Array(Box<DataType>),
    Tuple(Vec<TupleField>),
    /// Held as an array of (key, value) tuples.
    Map(Box<DataType>, Box<DataType>),
    /// Held as canonical text: see [`crate::json`].
    Json(JsonType),
    /// The value at an untyped path, held as JSON text. SQL's `Dynamic` is this inside a Nullable.
    Dynamic,
    Nullable(Box<DataType>),
    /// Held as the inner type. Dictionary encoding is a property of a column, open to every type.
    LowCardinality(Box<DataType>),
    /// Each value is a serialised state, and the empty string is the state of no rows.
    AggregateFunction(Arc<AggregateSignature>),
    /// Held as its one argument type.
    SimpleAggregateFunction(Arc<AggregateSignature>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TupleField {
    pub name: Option<String>,
    pub data_type: DataType,
}

/// Everything that identifies an aggregate function: `quantileIf(0.9)` over `(Float64, UInt8)`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AggregateSignature {
    /// With its combinators.
    pub name: String,
    pub parameters: Vec<Value>,
    pub arguments: Vec<DataType>,
}

/// The members of an enum, in the order of their numbers. Never empty.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EnumValues(Vec<(String, i16)>);

impl EnumValues {
    pub fn new(mut members: Vec<(String, i16)>) -> Result<Self> {
        members.sort_by_key(|(_, number)| *number);
        let names: std::collections::HashSet<_> = members.iter().map(|(name, _)| name).collect();
        if members.is_empty() || names.len() != members.len() || members.windows(2).any(|pair| pair[0].1 == pair[1].1) {
            bail!(BAD_ARGUMENTS, "An enum needs at least one member, and no name or number twice");
        }
        Ok(EnumValues(members))
    }

    pub fn members(&self) -> &[(String, i16)] {
        &self.0
    }

    /// Whether the names that both have stand for the same numbers.
    pub fn agrees_with(&self, other: &EnumValues) -> bool {
        self.0.iter().all(|(name, number)| other.number_of(name.as_bytes()).is_none_or(|theirs| theirs == *number))
    }

    pub fn name_of(&self, number: i16) -> Option<&str> {
        self.0.binary_search_by_key(&number, |member| member.1).ok().map(|index| self.0[index].0.as_str())
    }

    pub fn number_of(&self, name: &[u8]) -> Option<i16> {
        self.0.iter().find(|member| member.0.as_bytes() == name).map(|member| member.1)
    }
}

impl DataType {
    pub const DECIMAL128_PRECISION: u8 = 38;
    pub const DECIMAL256_PRECISION: u8 = 76;
    pub const MAX_DEPTH: usize = 64;

    pub fn array(element: DataType) -> DataType {
        DataType::Array(Box::new(element))
    }

    /// A tuple of unnamed members.
    pub fn tuple(members: impl IntoIterator<Item = DataType>) -> DataType {
        DataType::Tuple(members.into_iter().map(|data_type| TupleField { name: None, data_type }).collect())
    }

    /// The type of a bare NULL.
    pub fn null() -> DataType {
        DataType::Nullable(Box::new(DataType::Nothing))
    }

    /// SQL's `Dynamic`, which may be NULL.
    pub fn dynamic() -> DataType {
        DataType::Nullable(Box::new(DataType::Dynamic))
    }

    /// Looks through every wrapper.
    pub fn is_dynamic(&self) -> bool {
        matches!(self.base(), DataType::Dynamic)
    }

    /// Whether the test holds for the [`base`](Self::base) of this type, or of one inside it at any depth.
    pub fn contains(&self, test: &dyn Fn(&DataType) -> bool) -> bool {
        test(self.base()) || self.base().members().into_iter().any(|member| member.contains(test))
    }

    /// Without the wrappers that change only the name: LowCardinality and SimpleAggregateFunction.
    pub fn plain(&self) -> &DataType {
        match self {
            DataType::LowCardinality(inner) => inner.plain(),
            DataType::SimpleAggregateFunction(signature) => signature.arguments.first().map_or(self, DataType::plain),
            _ => self,
        }
    }

    /// [`plain`](Self::plain) at every depth.
    pub fn deeply_plain(&self) -> DataType {
        let boxed = |inner: &DataType| Box::new(inner.deeply_plain());
        match self.plain() {
            DataType::Array(element) => DataType::Array(boxed(element)),
            DataType::Nullable(inner) => DataType::Nullable(boxed(inner)),
            DataType::Map(key, value) => DataType::Map(boxed(key), boxed(value)),
            DataType::Tuple(fields) => DataType::Tuple(
                fields
                    .iter()
                    .map(|field| TupleField { name: field.name.clone(), data_type: field.data_type.deeply_plain() })
                    .collect(),
            ),
            other => other.clone(),
        }
    }

    /// [`plain`](Self::plain), and without Nullable.
    pub fn base(&self) -> &DataType {
        match self.plain() {
            DataType::Nullable(inner) => inner.plain(),
            other => other,
        }
    }

    pub fn is_nullable(&self) -> bool {
        matches!(self.plain(), DataType::Nullable(_))
    }

    pub fn can_be_nullable(&self) -> bool {
        !matches!(self.base().kind(), TypeKind::Composite | TypeKind::State)
    }

    /// The Nullable form of this type, or the type itself if it is one already or cannot be one.
    pub fn nullable(&self) -> DataType {
        match self {
            _ if self.is_nullable() || !self.can_be_nullable() => self.clone(),
            DataType::LowCardinality(inner) => DataType::LowCardinality(Box::new(inner.nullable())),
            _ => DataType::Nullable(Box::new(self.plain().clone())),
        }
    }

    /// The type of one element of an Array, or of one (key, value) pair of a Map.
    pub fn element(&self) -> Option<DataType> {
        match self.plain() {
            DataType::Array(element) => Some((**element).clone()),
            DataType::Map(key, value) => Some(DataType::tuple([(**key).clone(), (**value).clone()])),
            _ => None,
        }
    }

    /// The types directly inside an Array, a Map or a Tuple.
    pub fn members(&self) -> Vec<&DataType> {
        match self {
            DataType::Array(element) => vec![element],
            DataType::Map(key, value) => vec![key, value],
            DataType::Tuple(fields) => fields.iter().map(|field| &field.data_type).collect(),
            _ => Vec::new(),
        }
    }

    /// The zone that a time's type names, or else `fallback`.
    pub fn zone_or<'a>(&'a self, fallback: &'a TimeZone) -> &'a TimeZone {
        match self.base() {
            DataType::DateTime(Some(zone)) | DataType::DateTime64(_, Some(zone)) => zone,
            _ => fallback,
        }
    }
}

impl Serialize for DataType {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for DataType {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        DataType::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
