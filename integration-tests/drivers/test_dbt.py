"""A real dbt project on three shards: python test_dbt.py path/to/tallyhouse"""

import json
import os
import shutil
import sys
import tempfile
import unittest
from datetime import date
from pathlib import Path

import clickhouse_connect
from dbt.cli.main import dbtRunner

from launch import free_port, launch

PROGRAM = sys.argv.pop(1)
HTTP_PORT = free_port()
BATCHES = ["--event-time-start=2024-01-01", "--event-time-end=2024-01-04"]
DAY_1, DAY_2, DAY_3 = (date(2024, 1, day) for day in (1, 2, 3))


def setUpModule():
    launch([PROGRAM, "cluster", "--shards=3", "--replicas=1", f"--grpc-port={free_port()}"], HTTP_PORT)
    os.environ.update(TALLYHOUSE_HTTP_PORT=str(HTTP_PORT), DO_NOT_TRACK="1")


class Project(unittest.TestCase):
    """The project is built, its source changes, and it is built again. The tests look at what that leaves."""

    @classmethod
    def setUpClass(cls):
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        shutil.copytree(Path(__file__).with_name("dbt_project"), cls.folder, dirs_exist_ok=True)
        cls.client = cls.enterClassContext(clickhouse_connect.get_client(host="127.0.0.1", port=HTTP_PORT))

        cls.run_sql(
            "CREATE DATABASE raw",
            """CREATE TABLE raw.orders (id UInt32, shop_id Int32, day Date, cents Int64, updated_at DateTime)
               ENGINE = MergeTree ORDER BY id""",
            """INSERT INTO raw.orders VALUES (1, 1, '2024-01-01', 100, '2024-01-01 10:00:00'),
               (2, 2, '2024-01-02', 200, '2024-01-02 10:00:00'), (3, 1, '2024-01-02', 300, '2024-01-02 11:00:00')""",
        )
        cls.dbt("build", *BATCHES)

        # Order 1 changes without saying so, order 2 is corrected, and order 4 is new.
        cls.run_sql(
            "ALTER TABLE raw.orders UPDATE cents = 101 WHERE id = 1",
            "ALTER TABLE raw.orders UPDATE cents = 250, updated_at = '2024-01-03 09:00:00' WHERE id = 2",
            "INSERT INTO raw.orders VALUES (4, 2, '2024-01-03', 400, '2024-01-03 10:00:00')",
        )
        cls.second_build = cls.dbt("build", "--event-time-start=2024-01-02", "--event-time-end=2024-01-04")

    @classmethod
    def run_sql(cls, *statements):
        for statement in statements:
            cls.client.command(statement)

    @classmethod
    def dbt(cls, *arguments, succeeds=True):
        places = [f"--project-dir={cls.folder}", f"--profiles-dir={cls.folder}"]
        alone = ["--no-send-anonymous-usage-stats", "--no-version-check"]
        outcome = dbtRunner().invoke([*arguments, *places, *alone, "--log-level=" + ("error" if succeeds else "none")])
        assert outcome.success == succeeds and not outcome.exception, f"dbt {arguments}: {outcome.exception}"
        return outcome.result

    def rows(self, columns, table, rest=""):
        return self.client.query(f"SELECT {columns} FROM {table} {rest} ORDER BY ALL").result_rows

    def test_seed(self):
        self.assertEqual(
            self.rows("id, city, opened", "shop.shops"),
            [(1, "Oslo", date(2020, 2, 29)), (2, "Lima, Peru", date(2021, 7, 1))],
        )

    def test_view_and_table(self):
        self.assertEqual(self.rows("id, city", "shop.order_details", "WHERE id > 2"), [(3, "Oslo"), (4, "Lima, Peru")])
        self.assertEqual(self.rows("city, cents", "shop.city_totals"), [("Lima, Peru", 650), ("Oslo", 401)])

    def test_append_keeps_both_versions(self):
        self.assertEqual(self.rows("id, cents", "shop.by_append"), [(1, 100), (2, 200), (2, 250), (3, 300), (4, 400)])

    def test_the_other_strategies_replace_what_they_select(self):
        for strategy in ["legacy", "delete_insert", "insert_overwrite", "microbatch"]:
            with self.subTest(strategy):
                rows = self.rows("id, cents", f"shop.by_{strategy}")
                self.assertEqual(rows, [(1, 100), (2, 250), (3, 300), (4, 400)])

    def test_a_new_column_is_appended(self):
        self.assertEqual(self.rows("id, run", "shop.by_delete_insert"), [(1, ""), (2, "later"), (3, ""), (4, "later")])

    def test_the_materialized_view_catches_up_and_then_follows_inserts(self):
        rows = self.rows("day, sum(orders)", "shop.daily_orders", "GROUP BY day")
        self.assertEqual(rows, [(DAY_1, 1), (DAY_2, 2), (DAY_3, 1)])

    def test_snapshots(self):
        columns = "id, cents, dbt_valid_to IS NULL"
        later_orders = [(2, 200, 0), (2, 250, 1), (3, 300, 1), (4, 400, 1)]
        self.assertEqual(self.rows(columns, "shop.history_by_time"), [(1, 100, 1), *later_orders])
        self.assertEqual(self.rows(columns, "shop.history_by_check"), [(1, 100, 0), (1, 101, 1), *later_orders])

    def test_tests_pass_and_can_fail(self):
        tests = [result for result in self.second_build if result.node.resource_type in ("test", "unit_test")]
        self.assertEqual([result.status for result in tests], ["pass"] * 5)

        self.run_sql("ALTER TABLE shop.shops UPDATE city = 'Bergen' WHERE id = 1")
        self.addCleanup(self.run_sql, "ALTER TABLE shop.shops UPDATE city = 'Oslo' WHERE id = 1")
        results = self.dbt("build", "--select=city_totals", succeeds=False)
        failed = [(result.node.name[:15], result.failures) for result in results if result.status == "fail"]
        self.assertEqual(failed, [("accepted_values", 1)])

        self.doCleanups()
        self.dbt("run", "--select=city_totals", "--full-refresh")

    def test_docs(self):
        self.dbt("docs", "generate", "--no-compile")
        catalog = json.loads((self.folder / "target" / "catalog.json").read_text())

        totals = catalog["nodes"]["model.shop.city_totals"]
        self.assertEqual(totals["metadata"]["comment"], "What each city's shops took.")
        columns = [(column["name"], column["type"], column["comment"]) for column in totals["columns"].values()]
        self.assertEqual(columns, [("city", "String", None), ("cents", "Int64", "In $0.01, 'gross'.")])
        self.assertEqual(catalog["nodes"]["model.shop.order_details"]["metadata"]["type"], "view")
        self.assertEqual(len(catalog["sources"]["source.shop.raw.orders"]["columns"]), 5)

    def test_clone(self):
        self.dbt("parse", f"--target-path={self.folder / 'state'}")
        self.dbt("clone", "--target=copy", f"--state={self.folder / 'state'}", "--select=by_legacy")
        self.assertEqual(self.rows("id, cents", "shop_copy.by_legacy"), self.rows("id, cents", "shop.by_legacy"))
        self.assertEqual(self.rows("engine", "system.tables", "WHERE database = 'shop_copy'"), [("MergeTree",)])

    def test_a_profile_with_a_cluster(self):
        for _ in range(2):
            self.dbt("run", "--target=on_cluster", "--select=spread_orders")
            rows = self.rows("id, cents", "shop_on_cluster.spread_orders")
            self.assertEqual(rows, [(1, 101), (2, 250), (3, 300), (4, 400)])

    def test_no_working_table_is_left(self):
        self.assertEqual(self.rows("name", "system.tables", r"WHERE match(name, '__dbt|__snapshot|^\\.')"), [])


if __name__ == "__main__":
    # dbt leaves its log open after each command.
    unittest.main(warnings="ignore")
