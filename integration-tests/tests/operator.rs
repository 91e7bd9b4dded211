//! The ops commands, as a script would use them.

use serde_json::{Value, json};
use tally_testkit::{Deployment, Signal, wait_for};

use crate::command_line::run;

pub fn ops(deployment: &Deployment, words: &str) -> Result<serde_json::Value, String> {
    let line = format!("{words} --port {} --output json", deployment.grpc_port);
    run(&line.split(' ').collect::<Vec<_>>(), "").map(|text| serde_json::from_str(&text).unwrap_or_default())
}

/// The values of some columns, as one array for each row.
#[track_caller]
pub fn pick(report: Result<Value, String>, columns: &[&str]) -> Value {
    let rows = report.unwrap().as_array().unwrap().clone();
    rows.iter().map(|row| columns.iter().map(|&column| row[column].clone()).collect::<Value>()).collect()
}

const SIZES: &[&str] = &["id", "parts", "rows", "bytes"];

/// Two shards of two replicas. Table `t` has 51 rows in partition 0 and 50 in partition 1, and `copy` is like it.
fn filled_cluster() -> Deployment {
    let cluster = crate::cluster(2, 2);
    cluster.http.query(
        "CREATE TABLE t ENGINE = MergeTree PARTITION BY n % 2 ORDER BY n AS SELECT number AS n FROM numbers(101)",
    );
    cluster.http.query("CREATE TABLE copy AS t");
    cluster
}

#[test]
fn a_dry_run_shows_what_the_change_then_moves_and_itself_moves_nothing() {
    let cluster = filled_cluster();
    let bytes = |id: u8| -> u64 {
        cluster
            .http
            .query(&format!("SELECT sum(bytes_on_disk) FROM system.parts WHERE partition = '{id}'"))
            .trim()
            .parse()
            .unwrap()
    };
    let (even, odd) = (json!(["0", 2, 51, bytes(0)]), json!(["1", 2, 50, bytes(1)]));
    let state = || (ops(&cluster, "partition list").unwrap(), cluster.http.query("SELECT count() FROM system.backups"));
    let steps = [
        ("freeze t --name night", json!([even, odd])),
        ("fetch copy 0 --from default.t", json!([even])),
        ("attach copy 0", json!([even])),
        ("detach t 0", json!([even])),
        ("drop t 1", json!([odd])),
        ("restore t --from night", json!([even, odd])),
    ];
    for (step, expected) in steps {
        let before = state();
        assert_eq!(pick(ops(&cluster, &format!("partition {step} --dry-run")), SIZES), expected, "{step}");
        assert_eq!(state(), before, "{step}");
        assert_eq!(pick(ops(&cluster, &format!("partition {step} --yes")), SIZES), expected, "{step}");
        assert_ne!(state(), before, "{step}");
    }
    assert_eq!(cluster.http.query("SELECT (SELECT count() FROM t), count() FROM copy"), "101\t51\n");
}

#[test]
fn a_dry_run_is_refused_where_the_change_is() {
    let cluster = filled_cluster();
    cluster.http.query("CREATE TABLE unlike (m UInt64) ENGINE = MergeTree ORDER BY m");
    cluster.http.query("CREATE TABLE log ENGINE = Log AS SELECT 1 AS n");
    ops(&cluster, "partition freeze t --name night").unwrap();
    let before = ops(&cluster, "partition list");
    let refusals = [
        ("drop missing 0", "UNKNOWN_TABLE"),
        ("drop log all", "NOT_IMPLEMENTED"),
        ("attach t 0", "no detached partition"),
        ("freeze t 7", "PARTITION_DOESNT_EXIST"),
        ("freeze t --name night", "DIRECTORY_ALREADY_EXISTS"),
        ("freeze --all-tables --name night", "DIRECTORY_ALREADY_EXISTS"),
        ("freeze t --name ../night", "cannot name a folder"),
        ("fetch copy 7 --from default.t", "PARTITION_DOESNT_EXIST"),
        ("fetch copy 0 --from elsewhere:default.t", "CLUSTER_DOESNT_EXIST"),
        ("fetch unlike 0 --from default.t", "different columns"),
        ("restore copy --from noon", "FILE_DOESNT_EXIST"),
        ("restore t --from night", "PARTITION_ALREADY_EXISTS"),
        ("restore t --from night --token mistyped", "PARTITION_ALREADY_EXISTS"),
        ("restore unlike --from night", "no column n"),
        ("restore copy --from night --original log", "has no one table"),
    ];
    for (step, cause) in refusals {
        let [dry, real] =
            ["--dry-run", "--yes"].map(|flag| ops(&cluster, &format!("partition {step} {flag}")).unwrap_err());
        assert!(dry.contains(cause) && dry == real, "{step}: {dry} {real}");
    }
    assert_eq!(ops(&cluster, "partition list"), before);
    assert_eq!(cluster.http.query("SELECT DISTINCT table FROM system.backups"), "t\n");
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
    assert_eq!(ops(&cluster, "partition detach t 0 --yes").unwrap()[0]["detached"], true);
    assert_eq!(
        (count("t").as_str(), &ops(&cluster, "partition list t").unwrap()[1]["detached"]),
        ("50\n", &true.into())
    );
    assert_eq!(ops(&cluster, "partition attach t 0").unwrap()[0]["detached"], false);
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
    let kill = format!("mutation kill t {}", ops(&cluster, "mutation list").unwrap()[0]["id"]);
    let to_do = pick(ops(&cluster, &format!("{kill} --dry-run")), &["parts_to_do", "rows_to_do", "bytes_to_do"]);
    assert_eq!(to_do, pick(ops(&cluster, "partition list t"), &["parts", "rows", "bytes"]));
    assert_eq!(cluster.http.query("SELECT count() FROM t"), "10\n");
    ops(&cluster, &format!("{kill} --yes")).unwrap();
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
    assert_eq!(pick(ops(&cluster, "query kill endless --dry-run"), &["query_id"]), json!([["endless"]]));
    assert!(ops(&cluster, "query kill absent").unwrap_err().contains("running no query"));
    ops(&cluster, "query kill endless").unwrap();
    assert!(query.join().unwrap().unwrap_err().starts_with("Code: 394."));

    assert_eq!(wait_for("a healthy status", || ops(&cluster, "status").ok())[1]["leader"], true);
    cluster.end(cluster.node(2, 1), Signal::KILL);
    assert!(ops(&cluster, "status").unwrap_err().contains("Unhealthy replicas: 1"));
}

#[test]
fn a_dry_run_of_a_change_of_members_shows_the_shards_data_and_leaves_the_members() {
    let mut cluster = filled_cluster();
    cluster.wait_healthy();
    let addresses = pick(ops(&cluster, "replica list"), &["address"]);
    let [a, b, c, d] = [0, 1, 2, 3].map(|at| addresses[at][0].as_str().unwrap());
    let replica = cluster.start_node(|new| format!("{a},{b};{c},{d},{new}"));
    let shard = cluster.start_node(|new| format!("{a},{b};{c},{d};{new}"));
    let sql = "SELECT partition_id, count(), sum(rows), sum(bytes_on_disk) FROM system.parts WHERE shard = 2
               GROUP BY 1 ORDER BY 1 SETTINGS output_format_json_quote_64bit_integers = 0 FORMAT JSONCompact";
    let second = serde_json::from_str::<Value>(&cluster.http.query(sql)).unwrap()["data"].clone();

    let dry = |words: String| ops(&cluster, &format!("{words} --dry-run"));
    assert_eq!(pick(dry(format!("replica add 2 {replica}")), SIZES), second);
    assert_eq!(pick(dry(format!("replica remove 2 {d}")), SIZES), second);
    assert_eq!(pick(dry(format!("shard add {shard}")), SIZES), json!([]));
    let refusals = [
        (format!("replica add 1 {replica}"), "was started for shard 2"),
        (format!("replica remove 1 {d}"), "is not a replica"),
        (format!("shard add {a}"), "already a node"),
        (format!("shard add {shard} {shard}"), "named twice"),
    ];
    for (words, cause) in refusals {
        assert!(dry(words).unwrap_err().contains(cause), "{cause}");
    }
    assert_eq!(pick(ops(&cluster, "replica list"), &["address"]), addresses);
}

#[test]
fn listings_follow_a_name_to_its_rows_and_show_what_an_id_stands_for() {
    let server = crate::server();
    server
        .http
        .query("CREATE TABLE t ENGINE = MergeTree PARTITION BY (s, n) ORDER BY s AS SELECT 'a' AS s, 1 AS n, 2 AS m");
    server.http.query("CREATE TABLE everywhere AS t ENGINE = Distributed(default, default, t)");
    let listed = ops(&server, "partition list everywhere");
    let id = listed.clone().unwrap()[0]["id"].as_str().unwrap().to_string();
    assert_eq!(pick(listed.clone(), &["table", "value"]), json!([["t", "('a',1)"]]));
    assert_eq!(ops(&server, &format!("partition drop everywhere {id} --dry-run")), listed);
    server.http.query("SYSTEM STOP MERGES t");
    server.http.query("ALTER TABLE everywhere DELETE WHERE n = 1");
    assert_eq!(pick(ops(&server, "mutation list everywhere"), &["table", "rows_to_do"]), json!([["t", 1]]));
    let id = ops(&server, "mutation list").unwrap()[0]["id"].clone();
    ops(&server, &format!("mutation kill everywhere {id} --yes")).unwrap();
    assert_eq!(server.http.query("SELECT count() FROM t"), "1\n");
    server.http.query("ALTER TABLE t MODIFY COLUMN m String");
    let id = ops(&server, "mutation list").unwrap()[0]["id"].clone();
    assert!(ops(&server, &format!("mutation kill t {id} --yes")).unwrap_err().contains("cannot be stopped"));
    assert!(ops(&server, "partition list --database absent").unwrap_err().contains("UNKNOWN_DATABASE"));
}

#[test]
fn a_detached_table_does_not_stop_a_backup_of_all() {
    let server = crate::server();
    for table in ["a", "b"] {
        server.http.query(&format!("CREATE TABLE {table} ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n"));
    }
    server.http.query("DETACH TABLE a");
    assert_eq!(pick(ops(&server, "partition freeze --all-tables"), &["table"]), json!([["b"]]));
    assert!(ops(&server, "partition freeze a").unwrap_err().contains("is detached"));
}
