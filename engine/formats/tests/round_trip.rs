//! What a format writes, it reads back.

use proptest::prelude::*;
use tally_formats::{Codec, Compressor};
use tally_types::{Block, Column, Settings, Value};

use crate::*;

#[test]
fn every_format_carries_every_type() {
    let (schema, settings) = (schema(EVERY_TYPE), Settings::default());
    let rows = block(&schema, EVERY_VALUE);
    for format in input_formats() {
        let data = write(format, &schema, &[rows.clone(), rows.slice(1..2)], &settings);
        let back = read_block(format, &data, &schema, &settings).unwrap_or_else(|error| panic!("{format}: {error}"));
        assert_eq!(back, rows.take(&[0, 1, 1]), "{format}");
    }
}

#[test]
fn no_rows_and_no_bytes_are_empty() {
    let (schema, settings) = (schema(EVERY_TYPE), Settings::default());
    for format in input_formats() {
        for data in [write(format, &schema, &[], &settings), Vec::new()] {
            assert_eq!(read(format, &data, &schema, &settings).map(|blocks| blocks.len()), Ok(0), "{format}");
        }
    }
}

#[test]
fn constants_and_dictionaries_are_written_as_their_values() {
    let (schema, settings) = (schema("a LowCardinality(String), b Nullable(UInt8)"), Settings::default());
    let flat = block(&schema, "('x', 7), ('y', 7), ('x', 7)");
    let columns = vec![Column::dict(vec![2, 1, 0], flat.columns[0].clone()), flat.columns[1].repeat_first(3)];
    let encoded = Block::from_columns(columns);
    for format in tally_formats::formats().filter(|format| format.is_output).map(|format| format.name) {
        let bytes = |block: &Block| write(format, &schema, std::slice::from_ref(block), &settings);
        assert_eq!(bytes(&encoded), bytes(&flat), "{format}");
    }
}

#[test]
fn rows_span_windows_and_blocks() {
    let (schema, settings) = (schema("n UInt32, s String"), Settings::default());
    let text = |n: u32| if n == 9 { "long \"\n".repeat(100_000) } else { format!("\"{}\r\n", n % 7) };
    let rows = Block::from_columns(vec![
        (0..70_000).collect::<Vec<u32>>().into(),
        Column::Str((0..70_000).map(text).collect()),
    ]);
    for format in ["CSV", "TSV", "Values", "JSONEachRow", "RowBinary"] {
        let data = write(format, &schema, std::slice::from_ref(&rows), &settings);
        assert!(read_block(format, &data, &schema, &settings).unwrap() == rows, "{format}");
    }
}

#[test]
fn parquet_row_groups_keep_their_order_and_their_dictionaries() {
    use arrow_array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
    let numbers: ArrayRef = std::sync::Arc::new(UInt32Array::from_iter_values(0..1000));
    let names = std::sync::Arc::new(StringArray::from_iter_values((0..1000).map(|n| ["a", "b"][n % 2])));
    let batch = RecordBatch::try_from_iter([("s", names as ArrayRef), ("n", numbers)]).unwrap();
    let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    for start in (0..1000).step_by(100) {
        writer.write(&batch.slice(start, 100)).unwrap();
        writer.flush().unwrap();
    }
    let (data, schema) = (writer.into_inner().unwrap(), schema("n Int64, s String, absent Date"));
    let blocks = read("Parquet", &data, &schema, &settings(&[("max_threads", "3")])).unwrap();
    let numbers: Vec<Value> = blocks.iter().flat_map(|input| input.block.columns[0].values()).collect();
    assert_eq!(numbers, (0..1000).map(Value::from).collect::<Vec<_>>());
    assert!(matches!(blocks[9].block.columns[1], Column::Dict(_)));
    assert_eq!(blocks[9].block.columns[1].value(99).as_str(), Some("b"));
    assert_eq!(blocks[0].omitted, [None, None, Some(vec![1; 100])]);
}

#[test]
fn typed_formats_convert_but_never_wrap() {
    let cases = [
        ("v Int64", "(255)", "v UInt8", "(255)"),
        ("v Int64", "(256)", "v UInt8", "Column v: 256 does not fit UInt8"),
        ("v Array(Int8)", "([1,-1])", "v Array(UInt64)", "Column v: -1 does not fit UInt64"),
        ("v Float64", "(2)", "v Int8", "(2)"),
        ("v Float64", "(2.5)", "v Int8", "Column v: 2.5 does not fit Int8"),
        ("v Float64", "(0.29)", "v Decimal(9, 2)", "(0.29)"),
        ("v Date32", "('1969-12-31')", "v Date", "Column v: '1969-12-31' does not fit Date"),
        ("v Date", "('2020-01-02')", "v DateTime", "('2020-01-02 00:00:00')"),
        ("v DateTime64(3)", "('2020-01-02 03:04:05.9')", "v DateTime", "('2020-01-02 03:04:05')"),
        ("v Int32", "(20240102),(19724)", "v Date", "('2024-01-02'),('2024-01-02')"),
        ("v Nullable(Float64)", "(NULL),(20240102)", "v Nullable(Date32)", "(NULL),('2024-01-02')"),
        (
            "v Int64",
            "(60),(20240102),(20240102030405)",
            "v DateTime",
            "('1970-01-01 00:01:00'),('2024-01-02 00:00:00'),('2024-01-02 03:04:05')",
        ),
        ("v UUID", "('61616161-6161-6161-6161-616161616161')", "v FixedString(16)", "('aaaaaaaaaaaaaaaa')"),
        ("v DateTime('Fixed/UTC-08:00:00')", "('2024-01-02 23:00:00')", "v Date", "('2024-01-02')"),
        ("v Nullable(String)", "('1'),(NULL)", "v Nullable(UInt8)", "(1),(NULL)"),
        ("v Nullable(String)", "('a'),(NULL)", "v Enum8('a' = 1)", "('a'),('a')"),
        ("v String", "('c')", "v Nullable(Enum8('a' = 1))", "Column v: Cannot read 'c' as Enum8('a' = 1)"),
        ("v Tuple(a UInt8, b UInt8)", "((1,2))", "v Tuple(b Int32, a Int32)", "((2,1))"),
    ];
    for format in ["Parquet", "Arrow", "ArrowStream", "Native", "RowBinaryWithNamesAndTypes"] {
        for (from, values, to, expected) in cases {
            let data = write(format, &schema(from), &[block(&schema(from), values)], &Settings::default());
            assert_eq!(load(format, data, to, &[]), expected, "{format}: {values} from {from} to {to}");
        }
    }
}

#[test]
fn row_binary_with_defaults_marks_the_values_that_are_left_out() {
    let schema = schema("n UInt8, s Nullable(String)");
    let data = b"\x01\x00\x00\x01a\x00\x07\x01\x00\x08\x00\x01";
    let blocks = read("RowBinaryWithDefaults", data, &schema, &Settings::default()).unwrap();
    assert_eq!(blocks[0].block, block(&schema, "(0, 'a'), (7, NULL), (8, NULL)"));
    assert_eq!(blocks[0].omitted, [Some(vec![1, 0, 0]), Some(vec![0, 1, 0])]);

    // An omitted String is not converted, as an empty one would be.
    let typed = b"\x01\x01d\x06String\x01\x00\x0a2024-01-02";
    assert_eq!(load("RowBinaryWithNamesAndTypesAndDefaults", typed, "d Date", &[]), "('1970-01-01'),('2024-01-02')");

    assert!(load("RowBinaryWithDefaults", [2], "n UInt8", &[]).starts_with("Row 1, column n: 2 is neither"));
    assert!(load("RowBinaryWithDefaults", [0], "n UInt8", &[]).contains("ends in the middle"));
    assert!(Writer::new("RowBinaryWithDefaults", &schema, &Settings::default()).is_err());
}

#[test]
fn compressed_text_is_recognised_and_must_be_whole() {
    for codec in [Codec::Gzip, Codec::Zstd, Codec::Lz4, Codec::Xz, Codec::Bzip2] {
        let frame = |text: &str| Compressor::new(codec, 0).unwrap().finish(text.as_bytes()).unwrap();
        let data = [frame("1\n2"), frame("3\n")].concat();
        assert_eq!(load("CSV", &data, "n UInt8", &[]), "(1),(23)", "{codec:?}");
        for lost in 1..8 {
            let refusal = load("CSV", &data[..data.len() - lost], "n UInt8", &[]);
            assert!(refusal.starts_with("Cannot decompress"), "{codec:?} less {lost} bytes: {refusal}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_rows_come_back(rows in prop::collection::vec((any::<i64>(), "[ -~\\t\\r\\n\\x00é]{0,12}", any::<bool>()), 0..8)) {
        let (schema, settings) = (schema("n Int64, s Nullable(String), a Array(String)"), Settings::default());
        let row = |(number, text, is_null): &(i64, String, bool)| {
            let text = Value::Str(text.clone().into());
            vec![Value::Int((*number).into()), if *is_null { Value::Null } else { text.clone() }, Value::Array(vec![text])]
        };
        let rows = Block::from_rows(&schema, &rows.iter().map(row).collect::<Vec<_>>());
        for format in input_formats().filter(|format| !format.contains("Raw")) {
            let data = write(format, &schema, std::slice::from_ref(&rows), &settings);
            prop_assert_eq!(read_block(format, &data, &schema, &settings), Ok(rows.clone()), "{}", format);
        }
    }
}
