//! Rows that were stored by the values that a key had before a function was corrected are all still found.
//!
//! The folder was made from `old-data/repeated-hour.sql`.

use crate::old_data::{local, unpack_archive};

#[test]
fn rows_stored_by_a_keys_old_values_are_found_and_folded() {
    let reads = [
        ("SELECT count() FROM hits WHERE toStartOfHour(at) = toDateTime(1761440400)", "6\n"),
        ("SELECT count() FROM hits WHERE toStartOfHour(at) IN (1761436800, 1761440400)", "12\n"),
        ("SELECT count() FROM hits WHERE toStartOfMinute(at) > toDateTime(1761440400)", "11\n"),
        ("SELECT count() FROM visits WHERE toDate(at) < '2000-01-01'", "1\n"),
        ("SELECT count() FROM latest FINAL WHERE toStartOfHour(at) = toDateTime(1761440400)", "2\n"),
        ("SELECT id, version FROM latest FINAL ORDER BY id", "1\t1\n2\t2\n3\t2\n4\t1\n"),
    ];
    let (queries, answers) = (reads.map(|(sql, _)| sql).join(";\n"), reads.map(|(_, answer)| answer).concat());
    let script = format!(
        "SYSTEM STOP MERGES latest; INSERT INTO latest VALUES (1761436800, 2, 2), (1761440400, 3, 2); {queries};
        SYSTEM START MERGES latest; OPTIMIZE TABLE latest FINAL; OPTIMIZE TABLE hits FINAL; {queries};
        SELECT count() FROM latest"
    );

    let dir = unpack_archive("repeated-hour");
    assert_eq!(local(dir.path(), "default", &script).unwrap(), format!("{answers}{answers}4\n"));
}
