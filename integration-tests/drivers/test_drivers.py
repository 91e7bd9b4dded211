"""Real drivers against a real server: python test_drivers.py path/to/tallyhouse"""

import io
import subprocess
import sys
import unittest
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import clickhouse_connect
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from clickhouse_connect.driver.exceptions import ClickHouseError, DatabaseError
from clickhouse_connect.driver.external import ExternalData

from launch import free_port, launch

PROGRAM = sys.argv.pop(1)
EXAMPLES = Path(__file__).parents[2] / "examples"


HTTP_PORT, GRPC_PORT = free_port(), free_port()


def connect(**options):
    return clickhouse_connect.get_client(host="127.0.0.1", port=HTTP_PORT, **options)


def setUpModule():
    launch([PROGRAM, "server", f"--grpc-port={GRPC_PORT}"], HTTP_PORT)


class ClickHouseConnect(unittest.TestCase):
    def setUp(self):
        self.client = self.enterContext(connect())
        self.client.command("DROP TABLE IF EXISTS t")

    def create(self, columns):
        self.client.command(f"CREATE TABLE t (id UInt32, {columns}) ENGINE = MergeTree ORDER BY id")

    def test_command(self):
        self.assertTrue(self.client.ping())
        self.assertEqual(self.client.command("SELECT 6 * 7"), 42)
        with self.assertRaisesRegex(DatabaseError, "UNKNOWN_TABLE"):
            self.client.command("SELECT * FROM t")

    def test_every_type_comes_back_under_every_compression(self):
        values = {
            "Int64": -(2**63),
            "Float64": 0.1,
            "Bool": True,
            "Decimal(20, 3)": Decimal("-1.250"),
            "String": "Zürich",
            "FixedString(2)": b"ab",
            "Date": date(2024, 2, 29),
            "Date32": date(1950, 1, 1),
            "DateTime('Asia/Tokyo')": datetime(2024, 1, 2, 3, 4, 5, tzinfo=UTC),
            "DateTime64(3, 'Europe/Oslo')": datetime(2024, 1, 2, 3, 4, 5, 6000, tzinfo=UTC),
            "UUID": uuid.UUID("00112233-4455-6677-8899-aabbccddeeff"),
            "Enum8('a' = 1, 'b' = 2)": "b",
            "Nullable(Int8)": None,
            "LowCardinality(String)": "x",
            "LowCardinality(Nullable(String))": None,
            "Array(LowCardinality(String))": ["a", "b", "a"],
            "Tuple(UInt8, String)": (1, "a"),
            "Map(String, UInt8)": {"k": 1},
        }
        self.create(", ".join(f"c{index} {name}" for index, name in enumerate(values)))
        for number, compress in enumerate([False, "lz4", "zstd", "gzip"]):
            with connect(compress=compress) as client:
                row = (number, *values.values())
                self.assertEqual(client.insert("t", [row]).written_rows, 1)
                result = client.query("SELECT * FROM t WHERE id = {id:UInt32}", parameters={"id": number})
                self.assertEqual(result.result_rows, [row])

    def test_parameters(self):
        given = {"s": "it's\ta\\b", "a": ["x'y", "z"], "d": date(2024, 1, 2), "n": None}
        sql = "SELECT {s:String}, {a:Array(String)}, {d:Date}, {n:Nullable(UInt8)}"
        self.assertEqual(self.client.query(sql, parameters=given).first_row, tuple(given.values()))
        self.assertEqual(self.client.query("SELECT %(s)s", parameters=given).first_row, (given["s"],))

    def test_data_frames(self):
        self.create("city LowCardinality(String), amount Nullable(Float64), at DateTime")
        at = pd.to_datetime(["2024-01-02 03:04:05"] * 3)
        frame = pd.DataFrame(
            {
                "id": [1, 2, 3],
                "city": ["a", "b", "a"],
                "amount": [1.5, None, 2.0],
                "at": at,
            }
        )
        self.client.insert_df("t", frame)
        sums = self.client.query_df("SELECT city, sum(amount) AS total, max(at) AS at FROM t GROUP BY city ORDER BY 1")
        self.assertEqual((list(sums.city), sums.total[0], sums["at"][0]), (["a", "b"], 3.5, at[0]))
        self.assertTrue(pd.isna(sums.total[1]))
        self.assertTrue(self.client.query_df("SELECT * FROM t WHERE id = 9").empty)

    def test_arrow_and_parquet(self):
        self.create("city String, day Date, tags Array(Nullable(String))")
        columns = {
            "id": [1, 2],
            "city": ["a", "é"],
            "day": [date(2024, 1, 2)] * 2,
            "tags": [["x", None], []],
        }
        self.client.insert_arrow("t", pa.table(columns))
        sql = "SELECT * FROM t ORDER BY id"
        self.assertEqual(self.client.query_arrow(sql).to_pydict(), columns)
        with self.client.query_arrow_stream(sql) as batches:
            self.assertEqual(pa.Table.from_batches(list(batches)).to_pydict(), columns)
        self.assertEqual(
            pq.read_table(io.BytesIO(self.client.raw_query(sql, fmt="Parquet"))).to_pydict(),
            columns,
        )

        file = io.BytesIO()
        pq.write_table(pa.table(columns), file)
        self.client.raw_insert("t", insert_block=file.getvalue(), fmt="Parquet")
        self.assertEqual(self.client.command("SELECT count() FROM t WHERE city = 'é'"), 2)

    def test_sessions_settings_and_external_data(self):
        self.client.command("SET max_threads = 1")
        self.assertEqual(
            self.client.command("SELECT value FROM system.settings WHERE name = 'max_threads'"),
            1,
        )
        ids = ExternalData(file_name="ids", data=b"1\n2\n", fmt="CSV", structure="id UInt8")
        result = self.client.query("SELECT sum(id) FROM ids", external_data=ids, settings={"max_block_size": 1})
        self.assertEqual(result.first_row, (3,))

    def test_an_error_in_mid_stream_is_raised_with_its_message(self):
        sql = "SELECT intHash64(number), throwIf(number = 900000) FROM numbers(1000000) SETTINGS max_threads = 1"
        for compress in [False, "lz4"]:
            with (
                connect(compress=compress) as client,
                self.assertRaisesRegex(ClickHouseError, "Code: 395"),
            ):
                self.assertIsNone(client.query(sql).result_rows)


class Examples(unittest.TestCase):
    def output(self, script, port):
        return subprocess.check_output([sys.executable, EXAMPLES / script, f"127.0.0.1:{port}"], text=True)

    def test_http(self):
        self.assertEqual(self.output("http_client.py", HTTP_PORT), "Lima 2\nOslo 7\n")

    def test_grpc(self):
        self.assertEqual(self.output("grpc_client.py", GRPC_PORT), "Lima\t2\nOslo\t7\ntotal\t9\n")


if __name__ == "__main__":
    unittest.main()
