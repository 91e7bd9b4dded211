//! Nothing acknowledged is lost or doubled, whatever happens to the processes.

use std::path::Path;
use std::process::Command;

use tally_testkit::{Activity, Deployment, Http, Signal};

use crate::operator::{ops, pick};

const WRITERS: u64 = 3;
/// Enough for an insert to reach every shard.
const ROWS: u64 = 8;

/// How a writer sends a statement: once, or until it is acknowledged.
type Send = fn(&Http, &str) -> String;

fn cluster_with_a_rollup(shards: u32) -> Deployment {
    // With so short a log, a replica that was away catches up by snapshot.
    let options = ["cluster", &format!("--shards={shards}"), "--replicas=3", "--snapshot-every-entries=16"];
    with_a_rollup(Deployment::start(crate::PROGRAM, &options))
}

pub fn with_a_rollup(cluster: Deployment) -> Deployment {
    cluster.http.query(
        "CREATE TABLE events (writer UInt8, batch UInt32, row UInt8) ENGINE = MergeTree ORDER BY (writer, batch, row)",
    );
    cluster.http.query(
        "CREATE MATERIALIZED VIEW totals ENGINE = SummingMergeTree ORDER BY writer
         AS SELECT writer, count() AS n FROM events GROUP BY writer",
    );
    if cluster.processes.len() > 1 {
        cluster.wait_healthy();
    }
    cluster
}

pub fn insert(http: &Http, send: Send, writer: u64, batch: u64) {
    let rows: Vec<_> = (0..ROWS).map(|row| format!("({writer}, {batch}, {row})")).collect();
    let http = http.with("insert_deduplication_token", format!("{writer}/{batch}"));
    send(&http, &format!("INSERT INTO events VALUES {}", rows.join(", ")));
}

#[track_caller]
pub fn check(http: &Http, send: Send, writer: u64, batches: u64) {
    let sql = format!(
        "SELECT count(), uniqExact(batch, row), (SELECT sum(n) FROM totals WHERE writer = {writer})
         FROM events WHERE writer = {writer}"
    );
    assert_eq!(send(http, &sql), format!("{0}\t{0}\t{0}\n", batches * ROWS), "writer {writer}");
}

/// Each inserts a batch, repeats an earlier one as if it had missed the answer, and reads its rows back.
pub fn writers(cluster: &Deployment, send: Send) -> Vec<Activity> {
    let start = |writer| {
        let http = cluster.http.clone();
        Activity::start(move |batch| {
            insert(&http, send, writer, batch);
            insert(&http, send, writer, batch / 2);
            check(&http, send, writer, batch + 1);
        })
    };
    let writers: Vec<_> = (0..WRITERS).map(start).collect();
    Activity::await_progress(&writers);
    writers
}

#[track_caller]
pub fn settle(cluster: &Deployment, writers: Vec<Activity>) {
    Activity::await_progress(&writers);
    let batches = Activity::finish(writers);
    cluster.wait_healthy();
    cluster.wait_for_equal_parts();
    batches.into_iter().zip(0..).for_each(|(batches, writer)| check(&cluster.http, Http::query, writer, batches));
}

#[test]
fn leaders_the_coordinator_and_then_all_at_once_are_killed() {
    let mut cluster = cluster_with_a_rollup(2);
    let writers = writers(&cluster, Http::insist);
    for shard in [1, 2] {
        let leader = cluster.leader(shard);
        cluster.end(leader, Signal::KILL);
        Activity::await_progress(&writers);
        cluster.restart(leader);
    }
    let coordinator = cluster.node(0, 0);
    cluster.end(coordinator, Signal::KILL);
    cluster.restart(coordinator);
    Activity::await_progress(&writers);
    cluster.kill_all();
    cluster.start_again();
    settle(&cluster, writers);
}

#[test]
fn a_leader_that_hung_wakes_up_deposed() {
    let cluster = cluster_with_a_rollup(1);
    let writers = writers(&cluster, Http::insist);
    for _ in 0..2 {
        let leader = cluster.leader(1);
        cluster.signal(leader, Signal::STOP);
        Activity::await_progress(&writers);
        cluster.signal(leader, Signal::CONT);
        cluster.wait_healthy();
    }
    settle(&cluster, writers);
}

#[test]
fn every_folder_is_wiped_in_turn() {
    let mut cluster = cluster_with_a_rollup(1);
    let writers = writers(&cluster, Http::insist);
    for replica in 1..=3 {
        let node = cluster.node(1, replica);
        cluster.end(node, Signal::KILL);
        std::fs::remove_dir_all(&cluster.processes[node].data_dir).unwrap();
        cluster.restart(node);
        cluster.wait_healthy();
        Activity::await_progress(&writers);
    }
    settle(&cluster, writers);
}

#[test]
fn a_rolling_restart_needs_no_client_to_retry() {
    let mut cluster = cluster_with_a_rollup(1);
    let writers = writers(&cluster, Http::query);
    for replica in 1..=3 {
        let node = cluster.node(1, replica);
        cluster.end(node, Signal::TERM);
        Activity::await_progress(&writers);
        cluster.restart(node);
        cluster.wait_healthy();
    }
    settle(&cluster, writers);
}

#[test]
fn a_damaged_part_is_read_elsewhere_and_fetched_again() {
    let cluster = cluster_with_a_rollup(1);
    insert(&cluster.http, Http::query, 0, 0);
    cluster.wait_for_equal_parts();
    // Reads go to the replica that took the last write.
    let replica = cluster.processes[cluster.leader(1)].replica;
    let sql = format!("SELECT path FROM system.replica_parts WHERE table = 'events' AND replica = {replica}");
    let file = Path::new(cluster.http.query(&sql).trim()).join("data.parquet");
    let damaged: Vec<u8> = std::fs::read(&file).unwrap().iter().map(|byte| byte ^ 1).collect();
    std::fs::write(file, damaged).unwrap();

    check(&cluster.http, Http::query, 0, 1);
    cluster.http.query("CHECK TABLE events");
    cluster.http.wait_for_answer("SELECT replica, reason FROM system.detached_parts", &format!("{replica}\tbroken\n"));
    cluster.wait_for_equal_parts();
}

#[test]
fn a_full_disk_refuses_inserts_serves_reads_and_drops_and_recovers() {
    let mut server = crate::server();
    server
        .http
        .query("CREATE TABLE t ENGINE = MergeTree PARTITION BY n ORDER BY n AS SELECT number AS n FROM numbers(3)");
    let mut reserve = |bytes: u64| {
        server.end(0, Signal::TERM);
        server.processes[0].command.push(format!("--min-free-disk-bytes={bytes}"));
        server.restart(0);
        server.processes[0].command.pop();
        server.wait_ready();
        server.http.clone()
    };
    let full = reserve(u64::MAX);
    assert!(full.try_query("INSERT INTO t VALUES (9)").unwrap_err().contains("NOT_ENOUGH_SPACE"));
    full.query("ALTER TABLE t DROP PARTITION 2");
    assert_eq!(full.query("SELECT sum(n) FROM t"), "1\n");
    let roomy = reserve(0);
    roomy.query("INSERT INTO t VALUES (9)");
    assert_eq!(roomy.query("SELECT sum(n) FROM t"), "10\n");
}

#[test]
fn one_survivor_is_recovered_by_command_and_the_others_rejoin_it() {
    let mut cluster = cluster_with_a_rollup(1);
    (0..3).for_each(|batch| insert(&cluster.http, Http::query, 0, batch));
    let survivor = cluster.leader(1);
    cluster.wait_for_equal_parts();
    let nodes = [1, 2, 3].map(|replica| cluster.node(1, replica));
    for node in nodes {
        cluster.end(node, Signal::KILL);
        if node != survivor {
            std::fs::remove_dir_all(&cluster.processes[node].data_dir).unwrap();
        }
    }
    let mut recover = Command::new(crate::PROGRAM);
    recover.arg("recover").args(&cluster.processes[survivor].command[2..]);
    assert!(String::from_utf8_lossy(&recover.output().unwrap().stderr).contains("--accept-data-loss"));
    let report = recover.arg("--accept-data-loss").output().unwrap();
    assert!(String::from_utf8_lossy(&report.stdout).contains("may be missing"), "{report:?}");

    nodes.into_iter().for_each(|node| cluster.restart(node));
    cluster.wait_healthy();
    (0..4).for_each(|batch| insert(&cluster.http, Http::query, 0, batch));
    check(&cluster.http, Http::query, 0, 4);
    cluster.wait_for_equal_parts();
}

#[test]
fn a_replica_is_replaced_and_a_shard_added_under_writers() {
    let mut cluster = cluster_with_a_rollup(1);
    let writers = writers(&cluster, Http::insist);
    let (leader, addresses) = (cluster.leader(1), cluster.http.query("SELECT address FROM system.replicas"));
    let old = addresses.lines().nth(cluster.processes[leader].replica as usize - 1).unwrap();
    let first_shard = addresses.lines().collect::<Vec<_>>().join(",");

    let new = cluster.start_node(|new| format!("{first_shard},{new}"));
    let states = pick(ops(&cluster, &format!("replica add 1 {new} --wait")), &["address", "state"]);
    assert_eq!(states[3], serde_json::json!([new, "ready"]));
    cluster.wait_healthy();
    ops(&cluster, &format!("replica remove 1 {old} --yes")).unwrap();
    cluster.end(leader, Signal::KILL);
    cluster.processes.remove(leader);
    Activity::await_progress(&writers);

    let second = cluster.start_node(|second| format!("{};{second}", first_shard.replace(old, &new)));
    ops(&cluster, &format!("shard add {second} --yes")).unwrap();
    cluster.http.wait_for_answer("SELECT count() > 0 FROM events SETTINGS shard = 2", "1\n");
    assert!(ops(&cluster, &format!("replica remove 2 {second} --yes")).unwrap_err().contains("last replica"));
    settle(&cluster, writers);
}
