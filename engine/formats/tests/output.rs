//! The exact bytes of each format. Those expected are what ClickHouse writes.

use crate::*;

/// Two rows, their totals and their extremes.
fn render(format: &str, changes: &[(&str, &str)]) -> String {
    let schema = schema("n UInt64, s Nullable(String)");
    let rows = block(&schema, "(1, 'a'), (20, NULL)");
    let (mut writer, mut out) = (Writer::new(format, &schema, &settings(changes)).unwrap(), Vec::new());
    writer.header(&mut out).unwrap();
    writer.block(&rows, &mut out).unwrap();
    writer.totals(&block(&schema, "(21, '')"), &mut out).unwrap();
    writer.extremes(&rows, &mut out).unwrap();
    writer.finish(&Summary { rows: 2, rows_before_limit: Some(5), ..Summary::default() }, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn line_formats() {
    assert_eq!(render("TSVWithNames", &[]), "n\ts\n1\ta\n20\t\\N\n\n21\t\n\n1\ta\n20\t\\N\n");
    let changes = [("format_csv_delimiter", ";"), ("format_csv_null_representation", "")];
    assert_eq!(render("CSV", &changes), "1;\"a\"\n20;\n\n21;\"\"\n\n1;\"a\"\n20;\n");
    assert_eq!(render("JSONEachRow", &[]), "{\"n\":1,\"s\":\"a\"}\n{\"n\":20,\"s\":null}\n");
    let quoting = [("output_format_json_quote_64bit_integers", "1")];
    assert_eq!(render("JSONCompactEachRow", &quoting), "[\"1\", \"a\"]\n[\"20\", null]\n");
    assert_eq!(render("Null", &[]), "");
}

#[test]
fn csv_names_each_member_of_a_tuple() {
    let schema = schema("t Tuple(UInt8, Tuple(a String))");
    let data = write("CSVWithNames", &schema, &[block(&schema, "((1, ('x')))")], &Settings::default());
    assert_eq!(String::from_utf8(data).unwrap(), "\"t.1\",\"t.2.a\"\n1,\"x\"\n");
}

#[test]
fn json_has_a_field_for_each_part() {
    let document: serde_json::Value = serde_json::from_str(&render("JSON", &[])).unwrap();
    assert_eq!(document["meta"][1]["type"], "Nullable(String)");
    assert_eq!([&document["data"][1]["n"], &document["totals"]["n"], &document["extremes"]["min"]["n"]], [20, 21, 1]);
    assert_eq!([&document["rows"], &document["rows_before_limit_at_least"]], [2, 5]);
    let compact: serde_json::Value = serde_json::from_str(&render("JSONCompact", &[])).unwrap();
    assert_eq!(compact["extremes"]["max"], serde_json::json!([20, null]));
}

#[test]
fn tables_for_people() {
    let table = "   ┌──n─┬─s────┐\n1. │  1 │ a    │\n2. │ 20 │ ᴺᵁᴸᴸ │\n   └────┴──────┘\n";
    let totals = "   ┌──n─┬─s─┐\n1. │ 21 │   │\n   └────┴───┘\n";
    assert_eq!(render("PrettyCompact", &[]), format!("{table}\nTotals:\n{totals}\nExtremes:\n{table}"));
    assert!(render("Pretty", &[("output_format_pretty_max_rows", "1")]).contains("┘\nShowed 1 out of 2 rows.\n"));
    assert!(
        render("Vertical", &[])
            .starts_with("Row 1:\n──────\nn: 1\ns: a\n\nRow 2:\n──────\nn: 20\ns: ᴺᵁᴸᴸ\n\n\nTotals:")
    );
}

#[test]
fn clickhouses_native_bytes_are_read() {
    let data =
        b"\x02\x01\x01a LowCardinality(Nullable(String))\x01\0\0\0\0\0\0\0\0\x06\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\0\0\
        \x01a\x01\0\0\0\0\0\0\0\x02\x01u\x04UUIDwfUD3\"\x11\0\xff\xee\xdd\xcc\xbb\xaa\x99\x88";
    assert_eq!(load("Native", data, "a String, u UUID", &[]), "('a','00112233-4455-6677-8899-aabbccddeeff')");
}

#[test]
fn numbers_and_times_are_spelt_as_clickhouse_spells_them() {
    let floats = "(0.00001,0.00001),(0.0001,0.0001),(-1.5,0.1),(100,999999900000),(1000000000000,16777216),(1e21,1e-7)";
    assert_eq!(load("Values", floats, "wide Float64, narrow Float32", &[]), floats);
    let times = "('0999-01-02','1970-01-01 00:00:00'),('2024-12-31','2106-02-07 06:28:15')";
    assert_eq!(load("Values", times, "d Date32, t DateTime", &[]), times);
}
