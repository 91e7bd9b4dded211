"""ibis, both SQLAlchemy dialects and Alembic against a real server: python test_frameworks.py path/to/tallyhouse"""

import sys
import tempfile
import unittest
from datetime import date
from decimal import Decimal
from pathlib import Path

import clickhouse_connect
import clickhouse_sqlalchemy
import ibis
import pandas as pd
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from clickhouse_connect.cc_sqlalchemy import alembic as connect_alembic
from clickhouse_connect.cc_sqlalchemy.datatypes import sqltypes as connect_types
from clickhouse_connect.cc_sqlalchemy.ddl import tableengine as connect_engines

from launch import free_port, launch

PROGRAM = sys.argv.pop(1)
HTTP_PORT = free_port()


def setUpModule():
    launch([PROGRAM, "server", f"--grpc-port={free_port()}"], HTTP_PORT)


class WithSales(unittest.TestCase):
    """Each test has the database `shop` afresh, with one table and one view."""

    def setUp(self):
        self.client = self.enterContext(clickhouse_connect.get_client(host="127.0.0.1", port=HTTP_PORT))
        for statement in [
            "DROP DATABASE IF EXISTS shop",
            "CREATE DATABASE shop",
            """CREATE TABLE shop.sales (
                   day Date, city LowCardinality(String) COMMENT 'Where', amount Decimal(10, 2),
                   items UInt32 DEFAULT 1 + 1, note Nullable(String)
               ) ENGINE = MergeTree PARTITION BY toYYYYMM(day) ORDER BY (city, day) COMMENT 'Each sale'""",
            """INSERT INTO shop.sales (day, city, amount, note)
               VALUES ('2024-01-01', 'Oslo', 1.5, NULL), ('2024-02-01', 'Oslo', 2, 'gift'), ('2024-02-02', 'Lima', 4, NULL)""",
            "CREATE VIEW shop.large AS SELECT city FROM shop.sales WHERE amount > 3",
        ]:
            self.client.command(statement)

    def engine(self, dialect):
        engine = sa.create_engine(f"{dialect}://default:@127.0.0.1:{HTTP_PORT}/shop")
        self.addCleanup(engine.dispose)
        return engine


class Ibis(WithSales):
    def setUp(self):
        super().setUp()
        self.ibis = ibis.clickhouse.connect(host="127.0.0.1", port=HTTP_PORT, database="shop")
        self.addCleanup(self.ibis.disconnect)

    def test_reflection(self):
        self.assertEqual(self.ibis.version, self.client.command("SELECT version()"))
        self.assertIn("shop", self.ibis.list_databases())
        self.assertEqual(self.ibis.list_tables(), ["large", "sales"])
        types = {"day": "!date", "city": "!string", "amount": "!decimal(10, 2)", "items": "!uint32", "note": "string"}
        self.assertEqual(self.ibis.table("sales").schema(), ibis.schema(types))

    def test_expressions(self):
        sales = self.ibis.table("sales")
        totals = sales.group_by("city").aggregate(total=sales.amount.sum(), notes=sales.note.count()).order_by("city")
        self.assertEqual(totals.execute().values.tolist(), [["Lima", Decimal(4), 0], ["Oslo", Decimal("3.5"), 1]])
        self.assertEqual(sales.filter(sales.day.month() == 2, sales.city.startswith("O")).count().execute(), 1)
        self.assertEqual(sales.order_by("day").limit(1).to_pyarrow()["day"].to_pylist(), [date(2024, 1, 1)])
        self.assertEqual(self.ibis.sql("SELECT max(items) AS most FROM sales").execute().most.tolist(), [2])

    def test_tables_from_frames_and_queries(self):
        frame = pd.DataFrame({"city": ["Oslo", "Lima"], "country": ["Norway", "Peru"]})
        joined = self.ibis.table("large").join(ibis.memtable(frame), "city")
        self.assertEqual(joined.country.execute().tolist(), ["Peru"])

        countries = self.ibis.create_table("countries", frame)
        self.ibis.insert("countries", pd.DataFrame({"city": ["Pune"], "country": ["India"]}))
        self.assertEqual(sorted(countries.country.execute()), ["India", "Norway", "Peru"])
        self.ibis.drop_table("countries")
        self.assertNotIn("countries", self.ibis.list_tables())


class DialectTests:
    """What both dialects must do."""

    def test_names(self):
        inspector = sa.inspect(self.engine(self.dialect))
        self.assertIn("shop", inspector.get_schema_names())
        self.assertIn("sales", inspector.get_table_names())
        self.assertEqual(inspector.get_view_names(), ["large"])
        self.assertEqual((inspector.has_table("sales"), inspector.has_table("absent")), (True, False))
        self.assertEqual(inspector.get_table_comment("sales")["text"], "Each sale")

    def test_a_reflected_table_is_written_and_read(self):
        engine = self.engine(self.dialect)
        sales = self.reflect(engine)
        self.assertEqual(sales.c.keys(), ["day", "city", "amount", "items", "note"])
        self.assertEqual(sales.c.city.comment, "Where")
        self.assertEqual((sales.c.note.nullable, sales.c.amount.nullable), (True, False))
        self.assertEqual(str(sales.c["items"].server_default.arg), "1 + 1")

        with engine.begin() as connection:
            sale = {"day": date(2024, 3, 1), "city": "Lima", "amount": Decimal("0.25"), "items": 5, "note": "it's"}
            connection.execute(sales.insert(), [sale])
            totals = sa.select(sales.c.city, sa.func.sum(sales.c["items"]), sa.func.max(sales.c.note))
            rows = connection.execute(totals.group_by(sales.c.city).order_by(sales.c.city)).all()
        self.assertEqual(rows, [("Lima", 7, "it's"), ("Oslo", 4, "gift")])


class ClickHouseSqlAlchemy(DialectTests, WithSales):
    dialect = "clickhouse+http"

    def reflect(self, engine):
        return clickhouse_sqlalchemy.Table("sales", sa.MetaData(), autoload_with=engine)

    def test_a_reflected_table_is_created_again(self):
        engine = self.engine(self.dialect)
        sales = self.reflect(engine)
        describe = "SELECT engine, partition_key, sorting_key FROM system.tables WHERE name = 'sales'"
        before = self.client.query(describe).result_rows

        sales.drop(engine)
        sales.create(engine)
        self.assertEqual(self.client.query(describe).result_rows, before)
        self.assertEqual(self.client.command("SELECT count() FROM shop.sales"), 0)

    def test_the_primary_key(self):
        """The dialect asks for it only if `version()` is that of a recent ClickHouse."""
        self.assertEqual(self.reflect(self.engine(self.dialect)).primary_key.columns.keys(), ["city", "day"])


class ClickHouseConnectDialect(DialectTests, WithSales):
    dialect = "clickhousedb"

    def reflect(self, engine):
        return sa.Table("sales", sa.MetaData(), autoload_with=engine)

    def test_the_engine(self):
        engine = self.reflect(self.engine(self.dialect)).engine
        self.assertEqual(engine.full_engine, "MergeTree PARTITION BY toYYYYMM(day) ORDER BY (city, day)")


ALEMBIC_ENV = """
from alembic import context

given = context.config.attributes
context.configure(connection=given["connection"], target_metadata=given["metadata"], **given["options"])
context.run_migrations()
"""


class Alembic(WithSales):
    def setUp(self):
        super().setUp()
        self.client.command("DROP TABLE shop.large, shop.sales")

        folder = Path(self.enterContext(tempfile.TemporaryDirectory())) / "migrations"
        self.config = Config(folder.with_name("alembic.ini"), cmd_opts=type("Options", (), {"quiet": True}))
        command.init(self.config, str(folder))
        (folder / "env.py").write_text(ALEMBIC_ENV)
        self.config.attributes["connection"] = self.enterContext(self.engine("clickhousedb").connect())
        self.config.attributes["options"] = {
            "compare_server_default": True,
            "include_object": connect_alembic.include_object,
            "process_revision_directives": connect_alembic.clickhouse_writer,
        }

    def migrate_to(self, *more_columns):
        metadata = self.config.attributes["metadata"] = sa.MetaData()
        sa.Table(
            "visits",
            metadata,
            sa.Column("id", connect_types.UInt32()),
            sa.Column("weight", connect_types.UInt32(), server_default=sa.text("id + 2")),
            *more_columns,
            connect_engines.MergeTree(order_by="id"),
        )
        revision = command.revision(self.config, autogenerate=True)
        command.upgrade(self.config, "head")
        return revision.revision

    def state(self):
        columns = self.client.query("SELECT name FROM system.columns WHERE table = 'visits' ORDER BY position")
        versions = self.client.query("SELECT version_num FROM shop.alembic_version")
        return [name for (name,) in columns.result_rows], [version for (version,) in versions.result_rows]

    def test_generated_migrations_go_up_and_down(self):
        first = self.migrate_to()
        self.assertEqual(self.state(), (["id", "weight"], [first]))
        second = self.migrate_to(sa.Column("page", connect_types.String()))
        self.assertEqual(self.state(), (["id", "weight", "page"], [second]))

        # This raises if what is reflected differs from the model.
        command.check(self.config)

        command.downgrade(self.config, "-1")
        self.assertEqual(self.state(), (["id", "weight"], [first]))


if __name__ == "__main__":
    # The libraries warn of one another's deprecations.
    unittest.main(warnings="ignore")
