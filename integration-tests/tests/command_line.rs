//! `local`, `client` and the ops commands, as a script would use them.

use std::io::Write;
use std::process::{Command, Stdio};

use tally_testkit::{Deployment, Signal, wait_for};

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

pub fn ops(deployment: &Deployment, words: &str) -> Result<serde_json::Value, String> {
    let line = format!("{words} --port {} --output json", deployment.grpc_port);
    run(&line.split(' ').collect::<Vec<_>>(), "").map(|text| serde_json::from_str(&text).unwrap_or_default())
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

#[test]
fn an_operator_moves_and_restores_partitions_without_sql() {
    let cluster = crate::cluster(2, 1);
    cluster.http.query(
        "CREATE TABLE t ENGINE = MergeTree PARTITION BY n % 2 ORDER BY n AS SELECT number AS n FROM numbers(101)",
    );
    cluster.http.query("CREATE TABLE copy AS t");
    let count = |table: &str| cluster.http.query(&format!("SELECT count() FROM {table}"));
    assert_eq!(ops(&cluster, "partition drop t 1 --dry-run").unwrap()[0]["rows"], 50);
    assert!(ops(&cluster, "partition drop t 1").unwrap_err().contains("--yes"));
    assert!(ops(&cluster, "partition drop t 7 --yes").unwrap_err().contains("PARTITION_DOESNT_EXIST"));
    ops(&cluster, "partition freeze --all-tables --name nightly").unwrap();
    ops(&cluster, "partition detach t 0 --yes").unwrap();
    assert_eq!(
        (count("t").as_str(), &ops(&cluster, "partition list t").unwrap()[1]["detached"]),
        ("50\n", &true.into())
    );
    ops(&cluster, "partition attach t 0").unwrap();
    ops(&cluster, "partition fetch copy 0 --from default.t").unwrap();
    ops(&cluster, "partition attach copy 0").unwrap();
    assert_eq!(
        cluster.http.query("SELECT read_bytes > 0 FROM system.query_log WHERE query LIKE 'ALTER%FETCH%'"),
        "1\n"
    );
    assert_eq!([count("t"), count("copy")], ["101\n", "51\n"]);
    cluster.http.query("TRUNCATE t");
    ops(&cluster, "partition restore t --from nightly").unwrap();
    assert_eq!(count("t"), "101\n");
}

#[test]
fn an_operator_watches_mutations_queries_and_health() {
    let cluster = crate::cluster(2, 1);
    cluster.http.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(100)");
    cluster.http.query("SYSTEM STOP MERGES t");
    cluster.http.query("ALTER TABLE t DELETE WHERE n < 90");
    ops(&cluster, &format!("mutation kill t {} --yes", ops(&cluster, "mutation list").unwrap()[0]["id"])).unwrap();
    cluster.http.query("SYSTEM START MERGES t");
    cluster.http.query("ALTER TABLE t DELETE WHERE n < 10");
    ops(&cluster, "mutation wait t").unwrap();
    assert_eq!(cluster.http.query("SELECT count() FROM t"), "90\n");

    assert_eq!(ops(&cluster, "query list").unwrap().to_string(), "[]");
    let endless = cluster.http.with("query_id", "endless");
    let query = std::thread::spawn(move || endless.try_query("SELECT count() FROM system.numbers WHERE sleep(0.05)"));
    wait_for("the query to be listed", || {
        ops(&cluster, "query list").unwrap().to_string().contains("endless").then_some(())
    });
    ops(&cluster, "query kill endless").unwrap();
    assert!(query.join().unwrap().unwrap_err().starts_with("Code: 394."));

    assert_eq!(wait_for("a healthy status", || ops(&cluster, "status").ok())[1]["leader"], true);
    cluster.end(cluster.node(2, 1), Signal::KILL);
    assert!(ops(&cluster, "status").unwrap_err().contains("Unhealthy replicas: 1"));
}
