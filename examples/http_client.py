"""A rollup through clickhouse-connect: pip install clickhouse-connect; python http_client.py 127.0.0.1:8123"""

import sys

import clickhouse_connect


def main(address: str = "127.0.0.1:8123") -> None:
    client = clickhouse_connect.get_client(dsn=f"http://{address}")
    client.command(
        "CREATE TABLE IF NOT EXISTS http_example (city String, hits UInt64) ENGINE = SummingMergeTree ORDER BY city"
    )
    # With a token, the rows count once however often this runs.
    rows = [("Oslo", 3), ("Lima", 2), ("Oslo", 4)]
    client.insert("http_example", rows, settings={"insert_deduplication_token": "batch-1"})
    for city, hits in client.query("SELECT city, sum(hits) FROM http_example GROUP BY city ORDER BY city").result_rows:
        print(city, hits)


if __name__ == "__main__":
    main(*sys.argv[1:])
