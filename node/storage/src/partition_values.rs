//! How a manifest holds the values of its partition key.
//!
//! A manifest's checksum is taken over a `serde_json::Value`, whose integers end at 64 bits. A wider one, such as a
//! large Decimal128, is written as text. Every other value has the form that [`Value`] gives itself.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use tally_types::Value;

/// The variants of [`Value`], in its order, and one more.
#[derive(Serialize, Deserialize)]
enum StoredValue {
    Null,
    Int(i128),
    /// The float's bits.
    Float(u64),
    Str(Vec<u8>),
    Array(Vec<StoredValue>),
    Tuple(Vec<StoredValue>),
    WideInt(String),
}

fn store(values: &[Value]) -> Vec<StoredValue> {
    let store_one = |value: &Value| match value {
        Value::Null => StoredValue::Null,
        Value::Int(number) if i64::try_from(*number).is_ok() || u64::try_from(*number).is_ok() => {
            StoredValue::Int(*number)
        }
        Value::Int(number) => StoredValue::WideInt(number.to_string()),
        Value::Float(number) => StoredValue::Float(number.to_bits()),
        Value::Str(bytes) => StoredValue::Str(bytes.clone()),
        Value::Array(elements) => StoredValue::Array(store(elements)),
        Value::Tuple(members) => StoredValue::Tuple(store(members)),
    };
    values.iter().map(store_one).collect()
}

fn restore(values: Vec<StoredValue>) -> Result<Vec<Value>, std::num::ParseIntError> {
    let restore_one = |value| {
        Ok(match value {
            StoredValue::Null => Value::Null,
            StoredValue::Int(number) => Value::Int(number),
            StoredValue::WideInt(digits) => Value::Int(digits.parse()?),
            StoredValue::Float(bits) => Value::Float(f64::from_bits(bits)),
            StoredValue::Str(bytes) => Value::Str(bytes),
            StoredValue::Array(elements) => Value::Array(restore(elements)?),
            StoredValue::Tuple(members) => Value::Tuple(restore(members)?),
        })
    };
    values.into_iter().map(restore_one).collect()
}

pub(crate) fn serialize<S: Serializer>(values: &[Value], serializer: S) -> Result<S::Ok, S::Error> {
    store(values).serialize(serializer)
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Value>, D::Error> {
    restore(Vec::deserialize(deserializer)?).map_err(de::Error::custom)
}
