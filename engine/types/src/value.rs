//! One value, for constants and metadata. No path that sees every row should build these.

mod stored;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use crate::{Integer, Native, i256};

/// The physical form of one value; its [`DataType`](crate::DataType) gives it meaning.
///
/// Values are totally ordered as ORDER BY orders them: NaN after every number, NULL last.
#[derive(Clone, Debug)]
pub enum Value {
    Null,
    /// Any integer, and so also a Bool, an enum's number, a date, a time in ticks or an unscaled decimal.
    Int(Integer),
    Float(f64),
    /// A String, a FixedString, a UUID or an aggregate state.
    Str(Vec<u8>),
    /// An Array, or a Map as an array of pairs.
    Array(Vec<Value>),
    Tuple(Vec<Value>),
}

impl Value {
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    pub fn as_int(&self) -> Option<Integer> {
        match self {
            Value::Int(value) => Some(*value),
            _ => None,
        }
    }

    /// An integer, if it fits.
    pub fn as_i64(&self) -> Option<i64> {
        self.as_int()?.narrow()
    }

    /// An integer, if it fits.
    pub fn as_u64(&self) -> Option<u64> {
        self.as_int()?.narrow()
    }

    /// A float, or an integer converted to one.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Value::Int(value) => Some(value.as_f64()),
            Value::Float(value) => Some(*value),
            _ => None,
        }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Value::Str(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        self.as_bytes().and_then(|bytes| std::str::from_utf8(bytes).ok())
    }

    /// The members of an array or a tuple.
    pub fn as_slice(&self) -> Option<&[Value]> {
        match self {
            Value::Array(items) | Value::Tuple(items) => Some(items),
            _ => None,
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Value::Int(_) => 0,
            Value::Float(_) => 1,
            Value::Str(_) => 2,
            Value::Array(_) => 3,
            Value::Tuple(_) => 4,
            Value::Null => 5,
        }
    }
}

/// Values of different kinds order by kind: compare values of one type.
impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Value::Int(a), Value::Int(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => Native::compare(*a, *b),
            (Value::Str(a), Value::Str(b)) => a.cmp(b),
            (Value::Array(a), Value::Array(b)) | (Value::Tuple(a), Value::Tuple(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.rank().hash(state);
        match self {
            Value::Null => {}
            Value::Int(value) => value.hash(state),
            Value::Float(value) => Native::sort_bits(*value).hash(state),
            Value::Str(bytes) => bytes.hash(state),
            Value::Array(items) | Value::Tuple(items) => items.hash(state),
        }
    }
}

macro_rules! from_integers {
    ($($source:ty),*) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Value::Int(value.into())
            }
        }
    )*};
}
from_integers!(bool, u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, i256);

impl From<Integer> for Value {
    fn from(value: Integer) -> Self {
        Value::Int(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Value::Float(value)
    }
}

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Value::Str(value.into())
    }
}

impl From<String> for Value {
    fn from(value: String) -> Self {
        Value::Str(value.into())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::Null, Into::into)
    }
}
