//! The steps of docs/backup.md, as an operator takes them.

use std::process::Command;

use tally_testkit::{Deployment, copy_folder};

const SCHEMA: &str = "SELECT create_table_query || ';' FROM system.tables WHERE database != 'system' \
                      ORDER BY engine LIKE '%View' FORMAT TSVRaw";

#[track_caller]
fn run(server: &Deployment, arguments: &[&str]) {
    let output =
        Command::new(crate::PROGRAM).args(arguments).arg(format!("--port={}", server.grpc_port)).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_backup_of_two_shards_restores_on_one_server() {
    let (old, new) = (crate::cluster(2, 1), crate::server());
    old.http.query("CREATE TABLE sales (id UInt64, cents UInt64) ENGINE = MergeTree ORDER BY id");
    old.http.query("CREATE TABLE totals (k UInt8, cents UInt64) ENGINE = SummingMergeTree ORDER BY k");
    old.http.query("CREATE MATERIALIZED VIEW feed TO totals AS SELECT id % 3 AS k, cents FROM sales");
    old.http.query(
        "CREATE MATERIALIZED VIEW own ENGINE = SummingMergeTree ORDER BY k AS SELECT id % 2 AS k, cents FROM sales",
    );
    let lookups = [("memory", "Memory"), ("log", "Log"), ("rates", "Join(ANY, LEFT, k)"), ("allowed", "Set")];
    for (table, engine) in lookups {
        old.http.query(&format!("CREATE TABLE {table} (k UInt8) ENGINE = {engine}"));
        old.http.query(&format!("INSERT INTO {table} VALUES (3), (1), (2)"));
    }
    old.http.query("INSERT INTO sales SELECT number, 2 FROM numbers(1000)");
    run(&old, &["partition", "freeze", "--all-tables", "--name=night"]);
    old.http.query("INSERT INTO sales VALUES (0, 1000000)");

    for shard in 1..=2 {
        copy_folder(
            &old.processes[old.node(shard, 1)].data_dir.join("shadow/night"),
            &new.data_dir().join("shadow/night"),
        );
    }
    run(&new, &["client", "--query", &old.http.query(SCHEMA)]);
    let tables = ["sales", "totals", "own"];
    for table in tables.into_iter().chain(lookups.map(|(table, _)| table)) {
        run(&new, &["partition", "restore", table, "--from=night"]);
    }
    assert_eq!(new.http.query("SELECT k FROM log"), "3\n1\n2\n");
    assert_eq!(new.http.query("SELECT sum(k) FROM memory ANY LEFT JOIN rates USING k WHERE k IN allowed"), "6\n");
    new.http.query("INSERT INTO sales VALUES (0, 1)");
    assert_eq!(tables.map(|table| new.http.query(&format!("SELECT sum(cents) FROM {table}"))), ["2001\n"; 3]);
}

#[test]
fn only_old_backups_that_were_named_from_the_time_expire() {
    let cluster = crate::cluster(1, 2);
    let names = || cluster.http.query("SELECT DISTINCT name FROM system.backups ORDER BY name");
    cluster.http.query("CREATE TABLE t (n UInt64) ENGINE = MergeTree ORDER BY n");
    cluster.http.query("INSERT INTO t VALUES (7)");
    let days_ago = |days: u64| format!("auto-{}", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - days * 86_400);
    let (expired, recent) = (days_ago(8), days_ago(6));
    for name in [&expired, &recent, "kept"] {
        cluster.http.query(&format!("ALTER TABLE t FREEZE WITH NAME '{name}'"));
    }

    let freeze = ["partition", "freeze", "--all-tables", "--keep-days=7"];
    run(&cluster, &[&freeze[..], &["--dry-run"]].concat());
    assert_eq!(names(), format!("{expired}\n{recent}\nkept\n"));
    run(&cluster, &freeze);
    let left = names();
    assert!(left.starts_with(&format!("{recent}\nauto-")) && left.ends_with("\nkept\n"), "{left}");

    cluster.http.query("SYSTEM UNFREEZE WITH NAME 'kept'");
    assert!(cluster.processes[..2].iter().all(|node| !node.data_dir.join("shadow/kept").exists()));
    for (name, code) in [("kept", "FILE_DOESNT_EXIST"), ("../parts", "BAD_ARGUMENTS"), ("", "BAD_ARGUMENTS")] {
        assert!(cluster.http.try_query(format!("SYSTEM UNFREEZE WITH NAME '{name}'")).unwrap_err().contains(code));
    }
    assert_eq!(cluster.http.query("SELECT n FROM t"), "7\n");
}
