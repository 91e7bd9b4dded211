-- What cut-fractions.tar.gz holds. The first release ran this with `tallyhouse local`, and cut these fractions.
CREATE TABLE sales (k UInt8, n UInt32, amount Decimal(12, 2), fee Decimal(12, 2) DEFAULT amount * 0.029)
ENGINE = MergeTree ORDER BY k;
CREATE TABLE means (k UInt8, n UInt8, gross Decimal(12, 2)) ENGINE = MergeTree ORDER BY k;
CREATE MATERIALIZED VIEW feed TO means AS SELECT k, avg(n) AS n, sum(amount) * 1.19 AS gross FROM sales GROUP BY k;
INSERT INTO sales (k, n, amount) VALUES (1, 1, 10.01), (1, 2, 10.01);
