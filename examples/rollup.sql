-- The main job in small: a raw table, a rollup that a view feeds, a CSV file, and a report.
CREATE TABLE visits (ts DateTime, site String, country String, cents UInt64)
ENGINE = MergeTree PARTITION BY toYYYYMM(ts) ORDER BY (site, ts);

CREATE TABLE daily (day Date, site String, visits UInt64, cents UInt64)
ENGINE = SummingMergeTree ORDER BY (site, day);

CREATE MATERIALIZED VIEW feed TO daily AS
SELECT toDate(ts) AS day, site, count() AS visits, sum(cents) AS cents FROM visits GROUP BY day, site;

INSERT INTO visits SELECT * FROM file('examples/visits.csv', CSVWithNames);

SELECT site, sum(visits) AS visits, sum(cents) / 100 AS revenue
FROM daily GROUP BY site WITH TOTALS ORDER BY visits DESC
FORMAT PrettyCompact;
