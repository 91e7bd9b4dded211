//! Storage encodes its Parquet pages itself. Here the `parquet` crate, which shares no code with it, reads them.

use std::fs::File;

use parquet::data_type::{ByteArray, Decimal};
use parquet::file::reader::SerializedFileReader;
use parquet::record::Field as Cell;
use tally_plan::{ColumnDef, Expr, MergeRule, Placement, TableSchema};
use tally_types::{Block, Field, Value};

/// Writes the rows as one part, sorted by their first column, and gives the second as the crate reads it.
fn store_and_read(fields: &[Field], rows: Block) -> Vec<Cell> {
    let mut columns = Vec::new();
    for (id, field) in fields.iter().enumerate() {
        columns.push(ColumnDef { id, name: field.name.clone(), data_type: field.data_type.clone(), default: None });
    }
    let table = TableSchema {
        id: 1,
        version: 1,
        columns,
        partition_by: vec![],
        order_by: vec![Expr::column(0, fields[0].data_type.clone())],
        primary_key_len: 1,
        merge_rule: MergeRule::KeepAll,
        index_granularity: 300,
        placement: Placement::Spread,
        skip_indexes: Vec::new(),
        ttl: None,
        projections: Vec::new(),
    };

    let folder = tempfile::tempdir().unwrap();
    let parts = tally_storage::write(&table, &[rows], false, &mut || folder.path().join("part")).unwrap();
    assert_eq!(parts.len(), 1);

    let file = File::open(parts[0].join(tally_storage::DATA_FILE)).unwrap();
    let mut cells = Vec::new();
    for row in SerializedFileReader::new(file).unwrap() {
        let (name, cell) = row.unwrap().into_columns().remove(1);
        assert_eq!(name, "value");
        cells.push(cell);
    }
    cells
}

/// Stores the literals in a column of the type, over and over until they fill several pages, and expects the cells.
fn check(data_type: &str, samples: &[(&str, Cell)]) {
    let count = samples.len().max(1000);
    let mut values = String::new();
    for row in 0..count {
        values.push_str(&format!("({row}, {}) ", samples[row % samples.len()].0));
    }

    let fields = crate::schema(&format!("key UInt32, value {data_type}"));
    let cells = store_and_read(&fields, crate::block(&fields, &values));

    assert_eq!(cells.len(), count, "{data_type}");
    for (row, cell) in cells.iter().enumerate() {
        assert_eq!(*cell, samples[row % samples.len()].1, "{data_type}, row {row}");
    }
}

fn text(value: &str) -> Cell {
    Cell::Str(value.to_string())
}

fn binary(value: &[u8]) -> Cell {
    Cell::Bytes(ByteArray::from(value.to_vec()))
}

fn wide_decimal(unscaled: i128) -> Cell {
    Cell::Decimal(Decimal::from_bytes(ByteArray::from(unscaled.to_be_bytes().to_vec()), 38, 2))
}

#[test]
fn numbers_keep_their_extremes() {
    check("Bool", &[("true", Cell::UByte(1)), ("false", Cell::UByte(0))]);
    check("UInt8", &[("255", Cell::UByte(u8::MAX)), ("0", Cell::UByte(0))]);
    check("UInt16", &[("65535", Cell::UShort(u16::MAX)), ("0", Cell::UShort(0))]);
    check("UInt32", &[("4294967295", Cell::UInt(u32::MAX)), ("0", Cell::UInt(0))]);
    check("UInt64", &[("18446744073709551615", Cell::ULong(u64::MAX)), ("0", Cell::ULong(0))]);
    check("Int8", &[("-128", Cell::Byte(i8::MIN)), ("127", Cell::Byte(i8::MAX))]);
    check("Int16", &[("-32768", Cell::Short(i16::MIN)), ("32767", Cell::Short(i16::MAX))]);
    check("Int32", &[("-2147483648", Cell::Int(i32::MIN)), ("2147483647", Cell::Int(i32::MAX))]);
    check("Int64", &[("-9223372036854775808", Cell::Long(i64::MIN)), ("1", Cell::Long(1))]);
    check("Float32", &[("1.5", Cell::Float(1.5)), ("-0.25", Cell::Float(-0.25))]);
    check("Float64", &[("0.1", Cell::Double(0.1)), ("-1e300", Cell::Double(-1e300))]);
}

#[test]
fn decimals_keep_their_precision_and_scale() {
    check("Decimal(9, 2)", &[("-12.34", Cell::Decimal(Decimal::from_i32(-1234, 9, 2)))]);
    check("Decimal(18, 4)", &[("9876543.21", Cell::Decimal(Decimal::from_i64(98_765_432_100, 18, 4)))]);
    check("Decimal(38, 2)", &[("-1.01", wide_decimal(-101)), ("100000000000000000000", wide_decimal(10_i128.pow(22)))]);
}

#[test]
fn wide_integers_and_addresses_are_big_endian() {
    check("UInt128", &[("340282366920938463463374607431768211454", binary(&(u128::MAX - 1).to_be_bytes()))]);
    check("Int128", &[("-258", binary(&(-258_i128).to_be_bytes()))]);
    check("IPv4", &[("'192.0.2.1'", Cell::UInt(0xC000_0201))]);
    check("IPv6", &[("'::102'", binary(&0x0102_u128.to_be_bytes()))]);
}

#[test]
fn dates_and_times_count_from_1970() {
    check("Date", &[("'1970-01-11'", Cell::Date(10)), ("'2149-06-06'", Cell::Date(65535))]);
    check("Date32", &[("'1969-12-31'", Cell::Date(-1)), ("'1971-01-01'", Cell::Date(365))]);
    check("DateTime('Asia/Tokyo')", &[("'1970-01-01 09:01:40'", Cell::UInt(100))]);
    check("DateTime64(1, 'UTC')", &[("'1970-01-01 00:00:01.5'", Cell::Long(15))]);
    check("DateTime64(3, 'UTC')", &[("'1970-01-01 00:00:01.5'", Cell::TimestampMillis(1500))]);
    check("DateTime64(6, 'UTC')", &[("'1969-12-31 23:59:59'", Cell::TimestampMicros(-1_000_000))]);
}

#[test]
fn strings_are_text_only_where_all_are_utf8() {
    check("String", &[("'café'", text("café")), ("''", text(""))]);
    check("String", &[("'a'", binary(b"a")), (r"'\xFF'", binary(&[0xff]))]);
    check("FixedString(3)", &[("'ab'", binary(b"ab\0")), ("'xyz'", binary(b"xyz"))]);
    check("UUID", &[("'00000000-0000-0000-0000-000000000102'", binary(&0x0102_u128.to_be_bytes()))]);
}

#[test]
fn enums_and_wrappers_are_stored_as_what_they_hold() {
    check("Enum8('a' = -1, 'b' = 5)", &[("'a'", Cell::Byte(-1)), ("'b'", Cell::Byte(5))]);
    check("Enum16('a' = 1000)", &[("'a'", Cell::Short(1000))]);
    check("Nullable(Int32)", &[("NULL", Cell::Null), ("-7", Cell::Int(-7)), ("0", Cell::Int(0))]);
    check("Nullable(Float64)", &[("NULL", Cell::Null)]);
    check("LowCardinality(Nullable(String))", &[("'x'", text("x")), ("NULL", Cell::Null)]);
    check("SimpleAggregateFunction(sum, UInt64)", &[("5", Cell::ULong(5))]);
}

#[test]
fn composite_values_are_bytes_in_the_key_encoding() {
    check("Array(UInt16)", &[("[1, 258]", binary(&[2, 1, 0, 2, 1])), ("[]", binary(&[0]))]);
    check("Tuple(UInt8, String)", &[("(7, 'ab')", binary(b"\x07\x02ab"))]);
    check("Map(String, UInt8)", &[("{'k': 9}", binary(b"\x01\x01k\x09"))]);
}

#[test]
fn an_aggregate_state_is_its_bytes() {
    let state: Vec<u8> = vec![1, 200, 0, 0, 0, 0, 0, 0, 0];
    let fields = crate::schema("key UInt32, value AggregateFunction(count)");
    let rows = vec![vec![Value::from(0), Value::Str(state.clone())]];

    assert_eq!(store_and_read(&fields, Block::from_rows(&fields, &rows)), vec![binary(&state)]);
}

/// Checks more distinct values than a dictionary is used for. Each number's literal is its square.
fn check_distinct(data_type: &str, quote: &str, cell_of: fn(i32) -> Cell) {
    let literals: Vec<String> = (0..5000).map(|number: i32| format!("{quote}{}{quote}", number * number)).collect();
    let mut samples = Vec::new();
    for (literal, number) in literals.iter().zip(0_i32..) {
        samples.push((literal.as_str(), cell_of(number * number)));
    }
    check(data_type, &samples);
}

#[test]
fn columns_of_distinct_values_are_read_too() {
    check_distinct("Int32", "", Cell::Int);
    check_distinct("Int64", "", |square| Cell::Long(i64::from(square)));
    check_distinct("Float64", "", |square| Cell::Double(f64::from(square)));
    check_distinct("String", "'", |square| Cell::Str(square.to_string()));
}
