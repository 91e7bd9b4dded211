//! `file()` over many files: patterns, folders of partitions, and the columns that describe a file.

use crate::command_line::run;

/// A folder as Spark leaves it, with a few other files beside it.
fn files() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let files = [
        ("sales/month=01/city=New%20York/part-0.csv", "n,note\n1,\n"),
        ("sales/month=01/city=Oslo/part-0.csv", "note,n\n7,2.5\n"),
        ("sales/month=12/city=__HIVE_DEFAULT_PARTITION__/part-0.csv", "n,note\n4,8\n"),
        ("sales/month=12/city=__HIVE_DEFAULT_PARTITION__/.part-0.csv.crc", "crc"),
        ("sales/_temporary/part-0.csv", "n,note\n100,\n"),
        ("sales/_SUCCESS", ""),
        ("day-07.csv", ""),
        ("day-08.csv", "8\n"),
        ("day-09.csv", "9\n"),
        ("day-10.csv", "10\n"),
        ("odd/{a}.csv", "5\n"),
        ("own/k=1/a.csv", "k,n\n2,3\n"),
    ];
    for (name, text) in files {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    dir
}

/// Runs SQL in which `@` stands for the folder.
fn query(dir: &tempfile::TempDir, sql: &str) -> Result<String, String> {
    run(&["local", "--query", &sql.replace('@', dir.path().to_str().unwrap())], "")
}

#[test]
fn a_pattern_reads_each_matching_file_once() {
    let dir = files();
    let cases = [
        ("*.csv", 27),
        ("day-0?.csv", 17),
        ("day-{08..09}.csv", 17),
        ("day-{10..99}.csv", 10),
        ("day-{08,10,1*}.csv", 18),
        ("**/day-*", 27),
        ("odd/{a}.csv", 5),
    ];
    for (pattern, sum) in cases {
        assert_eq!(
            query(&dir, &format!("SELECT sum(c1) FROM file('@/{pattern}')")),
            Ok(format!("{sum}\n")),
            "{pattern}"
        );
    }

    let described = query(&dir, "SELECT *, _file, _size, _path = '@/day-10.csv' FROM file('@/day-1*')");
    assert_eq!(described.unwrap(), "10\tday-10.csv\t3\t1\n");
    assert!(query(&dir, "SELECT * FROM file('@/*.tsv')").unwrap_err().contains("FILE_DOESNT_EXIST"));
    assert!(query(&dir, "SELECT * FROM file('@/{1..999}{1..999}')").unwrap_err().contains("over 100000 paths"));
}

#[test]
fn folders_of_partitions_give_columns() {
    let dir = files();
    std::os::unix::fs::symlink(dir.path().join("sales"), dir.path().join("sales/again")).unwrap();
    for path in ["sales", "sales/**/*.csv", "sales/month=*/*/*"] {
        let rows = query(&dir, &format!("SELECT * FROM file('@/{path}') ORDER BY n FORMAT Values"));
        assert_eq!(rows.unwrap().trim(), "(1,NULL,1,'New York'),(2.5,7,1,'Oslo'),(4,8,12,NULL)", "{path}");
    }

    let typed = "SELECT * FROM file('@/sales', CSV, 'month String, n Float32, note UInt8') WHERE city = 'Oslo'";
    assert_eq!(query(&dir, typed).unwrap(), "01\t2.5\t7\n");
    let mistyped = query(&dir, "SELECT * FROM file('@/sales', CSV, 'city UInt8, n Float32, note UInt8')");
    assert!(mistyped.unwrap_err().contains("The folder of column city: Cannot read 'New York'"));

    // One file's `*` is its own columns, and a column in the data comes before a folder of its name.
    assert_eq!(
        query(&dir, "SELECT *, city FROM file('@/sales/month=01/city=Oslo/part-0.csv')").unwrap(),
        "7\t2.5\tOslo\n"
    );
    assert_eq!(query(&dir, "SELECT * FROM file('@/own', CSV, 'k UInt8, n UInt8')").unwrap(), "2\t3\n");
}
