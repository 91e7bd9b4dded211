//! Rows that move between tables, replicas and clusters: backups, FETCH, parts copied by hand, and POPULATE.

use std::io::Write;
use std::path::{Path, PathBuf};

use tally_testkit::{Activity, Deployment, Signal, copy_folder, files_under};

const CREATE: &str = "CREATE TABLE t (month UInt8, id UInt32, name String DEFAULT 'n' || toString(id % 7))
    ENGINE = ReplicatedMergeTree('/tables/{shard}/{table}', '{replica}') PARTITION BY month ORDER BY id";
const SUMMARY: &str = "SELECT month, count(), sum(id), uniqExact(name) FROM t GROUP BY month ORDER BY month";
const EVEN: &str = "0\t500\t249500\t7\n";
const ODD: &str = "1\t500\t250000\t7\n";

fn fill(deployment: &Deployment) {
    deployment.http.query(CREATE);
    deployment.http.query("INSERT INTO t (month, id) SELECT number % 2, number FROM numbers(1000)");
}

#[test]
fn a_backup_of_two_shards_is_restored_on_three() {
    let old = crate::cluster(2, 1);
    fill(&old);
    old.http.query("ALTER TABLE t FREEZE WITH NAME 'night'");
    old.http.query("DROP TABLE t");

    let new = crate::cluster(3, 1);
    let shadow = |cluster: &Deployment, shard| cluster.processes[cluster.node(shard, 1)].data_dir.join("shadow/night");
    copy_folder(&shadow(&old, 1), &shadow(&new, 3));
    assert!(new.http.try_query("SHOW BACKUP 'night'").unwrap_err().contains("lacks shard 2"));
    copy_folder(&shadow(&old, 2), &shadow(&new, 3));
    let listing = new.http.query("SHOW BACKUP 'night' FORMAT TSVRaw");
    new.http.query(listing.strip_prefix("default\tt\t1000\t").unwrap());
    new.http.query("ALTER TABLE t RESTORE FROM 'night'");

    assert_eq!(new.http.query(SUMMARY), [EVEN, ODD].concat());
    assert_eq!(new.http.query("SELECT uniqExact(shard) FROM system.parts"), "3\n");
    assert_eq!(new.http.query("SELECT count() FROM t WHERE id IN (1, 2, 3, 4, 5)"), "5\n");
    assert!(new.http.try_query("ALTER TABLE t RESTORE FROM 'night'").unwrap_err().contains("PARTITION_ALREADY_EXISTS"));
}

#[test]
fn a_partition_is_fetched_from_the_live_replicas_of_another_cluster() {
    let source = crate::cluster(1, 3);
    fill(&source);
    let addresses = source.http.query("SELECT groupArray(address) FROM system.replicas");
    let mut config = tempfile::NamedTempFile::new().unwrap();
    write!(config, "[other_clusters]\nold = {addresses}").unwrap();
    let target =
        Deployment::start(crate::PROGRAM, &["cluster", "--shards=2", "--config", config.path().to_str().unwrap()]);
    target.http.query(CREATE);

    source.end(source.leader(1), Signal::KILL);
    for (month, from) in [(0, "old:/tables/1/t"), (0, "old:/tables/1/t"), (1, "old:default.t")] {
        target.http.query(&format!("ALTER TABLE t FETCH PARTITION {month} FROM '{from}'"));
    }
    assert_eq!(target.http.query(SUMMARY), "");
    target.http.query("ALTER TABLE t ATTACH PARTITION 0");
    assert_eq!(target.http.query(SUMMARY), EVEN);
    target.http.query("ALTER TABLE t ATTACH PARTITION 1");
    assert_eq!(target.http.query(SUMMARY), [EVEN, ODD].concat());
    // The rows lie on one shard, whichever their key would pick.
    assert_eq!(target.http.query("SELECT count() FROM t WHERE id IN (1, 2, 3, 4, 5)"), "5\n");
}

#[test]
fn a_part_copied_by_hand_to_one_follower_attaches_on_all_once_it_is_sound() {
    let (source, cluster) = (crate::server(), crate::cluster(1, 3));
    fill(&source);
    let part = PathBuf::from(source.http.query("SELECT path FROM system.parts WHERE partition = '1'").trim());
    cluster.http.query(CREATE);
    cluster.wait_healthy();
    let follower = cluster.node(1, cluster.processes[cluster.leader(1)].replica % 3 + 1);
    let table_id = cluster.http.query("SELECT id FROM system.tables WHERE database = 'default' AND name = 't'");
    let copy = cluster.processes[follower].data_dir.join("detached").join(table_id.trim()).join("copied");

    copy_folder(&part, &copy);
    let mut bytes = files_under(&copy).remove(Path::new("data.parquet")).unwrap();
    bytes[40] ^= 1;
    std::fs::write(copy.join("data.parquet"), bytes).unwrap();
    let refusal = cluster.http.try_query("ALTER TABLE t ATTACH PART 'copied'").unwrap_err();
    assert!(refusal.contains("checksum"), "{refusal}");
    assert_eq!(cluster.http.query(SUMMARY), "");

    copy_folder(&part, &copy);
    cluster.http.query("ALTER TABLE t ATTACH PART 'copied'");
    cluster.wait_for_equal_parts();
    cluster.http.wait_for_answer("SELECT count() FROM system.detached_parts", "0\n");
    cluster.end(follower, Signal::KILL);
    assert_eq!(cluster.http.query(SUMMARY), ODD);
}

#[test]
fn populate_neither_misses_nor_doubles_rows_inserted_meanwhile() {
    let cluster = crate::cluster(2, 1);
    fill(&cluster);
    let write = |month: u64| {
        let http = cluster.http.clone();
        Activity::start(move |step| {
            http.query(&format!("INSERT INTO t (month, id) SELECT {month}, {step} * 10 + number FROM numbers(10)"));
        })
    };
    let writers = Vec::from([2, 3].map(write));
    let views = ["a", "b", "c"];
    for view in views {
        Activity::await_progress(&writers);
        // The pause keeps the view filling while inserts commit.
        cluster.http.query(&format!(
            "CREATE MATERIALIZED VIEW {view} ENGINE = SummingMergeTree ORDER BY month POPULATE
             AS SELECT month, count() AS n FROM t WHERE NOT sleep(0.01) GROUP BY month"
        ));
    }
    Activity::await_progress(&writers);
    let steps = Activity::finish(writers);
    for view in views {
        let counts = cluster.http.query(&format!("SELECT sum(n) FROM {view} GROUP BY month ORDER BY month"));
        assert_eq!(counts, format!("500\n500\n{}\n{}\n", steps[0] * 10, steps[1] * 10), "{view}");
    }
}
