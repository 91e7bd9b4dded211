//! Damaged data gets an error, never a panic or a vast allocation.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use tally_types::{Code, Settings};

use crate::*;

static SAMPLES: LazyLock<Vec<(&str, Vec<u8>)>> = LazyLock::new(|| {
    let schema = schema(EVERY_TYPE);
    let rows = [block(&schema, EVERY_VALUE)];
    input_formats().map(|format| (format, write(format, &schema, &rows, &Settings::default()))).collect()
});

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn what_is_read_from_changed_bytes_can_be_printed(changes in prop::collection::vec(any::<(Index, u8)>(), 1..4)) {
        let (schema, settings) = (schema(EVERY_TYPE), Settings::default());
        for (format, sample) in SAMPLES.iter() {
            let mut data = sample.clone();
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut data) = *byte);
            _ = tally_formats::infer_schema(format, Box::new(Cursor::new(data.clone())), &settings);
            match read_block(format, &data, &schema, &settings) {
                Ok(block) => prop_assert_eq!(write("TSV", &schema, std::slice::from_ref(&block), &settings).is_empty(), block.is_empty()),
                Err(error) => prop_assert_ne!(error.code, Code::LOGICAL_ERROR, "{}: {}", format, error),
            }
        }
    }
}

#[test]
fn data_that_is_cut_short_is_refused() {
    let whole = ["Native", "RowBinary", "Parquet", "ArrowStream", "Values", "JSON", "JSONEachRow", "CSV"];
    for (format, data) in SAMPLES.iter().filter(|(format, _)| whole.contains(format)) {
        let outcome = read(format, &data[..data.len() - 3], &schema(EVERY_TYPE), &Settings::default());
        assert!(outcome.is_err(), "{format}");
    }
}

#[test]
fn lengths_are_checked_before_memory_is_taken() {
    let huge = b"\xff\xff\xff\xff\xff\xff\x7f";
    for columns in ["v String", "v Array(UInt64)", "v Array(Tuple())"] {
        assert!(load("RowBinary", huge, columns, &[]).contains("over 1024 MiB"), "{columns}");
    }
    let native = [b"\x01", &huge[..], b"\x01v\x06UInt64"].concat();
    assert!(load("Native", native, "v UInt64", &[]).contains("over 1024 MiB"));
    assert!(load("ArrowStream", b"\xff\xff\xff\xff\xff\xff\xff\x7f", "v UInt8", &[]).contains("over 1024 MiB"));
}

#[test]
fn binary_values_must_belong_to_their_types() {
    assert_eq!(load("RowBinary", [2], "v Enum8('a' = 1)", &[]), "Column v: 2 is not a value of Enum8('a' = 1)");
    assert_eq!(load("RowBinary", [2], "v Bool", &[]), "Column v: 2 is not a value of Bool");
    assert!(load("TSV", "x\n", "v AggregateFunction(avg, UInt64)", &[]).starts_with("Column v: "));
}
