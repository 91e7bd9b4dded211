//! The columns of a file that comes without a structure.

use crate::*;

fn infer(format: &str, data: impl Into<Vec<u8>>) -> Schema {
    tally_formats::infer_schema(format, Box::new(Cursor::new(data.into())), &Settings::default()).unwrap()
}

#[test]
fn csv_gets_names_and_types() {
    let data = "Report\nid;price;day;at;zip;ok\n1;2;2024-01-02;2024-01-02 03:04:05;007;true\n2;2.5;;;123;false\n";
    let columns = "id Nullable(Int64), price Nullable(Float64), day Nullable(Date), at Nullable(DateTime), \
        zip Nullable(String), ok Nullable(Bool)";
    assert_eq!(infer("CSV", data), schema(columns));
    let rows = "(1,2,'2024-01-02','2024-01-02 03:04:05','007',true),(2,2.5,NULL,NULL,'123',false)";
    assert_eq!(load("CSV", data, columns, &[]), rows);
    assert_eq!(infer("CSV", "a,1\nb,2\n"), schema("c1 Nullable(String), c2 Nullable(Int64)"));
}

#[test]
fn json_gathers_the_keys_of_all_rows() {
    let data = r#"{"n": 1, "tags": []} {"n": null, "tags": ["a"], "code": "12"}"#;
    assert_eq!(infer("JSON", data), schema("n Nullable(Int64), tags Array(Nullable(String)), code Nullable(String)"));
}

#[test]
fn formats_that_declare_their_columns_are_believed() {
    let declared = schema("n UInt16, s Nullable(String), a Array(Nullable(Float32))");
    let rows = [block(&declared, "(1, 'a', [1])")];
    let formats = ["Native", "Parquet", "Arrow", "ArrowStream", "JSON", "JSONCompact"];
    for format in input_formats().filter(|format| format.ends_with("AndTypes")).chain(formats) {
        assert_eq!(infer(format, write(format, &declared, &rows, &Settings::default())), declared, "{format}");
    }
}
