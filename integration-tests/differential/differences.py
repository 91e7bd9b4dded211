"""Every place where the test steers round a difference from ClickHouse, with its reason.

Nothing else may hide a difference. Where possible the reference is asked the same thing in words that it gets right,
so that the answer is still checked. The deliberate differences are those of docs/compatibility.md.
"""

import re

from script import either

REFERENCE_SETTINGS = {
    # Our defaults.
    "totals_mode": "'before_having'",
    "any_join_distinct_right_table_keys": "1",
    "date_time_overflow_behavior": "'saturate'",
    "mutations_sync": "2",
    "alter_sync": "2",
    # What we always allow.
    "allow_suspicious_low_cardinality_types": "1",
    "allow_suspicious_primary_key": "1",
    "allow_nondeterministic_mutations": "1",
    # The reference reads every row and takes no short cut, so that its answer does not depend on its own indexes.
    "use_primary_key": "0",
    "use_partition_pruning": "0",
    "use_skip_indexes": "0",
    "use_statistics": "0",
    "use_query_condition_cache": "0",
    "optimize_use_implicit_projections": "0",
    "optimize_move_to_prewhere": "0",
    "optimize_read_in_order": "0",
    "optimize_time_filter_with_preimage": "0",
    "optimize_arithmetic_operations_in_aggregate_functions": "0",
    "optimize_injective_functions_in_group_by": "0",
    "optimize_syntax_fuse_functions": "0",
    "query_plan_enable_optimizations": "0",
    "compile_expressions": "0",
    "compile_aggregate_expressions": "0",
    "async_insert": "0",
    "max_threads": "1",
}

# We allow a Nullable key without being asked.
NULLABLE_KEYS = either("", ", allow_nullable_key = 1")

# Text that a change of clocks skips is read as after the change, and by ClickHouse as before it. These exist in every
# zone that the test uses, and some of them exist twice.
WALL_CLOCK_TIMES = [
    "2025-10-26 02:30:00",
    "2025-11-02 01:30:00",
    "2025-02-01 00:00:00",
    "2025-03-30 12:00:00",
    "2019-02-16 23:30:00",
    "2025-04-06 01:45:00",
]


# Calls that `functions.py` leaves out, because our result is the exact one and ClickHouse's is not:
# - `%` of decimals with different scales, or of a float beyond 2^53;
# - `accurateCastOrNull` of a decimal's fraction to an integer, which ClickHouse cuts;
# - `dateDiff` in hours or less outside UTC, where ClickHouse counts by the zone's offset in 1970.
# It also takes the Nullable off `x IN (a, b)` over columns, which only ClickHouse gives that type.


def in_session_zone(time: str, zone: str) -> str:
    """ClickHouse evaluates keys, defaults, views and mutations in the server's zone, and we in that of the session
    that wrote them. So the reference stays in UTC, and is told the session's zone wherever it matters."""
    return either(time, f"toTimeZone({time}, '{zone}')")


def session_zone_argument(zone: str) -> str:
    """As `in_session_zone`, for a function that makes a time out of something else."""
    return either("", f", '{zone}'")


def set_session_zone(zone: str) -> str:
    """See `in_session_zone`."""
    return either(f"SET session_timezone = '{zone}'", "")


def date_beside_time(date: str, zone: str) -> str:
    """ClickHouse wraps a Date that it compares with a DateTime. We compare exactly, as it does with a DateTime64."""
    return either(date, f"toDateTime64(toDate32({date}), 0, '{zone}')")


def decimal_literal(digits: str) -> str:
    """ClickHouse reads 19.99 as a float, which may lose a cent. We keep the digits."""
    scale = len(digits.partition(".")[2])
    return either(digits, f"toDecimal128('{digits}', {scale})")


def sortable_uuid(uuid: str) -> str:
    """We order UUIDs as their text, and ClickHouse by their second half first."""
    return either(uuid, f"toString({uuid})")


def exact_number(number: str) -> str:
    """ClickHouse fails to compare a decimal with a number that overflows its type. It is given room."""
    return either(number, f"toDecimal256({number}, 12)")


def misfits(table: str, column: str, low: int, high: int) -> str:
    """ClickHouse wraps the values that a narrower type cannot hold. We refuse the ALTER if this counts any."""
    return f"SELECT count() FROM {table} WHERE {column} < {low} OR {column} > {high}"


def has_other_default(type_name: str) -> bool:
    """A Date32 that was never given a value is 1970-01-01, and in ClickHouse 1900-01-01."""
    return type_name == "Date32"


def lightweight_delete(table: str, condition: str) -> str:
    """DELETE FROM is a mutation here. In ClickHouse it only masks the rows, which then still fold."""
    return either(f"DELETE FROM {table}", f"ALTER TABLE {table} DELETE") + f" WHERE {condition}"


def as_merge_tree(engine: str) -> str:
    """Our Memory and Log tables take every ALTER, as only a MergeTree does in ClickHouse."""
    return either(engine, "MergeTree ORDER BY tuple()")


def replicated(engine: str, path: str, arguments: str) -> str:
    """The reference has no Keeper."""
    our_arguments = ", ".join(filter(None, [f"'{path}'", "'{replica}'", arguments]))
    return either(f"Replicated{engine}({our_arguments})", f"{engine}({arguments})")


def shard_by(key: str) -> str:
    """The reference has one shard."""
    return either(f" SHARD BY {key}", "")


def distributed(table: str) -> str:
    """See `shard_by`."""
    return either(f"Distributed(default, currentDatabase(), {table})", f"Merge(currentDatabase(), '^{table}$')")


def stateless_engine(functions: list[str]) -> str:
    """ClickHouse has no StatelessAggregatingMergeTree, and says the same with SimpleAggregateFunction."""
    return either(f"StatelessAggregatingMergeTree(({', '.join(functions)}))", "AggregatingMergeTree")


def stateless_column(function: str, type_name: str) -> str:
    """See `stateless_engine`."""
    return either(type_name, f"SimpleAggregateFunction({function}, {type_name})")


def partitions_that_share_keys(clause: str) -> str:
    """Of equal keys in several partitions, FINAL keeps the newest row. ClickHouse does so only within a partition."""
    return either(clause, "")


def is_readable_alone(column: str) -> bool:
    """ClickHouse's FINAL adds up a Nested `...Map` only if the query reads all of its members."""
    return "Map." not in column


def correlated_aggregate(function: str) -> str:
    """Over no rows it is NULL. So it is in ClickHouse, unless the subquery has no rows for any outer row."""
    return either(function, f"{function}OrNull")


def correlated_count(subquery: str) -> str:
    """A correlated count() over no rows is 0, and in ClickHouse NULL."""
    return f"toUInt64(ifNull({subquery}, 0))"


def may_miss_in_join(type_name: str, default: str) -> bool:
    """Whether an outer join may show the column. For a row that it misses, we give an ALIAS its type's default and
    ClickHouse computes it. And we have no Nullable(Tuple)."""
    return not default.startswith("ALIAS") and not type_name.startswith("Tuple")


def alias_value(value: str) -> str:
    """An ALIAS is a column like any other. ClickHouse treats a constant one otherwise in ON and in ROLLUP."""
    return either(value, f"materialize({value})")


def decimal_of_full_precision(decimal: re.Match[str]) -> str:
    """A computed decimal has the same scale and width on both sides, but not always the same precision."""
    precision = next((digits for digits in (9, 18, 38) if int(decimal[1]) <= digits), decimal[1])
    return f"Decimal({precision},"


def comparable_type(name: str) -> str:
    """A result's type, without what only changes its name, and without the zones that `in_session_zone` added."""
    name = re.sub(r"Decimal\((\d+),", decimal_of_full_precision, name)
    name = name.replace("\\'", "'")
    name = re.sub(r"DateTime\('[^']*'\)", "DateTime", name)
    name = re.sub(r"(DateTime64\(\d), '[^']*'", r"\1", name)
    wrapper = r"(?:LowCardinality\(|SimpleAggregateFunction\(\w+, )((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)"
    return re.sub(wrapper, r"\1", name)
