-- Makes the example's data, which is invented:
--   tallyhouse local --queries-file examples/make_visits.sql > examples/visits.csv
SELECT toDateTime('2026-03-02 08:00:00') + number * 643 AS ts,
       ['shop', 'blog', 'docs'][intHash32(number) % 5 % 3 + 1] AS site,
       ['DE', 'FR', 'JP', 'BR'][intHash32(number + 1000) % 7 % 4 + 1] AS country,
       if(site = 'shop', intHash32(number + 2000) % 5000, 0) AS cents
FROM numbers(400)
FORMAT CSVWithNames;
