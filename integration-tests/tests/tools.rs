//! What drivers and tools count on, beyond what a transcript can show.

use tally_testkit::{Deployment, Signal};

#[test]
fn an_asynchronous_insert_is_stored_when_it_is_acknowledged() {
    let mut server = Deployment::start(crate::PROGRAM, &["server"]);
    server.http.query("CREATE TABLE events (n UInt8) ENGINE = MergeTree ORDER BY n");

    for wait in [1, 0] {
        // ClickHouse would hold these rows in memory for a minute, and without waiting say nothing of a bad one.
        let http = server.http.with("async_insert", 1).with("wait_for_async_insert", wait);
        let http = http.with("async_insert_busy_timeout_ms", 60_000);
        assert!(http.try_insert("INSERT INTO events FORMAT CSV", "many\n").is_err());
        http.query(&format!("INSERT INTO events VALUES ({wait})"));

        server.kill_all();
        server.start_again();
        assert_eq!(server.http.query(&format!("SELECT count() FROM events WHERE n = {wait}")), "1\n");
    }
}

#[test]
fn definitions_are_listed_while_a_shard_is_down() {
    let cluster = Deployment::start(crate::PROGRAM, &["cluster", "--shards=2", "--replicas=1"]);
    cluster.http.query("CREATE TABLE events (n UInt8) ENGINE = MergeTree ORDER BY n");
    cluster.end(cluster.node(2, 1), Signal::KILL);

    let answer = cluster.http.query("SELECT name, total_rows FROM system.tables WHERE database = 'default'");
    assert_eq!(answer, "events\t\\N\n");
    assert_eq!(cluster.log().matches("without its sizes").count(), 1);

    // These read no size, so they do not even ask the shards.
    assert_eq!(cluster.http.query("SHOW TABLES"), "events\n");
    assert_eq!(cluster.http.query("SELECT name FROM system.columns WHERE table = 'events'"), "n\n");
    let joined = "SELECT t.table_name FROM information_schema.tables AS t \
                  JOIN system.tables AS s ON t.table_name = s.name WHERE s.database = 'default'";
    assert_eq!(cluster.http.query(joined), "events\n");
    assert_eq!(cluster.log().matches("without its sizes").count(), 1);
}
