//! A query whose replica fails gives the whole answer or an error, and one that is ended stops on every shard.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use tally_testkit::{Deployment, Signal, wait_for};

use crate::http::{open, request};

/// 500 batches, each of which `sleep` holds up.
const ROWS: u64 = 32_000;
const SLOWLY: &str = "max_block_size = 64, max_threads = 1";

fn filled(shards: u32, replicas: u32) -> Deployment {
    let cluster = crate::cluster(shards, replicas);
    cluster.http.query(&format!(
        "CREATE TABLE t ENGINE = MergeTree ORDER BY n SETTINGS index_granularity = 64 AS SELECT number AS n FROM numbers({ROWS})"
    ));
    cluster.wait_healthy();
    cluster
}

/// The node of the shard that has begun to read for a query.
fn reader(cluster: &Deployment, shard: u32) -> usize {
    let sql = format!("SELECT replica FROM system.shard_processes WHERE shard = {shard} AND read_rows > 0");
    cluster.node(shard, wait_for("a shard to read", || cluster.http.query(&sql).trim().parse().ok()))
}

#[test]
fn a_replica_that_dies_or_hangs_before_its_first_row_is_replaced() {
    let cluster = filled(1, 3);
    let sql = format!("SELECT count(), sum(n) FROM t WHERE NOT sleep(0.005) SETTINGS {SLOWLY}");
    for signal in [Signal::STOP, Signal::KILL] {
        std::thread::scope(|scope| {
            let query = scope.spawn(|| cluster.http.query(&sql));
            let node = reader(&cluster, 1);
            cluster.signal(node, signal);
            assert_eq!(query.join().unwrap(), format!("{ROWS}\t{}\n", ROWS * (ROWS - 1) / 2));
            if signal == Signal::STOP {
                cluster.signal(node, Signal::CONT);
                cluster.wait_healthy();
                cluster.http.wait_for_answer("SELECT count() FROM system.shard_processes", "0\n");
            }
        });
    }
}

#[test]
fn a_replica_that_dies_after_sending_rows_fails_the_query_by_name() {
    let cluster = filled(1, 3);
    let sql = format!("SELECT n FROM t WHERE NOT sleep(0.1) SETTINGS {SLOWLY}");
    let mut client = Command::new(crate::PROGRAM);
    client.args(["client", "--port", &cluster.grpc_port.to_string(), "--query", &sql]);
    let mut client = client.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(client.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "0");
    cluster.end(reader(&cluster, 1), Signal::KILL);

    assert!(lines.zip(1u64..).all(|(line, expected)| line.unwrap() == expected.to_string()), "a row was repeated");
    let output = client.wait_with_output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("Shard 1 failed after it had sent rows"), "{output:?}");
}

#[test]
fn the_shards_stop_at_kill_query_a_timeout_a_closed_connection_and_a_dead_coordinator() {
    let mut cluster = filled(2, 1);
    // Left alone, it would outlast any wait here.
    let sql = format!("SELECT count() FROM t WHERE NOT sleep(0.5) SETTINGS {SLOWLY}");
    let await_shards = |cluster: &Deployment, count: u32| {
        let sql = "SELECT uniqExact(shard) FROM system.shard_processes WHERE query_id = 'slow'";
        cluster.http.wait_for_answer(sql, &format!("{count}\n"));
    };
    let begin = |cluster: &Deployment| {
        cluster.http.wait_for_answer("SELECT count() FROM system.processes WHERE query_id = 'slow'", "0\n");
        let connection = open(cluster, &request("POST /?query_id=slow", &[], sql.as_bytes()));
        await_shards(cluster, 2);
        connection
    };

    let timed = cluster.http.with("query_id", "slow").with("max_execution_time", 1).try_query(&sql);
    assert!(timed.unwrap_err().contains("TIMEOUT_EXCEEDED"));
    await_shards(&cluster, 0);

    let connection = begin(&cluster);
    let adds_up = "SELECT read_rows > (SELECT max(read_rows) FROM system.shard_processes) FROM system.processes WHERE query_id = 'slow'";
    cluster.http.wait_for_answer(adds_up, "1\n");
    cluster.http.query("KILL QUERY WHERE query_id = 'slow'");
    assert!(std::io::read_to_string(connection).unwrap().contains("QUERY_WAS_CANCELLED"));
    await_shards(&cluster, 0);

    drop(begin(&cluster));
    await_shards(&cluster, 0);

    let (_connection, coordinator) = (begin(&cluster), cluster.node(0, 0));
    cluster.end(coordinator, Signal::KILL);
    cluster.restart(coordinator);
    await_shards(&cluster, 0);
}
