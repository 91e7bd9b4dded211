//! The scanner of JSON on damaged text, and the canonical text of the type JSON.

use proptest::prelude::*;
use tally_types::json::{Extractor, Node, ObjectPrinter, ObjectReader, find_leaf, type_of, write_compact};
use tally_types::text::PrintOptions;
use tally_types::{ColumnBuilder, DataType, JsonType, TimeZone};

const SAMPLE: &str =
    r#"{"a": {"b": [1, -2.0, {"c.d": null}], "e": "\u00e9\"\ud83c\udf3a"}, "t": "5", "z": [true, 1e30]}"#;

fn json_type() -> JsonType {
    let Ok(DataType::Json(json)) = DataType::parse("JSON(t UInt8, a.e String, m Map(String, Date))") else { panic!() };
    json
}

fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let change = (0..SAMPLE.len(), proptest::sample::select(&b"{}[]\",:\\.0eu- \xff"[..]));
    proptest::collection::vec(change, 0..3).prop_map(|changes| {
        let mut text = SAMPLE.as_bytes().to_vec();
        for (at, byte) in changes {
            text[at] = byte;
        }
        text
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn canonical_text_is_valid_and_stays_the_same(text in damaged()) {
        let reader = ObjectReader::new(&json_type(), &TimeZone::UTC);
        let mut once = Vec::new();
        if reader.read(&text, &mut once).is_ok() {
            let mut twice = Vec::new();
            reader.read(&once, &mut twice).unwrap();
            prop_assert_eq!(once, twice);
        }
    }

    #[test]
    fn unchecked_text_is_safe_to_scan(text in damaged(), end in 0..=SAMPLE.len()) {
        let node = Node(&text[..end]);
        let json = json_type();
        write_compact(node, &PrintOptions::default(), &mut Vec::new());
        ObjectPrinter::new(&json, &TimeZone::UTC).print(node.0, &mut Vec::new());

        let value = find_leaf(node, &json, b"a.b").unwrap_or(node);
        let own_type = type_of(value);
        let mut column = ColumnBuilder::new(&own_type);
        Extractor::lenient(&own_type, &TimeZone::UTC).push(Some(value), &mut column);
        prop_assert_eq!(column.len(), 1);
    }
}

#[test]
fn deep_values_are_refused() {
    let reader = ObjectReader::new(JsonType::untyped(), &TimeZone::UTC);
    let arrays = format!(r#"{{"a":{}{}}}"#, "[".repeat(500), "]".repeat(500));
    let objects = format!("{}1{}", r#"{"a":"#.repeat(500), "}".repeat(500));
    let dots = format!(r#"{{"{}":1}}"#, "a.".repeat(100_000));
    for text in [arrays, objects, dots] {
        assert_eq!(
            reader.read(text.as_bytes(), &mut Vec::new()).unwrap_err().code,
            tally_types::Code::TOO_DEEP_RECURSION
        );
    }
}
