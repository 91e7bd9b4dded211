-- One of everything that a data folder stores. `make` runs this twice, in two databases: a snapshot holds the first
-- and the log the second.
CREATE TABLE events (
    day Date, id UInt32, site LowCardinality(String), note Nullable(String), price Decimal(18, 2), ratio Float64,
    at DateTime64(3, 'UTC'), tags Array(UInt8), pair Tuple(Int8, String), labels Map(String, UInt8),
    kind Enum8('a' = 1, 'b' = 2), code FixedString(2), owner UUID, is_new Bool,
    twice UInt64 MATERIALIZED id * 2
) ENGINE = MergeTree PARTITION BY toYYYYMM(day) ORDER BY (site, id) SETTINGS index_granularity = 64;

CREATE TABLE daily (site String, n UInt64, ids AggregateFunction(uniq, UInt32), middle AggregateFunction(quantileExact, UInt32),
    mean AggregateFunction(avg, Float64), last AggregateFunction(argMax, UInt8, UInt32))
ENGINE = SummingMergeTree ORDER BY site;

CREATE MATERIALIZED VIEW feed TO daily AS
SELECT site, count() AS n, uniqState(id) AS ids, quantileExactState(id) AS middle, avgState(ratio) AS mean,
    argMaxState(toUInt8(id % 10), id) AS last
FROM events GROUP BY site;

INSERT INTO events
SELECT toDate('2024-01-01') + number % 90, number, 's' || toString(number % 3), if(number % 5 = 0, NULL, 'n' || toString(number)),
    toDecimal64(number, 2) / 4, number / 8, toDateTime64('2024-01-01 00:00:00.250', 3, 'UTC') + number, range(number % 3),
    (-(number % 2), 'p'), map('k', number % 4), ['a', 'b'][number % 2 + 1], 'xy', toUUID('00112233-4455-6677-8899-aabbccddeeff'), number % 2
FROM numbers(900);
INSERT INTO events (day, id, site) SETTINGS insert_deduplication_token = 'once' VALUES ('2024-01-01', 1000, 's0');
OPTIMIZE TABLE events PARTITION 202401 FINAL;
ALTER TABLE events ADD COLUMN next UInt32 DEFAULT id + 1;
ALTER TABLE events RENAME COLUMN note TO remark;
ALTER TABLE events FREEZE WITH NAME 'night';
ALTER TABLE events DETACH PARTITION 202403;

CREATE TABLE latest (k UInt8, version UInt8) ENGINE = ReplacingMergeTree(version) ORDER BY k;
INSERT INTO latest VALUES (1, 2), (2, 1), (3, 1);
INSERT INTO latest VALUES (1, 1), (2, 3);
SYSTEM STOP MERGES latest;
ALTER TABLE latest DELETE WHERE k IN (SELECT 3);

CREATE VIEW sites AS SELECT DISTINCT site FROM events;
