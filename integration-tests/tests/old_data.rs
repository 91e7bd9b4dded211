//! A data folder of every format version still opens, and one of a later version is refused untouched.
//!
//! The folders were made by `old-data/make` from `old-data/fill.sql`, which gives the answers here.

use std::path::{Path, PathBuf};
use std::process::Command;

use tally_testkit::files_under;

use crate::command_line::run;

const VERSIONS: [u32; 2] = [1, 2];

fn unpack(version: u32) -> tempfile::TempDir {
    unpack_archive(&format!("format-{version}"))
}

pub fn unpack_archive(name: &str) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let archive = format!("{}/integration-tests/old-data/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    assert!(Command::new("tar").args(["-xzf", &archive, "-C"]).arg(dir.path()).status().unwrap().success());
    dir
}

pub fn local(dir: &Path, database: &str, sql: &str) -> Result<String, String> {
    run(&["local", "--data-dir", dir.to_str().unwrap(), "--database", database, "--query", sql], "")
}

#[test]
fn the_current_format_has_a_folder() {
    let dir = tempfile::tempdir().unwrap();
    local(dir.path(), "default", "CREATE TABLE t ENGINE = Log AS SELECT 1").unwrap();
    let files =
        files_under(dir.path()).into_iter().filter(|(path, _)| path.extension().is_some_and(|end| end == "json"));
    let version = |(_, bytes): (_, Vec<u8>)| {
        serde_json::from_slice::<serde_json::Value>(&bytes).unwrap()["format_version"].as_u64()
    };
    assert_eq!(files.map(version).max().flatten(), VERSIONS.last().map(|&version| version.into()));
}

#[test]
fn an_old_folder_answers_and_takes_changes() {
    const ROW: &str = "2024-01-08\t7\ts1\tn7\t1.75\t0.875\t2024-01-01 00:00:07.250\t[0]\t(-1,'p')\t{'k':3}\tb\txy\t\
                       00112233-4455-6677-8899-aabbccddeeff\ttrue\t8\t14\n";
    const ROLLUP: &str = "SELECT sum(n), uniqMerge(ids), quantileExactMerge(middle), round(avgMerge(mean), 2), argMaxMerge(last) FROM daily";
    const TOTALS: &str = "SELECT count(), sum(id), count(remark), sum(price) FROM events";
    let steps = [
        ("SELECT *, twice FROM events WHERE site = 's1' AND id = 7", ROW),
        ("SELECT count() FROM events", "601\n"),
        ("SELECT * FROM latest FINAL ORDER BY k", "1\t2\n2\t3\n"),
        ("SYSTEM START MERGES latest; OPTIMIZE TABLE latest FINAL; SELECT * FROM latest", "1\t2\n2\t3\n"),
        ("SELECT * FROM sites ORDER BY site", "s0\ns1\ns2\n"),
        ("ALTER TABLE events ATTACH PARTITION 202403; OPTIMIZE TABLE events FINAL", ""),
        (
            "INSERT INTO events (day, id, site) SETTINGS insert_deduplication_token = 'once' VALUES ('2024-01-01', 1000, 's0')",
            "",
        ),
        (TOTALS, "901\t405550\t720\t101137.5\n"),
        (ROLLUP, "901\t901\t450\t56.13\t0\n"),
        ("INSERT INTO events (day, id, site) VALUES ('2024-01-01', 7, 's1'), ('2024-01-01', 1003, 's1')", ""),
        ("OPTIMIZE TABLE daily FINAL; TRUNCATE events; ALTER TABLE events RESTORE FROM 'night'", ""),
        (TOTALS, "901\t405550\t720\t101137.5\n"),
        (ROLLUP, "903\t902\t450\t56\t3\n"),
    ];
    let script = steps.map(|(sql, _)| sql).join(";\n");
    for version in VERSIONS {
        let dir = unpack(version);
        for database in ["early", "late"] {
            let answers = local(dir.path(), database, &script).unwrap();
            assert_eq!(answers, steps.map(|(_, answer)| answer).concat(), "format {version}, {database}");
        }
    }
}

#[test]
fn an_old_table_fixes_the_zone_of_what_is_written_into_it_now() {
    // 1717210800 is 03:00 in UTC, and noon in Seoul.
    let script = "SET session_timezone = 'Asia/Seoul';
        ALTER TABLE events ADD COLUMN seen DateTime DEFAULT 1717210800, ADD COLUMN seoul UInt8 DEFAULT toHour(seen);
        SET session_timezone = 'UTC';
        ALTER TABLE events ADD COLUMN utc UInt8 DEFAULT toHour(seen);
        INSERT INTO events (day, id) SETTINGS session_timezone = 'Europe/Oslo' VALUES ('2024-01-01', 2000);
        SELECT seoul, utc, count() FROM events GROUP BY ALL";
    assert_eq!(local(unpack(1).path(), "late", script).unwrap(), "12\t3\t602\n");
}

fn raise_versions(dir: &Path, file_name: &str) {
    let files = files_under(dir).into_iter().filter(|(path, _)| path.ends_with(file_name));
    for (path, bytes) in files {
        let text = String::from_utf8(bytes).unwrap().replace("\"format_version\": 1", "\"format_version\":1");
        std::fs::write(dir.join(path), text.replace("\"format_version\":1", "\"format_version\":999")).unwrap();
    }
}

#[test]
fn a_later_folder_or_part_is_refused_untouched() {
    for (file_name, kept) in [("node.json", ""), ("manifest.json", "detached"), ("manifest.json", "parts")] {
        let dir = unpack(1);
        raise_versions(dir.path(), file_name);
        let kept: PathBuf = dir.path().join(kept);
        let before = files_under(&kept);
        let refusal = local(dir.path(), "late", "SELECT sum(id) FROM events").unwrap_err();
        assert!(refusal.contains("UNKNOWN_FORMAT_VERSION"), "{refusal}");
        assert!(files_under(&kept) == before, "{} changed", kept.display());
    }
}

#[test]
fn old_views_and_defaults_still_cut_fractions_but_never_wrap() {
    let dir = unpack_archive("cut-fractions");
    let sql = |text: &str| local(dir.path(), "default", text);

    sql("INSERT INTO sales (k, n, amount) VALUES (2, 1, 10.01), (2, 2, 10.01)").unwrap();
    assert_eq!(sql("SELECT * FROM means ORDER BY k").unwrap(), "1\t1\t23.82\n2\t1\t23.82\n");
    assert_eq!(sql("SELECT fee, count() FROM sales GROUP BY fee").unwrap(), "0.29\t4\n");

    let refusal = sql("INSERT INTO sales (k, n, amount) VALUES (3, 300, 1)").unwrap_err();
    assert!(refusal.contains("does not fit UInt8"), "{refusal}");
}
