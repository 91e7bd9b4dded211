"""Random materialized views, and other tables that are made from a table."""

from dataclasses import replace

from differences import NULLABLE_KEYS, distributed
from expressions import Column, Expressions, Pin
from script import Change, Query, Step, change, optional
from tables import HITS, Rule, Table
from values import Domain, Domains

TOTAL = Domain("wide", "Int64", ("0", "1", "10", "255"))
ROLLUP_KEYS = {
    "date": ["toDate({time})", "{date_start}({calendar})", "toDate({date})"],
    "time": ["{time_start}({time})", "toStartOfHour({time})"],
    "string": ["{string}", "toString({any_calendar})"],
    "narrow": ["{narrow}", "toYYYYMMDD({any_calendar})"],
}


def make_view(domains: Domains, name: str, source: Table, zone: str) -> tuple[Table, Change]:
    """A rollup of the source by one key. It is read through a GROUP BY, as rollups are."""
    random = domains.random
    stored = [column for column in source.columns if not column.is_computed]
    expressions = Expressions(domains, stored, zone, Pin.DEFINITION)

    kind = random.choice(list(ROLLUP_KEYS))
    key_domain = {
        "date": Domain("date", "Date", tuple(domains.day() for _ in range(5))),
        "time": Domain("time", f"DateTime('{domains.zone()}')", tuple(str(domains.instant()) for _ in range(5))),
        "string": domains.string(),
        "narrow": replace(TOTAL, literals=("0", "1", "2", "20251026")),
    }[kind]
    fallback = expressions.constant(key_domain)
    key = f"ifNull({expressions.fill(random.choice(ROLLUP_KEYS[kind]))}, {fallback})"
    amount = f"toInt64(ifNull({expressions.of_kind('narrow', 1)}, 0))"

    if random.random() < 0.5:
        engine = "SummingMergeTree"
        total_type, fold, finish = "Int64", "sum", "sum"
    else:
        engine = "AggregatingMergeTree"
        function = random.choice(["sum", "max", "uniqExact"])
        total_type, fold, finish = f"AggregateFunction({function}, Int64)", f"{function}State", f"{function}Merge"

    columns = f"(key {key_domain.type}, n SimpleAggregateFunction(sum, UInt64), part {total_type})"
    storage = f"ENGINE = {engine} ORDER BY key SETTINGS index_granularity = 2{NULLABLE_KEYS}"
    where = optional(f" WHERE {expressions.condition(1)}") if random.random() < 0.4 else ""
    select = f"SELECT {key} AS key, count() AS n, {fold}({amount}) AS part FROM {source.name}{where} GROUP BY key"

    draw = random.random()
    if draw < 0.2:
        # A chain of two views, with a table between them that keeps nothing.
        create = change(
            f"CREATE TABLE {name}_relay {columns} ENGINE = Null",
            f"CREATE MATERIALIZED VIEW {name} {columns} {storage} AS SELECT * FROM {name}_relay",
            f"CREATE MATERIALIZED VIEW {name}_feed TO {name}_relay AS {select}",
        )
    elif draw < 0.6:
        create = change(
            f"CREATE TABLE {name} {columns} {storage}",
            f"CREATE MATERIALIZED VIEW {name}_feed TO {name} AS {select}",
        )
    else:
        populate = optional(" POPULATE") if random.random() < 0.5 else ""
        create = change(f"CREATE MATERIALIZED VIEW {name} {columns} {storage}{populate} AS {select}")

    final = random.choice(["", " FINAL"])
    subquery = f"SELECT key, sum(n) AS hits, toInt64({finish}(part)) AS total FROM {name}{final} GROUP BY key"
    results = [Column("key", key_domain), Column("hits", HITS), Column("total", TOTAL)]
    return Table(name, results, subquery=subquery), create


def make_proxy(domains: Domains, name: str, source: Table, zone: str) -> tuple[Table, Change]:
    """Another way to the source's rows: a view, a copy, or a Merge or Distributed table."""
    columns = [Column(column.name, column.domain) for column in source.columns if not column.is_computed]
    condition = Expressions(domains, columns, zone).condition(1)
    select = f"SELECT * FROM {source.relation()}"
    definitions = ", ".join(f"{column.name} {column.domain.type}" for column in columns)

    statements = [
        f"CREATE VIEW {name} AS {select}{optional(f' WHERE {condition}')}",
        f"CREATE TABLE {name} ENGINE = MergeTree ORDER BY tuple() AS {select}",
    ]
    if source.rule is Rule.KEEP:
        statements.append(f"CREATE TABLE {name} ({definitions}) ENGINE = Merge(currentDatabase(), '^{source.name}$')")
        statements.append(f"CREATE TABLE {name} ({definitions}) ENGINE = {distributed(source.name)}")
    return Table(name, columns, is_merge_tree=False), change(domains.random.choice(statements))


def make_lookup(domains: Domains, name: str, source: Table, zone: str) -> list[Step]:
    """A Set or a Join table of the source's keys, and a query that looks the source's rows up in it."""
    expressions = Expressions(domains, source.columns, zone)
    key = expressions.of_kind(domains.random.choice(["narrow", "string", "date"]), 1)
    rows = f"FROM {source.relation()}{optional(f' WHERE {expressions.condition(1)}')}"
    keys = f"SELECT {key} AS k FROM {source.relation()}"

    if domains.random.random() < 0.5:
        create = f"CREATE TABLE {name} ENGINE = Set AS SELECT {key} AS k {rows}"
        return [change(create), Query(f"SELECT k, k IN {name} FROM ({keys})")]
    create = f"CREATE TABLE {name} ENGINE = Join(ALL, LEFT, k) AS SELECT {key} AS k, count() AS n {rows} GROUP BY k"
    return [change(create), Query(f"SELECT k, n FROM ({keys}) AS x LEFT JOIN {name} USING (k)")]
