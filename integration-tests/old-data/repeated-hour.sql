-- What repeated-hour.tar.gz holds. The first release ran this with `tallyhouse local`, and so stored the keys' old
-- values: both of Berlin's hours from 02:00 as the first, and the date of a zero time in Denver as 2149-06-06.
CREATE TABLE hits (at DateTime('Europe/Berlin')) ENGINE = MergeTree
PARTITION BY toStartOfHour(at) ORDER BY toStartOfMinute(at) SETTINGS index_granularity = 4;
INSERT INTO hits SELECT 1761433200 + number * 600 FROM numbers(24);

CREATE TABLE visits (at DateTime('America/Denver')) ENGINE = MergeTree PARTITION BY toDate(at) ORDER BY tuple();
INSERT INTO visits VALUES (0), ('2023-03-04 05:06:07');

CREATE TABLE latest (at DateTime('Europe/Berlin'), id UInt8, version UInt8) ENGINE = ReplacingMergeTree(version)
ORDER BY (toStartOfHour(at), id);
INSERT INTO latest VALUES (1761440400, 1, 1), (1761436800, 2, 1), (1761440400, 3, 1), (1761436800, 4, 1);
