//! The main job: a CSV file into a raw table and a rollup, on a cluster that loses processes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::process::Command;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tally_testkit::{Deployment, Signal};

/// Loads generated sales, and keeps what the answers must be.
#[derive(Default)]
struct Ledger {
    totals: BTreeMap<(String, u32), (u64, u64)>,
    batches: u64,
}

impl Ledger {
    /// Sends one file twice under one token, as a client does that missed the first answer.
    fn load(&mut self, cluster: &Deployment) {
        let (mut random, mut csv) = (StdRng::seed_from_u64(self.batches), String::from("day,shop,item,cents\n"));
        for _ in 0..5000 {
            let (month, shop, cents) = (
                random.random_range(1..=3),
                format!("shop {}", random.random_range(0..12)),
                random.random_range(1..9999),
            );
            writeln!(csv, "2026-0{month}-1{},\"{shop}\",{},{cents}", random.random_range(0..9), random.random::<u32>())
                .unwrap();
            let totals = self.totals.entry((shop, month)).or_default();
            *totals = (totals.0 + 1, totals.1 + cents);
        }
        self.batches += 1;
        let writer = cluster.http.with("insert_deduplication_token", self.batches);
        for _ in 0..2 {
            writer.try_insert("INSERT INTO sales FORMAT CSVWithNames", &csv).unwrap();
        }
    }

    #[track_caller]
    fn check(&self, cluster: &Deployment) {
        let expected: String = self
            .totals
            .iter()
            .map(|((shop, month), (sales, cents))| format!("{shop}\t{month}\t{sales}\t{cents}\n"))
            .collect();
        for (count, table) in [("count()", "sales"), ("sum(sales)", "daily")] {
            let sql = format!(
                "SELECT shop, toMonth(day) AS month, {count}, sum(cents) FROM {table} GROUP BY shop, month ORDER BY shop, month"
            );
            assert_eq!(cluster.http.query(&sql), expected, "{table}");
        }
    }
}

#[test]
fn a_rollup_outlives_its_leaders_and_a_full_stop() {
    let (mut cluster, mut ledger) = (crate::cluster(2, 3), Ledger::default());
    cluster.http.query("CREATE TABLE sales (day Date, shop String, item UInt32, cents UInt64) ENGINE = MergeTree PARTITION BY toYYYYMM(day) ORDER BY (shop, item)");
    cluster.http.query("CREATE TABLE daily (day Date, shop String, sales UInt64, cents UInt64) ENGINE = SummingMergeTree ORDER BY (shop, day)");
    cluster.http.query("CREATE MATERIALIZED VIEW feed TO daily AS SELECT day, shop, count() AS sales, sum(cents) AS cents FROM sales GROUP BY day, shop");
    ledger.load(&cluster);
    ledger.check(&cluster);
    for shard in 1..=2 {
        assert_ne!(cluster.http.query(&format!("SELECT count() FROM sales SETTINGS shard = {shard}")), "0\n");
        cluster.end(cluster.leader(shard), Signal::KILL);
        ledger.check(&cluster);
        ledger.load(&cluster);
    }
    cluster.http.query("OPTIMIZE TABLE daily FINAL");
    ledger.check(&cluster);

    cluster.kill_all();
    cluster.start_again();
    ledger.check(&cluster);
    ledger.load(&cluster);
    ledger.check(&cluster);
}

#[test]
fn a_server_keeps_its_tables_through_a_crash() {
    let mut server = crate::server();
    server.http.query("CREATE TABLE t (k String, n UInt64) ENGINE = SummingMergeTree ORDER BY k");
    server.http.query("INSERT INTO t VALUES ('a', 1), ('a', 2)");
    server.kill_all();
    server.start_again();
    let client = Command::new(crate::PROGRAM)
        .args(["client", "--port", &server.grpc_port.to_string(), "--query", "SELECT k, sum(n) FROM t GROUP BY k"])
        .output();
    assert_eq!(String::from_utf8(client.unwrap().stdout).unwrap(), "a\t3\n");
}
