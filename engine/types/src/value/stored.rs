//! The form of a [`Value`] in table definitions, logs and plans. It may gain variants, and never change one.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::{ByteBuf, Bytes};

use super::Value;

/// Generic so that writing borrows what reading owns.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Value")]
enum Stored<Text, Items> {
    Null,
    Int(i128),
    /// The float's bits: JSON has no NaN or infinity, and stored values must come back exactly.
    Float(u64),
    Str(Text),
    Array(Items),
    Tuple(Items),
    /// The digits of an integer that `Int` cannot hold.
    WideInt(String),
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = match self {
            Value::Null => Stored::Null,
            Value::Int(number) => number.narrow().map_or_else(|| Stored::WideInt(number.to_string()), Stored::Int),
            Value::Float(number) => Stored::Float(number.to_bits()),
            Value::Str(bytes) => Stored::Str(Bytes::new(bytes)),
            Value::Array(elements) => Stored::Array(elements),
            Value::Tuple(members) => Stored::Tuple(members),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        Ok(match Stored::<ByteBuf, Vec<Value>>::deserialize(deserializer)? {
            Stored::Null => Value::Null,
            Stored::Int(number) => number.into(),
            Stored::WideInt(digits) => Value::Int(digits.parse().map_err(de::Error::custom)?),
            Stored::Float(bits) => Value::Float(f64::from_bits(bits)),
            Stored::Str(bytes) => Value::Str(bytes.into_vec()),
            Stored::Array(elements) => Value::Array(elements),
            Stored::Tuple(members) => Value::Tuple(members),
        })
    }
}
