//! Values lie in table definitions, logs and indexes, so their bytes never change.

use tally_types::{Integer, Value};

fn assert_stored_as(value: &Value, json: &str, message_pack: &[u8]) {
    assert_eq!(serde_json::to_string(value).unwrap(), json);
    assert_eq!(&serde_json::from_str::<Value>(json).unwrap(), value);
    assert_eq!(rmp_serde::to_vec(value).unwrap(), message_pack);
    assert_eq!(&rmp_serde::from_slice::<Value>(message_pack).unwrap(), value);
}

#[test]
fn values_keep_their_stored_form() {
    for number in [0, -1, i128::MIN, i128::MAX] {
        let message_pack = [&b"\x81\xa3Int\xc4\x10"[..], &number.to_be_bytes()].concat();
        assert_stored_as(&number.into(), &format!(r#"{{"Int":{number}}}"#), &message_pack);
    }
    assert_stored_as(&Value::Float(0.0), r#"{"Float":0}"#, b"\x81\xa5Float\x00");
    assert_stored_as(&"a".into(), r#"{"Str":[97]}"#, b"\x81\xa3Str\xc4\x01a");
    assert_stored_as(&Value::Array(vec![Value::Null]), r#"{"Array":["Null"]}"#, b"\x81\xa5Array\x91\xa4Null");
    assert_stored_as(&Value::Tuple(Vec::new()), r#"{"Tuple":[]}"#, b"\x81\xa5Tuple\x90");
}

#[test]
fn an_integer_beyond_128_bits_is_stored_as_its_digits() {
    let digits = format!("1{}", "0".repeat(40));
    let message_pack = [&b"\x81\xa7WideInt\xd9\x29"[..], digits.as_bytes()].concat();
    assert_stored_as(&Integer::power_of_ten(40).into(), &format!(r#"{{"WideInt":"{digits}"}}"#), &message_pack);
}
