//! A disk that hangs or fills needs no operator, and costs no row.
#![cfg(target_os = "linux")]

use tally_testkit::{Activity, Deployment, Http, Signal, SmallDisk, Stall, wait_for};

use crate::faults::{check, insert, settle, with_a_rollup, writers};

const STALLED: &str = "the disk does not finish its writes";

fn stallable(arguments: &[&str]) -> (Stall, Deployment) {
    let stall = Stall::build();
    let deployment = Deployment::start_with(crate::PROGRAM, arguments, stall.environment());
    (stall, with_a_rollup(deployment))
}

/// A node's own HTTP port, which it picks and logs.
fn probes_of(cluster: &Deployment, node: usize) -> Http {
    let command = &cluster.processes[node].command;
    let address = &command[command.iter().position(|word| word == "--address").unwrap() + 1];
    let log = cluster.log();
    let line = log.lines().rfind(|line| line.contains("serving probes") && line.contains(address)).unwrap();
    Http::new(line.rsplit(':').next().unwrap().parse().unwrap())
}

#[track_caller]
fn await_problem(cluster: &Deployment, node: usize, problem: &str) {
    let replica = cluster.processes[node].replica;
    let sql = format!("SELECT problem, is_ready, is_leader FROM system.replicas WHERE replica = {replica}");
    cluster.http.wait_for_answer(&sql, &format!("{problem}\t0\t0\n"));
}

/// No client may see an error: the writers do not retry.
fn hang_a_node(choose: fn(&Deployment) -> usize, paths: &str) {
    let (stall, cluster) = stallable(&["cluster", "--shards=1", "--replicas=3"]);
    let writers = writers(&cluster, Http::query);
    let node = choose(&cluster);

    stall.hang(&format!("{}/{paths}", cluster.processes[node].data_dir.display()));
    Activity::await_progress(&writers);
    await_problem(&cluster, node, STALLED);
    let probes = probes_of(&cluster, node);
    assert!(probes.get("/ready").unwrap_err().contains(STALLED));
    assert!(probes.get("/ping").is_ok());

    cluster.http.query("CREATE TABLE more ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(200000)");
    Activity::await_progress(&writers);

    stall.release();
    settle(&cluster, writers);
    assert_eq!(cluster.http.query("SELECT count() FROM more"), "200000\n");
}

#[test]
fn a_leader_whose_log_hangs_is_passed_over_and_comes_back() {
    hang_a_node(|cluster| cluster.leader(1), "raft/*");
}

#[test]
fn a_leader_whose_parts_hang_while_its_log_works_steps_down() {
    hang_a_node(|cluster| cluster.leader(1), "parts*");
}

#[test]
fn a_follower_whose_disk_hangs_holds_nobody_up() {
    hang_a_node(|cluster| (cluster.leader(1) + 1) % 3, "*");
}

#[test]
fn a_server_with_a_hung_disk_is_unready_and_its_statements_can_be_stopped() {
    let (stall, server) = stallable(&["server"]);
    let http = &server.http;
    insert(http, Http::query, 0, 0);
    stall.hang("*");

    // An insert that was sent may yet be stored, and must say so.
    let hasty = http.with("max_execution_time", 1);
    let sql = "INSERT INTO events VALUES (1, 0, 0)";
    let late = hasty.with("insert_deduplication_token", "late");
    let error = wait_for("an insert to be sent in time", || {
        late.try_query(sql).err().filter(|error| error.contains("UNKNOWN_STATUS_OF_INSERT"))
    });
    assert!(error.contains("max_execution_time"), "{error}");
    let error = wait_for("a change to be sent in time", || {
        hasty.try_query("CREATE DATABASE late").err().filter(|error| error.contains("may still take effect"))
    });
    assert!(error.contains("TIMEOUT_EXCEEDED"), "{error}");

    wait_for("/ready to fail", || http.get("/ready").err());
    assert!(http.get("/ping").is_ok());
    check(http, Http::query, 0, 1);

    stall.release();
    server.wait_ready();
    http.with("insert_deduplication_token", "late").query(sql);
    assert_eq!(http.query("SELECT count() FROM events WHERE writer = 1"), "1\n");
}

#[test]
fn statements_that_wait_for_the_catalog_run_out_of_time_and_can_be_killed() {
    let cluster = crate::cluster(1, 1);
    let http = &cluster.http;
    cluster.signal(cluster.node(1, 1), Signal::STOP);

    let error = http.try_query("SELECT 1 SETTINGS max_execution_time = 0.2").unwrap_err();
    assert!(error.contains("TIMEOUT_EXCEEDED"), "{error}");

    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| http.with("query_id", "waiting").try_query("SELECT 1"));
        wait_for("the query to be killed", || {
            http.query("KILL QUERY WHERE query_id = 'waiting'").contains("waiting").then_some(())
        });
        assert!(waiting.join().unwrap().unwrap_err().contains("QUERY_WAS_CANCELLED"));
    });
}

/// sled takes its room ahead of time, so only long entries make it meet a full disk soon.
fn write_to_the_log(http: &Http) {
    http.query(&format!("CREATE VIEW long AS SELECT '{}'", "x".repeat(60_000)));
    http.query("DROP VIEW long");
}

fn move_to(deployment: &mut Deployment, node: usize, disk: &SmallDisk) {
    deployment.end(node, Signal::TERM);
    disk.take_over(&deployment.processes[node].data_dir);
    deployment.restart(node);
    deployment.wait_ready();
}

#[test]
fn a_leader_whose_disk_fills_hands_over_and_catches_up_once_there_is_room() {
    let Some(disks) = (0..3).map(|_| SmallDisk::mount(64)).collect::<Option<Vec<_>>>() else { return };
    let arguments = ["cluster", "--shards=1", "--replicas=3", "--min-free-disk-bytes=4000000"];
    let mut cluster = with_a_rollup(Deployment::start(crate::PROGRAM, &arguments));
    for (node, disk) in disks.iter().enumerate() {
        move_to(&mut cluster, node, disk);
        cluster.wait_healthy();
    }

    // Whatever the node frees is taken again, its logs' reserve too.
    let writers = writers(&cluster, Http::query);
    let full = cluster.leader(1);
    let replica = cluster.processes[full].replica;
    wait_for("the log to find no room", || {
        disks[full].fill();
        write_to_the_log(&cluster.http);
        let problem = cluster.http.query(&format!("SELECT problem FROM system.replicas WHERE replica = {replica}"));
        problem.contains("no room for the log").then_some(())
    });
    Activity::await_progress(&writers);
    assert_ne!(cluster.leader(1), full);

    disks[full].make_room();
    settle(&cluster, writers);

    // What the log wrote around the failure is still whole.
    cluster.end(full, Signal::KILL);
    cluster.restart(full);
    cluster.wait_healthy();
    assert!(!cluster.log().contains("damaged"));
}

#[test]
fn a_server_on_a_full_disk_refuses_inserts_reads_drops_and_loses_nothing() {
    let Some(disk) = SmallDisk::mount(64) else { return };
    let mut server = with_a_rollup(Deployment::start(crate::PROGRAM, &["server", "--min-free-disk-bytes=16000000"]));
    move_to(&mut server, 0, &disk);
    let http = server.http.clone();
    insert(&http, Http::query, 0, 0);
    http.query("CREATE TABLE other ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(10)");

    disk.fill();
    assert!(http.try_query("INSERT INTO other VALUES (1)").unwrap_err().contains("NOT_ENOUGH_SPACE"));
    check(&http, Http::query, 0, 1);

    // The log meets the full disk too, and goes on with its reserve.
    write_to_the_log(&http);
    assert!(server.log().contains("the Raft log waits for room"));
    disk.make_room();

    http.query("ALTER TABLE other DETACH PARTITION tuple()");
    http.query("ALTER TABLE other ATTACH PARTITION tuple()");
    insert(&http, Http::query, 0, 1);
    server.end(0, Signal::KILL);
    server.restart(0);
    server.wait_ready();
    check(&http, Http::query, 0, 2);
    assert_eq!(http.query("SELECT sum(n) FROM other"), "45\n");
}
