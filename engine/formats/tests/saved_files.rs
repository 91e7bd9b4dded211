//! Files as people save them load like clean ones, or are refused with the reason.

use crate::*;

const COLUMNS: &str = "day Date, unit_price Float64, city String";
const ROWS: &str = "('2024-01-02',1.5,'Zürich'),('2024-03-04',1200,'Oslo')";
const CLEAN: &str = "day,unit_price,city\n2024-01-02,1.5,Zürich\n2024-03-04,1200,Oslo\n";

#[test]
fn layouts_load_alike() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let files: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', "\n\n  \n").into(),
        CLEAN.replace('\n', ",\n").into(),
        CLEAN.trim_end().into(),
        format!("{CLEAN},,\n,,\n").into(),
        CLEAN.replace(',', ";").into(),
        CLEAN.replace(',', "\t").into(),
        CLEAN.replace(',', " , ").into(),
        format!("sep=:\r\n{}", CLEAN.replace(',', ":")).into(),
        format!("Prices by city,,\n\n{CLEAN}").into(),
        CLEAN.replace("day,unit_price", " DAY ,Unit Price").into(),
        "city,day,unit_price\n\"Zürich\",\"2024-01-02\",\"1.5\"\nOslo,2024/3/4,1 200\n".into(),
    ];
    for file in files {
        for format in ["CSV", "CSVWithNames"] {
            assert_eq!(load(format, &file, COLUMNS, &[]), ROWS, "{format}: {:?}", String::from_utf8_lossy(&file));
        }
    }
    assert_eq!(load("TSVWithNames", CLEAN.replace(',', "\t").replace('\n', "\r\n"), COLUMNS, &[]), ROWS);
    let quoted = format!("\"{}\"", CLEAN.trim_end().replace(',', "\"\t\"").replace('\n', "\"\n\""));
    assert_eq!(load("TSVWithNames", quoted, COLUMNS, &[]), ROWS);
    assert_eq!(load("JSON", r#"{"rows": 1, "data": [{"n": 5}], "meta": []}"#, "n UInt8", &[]), "(5)");
    assert_eq!(load("JSON", r#"{"rows": 1, "data": [5]}"#, "rows UInt8, data Array(UInt8)", &[]), "(1,[5])");
    assert_eq!(load("CSV", "2024-01-02;1.5;Zürich\n2024-03-04;1200;Oslo", COLUMNS, &[]), ROWS);
}

#[test]
fn a_first_row_that_may_be_data_is_kept() {
    assert_eq!(load("TSV", "1\n2\n", "_1 UInt8", &[]), "(1),(2)");
    assert_eq!(load("CSV", "name,1\n", "name String, _1 UInt8", &[]), "('name',1)");
    assert_eq!(load("CSV", "b,a\n", "a String, b String", &[]), "('b','a')");
    assert_eq!(load("CSV", "a,b\nDate,String\n", "a String, b String", &[]), "('Date','String')");
}

#[test]
fn what_is_ambiguous_names_the_setting_that_decides_it() {
    let cases: [(&[u8], _, _, _, _); 8] = [
        (b"01/02/2024", "v Date", "input_format_date_order", "dmy", "('2024-02-01')"),
        (b"1/2/2024 3:04", "v DateTime", "input_format_date_order", "mdy", "('2024-01-02 03:04:00')"),
        (b"\"1.234,5\"\n1.234", "v Float64", "input_format_decimal_mark", ",", "(1234.5),(1234)"),
        (b"\"1,234\"", "v UInt32", "input_format_decimal_mark", ".", "(1234)"),
        (b"2.000", "v UInt32", "input_format_decimal_mark", ",", "(2000)"),
        (b"2.404", "v UInt32", "input_format_decimal_mark", ",", "(2404)"),
        (b"Z\xfcrich", "v String", "input_format_encoding", "windows-1252", "('Zürich')"),
        (b"-", "v Nullable(Int8)", "format_csv_null_representation", "-", "(NULL)"),
    ];
    for (data, columns, setting, value, rows) in cases {
        let refusal = load("CSV", data, columns, &[]);
        assert!(refusal.starts_with("Line 1, column v: ") && refusal.contains(setting), "{refusal}");
        assert_eq!(load("CSV", data, columns, &[(setting, value)]), rows);
    }
}

#[test]
fn a_bad_row_is_named() {
    let cases = [
        ("CSV", "1,\"a\nb\"\n300,c\n", "Line 3, column n: Cannot read '300' as UInt8: it does not fit the type"),
        ("CSV", "1,a\n2\n", "Line 2: expected 2 cells, found 1, in '2'"),
        ("CSV", "1,a\n2,b,c\n", "Line 2: expected 2 cells, found 3"),
        ("CSV", "1,\"a\n2,b\n", "Line 1: The quote in"),
        ("CSV", "1,\"a\"b\n", "Line 1: Cell 2 goes on after its closing quote"),
        ("CSVWithNames", "1,a\nn,s\n", "Line 1: The data has the unknown column '1'"),
        ("CSVWithNames", "n,s,extra\n1,a,b\n", "Line 1: The data has the unknown column 'extra'"),
        ("CSVWithNames", "n,N\n1,2\n", "Line 1: The data has the column n twice"),
        ("TSVWithNamesAndTypes", "n\ts\n1\ta\n", "Line 2: a row of types must follow the names"),
        ("TSV", "-1\ta\n", "Line 1, column n: Cannot read '-1' as UInt8"),
        ("TSV", "1.5\ta\n", "Line 1, column n: Cannot read '1.5' as UInt8"),
        ("JSONEachRow", "{\"n\":1}\n{\"m\":1}", "Line 2: The data has the unknown column 'm'"),
        ("JSONEachRow", "{\"n\":1,\"n\":2}", "Line 1, column n: The row has it twice"),
        ("JSONEachRow", "{\"n\":1 \"s\":2}", "Line 1: Malformed JSON"),
        ("JSONEachRow", "[{\"n\":1}", "Line 1: The JSON is cut short"),
        ("Values", "(1,'a'),\n(2)", "Line 2: expected 2 values, found 1"),
        ("Values", "(1,'a'); (2,'b')", "Line 1: expected nothing after the semicolon"),
    ];
    for (format, data, start) in cases {
        let refusal = load(format, data, "n UInt8, s String", &[]);
        assert!(refusal.starts_with(start), "{format} {data:?}: {refusal}");
    }
    assert!(load("Values", b"('Z\xfcrich')", "s String", &[]).contains("input_format_encoding"));
    assert!(load("TSV", "1;a\n", "n UInt8, s String", &[]).contains("use the format CSV"));
    for data in ["1\t\"a\tb\"\n", "1;a\n"] {
        assert!(load("CSV", data, "n UInt8, s String", &[]).starts_with("(1,'a"));
    }
    assert!(load("CSV", "Total", "n UInt8", &[]).contains("write a whole number"));
    assert!(load("CSV", "2023-02-29", "d Date", &[]).contains("write a real day"));
}

#[test]
fn a_time_in_digits_alone_is_read_by_its_length() {
    let cases = [
        ("1700000000", "2023-11-14 22:13:20.000000"),
        ("1700000000.5", "2023-11-14 22:13:20.500000"),
        ("1700000000123", "2023-11-14 22:13:20.123000"),
        ("1700000000123456", "2023-11-14 22:13:20.123456"),
        ("1700000000123456789", "2023-11-14 22:13:20.123456"),
        ("20240102", "2024-01-02 00:00:00.000000"),
        ("20240102030405", "2024-01-02 03:04:05.000000"),
        ("86400000", "1972-09-27 00:00:00.000000"),
    ];
    for (digits, time) in cases {
        assert_eq!(load("CSV", digits, "t DateTime64(6)", &[]), format!("('{time}')"));
        assert_eq!(load("Values", format!("({digits})"), "t DateTime64(6)", &[]), format!("('{time}')"));
        assert_eq!(
            load("JSONEachRow", format!(r#"{{"t":{digits}}}"#), "t DateTime", &[]),
            format!("('{}')", &time[..19])
        );
    }
    for digits in ["946684800000", "20240102250000", "20230229", "2024"] {
        assert!(load("CSV", digits, "t DateTime64(3)", &[]).contains("write a real time"), "{digits}");
    }
}

#[test]
fn a_value_that_would_become_another_is_refused() {
    let berlin = "t DateTime('Europe/Berlin')";
    assert!(load("CSV", "2024-03-31 02:30:00", berlin, &[]).contains("clocks skip that time"));
    assert_eq!(load("CSV", "2024-03-31 02:30:00+01:00", berlin, &[]), "('2024-03-31 03:30:00')");
    assert_eq!(load("CSV", "2024-10-27 02:30:00", berlin, &[]), "('2024-10-27 02:30:00')");
    assert_eq!(load("CSV", "2018-11-04", "t DateTime('America/Sao_Paulo')", &[]), "('2018-11-04 01:00:00')");
    for (data, columns) in [("1e39", "f Float32"), ("-1e309", "f Float64"), ("[1e39]", "f Array(Float32)")] {
        assert!(load("TSV", data, columns, &[]).contains("Cannot read"), "{data}");
    }
    for columns in ["t DateTime", "t DateTime64(3)", "t Date"] {
        for day_number in ["46083", "46083.3333"] {
            assert!(load("CSV", day_number, columns, &[]).contains("a spreadsheet's day number"), "{columns}");
        }
    }
    assert_eq!(load("CSV", "1e+05\n2.404E+03\n0E+00", "n UInt32", &[]), "(100000),(2404),(0)");
    for rounded in ["1.23457E+15", "2.4041E+03", "1e-30"] {
        assert!(load("CSV", rounded, "n UInt64", &[]).contains("Cannot read"), "{rounded}");
    }
    assert_eq!(load("TSV", "-inf", "f Float32", &[]), "(-inf)");
    assert!(load("JSONEachRow", r#"{"s":"\ud83d"}"#, "s String", &[]).contains("half of a surrogate pair"));

    let typed = [
        ("v Float64", "(1e39)", "v Float32"),
        ("v UInt8", "(100)", "v Decimal(4, 2)"),
        ("v Decimal(9, 2)", "(100)", "v Decimal(4, 2)"),
        ("v Int64", "(1700000000123)", "v DateTime64(3)"),
    ];
    for (own, values, wanted) in typed {
        let data = write("Native", &schema(own), &[block(&schema(own), values)], &Settings::default());
        assert!(load("Native", data, wanted, &[]).contains("does not fit"), "{own} as {wanted}");
    }
}

#[test]
fn missing_values_are_marked_for_their_defaults() {
    let schema = schema("a UInt8, b String");
    let cases = [
        ("CSV", "1,\n\\N,\"\"\n"),
        ("JSONEachRow", "{\"a\":1} {\"a\":null,\"b\":\"\"}"),
        ("Values", "(1, DEFAULT) /* ) */ (NULL, '') -- end"),
    ];
    for (format, data) in cases {
        let blocks = read(format, data.as_bytes(), &schema, &Settings::default()).unwrap();
        assert_eq!(blocks[0].omitted, [Some(vec![0, 1]), Some(vec![1, 0])], "{format}");
    }
    assert!(load("TSV", "\\N", "a UInt8", &[("input_format_null_as_default", "0")]).contains("UInt8 has no NULL"));
}

#[test]
fn unusual_values_are_read() {
    assert_eq!(load("CSV", "2024-01-02T03:04:05+02:00", "t DateTime", &[]), "('2024-01-02 01:04:05')");
    assert_eq!(load("CSV", "2.0,\u{2212}3", "a UInt8, b Int8", &[]), "(2,-3)");
    assert_eq!(load("TSV", "s\n\nb\n", "s String", &[]), "('s'),(''),('b')");
    assert_eq!(load("Values", "(1 + (2), 'it''s')", "n UInt8, s String", &[]), "(3,'it\\'s')");
    let json = r#"[{"s": "\u00e9\ud83d\ude00", "n": "7"}, {"s": {"k": [1]}, "n": true}]"#;
    assert_eq!(load("JSON", json, "n UInt8, s String", &[]), r#"(7,'é😀'),(1,'{"k": [1]}')"#);
    let skip = [("input_format_skip_unknown_fields", "1")];
    assert_eq!(load("CSVWithNames", "x,n\na,1\n", "n UInt8", &skip), "(1)");
}
