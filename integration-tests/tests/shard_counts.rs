//! Random tables of every engine answer random queries alike on one shard and on three, merged or not.
//!
//! `SEEDS=1000` runs more tables, and `FIRST_SEED` says where to start.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tally_testkit::Http;

const QUERIES_PER_SEED: usize = 15;

const COLUMNS: &str =
    "k UInt8, g String, p UInt8, v Int64, n Nullable(Int64), f Float64, version UInt32, deleted UInt8, sign Int8";

/// Engines whose result does not depend on the order of a key's rows, so that these may lie on any shards.
const ORDER_FREE_ENGINES: &[&str] = &[
    "MergeTree",
    "ReplacingMergeTree(version)",
    "ReplacingMergeTree(version, deleted)",
    "SummingMergeTree((v, n))",
    "StatelessAggregatingMergeTree((sum, max), (v, n))",
];
const ORDERED_ENGINES: &[&str] = &[
    "ReplacingMergeTree",
    "ReplacingMergeTree(deleted)",
    "CollapsingMergeTree(sign)",
    "StatelessAggregatingMergeTree((anyLast, any), (v, n))",
];

const FILTERS: &[&str] = &[
    "1",
    "k = 3",
    "k IN (1, 4) AND g = 'a'",
    "p = 1",
    "p IN (0, 2) AND k < 5",
    "k = 2 AND g = 'b' AND p = 0",
    "v > 40 OR n IS NULL",
    "toString(f) = '-0'",
    "k > 200",
    "k IN (SELECT p + 1 FROM {u})",
    "(k, n) NOT IN (SELECT k, n FROM {u} WHERE p = 1)",
    "v > (SELECT avg(v) FROM {u})",
    "EXISTS (SELECT 1 FROM {u} AS e WHERE e.f = t.f AND e.p = 2)",
];
const JOINED: &str = "(SELECT k AS rk, v AS rv, n AS rn, f AS rf FROM {u}) AS r";
const JOINS: &[&str] = &[
    "",
    "",
    "",
    "JOIN {r} ON k = rk",
    "LEFT JOIN {r} ON n = rn",
    "RIGHT JOIN {r} ON p = rk",
    "FULL JOIN {r} ON k = rk AND v < rv",
    "LEFT SEMI JOIN {r} ON v = rv",
    "LEFT ANTI JOIN {r} ON k = rk",
];
const KEYS: &[&str] = &["k", "g", "p", "n", "f", "v % 3", "k % 2"];
const AGGREGATES: &[&str] = &["count()", "sum(v)", "max(n)", "min(g)", "uniqExact(v)", "countIf(p = 1)", "avg(n)"];

fn pick(random: &mut StdRng, choices: &[&'static str]) -> &'static str {
    choices.choose(random).unwrap()
}

fn some(random: &mut StdRng, choices: &[&'static str], most: usize) -> Vec<&'static str> {
    let count = random.random_range(1..=most);
    choices.sample(random, count).copied().collect()
}

/// The statements that make and fill a table.
fn table(random: &mut StdRng, name: &str) -> Vec<String> {
    let is_order_free = random.random_bool(0.5);
    let engine = pick(random, if is_order_free { ORDER_FREE_ENGINES } else { ORDERED_ENGINES });
    let order = pick(random, &["(k, g)", "(g, k)", "(k, g, p)"]);
    let placement = if is_order_free {
        pick(random, &["", "SHARD BY k", "SHARD BY p", "SHARD BY (g, p)", "SHARD BY version"])
    } else {
        pick(random, &["", "SHARD BY k"])
    };
    // A column that a merge neither folds nor keys by keeps any row's value, which SQL does not fix.
    let partition = if engine.starts_with('S') {
        pick(random, &["PARTITION BY p", "PARTITION BY (p, k % 2)"])
    } else {
        pick(random, &["", "PARTITION BY p", "PARTITION BY k % 2"])
    };
    let mut statements = vec![format!(
        "CREATE TABLE {name} ({COLUMNS}) ENGINE = {engine} {partition} ORDER BY {order} {placement}
         SETTINGS index_granularity = {}",
        random.random_range(1..5)
    )];

    for insert in 0..random.random_range(1..5) {
        let rows: Vec<String> =
            (0..random.random_range(1..25)).map(|number| row(random, number * 10 + insert)).collect();
        statements.push(format!("INSERT INTO {name} VALUES {}", rows.join(", ")));
    }
    statements
}

fn row(random: &mut StdRng, version: u32) -> String {
    let k = random.random_range(0..6);
    let g = pick(random, &["a", "b"]);
    let p = random.random_range(0..3);
    let v = random.random_range(1..60);
    let n = pick(random, &["NULL", "1", "2", "3"]);
    let f = ["nan", "0", "-0.0", "1.5", "inf", "1.5"][k];
    let deleted = pick(random, &["0", "0", "1"]);
    let sign = pick(random, &["1", "1", "-1"]);
    format!("({k}, '{g}', {p}, {v}, {n}, {f}, {version}, {deleted}, {sign})")
}

/// Each query orders by all that it selects, so that its answer is fixed.
fn query(random: &mut StdRng) -> String {
    let source = pick(random, &["t FINAL", "t FINAL", "(SELECT k, g, p, v, n, f FROM t FINAL) AS t"]);
    let rows = format!("FROM {source} {} WHERE {}", pick(random, JOINS), pick(random, FILTERS));
    let key_list = some(random, KEYS, 2);
    let keys = key_list.join(", ");
    let aggregates = some(random, AGGREGATES, 3).join(", ");
    let modifier = pick(random, &["", "WITH TOTALS", "WITH ROLLUP", "WITH CUBE", "WITH TOTALS HAVING count() > 1"]);

    // 0 and -0 sort as equal, so the rows' text breaks ties.
    let order = format!("ORDER BY {keys}, toString(tuple({keys}))");
    let sql = match random.random_range(0..8) {
        0 => format!("SELECT DISTINCT {keys} {rows} {order}"),
        1 => format!("SELECT {keys}, v {rows} {order}, v LIMIT 2 BY {} LIMIT 1, 9", key_list[0]),
        2 => format!("SELECT k, g, p, v, n {rows} ORDER BY ALL"),
        3 => format!("SELECT {aggregates} {rows}"),
        4 => format!("SELECT {keys}, {aggregates} {rows} GROUP BY GROUPING SETS (({keys}), ()) {order}, {aggregates}"),
        5 => format!("SELECT k, v, (SELECT max(v) FROM {{u}} AS c WHERE c.n = t.n) {rows} ORDER BY ALL"),
        _ => format!("SELECT {keys}, {aggregates} {rows} GROUP BY {keys} {modifier} {order}, {aggregates}"),
    };
    sql.replace("{r}", JOINED).replace("{u}", "(SELECT k, p, v, n, f FROM u FINAL)")
}

fn compare(one: &Http, three: &Http, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let database = format!("seed_{seed}");
    let statements = [table(&mut random, "t"), table(&mut random, "u")].concat();
    let [one, three] = [one, three].map(|http| {
        http.query(&format!("CREATE DATABASE {database}"));
        let http = http.with("database", &database);
        for sql in &statements {
            http.query(sql);
        }
        http
    });

    for number in 0..QUERIES_PER_SEED {
        if number == QUERIES_PER_SEED / 2 {
            [&one, &three].choose(&mut random).unwrap().query("OPTIMIZE TABLE t FINAL");
        }
        let sql = query(&mut random);
        let answer = three.with("max_block_size", random.random_range(1..20)).query(&sql);
        assert_eq!(answer, one.query(&sql), "seed {seed}:\n{}\n{sql}", statements.join("\n"));
    }

    for http in [one, three] {
        http.query(&format!("DROP DATABASE {database}"));
    }
}

#[test]
fn random_tables_answer_alike_on_one_shard_and_on_three() {
    let one = crate::server();
    let three = crate::cluster(3, 1);
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("FIRST_SEED", 0);
    for seed in first..first + number("SEEDS", 8) {
        compare(&one.http, &three.http, seed);
    }
}
