//! Bad rows are skipped only as far as the settings allow, and take no good row with them.

use crate::*;

const COLUMNS: &str = "s String, n UInt8";

#[test]
fn bad_rows_are_skipped_up_to_their_number() {
    let cases = [
        ("CSV", "a,1\nx,300\nx\nb,2\n\"x\"y,1\r\nc,3\n"),
        ("CSV", "a,1\n\"x\ny\",z\nb,2\n,z\n\"x,1\nc,3\n"),
        ("TSV", "a\t1\nx\t-1\nx\t1\t1\nb\t2\nx\nc\t3"),
        (
            "JSONEachRow",
            "{\"s\":\"a\",\"n\":1} {\"n\":-1} {\"s\":\"b\",\"n\":2}\n{\"s\":\"x\nnot JSON\n{\"s\":\"c\",\"n\":3}",
        ),
        ("JSON", r#"[{"s":"a","n":1}, {"x":1}, 5, {"s":"b","n":2}, {"n":[]}, {"s":"c","n":3}]"#),
        ("JSONCompactEachRow", "[\"a\",1]\n[\"x\",\n[\"b\",2]\n[1]\n[\"c\",3]\n[\"x\""),
    ];
    for (format, data) in cases {
        let allowing = |count| load(format, data, COLUMNS, &[("input_format_allow_errors_num", count)]);
        assert_eq!(allowing("3"), "('a',1),('b',2),('c',3)", "{data}");
        assert!(allowing("2").starts_with("3 of the first "), "{data}: {}", allowing("2"));
    }
}

#[test]
fn the_ratio_is_of_the_rows_read_so_far() {
    let allowing = |ratio| load("CSV", "a,1\nx,x\nb,2\nc,3\n", COLUMNS, &[("input_format_allow_errors_ratio", ratio)]);
    assert_eq!(allowing("0.5"), "('a',1),('b',2),('c',3)");
    assert!(allowing("0.4").starts_with("1 of the first 2 rows are bad, which is more than is allowed: Line 2"));
}

#[test]
fn a_skipped_row_leaves_no_mark_of_a_default() {
    let allowing = settings(&[("input_format_allow_errors_num", "1")]);
    let blocks = read("CSV", b",x\na,1\n", &schema(COLUMNS), &allowing).unwrap();
    assert_eq!(blocks[0].omitted, [None, None]);
}

#[test]
fn damage_to_the_stream_is_never_skipped() {
    let allowing = [("input_format_allow_errors_ratio", "1")];
    let rows = "a,1\n".repeat(100_000);
    let packed =
        tally_formats::Compressor::new(tally_formats::Codec::Gzip, 0).unwrap().finish(rows.as_bytes()).unwrap();
    assert!(load("CSV", &packed[..packed.len() - 4], COLUMNS, &allowing).starts_with("Cannot decompress"));
    assert!(load("JSON", r#"[{"n":1},{"n""#, COLUMNS, &allowing).contains("cut short"));
}
