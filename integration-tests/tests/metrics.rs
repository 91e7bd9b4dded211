//! `/metrics` on real processes, and what the dashboard and the alerts ask of it.

use tally_testkit::{Deployment, Http, wait_for};

const DASHBOARD: &str = include_str!("../../deploy/monitoring/dashboard.json");
const ALERTS: &str = include_str!("../../deploy/monitoring/alerts.yaml");

/// A node of `cluster` takes a free port for its metrics, and logs it.
fn first_node(cluster: &Deployment) -> Http {
    Http::new(wait_for("a node's HTTP port", || {
        let log = cluster.log();
        let line = log.lines().find(|line| line.contains("serving probes and metrics"))?;
        line.rsplit(':').next()?.parse().ok()
    }))
}

/// The sum of the samples of a metric, or of those of its series that start with the given labels.
fn value(page: &str, series: &str) -> Option<f64> {
    let samples =
        page.lines().filter_map(|line| line.strip_prefix(series)).filter(|rest| rest.starts_with([' ', '{', ',', '}']));
    samples.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|sum, next| sum + next)
}

#[test]
fn metrics_count_the_work_and_cover_the_dashboard_and_the_alerts() {
    let cluster = crate::cluster(1, 1);
    let (http, node) = (&cluster.http, first_node(&cluster));
    // An alert on an increase needs a zero to start from.
    assert_eq!(value(&node.get("/metrics").unwrap(), "tallyhouse_parts_broken_total"), Some(0.0));

    http.query("CREATE TABLE t (k UInt64, n UInt64) ENGINE = MergeTree ORDER BY k");
    for token in ["a", "b", "b"] {
        http.with("insert_deduplication_token", token).query("INSERT INTO t SELECT number, 1 FROM numbers(50000)");
    }
    http.query("OPTIMIZE TABLE t FINAL");
    http.with("mutations_sync", 2).query("ALTER TABLE t UPDATE n = 2 WHERE k = 1");
    http.with("max_bytes_before_external_group_by", 1)
        .query("SELECT toString(k) AS s, sum(n) FROM t GROUP BY s FORMAT Null");
    http.try_query("SELECT * FROM absent").unwrap_err();

    let of_coordinator = http.get("/metrics").unwrap();
    for (series, expected) in [
        ("tallyhouse_queries_total{kind=\"Insert\"", 3.0),
        ("tallyhouse_queries_total{kind=\"Select\",outcome=\"UNKNOWN_TABLE\"", 1.0),
        ("tallyhouse_query_duration_seconds_count{kind=\"Select\"", 2.0),
        ("tallyhouse_inserted_rows_total", 100_000.0),
        ("tallyhouse_duplicate_inserts_total", 1.0),
        ("tallyhouse_queries_running", 0.0),
    ] {
        assert_eq!(value(&of_coordinator, series), Some(expected), "{series}");
    }
    let moved = [
        "tallyhouse_node_ready",
        "tallyhouse_node_leader",
        "tallyhouse_parts",
        "tallyhouse_disk_free_bytes",
        "tallyhouse_memory_limit_bytes",
        "tallyhouse_spilled_bytes_total",
        "tallyhouse_merged_bytes_total{kind=\"merge\"",
        "tallyhouse_merged_bytes_total{kind=\"mutation\"",
    ];
    for series in moved {
        wait_for(series, || value(&node.get("/metrics").unwrap(), series).filter(|found| *found > 0.0));
    }

    serde_json::from_str::<serde_json::Value>(DASHBOARD).unwrap();
    let pages = of_coordinator + &node.get("/metrics").unwrap();
    for text in [DASHBOARD, ALERTS] {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        let names: Vec<_> = words.filter(|word| word.starts_with("tallyhouse_")).collect();
        let absent: Vec<_> = names.iter().filter(|name| value(&pages, name).is_none()).collect();
        assert!(!names.is_empty() && absent.is_empty(), "{absent:?}");
    }
}

#[test]
fn the_query_log_keeps_only_the_last_statements() {
    let server = crate::server();
    for number in 0..2010 {
        server.http.query(&format!("SELECT {number}"));
    }
    let sql = "SELECT count(), min(toUInt64(substring(query, 8))) FROM system.query_log";
    assert_eq!(server.http.query(sql), "2000\t10\n");
}
