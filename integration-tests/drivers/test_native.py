"""Real clients of the native protocol against a real server: python test_native.py path/to/tallyhouse"""

import asyncio
import contextlib
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import unittest
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import asynch
from clickhouse_driver import Client
from clickhouse_driver.errors import ServerException

PROGRAM = sys.argv.pop(1)
# Of "open-sesame", with few rounds so that a debug build checks it quickly.
HASH = "pbkdf2-sha256:10:c2FsdA:TfhohmFbEY52jxKD3IXnLPGPKlg+ige9qYOptkwXqV8"
# That of ClickHouse 18.16, whose settings are binary.
OLD_REVISION = 54412


@contextlib.contextmanager
def running_server(config=""):
    """Gives the port of a new server's native protocol."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.toml").write_text(config)
        flags = [f"--config={folder}/config.toml", f"--data-dir={folder}/data", "--log=warn"]
        ports = ["--http-port=0", "--grpc-port=0", f"--tcp-port={port}"]
        with subprocess.Popen([PROGRAM, "server", *flags, *ports]) as server:
            try:
                wait_until_listening(server, port)
                yield port
            finally:
                server.kill()


def wait_until_listening(server, port):
    deadline = time.monotonic() + 60
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        assert time.monotonic() < deadline and server.poll() is None, "the server did not start"
        time.sleep(0.05)


def setUpModule():
    global PORT
    PORT = unittest.enterModuleContext(running_server())


class WithTable(unittest.TestCase):
    def setUp(self):
        self.client = self.connect()
        self.client.execute("DROP TABLE IF EXISTS t")

    def connect(self, **options):
        return self.enterContext(Client("127.0.0.1", PORT, **options))

    def create(self, columns):
        self.client.execute(f"CREATE TABLE t (id UInt32, {columns}) ENGINE = MergeTree ORDER BY id")


class ClickHouseDriver(WithTable):
    def test_the_handshake_and_version_agree(self):
        [(version,)] = self.client.execute("SELECT version()")
        announced = self.client.connection.server_info.version_tuple()
        self.assertEqual(announced, tuple(map(int, version.split(".")[:3])))

    def test_every_type_comes_back_under_every_compression(self):
        values = {
            "Int64": -(2**63),
            "UInt64": 2**64 - 1,
            "Float64": 0.1,
            "Bool": True,
            "Decimal(38, 4)": Decimal("-12345678901234567890.1234"),
            "String": "naïve\t\0",
            "FixedString(3)": "abc",
            "Date": date(2024, 2, 29),
            "Date32": date(1950, 1, 1),
            "DateTime": datetime(2024, 1, 2, 3, 4, 5),
            "DateTime64(3, 'UTC')": datetime(2024, 1, 2, 3, 4, 5, 678000, UTC),
            "UUID": uuid.UUID("00112233-4455-6677-8899-aabbccddeeff"),
            "Enum8('a' = 1, 'b' = -2)": "b",
            "Nullable(Int8)": None,
            "LowCardinality(Nullable(String))": "x",
            "Array(Array(LowCardinality(String)))": [["a", "a"], []],
            "Tuple(UInt8, String)": (1, "a"),
            "Map(String, UInt64)": {"k": 7},
            "SimpleAggregateFunction(sum, UInt64)": 5,
        }
        self.create(", ".join(f"c{index} {kind}" for index, kind in enumerate(values)))

        for number, compression in enumerate([False, "lz4", "lz4hc", "zstd"]):
            with self.subTest(compression):
                method = {"network_compression_method": compression} if compression else {}
                client = self.connect(compression=compression, settings=method)
                row = (number, *values.values())
                self.assertEqual(client.execute("INSERT INTO t VALUES", [row]), 1)
                self.assertEqual(client.execute(f"SELECT * FROM t WHERE id = {number}"), [row])

    def test_many_blocks_go_both_ways(self):
        self.create("s String")
        rows = [(number, f"{number:040}") for number in range(70_000)]
        for compression in [False, "lz4"]:
            client = self.connect(compression=compression, settings={"insert_block_size": 30_000})
            client.execute("TRUNCATE TABLE t")
            client.execute("INSERT INTO t VALUES", rows)
            self.assertTrue(list(client.execute_iter("SELECT * FROM t ORDER BY id")) == rows)

    def test_omitted_columns_get_their_defaults_and_a_retry_counts_once(self):
        self.create("twice UInt64 DEFAULT id * 2, s String")
        for _ in range(2):
            token = {"insert_deduplication_token": "day-1"}
            self.client.execute("INSERT INTO t (id) VALUES", [{"id": 4}], settings=token)
        self.client.execute("INSERT INTO t (id, s) VALUES (5, 'inline')")
        self.assertEqual(self.client.execute("SELECT * FROM t ORDER BY id"), [(4, 8, ""), (5, 10, "inline")])

    def test_parameters(self):
        client = self.connect(settings={"server_side_params": True})
        values = {"s": "it's\t\\N", "n": 3, "a": ["x'", "y"], "d": date(2024, 1, 2)}
        sql = "SELECT {s:String}, {n:UInt8}, {a:Array(String)}, {d:Date}"
        self.assertEqual(client.execute(sql, values), [tuple(values.values())])

    def test_external_tables(self):
        tables = [
            {"name": "ids", "structure": [("id", "UInt64")], "data": [(2,), (5,)]},
            {"name": "none", "structure": [("id", "UInt64")], "data": []},
        ]
        sql = "SELECT sum(number) FROM numbers(9) WHERE number IN ids AND number NOT IN none"
        self.assertEqual(self.client.execute(sql, external_tables=tables), [(7,)])

    def test_totals_extremes_and_statistics_in_old_and_new_revisions(self):
        sql = "SELECT number % 3 AS k, count() FROM numbers(10) GROUP BY k WITH TOTALS ORDER BY k LIMIT 2"
        settings = {
            "extremes": True,
            "max_execution_time": 60,
            "totals_mode": "before_having",
            "load_balancing": "random",
        }
        for revision in [OLD_REVISION, None]:
            client = self.connect(client_revision=revision)
            self.assertEqual(client.execute(sql, settings=settings), [(0, 4), (1, 3), (0, 10), (0, 3), (1, 4)])
            self.assertEqual(client.last_query.progress.rows, 10)
            self.assertEqual(client.last_query.profile_info.rows_before_limit, 3)

    def test_cancel_keeps_the_session(self):
        self.client.execute("CREATE TEMPORARY TABLE mine (n UInt8)")
        progress = self.client.execute_with_progress("SELECT sum(intHash64(number)) FROM numbers(1000000000000000)")
        next(rows for rows, _ in progress if rows)
        self.assertEqual(self.client.cancel(), [])
        self.assertEqual(self.client.execute("SELECT count() FROM mine"), [(0,)])

    def test_errors_carry_their_codes(self):
        for sql, code in [("SELECT * FROM t", 60), ("SELEC 1", 62), ("SELECT 1 SETTINGS max_treads = 1", 115)]:
            with self.assertRaises(ServerException) as caught:
                self.client.execute(sql)
            self.assertEqual(caught.exception.code, code)


class Asynch(WithTable):
    def test_insert_and_select(self):
        async def run():
            async with asynch.Connection(host="127.0.0.1", port=PORT) as connection, connection.cursor() as cursor:
                await cursor.execute("INSERT INTO t (id, s) VALUES", [(1, "a"), (2, "b")])
                await cursor.execute("SELECT sum(id), max(s) FROM t")
                return await cursor.fetchall()

        self.create("s LowCardinality(String)")
        self.assertEqual(asyncio.run(run()), [(3, "b")])


@unittest.skipUnless(shutil.which("clickhouse-client"), "clickhouse-client is not installed")
class ClickHouseClient(WithTable):
    def run_client(self, sql, *flags, data=""):
        command = ["clickhouse-client", "--host=127.0.0.1", f"--port={PORT}", f"--query={sql}", *flags]
        return subprocess.run(command, check=False, input=data, capture_output=True, text=True, timeout=60)

    def output(self, sql, *flags, data=""):
        done = self.run_client(sql, *flags, data=data)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout

    def test_inserts_from_the_statement_and_from_standard_input(self):
        self.create("s LowCardinality(String), d Date DEFAULT '2024-01-02'")
        self.output("INSERT INTO t VALUES (1, 'a', '2020-05-06')")
        self.output("INSERT INTO t (id, s) FORMAT CSV", "--compression=0", data='2,"b,c"\n')
        self.output("INSERT INTO t (id, s) FORMAT TSV", "--network_compression_method=zstd", data="3\td\n")
        expected = "1\ta\t2020-05-06\n2\tb,c\t2024-01-02\n3\td\t2024-01-02\n"
        self.assertEqual(self.output("SELECT * FROM t ORDER BY id"), expected)

    def test_totals_and_extremes(self):
        sql = "SELECT number % 2 AS k, count() FROM numbers(5) GROUP BY k WITH TOTALS ORDER BY k FORMAT CSV"
        self.assertEqual(self.output(sql, "--extremes=1"), "0,3\n1,2\n\n0,5\n\n0,2\n1,3\n")

    def test_a_script_is_one_session(self):
        script = "SET max_threads = 3; USE system; SELECT value FROM settings WHERE name = 'max_threads'"
        self.assertEqual(self.output(script, "--multiquery"), "3\n")

    def test_an_external_table(self):
        flags = ["--external", "--file=-", "--name=ids", "--structure=id UInt8"]
        self.assertEqual(self.output("SELECT sum(id) FROM ids", *flags, data="3\n4\n"), "7\n")

    def test_the_client_writes_the_outfile(self):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "out.csv")
        self.assertEqual(self.output(f"SELECT 1, 'a' INTO OUTFILE '{path}' FORMAT CSV"), "")
        self.assertEqual(path.read_text(), '1,"a"\n')

    def test_an_error_is_the_exit_status(self):
        done = self.run_client("SELECT * FROM t")
        self.assertEqual(done.returncode, 60)
        self.assertIn("Code: 60", done.stderr)


class UsersAndTls(unittest.TestCase):
    def test_a_reader_logs_in_over_tls_under_its_role_and_profile(self):
        folder = self.enterContext(tempfile.TemporaryDirectory())
        script = Path(__file__).parents[2] / "deploy/certificates"
        subprocess.run([script, f"{folder}/tls", "localhost"], check=True, capture_output=True)
        config = f"""
            tls = {{ certificate = "{folder}/tls/tls.crt", key = "{folder}/tls/tls.key" }}
            users.reader = {{ password_hash = "{HASH}", role = "read-only", profile = "small" }}
            users.other = {{ password_hash = "{HASH}", role = "admin" }}
            profiles.small = {{ max_result_rows = 2, session_timezone = "Asia/Tokyo" }}
        """
        port = self.enterContext(running_server(config))

        def run(sql, password="open-sesame", secure=True):
            options = {"user": "reader", "password": password, "secure": secure, "ca_certs": f"{folder}/tls/ca.crt"}
            with Client("127.0.0.1", port, server_hostname="localhost", **options) as client:
                try:
                    return client.execute(sql)
                except ServerException as error:
                    return error.code

        self.assertEqual(run("SELECT toDateTime(0)"), [(datetime(1970, 1, 1, 9),)])
        self.assertEqual(run("SELECT 1", password="wrong"), 516)
        self.assertEqual(run("CREATE DATABASE d"), 497)
        self.assertEqual(run("SELECT name FROM system.users"), [("reader",)])
        grants = "SELECT groupArray(access_type) FROM system.grants"
        self.assertEqual(run(grants), [(["SHOW", "SELECT", "CREATE TEMPORARY TABLE"],)])
        self.assertEqual(run("SELECT * FROM numbers(3)"), 396)
        with self.assertRaisesRegex(Exception, "Unexpected|reset"):
            run("SELECT 1", secure=False)


if __name__ == "__main__":
    unittest.main()
