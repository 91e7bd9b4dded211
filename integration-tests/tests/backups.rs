//! The steps of docs/backup.md, as an operator takes them.

use std::process::Command;

use tally_testkit::{Deployment, copy_folder};

use crate::operator::ops;

const SCHEMA: &str = "SELECT create_table_query || ';' FROM system.tables WHERE engine != 'System' \
                      ORDER BY engine != 'Dictionary', engine LIKE '%View' FORMAT TSVRaw";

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

/// Two shards, on which `t` is empty and the backup `night` holds its 1,000 rows.
fn emptied_cluster() -> Deployment {
    let cluster = crate::cluster(2, 1);
    cluster.http.query(
        "CREATE TABLE t ENGINE = MergeTree PARTITION BY n % 2 ORDER BY n AS SELECT number AS n FROM numbers(1000)",
    );
    cluster.http.query("ALTER TABLE t FREEZE WITH NAME 'night'");
    cluster.http.query("TRUNCATE t");
    cluster
}

#[test]
fn restores_that_run_at_once_count_once() {
    let cluster = emptied_cluster();
    // The default holds each restore between its check and its commit.
    cluster.http.query("ALTER TABLE t ADD COLUMN pause UInt8 DEFAULT sleep(0.2)");
    for _ in 0..2 {
        let restore = || cluster.http.try_query("ALTER TABLE t RESTORE FROM 'night'");
        let outcomes =
            std::thread::scope(|scope| [(); 3].map(|()| scope.spawn(restore)).map(|run| run.join().unwrap()));
        assert!(
            outcomes.iter().flat_map(|outcome| outcome.as_ref().err()).all(|error| error.contains("ALREADY_EXISTS"))
        );
        assert_eq!(cluster.http.query("SELECT count() FROM t"), "1000\n");
        // This empties the table and leaves its tokens, which must not hide the next restore.
        cluster.http.query("ALTER TABLE t DELETE WHERE 1 SETTINGS mutations_sync = 1");
        cluster.http.wait_for_answer("SELECT count() FROM system.parts", "0\n");
    }
}

#[test]
fn a_restore_under_another_partition_key_cannot_be_run_twice() {
    let cluster = emptied_cluster();
    cluster.http.query("CREATE TABLE flat (n UInt64) ENGINE = MergeTree ORDER BY n");
    ops(&cluster, "partition restore flat --from night --original t").unwrap();
    assert!(ops(&cluster, "partition restore flat --from night").unwrap_err().contains("another partition key"));
    assert_eq!(cluster.http.query("SELECT count() FROM flat"), "1000\n");
}

#[test]
fn a_token_completes_a_restore_that_one_shard_lacks() {
    let cluster = emptied_cluster();
    ops(&cluster, "partition restore t --from night --token first").unwrap();
    cluster.http.query("ALTER TABLE t DROP PARTITION ALL SETTINGS shard = 2");
    assert!(ops(&cluster, "partition restore t --from night").unwrap_err().contains("PARTITION_ALREADY_EXISTS"));
    ops(&cluster, "partition restore t --from night --token first").unwrap();
    assert_eq!(cluster.http.query("SELECT count(), uniqExact(n) FROM t"), "1000\t1000\n");
}

#[test]
fn a_dry_run_finds_a_backup_that_was_copied_in_part() {
    let cluster = emptied_cluster();
    let shard = std::path::PathBuf::from(cluster.http.query("SELECT path FROM system.backups WHERE shard = 2").trim());
    let part = std::fs::read_dir(shard).unwrap().map(|entry| entry.unwrap().path()).find(|path| path.is_dir()).unwrap();
    std::fs::remove_file(part.join("data.parquet")).unwrap();
    let refusal = ops(&cluster, "partition restore t --from night --dry-run").unwrap_err();
    assert!(refusal.contains(&format!("{} is incomplete", part.display())), "{refusal}");
}

#[test]
fn a_restore_whose_command_is_interrupted_stores_nothing() {
    let cluster = emptied_cluster();
    cluster.http.query("ALTER TABLE t ADD COLUMN pause UInt8 DEFAULT sleep(3)");
    let running = "SELECT count() FROM system.processes WHERE query LIKE 'ALTER%RESTORE%'";
    let arguments = ["partition", "restore", "t", "--from=night", &format!("--port={}", cluster.grpc_port)];
    let mut command = Command::new(crate::PROGRAM).args(arguments).spawn().unwrap();
    cluster.http.wait_for_answer(running, "1\n");
    command.kill().and_then(|()| command.wait()).unwrap();
    cluster.http.wait_for_answer(running, "0\n");
    assert_eq!(cluster.http.query("SELECT count() FROM t"), "0\n");
}
