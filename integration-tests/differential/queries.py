"""Random queries, each with only one right answer."""

from dataclasses import replace

import differences
from expressions import Column, Expressions, Pin, includes
from script import Query, either, listed, optional
from tables import HITS, ID, Rule, Table
from values import Domains

# Settings that must not change an answer, so the reference does not get them.
TUNINGS = [
    "max_block_size = 1",
    "max_block_size = 3",
    "max_threads = 1",
    "max_threads = 4, max_block_size = 2",
    "optimize_move_to_prewhere = 0",
    "max_bytes_before_external_group_by = 1, max_bytes_before_external_sort = 1, max_block_size = 7",
    "distributed_aggregation_memory_efficient = 0",
]
# Columns of kinds in one group can be compared for equality.
JOINABLE_KINDS = ["narrow", "string", "any_date", "any_time", "decimal"]


class Queries:
    """Writes queries over some tables, for a session in some zone."""

    def __init__(self, domains: Domains, tables: list[Table], zone: str) -> None:
        self.domains = domains
        self.random = domains.random
        self.tables = tables
        self.zone = zone

    def any(self) -> Query:
        makers = [self.filtered] * 4 + [self.computed, self.grouped, self.joined] * 3 + [self.sorted] * 2
        makers += [self.membership, self.membership, self.correlated, self.nested, self.union, self.unnested]
        makers += [self.joined_using, self.picked, self.merged_states, self.windowed, self.windowed]
        table = self.random.choice(self.tables)
        if table.is_large:
            makers = [self.filtered, self.grouped, self.sorted, self.nested, self.membership, self.merged_states]
        query = self.random.choice(makers)(table)

        if " SETTINGS " not in query.sql and self.random.random() < 0.3:
            tunings = [tuning.replace("_size = ", "_size = 30") for tuning in TUNINGS] if table.is_large else TUNINGS
            tuning = either(f" SETTINGS {self.random.choice(tunings)}", "")
            return replace(query, sql=query.sql + optional(tuning))
        return query

    def _small_table(self) -> Table:
        return self.random.choice([table for table in self.tables if not table.is_large])

    def _scope(self, columns: list[Column]) -> Expressions:
        return Expressions(self.domains, columns, self.zone)

    def _maybe(self, chance: float, text: str) -> str:
        return optional(text) if self.random.random() < chance else ""

    def _where(self, scope: Expressions, chance: float = 0.5) -> str:
        return self._maybe(chance, f" WHERE {scope.condition()}")

    def _some_columns(self, scope: Expressions) -> str:
        columns = self.random.sample(scope.columns, min(3, len(scope.columns)))
        return listed(scope.read(column) for column in columns)

    def everything(self, table: Table) -> Query:
        scope = self._scope(table.columns)
        return Query(f"SELECT {listed(scope.read(column) for column in table.columns)} FROM {table.relation()}")

    def filtered(self, table: Table) -> Query:
        # Keys are among the pinned columns, and filters on keys are the ones that prune.
        pinned = [column for column in table.columns if column.pin is Pin.VALUES and column.name != "id"]
        scope = self._scope(table.columns + pinned * 2)
        results = self.random.choice(["count()", self._some_columns(scope)])
        is_plain = table.is_merge_tree and table.rule is Rule.KEEP and not table.subquery
        clause = "PREWHERE" if is_plain and self.random.random() < 0.15 else "WHERE"
        return Query(f"SELECT {results} FROM {table.relation()} {clause} {scope.condition()}")

    def computed(self, table: Table) -> Query:
        scope = self._scope(table.columns)
        results = listed(scope.any() for _ in range(4))
        distinct = self._maybe(0.15, "DISTINCT ")
        return Query(f"SELECT {distinct}{results} FROM {table.relation()}{self._where(scope, 0.2)}")

    def grouped(self, table: Table) -> Query:
        return self._grouped(self._scope(table.columns), table.relation())

    def _grouped(self, scope: Expressions, relation: str) -> Query:
        aggregates = listed(scope.aggregate() for _ in range(3))
        source = f"FROM {relation}{self._where(scope)}"
        keys = list(dict.fromkeys(scope.grouping_key() for _ in range(self.random.randint(0, 2))))
        if not keys:
            return Query(f"SELECT {aggregates} {source}")

        names = [f"g{index}" for index in range(len(keys))]
        results = ", ".join(f"{key} AS {name}" for key, name in zip(keys, names, strict=True))
        plain = ", ".join(names)
        groupings = [plain] * 4
        if not any(differences.has_other_default(column.domain.base_type) for column in scope.columns):
            groupings += [f"{plain} WITH TOTALS", f"ROLLUP({plain})", f"CUBE({plain})"]
            groupings += [f"GROUPING SETS (({plain}), ({names[-1]}), ())"]

        having = self._maybe(0.2, f" HAVING count() {self.random.choice(['> 1', '< 3'])}")
        return Query(f"SELECT {results}, {aggregates} {source} GROUP BY {self.random.choice(groupings)}{having}")

    def sorted(self, table: Table) -> Query:
        """Sorts by every result, so that rows which tie look the same."""
        scope = self._scope(table.columns)
        results = []
        order = []
        for index in range(self.random.randint(1, 3)):
            column = self.random.choice(scope.columns)
            value = scope.grouping_key()
            if column.domain.kind not in ("uuid", "map") and self.random.random() < 0.5:
                value = scope.read(column)
            results.append(f"{value} AS s{index}")
            order.append(f"s{index}{self._maybe(0.4, ' DESC')}{self._maybe(0.2, ' NULLS FIRST')}")

        limit = self.random.choice(["1", "3", "2, 5", "0", "2 WITH TIES", "1 BY s0", "1, 2 BY s0 LIMIT 4"])
        select = f"SELECT {self._maybe(0.2, 'DISTINCT ')}{', '.join(results)} FROM {table.relation()}"
        ending = f"ORDER BY {', '.join(order)}{self._maybe(0.8, f' LIMIT {limit}')}"
        return Query(f"{select}{self._where(scope)} {ending}", is_ordered=True)

    def windowed(self, table: Table) -> Query:
        """Functions that give peers one result, so that the order of rows which tie makes no difference."""
        scope = self._scope(table.columns)
        partition = self._maybe(0.7, f"PARTITION BY {scope.grouping_key()} ")
        order = f"ORDER BY toInt64({scope.of_kind('narrow', 1)}){self._maybe(0.4, ' DESC')}"

        # In ascending order, so that no frame starts after its end.
        bounds = ["UNBOUNDED PRECEDING", "40 PRECEDING", "1 PRECEDING", "CURRENT ROW", "2 FOLLOWING"]
        bounds += ["UNBOUNDED FOLLOWING"]
        results = [f"{self.random.choice(['rank', 'dense_rank', 'percent_rank', 'cume_dist'])}() OVER w"]
        for _ in range(2):
            start, end = sorted(self.random.sample(bounds, 2), key=bounds.index)
            frame = f"{self.random.choice(['RANGE', 'GROUPS'])} BETWEEN {start} AND {end}"
            function = self.random.choice(["sum", "min", "max", "count", "uniqExact"])
            results.append(f"{function}({scope.of_kind('narrow', 1)}) OVER (w {frame})")

        source = f"FROM {table.relation()}{self._where(scope)}"
        return Query(f"SELECT {listed(results)} {source} WINDOW w AS ({partition}{order})")

    def _aliased(self, table: Table, alias: str) -> Expressions:
        return self._scope([replace(column, name=f"{alias}.{column.name}") for column in table.columns])

    def _matching(self, left: Expressions, right: Expressions) -> tuple[str, str]:
        """An expression of each side, which may well be equal."""
        pairs = []
        for first in left.columns:
            for second in right.columns:
                kinds = (first.domain.kind, second.domain.kind)
                is_alike = any(all(includes(group, kind) for kind in kinds) for group in JOINABLE_KINDS)
                if is_alike or first.domain.base_type == second.domain.base_type:
                    pairs.append((first, second))

        if not pairs or self.random.random() < 0.1:
            first, second = self.random.choice(left.columns), self.random.choice(right.columns)
            return f"length(toString({left.read(first)}))", f"length(toString({right.read(second)}))"
        first, second = self.random.choice(pairs)
        return left.read(first), right.read(second)

    def joined(self, table: Table) -> Query:
        other = self._small_table()
        left, right = self._aliased(table, "x"), self._aliased(other, "y")
        kind = self.random.choice(["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"])
        if kind != "INNER":
            for side in (left, right):
                side.columns = [c for c in side.columns if differences.may_miss_in_join(c.domain.type, c.default)]

        on = " = ".join(self._matching(left, right))
        on += self._maybe(0.2, f" AND {' = '.join(self._matching(left, right))}")
        on += self._maybe(0.2, f" AND {self.random.choice([left, right]).condition(0)}")
        relation = f"{table.relation('x')} {kind} JOIN {other.relation('y')} ON {on}"

        # Which of its matches a SEMI join shows is not fixed.
        columns = left.columns if kind in ("LEFT SEMI", "LEFT ANTI") else left.columns + right.columns
        uses_nulls = self.random.random() < 0.3
        if kind != "INNER":
            uses_nulls |= any(differences.has_other_default(column.domain.type) for column in columns)
            columns = [Column(column.name, column.domain.with_default()) for column in columns]

        scope = self._scope(columns)
        if self.random.random() < 0.3:
            query = self._grouped(scope, relation)
        else:
            query = Query(f"SELECT {self._some_columns(scope)} FROM {relation}{self._where(scope)}")
        return replace(query, sql=query.sql + (" SETTINGS join_use_nulls = 1" if uses_nulls else ""))

    def joined_using(self, table: Table) -> Query:
        """The right side has one row for each key, so ANY has no choice."""
        scope = self._scope(table.columns)
        key = scope.grouping_key()
        left = f"SELECT {key} AS k, {scope.of_kind('narrow', 0)} AS a FROM {table.relation()}{self._where(scope, 0.8)}"
        right = f"SELECT {key} AS k, count() AS b FROM {table.relation()}{self._where(scope, 0.8)} GROUP BY k"

        kind = self.random.choice(["INNER", "LEFT", "RIGHT", "FULL", "ANY LEFT", "RIGHT ANTI"])
        where = self._maybe(0.4, f" WHERE {self.random.choice(['b > 1', 'b = 0', 'a < 3', 'a = b', 'k IS NULL'])}")
        nulls = self._maybe(0.3, " SETTINGS join_use_nulls = 1")
        if not all(differences.may_miss_in_join(column.domain.type, "") for column in table.columns):
            nulls = ""
        join = f"({left}) AS x {kind} JOIN counts AS y USING (k)"
        return Query(f"WITH counts AS ({right}) SELECT {listed(['k', 'a', 'b'])} FROM {join}{where}{nulls}")

    def picked(self, table: Table) -> Query:
        """Aggregates that pick a row, by something that leaves no tie between different values."""
        scope = self._scope(table.columns)
        value = scope.of_kind("sortable", 1)
        function = self.random.choice(["argMin", "argMax"])
        pick = f"{function}({value}, sipHash64(toString({value})))"
        source = f"FROM {table.relation()}{self._where(scope)}"
        return Query(f"SELECT {scope.grouping_key()} AS g, {pick} {source} GROUP BY g")

    def merged_states(self, table: Table) -> Query:
        scope = self._scope(table.columns)
        function = self.random.choice(["sum", "min", "max", "uniqExact", "uniq", "avg", "count", "quantileExact"])
        value = scope.of_kind("narrow" if function in ("avg", "uniq") else "exact", 1)
        source = f"FROM {table.relation()}{self._where(scope)}"
        states = f"SELECT {scope.grouping_key()} AS g, {function}State({value}) AS state {source} GROUP BY g"
        result = self.random.choice([f"{function}Merge(state)", "finalizeAggregation(state)"])
        return Query(f"SELECT {result} FROM ({states})")

    def membership(self, table: Table) -> Query:
        other = self._small_table()
        outer, inner = self._scope(table.columns), self._scope(other.columns)
        value, member = self._matching(outer, inner)
        source = f"FROM {other.relation()}{self._where(inner, 0.7)}"

        operator = self.random.choice(["IN", "IN", "NOT IN", "GLOBAL IN"])
        condition = f"{value} {operator} (SELECT {member} {source})"
        if self.random.random() < 0.25:
            second_value, second_member = self._matching(outer, inner)
            condition = f"({value}, {second_value}) {operator} (SELECT {member}, {second_member} {source})"
        elif self.random.random() < 0.3:
            condition = f"toString({value}) = (SELECT max(toString({member})) {source})"
        return Query(f"SELECT {self._some_columns(outer)} FROM {table.relation()} WHERE {condition}")

    def correlated(self, table: Table) -> Query:
        other = self._small_table()
        outer, inner = self._aliased(table, "x"), self._aliased(other, "y")
        value, member = self._matching(outer, inner)
        source = f"FROM {other.relation('y')} WHERE {member} = {value}{self._maybe(0.6, f' AND {inner.condition(0)}')}"

        function = differences.correlated_aggregate(self.random.choice(["max", "sum"]))
        result = self.random.choice(
            [
                f"EXISTS (SELECT 1 {source})",
                f"(SELECT {function}({inner.of_kind('narrow', 0)}) {source})",
                differences.correlated_count(f"(SELECT count() {source})"),
            ]
        )
        return Query(f"SELECT {value}, {result} FROM {table.relation('x')}")

    def nested(self, table: Table) -> Query:
        """Filters and groups the result of a subquery, into which a planner likes to push things."""
        scope = self._scope(table.columns)
        column = self.random.choice([column for column in scope.columns if column.domain.kind != "map"])
        columns = [Column("v", column.domain), Column("n", HITS)]
        source = f"FROM {table.relation()}{self._where(scope)}"

        subqueries = [
            f"SELECT {column.name} AS v, count() AS n {source} GROUP BY v",
            f"SELECT DISTINCT {column.name} AS v, toUInt64(1) AS n {source}",
        ]
        if column.domain.kind != "uuid":
            subqueries.append(f"SELECT {column.name} AS v, toUInt64(2) AS n {source} ORDER BY v LIMIT 4")
        return self._grouped(self._scope(columns), f"({self.random.choice(subqueries)})")

    def union(self, table: Table) -> Query:
        other = self._small_table()
        kind = self.random.choice(["narrow", "string", "date", "decimal"])
        branches = []
        for source in (table, other):
            scope = self._scope(source.columns)
            branches.append(f"SELECT {scope.of_kind(kind, 1)} AS u FROM {source.relation()}{self._where(scope)}")
        return Query(self.random.choice([" UNION ALL ", " UNION DISTINCT "]).join(branches))

    def unnested(self, table: Table) -> Query:
        scope = self._scope(table.columns)
        array = scope.of_kind("ints", 1)
        relation = f"{table.relation()} {self._maybe(0.4, 'LEFT ')}ARRAY JOIN {array} AS element"
        element = Column("element", replace(ID, base_type="Int32"))
        return self._grouped(self._scope([*table.columns, element, element]), relation)
