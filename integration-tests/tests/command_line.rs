//! `local`, `client` and the Rust library, as a script would use them.

use std::io::Write;
use std::process::{Command, Stdio};

use tally_testkit::Signal;

/// Standard output, or standard error if the command failed.
pub fn run(arguments: &[&str], input: &str) -> Result<String, String> {
    let mut command = Command::new(crate::PROGRAM);
    command
        .args(arguments)
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn the_readme_shows_what_the_example_prints_and_its_data_is_as_described() {
    let report = run(&["local", "--queries-file", "examples/rollup.sql"], "").unwrap();
    assert!(report.contains("shop") && include_str!("../../README.md").contains(&report), "{report}");
    assert_eq!(
        run(&["local", "--queries-file", "examples/make_visits.sql"], "").unwrap(),
        include_str!("../../examples/visits.csv")
    );
}

#[test]
fn local_keeps_a_data_folder_and_reads_standard_input() {
    let dir = tempfile::tempdir().unwrap();
    let local =
        |sql: &str, input: &str| run(&["local", "--data-dir", dir.path().to_str().unwrap(), "--query", sql], input);
    local("CREATE TABLE t (k String, n UInt8) ENGINE = MergeTree ORDER BY k; INSERT INTO t FORMAT CSV", "a,1\nb,2\n")
        .unwrap();
    assert!(local("INSERT INTO t FORMAT CSV", "c,3\nd,300\n").unwrap_err().contains("300"));
    assert_eq!(local("SELECT sum(n) FROM t", "").unwrap(), "3\n");
}

#[test]
fn local_reads_a_pipe_as_often_as_a_statement_needs() {
    for path in ["-", "/dev/stdin"] {
        let sql = format!("WITH f AS (SELECT n FROM file('{path}', CSV)) SELECT sum(n), (SELECT max(n) FROM f) FROM f");
        assert_eq!(run(&["local", "--query", &sql], "n\n1\n2\n").unwrap(), "3\t2\n");
    }
}

#[test]
fn both_shells_take_parameters_settings_and_scripts_as_editors_save_them() {
    let (server, dir) = (crate::server(), tempfile::tempdir().unwrap());
    let (host, path) = (format!("127.0.0.1:{}", server.grpc_port), dir.path().join("script.sql"));
    for shell in [&["local"][..], &["client", "--host", &host]] {
        let run = |arguments: &[&str]| run(&[shell, arguments].concat(), "");
        let sql = "SELECT {a:String}, count() FROM {t:Identifier}.one";
        assert_eq!(
            run(&["-n", "-q", "SELECT 1", "-q", sql, "--param=a=b=c", "--param=t=system"]).unwrap(),
            "1\nb=c\t1\n"
        );
        assert!(
            run(&["-q", "SELECT * FROM numbers(2)", "--set=max_result_rows=1"])
                .unwrap_err()
                .contains("max_result_rows")
        );

        let script = "\u{feff}CREATE TABLE t (n UInt8, s String) ENGINE = Memory;\r\n\
                      INSERT INTO t FORMAT CSV\r\n1;l'été\r\n2;b\r\n;\r\nSELECT s FROM t FORMAT Raw;";
        std::fs::write(&path, script.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
        assert_eq!(run(&["--queries-file", path.to_str().unwrap()]).unwrap(), "l'été\nb\n");
        std::fs::write(&path, b"SELECT 1;\nSELECT '\xe9'").unwrap();
        assert!(
            run(&["--queries-file", path.to_str().unwrap()]).unwrap_err().contains("Line 2 of the script is not UTF-8")
        );
    }
}

#[test]
fn an_outfile_takes_the_format_flag_and_the_compression_of_its_name() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out.csv.gz");
    run(&["local", "--format=CSV", "--query", &format!("SELECT 1, 'a' INTO OUTFILE '{}'", path.display())], "")
        .unwrap();
    let file = tally_formats::Codec::Gzip.decompress(Box::new(std::fs::File::open(path).unwrap())).unwrap();
    assert_eq!(std::io::read_to_string(file).unwrap(), "1,\"a\"\n");
}

#[test]
fn an_outfile_is_appended_to_or_replaced_only_by_a_whole_result() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out.csv");
    let export = |value: &str, mode: &str| {
        let sql = format!("SELECT {value} FROM numbers(1) INTO OUTFILE '{}' {mode}", path.display());
        (run(&["local", "--query", &sql], "").is_ok(), std::fs::read_to_string(&path).unwrap())
    };

    assert_eq!(export("1", "TRUNCATE"), (true, "1\n".into()));
    assert_eq!(export("2", "APPEND"), (true, "1\n2\n".into()));
    for mode in ["", "APPEND", "TRUNCATE"] {
        assert_eq!(export("throwIf(number = 0)", mode), (false, "1\n2\n".into()));
    }
    assert_eq!(export("3", "TRUNCATE"), (true, "3\n".into()));
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn a_file_is_written_and_read_in_the_format_of_its_name() {
    let server = crate::server();
    let port = server.grpc_port.to_string();
    for shell in [&["local"][..], &["client", "--port", &port]] {
        let dir = tempfile::tempdir().unwrap();
        let ask = |sql: &str| {
            let sql = sql.replace("DIR", dir.path().to_str().unwrap());
            let script = format!("CREATE TEMPORARY TABLE t (n UInt8, s String); {sql}");
            run(&[shell, &["--query", &script]].concat(), "")
        };

        for name in ["a.csv", "a.parquet", "a.ndjson.zst", "a.txt"] {
            ask(&format!("SELECT 7 AS n, 'x' AS s INTO OUTFILE 'DIR/{name}'")).unwrap();
        }
        let text = |name: &str| std::fs::read_to_string(dir.path().join(name)).unwrap();
        assert_eq!([text("a.csv"), text("a.txt")], ["7,\"x\"\n", "7\tx\n"]);

        let loads = "INSERT INTO t FROM INFILE 'DIR/a.csv'; INSERT INTO t FROM INFILE 'DIR/a.parquet'; \
            INSERT INTO t FROM INFILE 'DIR/a.ndjson.zst'; INSERT INTO t (n, s) FROM INFILE 'DIR/a.txt' FORMAT TSV; \
            SELECT sum(n) AS total FROM t\\G SELECT '\\\\G'";
        assert_eq!(ask(loads).unwrap(), "Row 1:\n──────\ntotal: 28\n\\\\G\n");

        for (clause, cause) in [
            ("'DIR/b.csv'", "CANNOT_OPEN_FILE"),
            ("'DIR/a.txt'", "does not tell the file's format"),
            ("'DIR/a.csv' VALUES (1, 'y')", "no other data"),
        ] {
            assert!(ask(&format!("INSERT INTO t FROM INFILE {clause}")).unwrap_err().contains(cause), "{clause}");
        }
    }
    assert!(server.http.try_query("INSERT INTO t FROM INFILE 'a.csv'").unwrap_err().contains("only in the shell"));
}

#[test]
fn a_client_on_the_http_port_says_so() {
    let server = crate::server();
    let port = server.http_port.to_string();
    for command in [&["client", "--query", "SELECT 1"][..], &["status"]] {
        assert!(run(&[command, &["--port", &port]].concat(), "").unwrap_err().contains("is an HTTP port"));
    }

    let native_port = server.tcp_port.to_string();
    assert!(run(&["status", "--port", &native_port], "").unwrap_err().contains("the port of the native protocol"));
}

#[test]
fn a_command_whose_reader_has_left_ends_without_a_word() {
    for arguments in [&["local", "--query", "SELECT * FROM system.numbers"][..], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = Command::new(crate::PROGRAM).args(arguments).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()), (Some(141), ""));
    }
}

#[test]
fn the_client_keeps_a_session_falls_back_and_writes_only_new_files() {
    let (server, dir) = (crate::server(), tempfile::tempdir().unwrap());
    let port = server.grpc_port.to_string();
    // Nothing listens on the first address.
    let client = |sql: &str, input: &str| {
        run(&["client", "--host", "127.0.0.2,127.0.0.1", "--port", &port, "--query", sql], input)
    };
    assert_eq!(
        client("CREATE TEMPORARY TABLE t (n UInt8); INSERT INTO t FORMAT TSV; SELECT sum(n) FROM t", "1\n2\n").unwrap(),
        "3\n"
    );
    let path = dir.path().join("out.csv");
    let export = format!("SELECT 1, 'a' INTO OUTFILE '{}' FORMAT CSV", path.display());
    client(&export, "").unwrap();
    assert!(client(&export, "").unwrap_err().contains("exists"));
    assert_eq!(std::fs::read_to_string(path).unwrap(), "1,\"a\"\n");
    assert!(server.http.try_query(export).unwrap_err().starts_with("Code: 358."));
}

#[test]
fn the_client_prints_totals_where_http_does() {
    let server = crate::server();
    for format in ["PrettyCompact", "TSV", "Vertical", "JSONEachRow"] {
        let sql = format!(
            "SELECT number FROM numbers(2) GROUP BY 1 WITH TOTALS ORDER BY 1 SETTINGS extremes = 1 FORMAT {format}"
        );
        let printed = run(&["client", "--port", &server.grpc_port.to_string(), "--query", &sql], "");
        assert_eq!(printed.unwrap(), server.http.query(&sql));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_moves_to_another_coordinator_and_reports_the_session_lost() {
    let servers = [crate::server(), crate::server()];
    let addresses = servers.iter().map(|server| format!("127.0.0.1:{}", server.grpc_port)).collect();
    let options = tally_client::ClientOptions { addresses, session_id: "s".into(), ..Default::default() };
    let client = tally_client::Client::new(options).unwrap();
    client.query("USE system").await.unwrap();
    servers[0].end(0, Signal::KILL);
    // The first statement may be sent before the connection is known to be broken.
    let mut problem = client.query("SELECT currentDatabase()").await.unwrap_err();
    if problem.code.name() == "NETWORK_ERROR" {
        problem = client.query("SELECT currentDatabase()").await.unwrap_err();
    }
    assert_eq!(problem.code.name(), "SESSION_NOT_FOUND");
    assert_eq!(client.query("SELECT currentDatabase()").await.unwrap(), b"default\n");
}

#[test]
fn the_library_counts_a_repeated_insert_once() {
    let server = crate::server();
    server.http.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    let options = tally_client::ClientOptions {
        addresses: vec![format!("127.0.0.1:{}", server.grpc_port)],
        ..Default::default()
    };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (client, mut named) =
            (tally_client::Client::new(options).unwrap(), tally_client::Statement::from("INSERT INTO t FORMAT TSV"));
        client.insert(named.clone(), "1\n").await.unwrap();
        named.settings.insert("insert_deduplication_token".into(), "once".into());
        client.insert(named.clone(), "1\n").await.unwrap();
        client.insert(named, "1\n").await.unwrap();
        assert_eq!(client.query("SELECT count() FROM t").await.unwrap(), b"2\n");
        assert_eq!(client.query("SELECT * FROM missing").await.unwrap_err().code.0, 60);
    });
}
