//! An answer that SQL fixes does not depend on the number of shards, or on whether memory ran short.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tally_testkit::{Http, Signal, wait_for};

const KEYS: &[&str] = &["id % 7", "id", "name", "maybe", "toStartOfMonth(day)", "tags", "(name, id % 2)", "price > 50"];
const AGGREGATES: &[&str] = &[
    "count()",
    "sum(price)",
    "avg(maybe)",
    "min(name)",
    "argMax(name, id)",
    "uniq(id % 100)",
    "uniqExact(name)",
    "count(DISTINCT maybe)",
    "sumIf(id, maybe IS NULL)",
    "sumArray(tags)",
    "sumDistinct(id % 10)",
    "sumForEach(tags)",
    "maxOrNullIf(day, id < 9)",
    "arraySort(groupUniqArray(id % 5))",
    "quantilesExact(0.1, 0.9)(id)",
    "sumMap(tags, tags)",
    "groupBitXor(id)",
    "finalizeAggregation(uniqExactState(day))",
];
const SOURCES: &[&str] = &[
    "facts",
    "facts ARRAY JOIN tags AS tag",
    "facts GLOBAL JOIN (SELECT id % 40 AS id, count() AS n FROM facts GROUP BY id) AS r USING id",
    "facts LEFT JOIN labels USING name",
    "facts RIGHT JOIN labels USING name",
    "facts FULL JOIN labels USING name",
    "(SELECT * FROM facts ORDER BY price DESC, id LIMIT 3 BY name LIMIT 5, 60)",
    "(SELECT * FROM facts WHERE id < 99 UNION DISTINCT SELECT * FROM facts WHERE id % 9 = 0)",
];
const FILTERS: &[&str] = &[
    "1",
    "id = 77",
    "id BETWEEN 100 AND 900",
    "name LIKE 'n1%' OR maybe > 3",
    "id GLOBAL IN (SELECT id * 3 FROM facts WHERE maybe = 1)",
    "name NOT IN (SELECT name FROM labels)",
    "price > (SELECT avg(price) FROM facts)",
    "id > 1000000",
];

fn fill(http: &Http) {
    http.query(
        "CREATE TABLE facts (id UInt32, name String, maybe Nullable(Int8), day Date, price Decimal(9, 2), tags Array(UInt8))
         ENGINE = MergeTree PARTITION BY toYear(day) ORDER BY id SETTINGS index_granularity = 64",
    );
    http.query(
        "INSERT INTO facts SELECT number, 'n' || toString(intHash32(number) % 30), nullIf(number % 6, 0), toDate('2025-11-01') + number % 100,
         intHash32(number) % 100, range(number % 3) FROM numbers(2000)",
    );
    http.query("CREATE TABLE labels ENGINE = MergeTree ORDER BY label AS SELECT 'n' || toString(number + 20) AS name, number AS label FROM numbers(20)");
}

/// Each query orders by all that it selects, so that its answer is fixed.
fn generate(random: &mut StdRng) -> String {
    let mut some = |choices: &[&str], least: usize, most: usize| {
        let count = random.random_range(least..=most);
        choices.sample(random, count).copied().collect::<Vec<_>>().join(", ")
    };
    let (keys, aggregates, rows) = (
        some(KEYS, 1, 2),
        some(AGGREGATES, 1, 3),
        format!("FROM {} WHERE {}", some(SOURCES, 1, 1), some(FILTERS, 1, 1)),
    );
    let (limit, modifier) = (
        some(&["", "LIMIT 5", "LIMIT 3, 10"], 1, 1),
        some(&["", "WITH TOTALS", "WITH ROLLUP", "WITH TOTALS HAVING count() > 1"], 1, 1),
    );
    match random.random_range(0..6) {
        0 => format!("SELECT DISTINCT {keys} {rows} ORDER BY ALL {limit} SETTINGS extremes = 1"),
        1 => format!("SELECT {keys} {rows} ORDER BY ALL DESC {limit}"),
        2 => format!("SELECT {aggregates} {rows}"),
        _ => format!("SELECT {keys}, {aggregates} {rows} GROUP BY {keys} {modifier} ORDER BY ALL {limit}"),
    }
}

#[test]
fn generated_queries_answer_alike_on_one_shard_on_three_and_when_spilling() {
    let (one, three) = (crate::server(), crate::cluster(3, 1));
    fill(&one.http);
    fill(&three.http);
    let spilling = three
        .http
        .with("max_bytes_before_external_group_by", 1)
        .with("max_bytes_before_external_sort", 1)
        .with("max_block_size", 200);
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..150 {
        let sql = generate(&mut random);
        let expected = one.http.query(&sql);
        assert_eq!(three.http.query(&sql), expected, "{sql}");
        assert_eq!(spilling.query(&sql), expected, "spilling: {sql}");
    }
    let metrics = spilling.get("/metrics").unwrap();
    spilling.query("SELECT number % 9 AS k FROM numbers(999) GROUP BY k");
    assert_ne!(
        spilling.get("/metrics").unwrap().lines().find(|line| line.starts_with("tallyhouse_spilled_bytes_total")),
        metrics.lines().find(|line| line.starts_with("tallyhouse_spilled_bytes_total"))
    );
}

#[test]
fn placement_spares_shards_and_the_second_stage() {
    let cluster = crate::cluster(3, 1);
    fill(&cluster.http);
    let plan = |sql: &str| cluster.http.query(&format!("EXPLAIN {sql}"));
    assert!(!plan("SELECT name FROM facts WHERE id = 77").contains("shards 1, 2, 3"));
    assert!(!plan("SELECT id, count() FROM facts GROUP BY id").contains("Partial"));
    assert!(plan("SELECT name, count() FROM facts GROUP BY name").contains("Partial"));
}

#[test]
fn a_shipped_table_is_bounded_and_a_lost_shard_is_named() {
    let cluster = crate::cluster(2, 1);
    fill(&cluster.http);
    let shipping = "SELECT count() FROM facts WHERE id GLOBAL IN (SELECT label FROM labels)";
    assert!(
        cluster.http.with("max_rows_to_transfer", 19).try_query(shipping).unwrap_err().contains("max_rows_to_transfer")
    );
    assert_eq!(cluster.http.with("max_rows_to_transfer", 20).query(shipping), "20\n");
    cluster.end(cluster.node(2, 1), Signal::KILL);
    let message = wait_for("the query to fail", || cluster.http.try_query("SELECT count() FROM facts").err());
    assert!(message.to_lowercase().contains("shard 2"), "{message}");
}
