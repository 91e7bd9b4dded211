//! What pandas, Polars, DuckDB, Spark and R write. `files/make.py` makes the binary files.

use crate::*;

fn file(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/files/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Some of the columns of a Parquet file.
fn parquet(name: &str, columns: &str) -> String {
    load("Parquet", file(name), columns, &[("input_format_skip_unknown_fields", "1")])
}

#[test]
fn int96_keeps_distant_years_and_nanoseconds() {
    assert_eq!(
        load_inferred("Parquet", file("int96.parquet"), &[]),
        "far DateTime64(6), near DateTime64(9), list Array(Nullable(DateTime64(6))): \
         ('9999-12-31 23:59:59.999999','2024-01-02 03:04:05.123456789',['9999-12-31 23:59:59.999999']),\
         ('0001-01-01 00:00:00.000000','1970-01-01 00:00:00.000000000',[]),(NULL,NULL,[])"
    );
    assert_eq!(parquet("int96.parquet", "far Nullable(Date32)"), "('9999-12-31'),('0001-01-01'),(NULL)");
    for too_narrow in ["far DateTime", "far DateTime64(9)", "far Date"] {
        let refusal = parquet("int96.parquet", too_narrow);
        assert!(refusal.starts_with("Column far: "), "{too_narrow}: {refusal}");
    }
}

#[test]
fn a_fixed_offset_decides_the_day() {
    assert_eq!(parquet("offset.parquet", "t Date, seconds Date"), "('2024-01-02','2024-01-02')");
    assert_eq!(parquet("offset.parquet", "t DateTime('UTC')"), "('2024-01-01 22:00:00')");
    assert_eq!(
        load_inferred("Parquet", file("offset.parquet"), &[]),
        "t DateTime64(6, 'Fixed/UTC+05:30:00'), seconds DateTime64(3, 'Fixed/UTC+05:30:00'): \
         ('2024-01-02 03:30:00.000000','2024-01-02 03:30:00.000')"
    );
}

#[test]
fn a_period_is_its_start() {
    assert_eq!(
        load_inferred("Parquet", file("periods.parquet"), &[]),
        "y Date32, q Date32, m Date32, w Date32, b Date32, d Date32, h DateTime64(0): \
         ('2024-01-01','2024-01-01','2024-02-01','2024-02-12','2024-02-14','2024-02-14','2024-02-14 05:00:00'),\
         (NULL,NULL,NULL,NULL,NULL,NULL,NULL)"
    );
    assert_eq!(
        parquet("periods.parquet", "y String, m Date, d Int64"),
        "('2024-01-01','2024-02-01',19767),('','1970-01-01',0)"
    );
}

#[test]
fn times_of_day_uuids_and_numbered_days_keep_their_meaning() {
    const ID: &str = "00112233-4455-6677-8899-aabbccddeeff";
    assert_eq!(
        parquet("duckdb.parquet", "t String, id String, ids Array(String), day DateTime"),
        format!("('01:02:03.500000','{ID}',['{ID}'],'2024-01-02 00:00:00')")
    );
    assert_eq!(parquet("duckdb.parquet", "t Int64, id UUID, day Date"), format!("(3723500000,'{ID}','2024-01-02')"));
    let inferred = load_inferred("Parquet", file("duckdb.parquet"), &[]);
    assert!(inferred.starts_with("t String, id UUID, ids Array(Nullable(UUID)), day Int32: "), "{inferred}");
}

#[test]
fn brotli_and_careless_footers_are_read() {
    for name in ["brotli.parquet", "zero-rows.parquet", "zero-offset.parquet"] {
        assert_eq!(load_inferred("Parquet", file(name), &[]), "n Int64: (1),(2),(3)", "{name}");
    }
}

#[test]
fn arrow_from_polars_is_read() {
    for name in ["polars.arrow", "polars-zstd.arrow", "polars.arrows"] {
        assert_eq!(
            load_inferred("Arrow", file(name), &[]),
            "n Int64, s String, kind String, t String, list Array(Nullable(Float64)): \
             (1,'a string of over twelve bytes','x','01:02:03.000000000',[1.5]),(NULL,NULL,'y',NULL,[])",
            "{name}"
        );
    }
}

#[test]
fn archives_are_read_whole_or_refused() {
    for name in ["pandas.csv.xz", "pandas.csv.bz2", "pandas.csv.zip"] {
        let mut data = file(name);
        assert_eq!(load_inferred("CSV", &data, &[]), "c1 Int64, city String, n Int64: (0,'Oslo',1),(1,'Rome',2)");
        data[50] ^= 1;
        assert!(load_inferred("CSV", &data, &[]).starts_with("Cannot decompress"), "{name}");
    }
    assert_eq!(load_inferred("CSV", file("macos.zip"), &[]), "n Int64: (1)");
    assert!(load_inferred("CSV", file("two-files.zip"), &[]).starts_with("The ZIP archive has 2 files"));
}

#[test]
fn row_numbers_under_an_unnamed_cell_need_no_column() {
    let files = [
        ("CSV", ",city,n\n0,Oslo,1\n1,Rome,\n"),
        ("CSV", "\"\",\"city\",\"n\"\n\"1\",\"Oslo\",1\n\"2\",\"Rome\",NA\n"),
        ("TSV", "\"city\"\t\"n\"\n\"1\"\t\"Oslo\"\t1\n\"2\"\t\"Rome\"\tNA\n"),
    ];
    for (format, data) in files {
        for format in [format, &format!("{format}WithNames")] {
            assert_eq!(load(format, data, "city String, n Nullable(UInt8)", &[]), "('Oslo',1),('Rome',NULL)", "{data}");
            let inferred = load_inferred(format, data, &[]);
            assert!(
                inferred.starts_with("c1 Int64, city String, n Int64: (") && inferred.ends_with(",'Rome',NULL)"),
                "{inferred}"
            );
        }
    }

    // Labels that are no row numbers may be data.
    let dated = ",a,b\n2024-01-02,1,2\n";
    assert!(load("CSVWithNames", dated, "a UInt8, b UInt8", &[]).contains("A column of the data has no name"));
    assert_eq!(load("CSV", dated, "day Date, a UInt8, b UInt8", &[]), "('2024-01-02',1,2)");
    assert_eq!(load_inferred("CSV", ",0,1\n0,5,6\n", &[]), "c1 Int64, 0 Int64, 1 Int64: (0,5,6)");
}

#[test]
fn na_is_missing_wherever_it_cannot_be_text() {
    let unquoted = "n,day,country\n1,2024-01-02,NO\nNA,#N/A,NA\n";
    assert_eq!(
        load_inferred("CSV", unquoted, &[]),
        "n Int64, day Date, country String: (1,'2024-01-02','NO'),(NULL,NULL,'NA')"
    );
    let from_r = "\"n\",\"country\"\n1,\"NA\"\nNA,NA\n";
    assert_eq!(load_inferred("CSV", from_r, &[]), "n Int64, country String: (1,'NA'),(NULL,NULL)");
    assert!(load("CSV", "NA", "n UInt8", &[]).starts_with("Line 1, column n: Cannot read 'NA'"));
}

#[test]
fn pandas_writes_dates_in_json_as_milliseconds() {
    assert_eq!(
        load("JSON", r#"[{"d":1704153600000},{"d":915148800000}]"#, "d Date", &[]),
        "('2024-01-02'),('1999-01-01')"
    );
    assert!(load("JSON", r#"[{"d":1704153600001}]"#, "d Date", &[]).contains("Cannot read"));
}

#[test]
fn spark_escapes_quotes_with_a_backslash() {
    let data = [r#"1,"say \"hi\", C:\\""#, r#"2,"""#].join("\n");
    assert_eq!(load("CSV", data, "n UInt8, s String", &[]), r#"(1,'say "hi", C:\\'),(2,'')"#);
    assert_eq!(load("CSV", r#"1,"C:\""#, "n UInt8, s String", &[]), r"(1,'C:\\')");
}

#[test]
fn tabs_with_quotes_that_only_escape_lose_them_in_a_typed_table() {
    let typed = |format: &str, data: &str| load(format, data, "n UInt8, s String", &[]);
    for format in ["TSV", "TSVWithNames"] {
        assert_eq!(typed(format, "n\ts\n1\t\"a \"\"b\"\"\"\n2\tc\n"), r#"(1,'a "b"'),(2,'c')"#);
        assert_eq!(typed(format, "n\ts\n1\t\"a\tb\"\n2\t\"c\nd\"\n"), r"(1,'a\tb'),(2,'c\nd')");
    }
    assert_eq!(typed("TSV", "1\t\"a\tb\"\n"), r"(1,'a\tb')");

    // What ClickHouse itself may have written keeps its quotes.
    assert_eq!(typed("TSV", "1\t\"a \"\"b\"\"\"\n"), r#"(1,'"a ""b"""')"#);
    assert_eq!(typed("TSVWithNames", "n\ts\n1\t\"a\"\n"), r#"(1,'"a"')"#);
    assert_eq!(typed("TSVWithNames", "n\ts\n1\t\"\"\"\"\n2\t5\"\n"), r#"(1,'""""'),(2,'5"')"#);
}
