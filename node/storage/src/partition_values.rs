//! How a manifest holds the values of its partition key.
//!
//! A manifest's checksum is taken over a `serde_json::Value`, whose integers end at 64 bits. A wider one, such as a
//! large Decimal128, is written as text here, where [`Value`] does so only beyond 128 bits. The forms are otherwise one.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use tally_types::{Integer, Value};

/// The variants that a [`Value`] is stored as, in their order.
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
        Value::Int(number) => store_integer(*number),
        Value::Float(number) => StoredValue::Float(number.to_bits()),
        Value::Str(bytes) => StoredValue::Str(bytes.clone()),
        Value::Array(elements) => StoredValue::Array(store(elements)),
        Value::Tuple(members) => StoredValue::Tuple(store(members)),
    };
    values.iter().map(store_one).collect()
}

fn store_integer(number: Integer) -> StoredValue {
    let json_integers = i128::from(i64::MIN)..=i128::from(u64::MAX);
    match number.narrow::<i128>() {
        Some(narrow) if json_integers.contains(&narrow) => StoredValue::Int(narrow),
        _ => StoredValue::WideInt(number.to_string()),
    }
}

fn restore(values: Vec<StoredValue>) -> tally_types::Result<Vec<Value>> {
    let restore_one = |value| {
        Ok(match value {
            StoredValue::Null => Value::Null,
            StoredValue::Int(number) => number.into(),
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
