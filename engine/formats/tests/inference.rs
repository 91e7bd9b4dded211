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

#[test]
fn among_text_a_header_needs_a_sign() {
    let cases = [
        ("name,city\nann,oslo\n", "name String, city String: ('ann','oslo')"),
        ("Customer ID\nab\n", "Customer ID String: ('ab')"),
        ("frukt,land\neple,Norge\nlime,Peru\n", "frukt String, land String: ('eple','Norge'),('lime','Peru')"),
        ("id,price\n", "id String, price String: "),
        ("ann,Oslo\nbob,Rome\ncy,Bern\n", "c1 String, c2 String: ('ann','Oslo'),('bob','Rome'),('cy','Bern')"),
        ("name,x\ncity,x\n", "c1 String, c2 String: ('name','x'),('city','x')"),
        ("a,NA\nb,1\n", "c1 String, c2 Int64: ('a',NULL),('b',1)"),
    ];
    for (data, loaded) in cases {
        assert_eq!(load_inferred("CSV", data, &[]), loaded);
    }
    let no_header = [("input_format_csv_detect_header", "0")];
    assert_eq!(load_inferred("CSV", "name\nann\n", &no_header), "c1 String: ('name'),('ann')");
}

#[test]
fn the_settings_for_dates_and_numbers_decide_the_types() {
    let german = [("input_format_date_order", "dmy"), ("input_format_decimal_mark", ",")];
    let cases = [
        ("CSV", "day;sum;n\n1.2.2024;1.234,5;1.000\n", "day Date, sum Float64, n Int64: ('2024-02-01',1234.5,1000)"),
        ("CSV", "1,5;2,5\n3,5;4,0\n", "c1 Float64, c2 Float64: (1.5,2.5),(3.5,4)"),
        ("CSV", "sum\n1,5\n2,5\n", "sum Float64: (1.5),(2.5)"),
        ("TSV", "01/02/2024 03:04\n", "c1 DateTime: ('2024-02-01 03:04:00')"),
        ("JSONEachRow", r#"{"day": "01.02.2024", "sum": 1.234}"#, "day Date, sum Float64: ('2024-02-01',1.234)"),
    ];
    for (format, data, loaded) in cases {
        assert_eq!(load_inferred(format, data, &german), loaded);
    }
    assert_eq!(load_inferred("CSV", "01/02/2024;\"1,5\"\n", &[]), "c1 String, c2 String: ('01/02/2024','1,5')");
    assert_eq!(load_inferred("TSV", "1.200\t1,5\t2.5\n", &[]), "c1 String, c2 String, c3 Float64: ('1.200','1,5',2.5)");
}

#[test]
fn quotes_leave_tab_separated_cells_only_where_they_are_csv_quotes() {
    let cases = [
        ("\"s\"\t\"n\"\n\"a\"\t\"1\"\n", "s String, n Int64: ('a',1)"),
        ("\"a\"\t\"1\"\n", "c1 String, c2 Int64: ('a',1)"),
        ("s\tn\n\"a\tb\"\t1\n", "s String, n Int64: ('a\\tb',1)"),
        ("s\tn\n\"a \"\"b\"\"\"\t1\n", "s String, n Int64: ('a \"b\"',1)"),
        ("s\tn\n\"a\"\t1\n", "s String, n Int64: ('\"a\"',1)"),
    ];
    for (data, loaded) in cases {
        assert_eq!(load_inferred("TSV", data, &[]), loaded);
    }
}
