"""Random tables. Each is made so that what its `relation` shows does not depend on when parts merge."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import differences
from expressions import Column, Expressions, Pin
from script import Change, change, listed, optional
from values import Domain, Domains

ID = Domain("narrow", "UInt32", ("1", "2", "5", "10", "20", "40"))
# Never zero, because a summed row of zeros may vanish at any merge.
HITS = Domain("wide", "UInt64", ("1", "2", "3"))
# As a merge leaves them: in order, and with no zeros.
MAP_KEYS = Domain("ints", "Array(UInt8)", ("[1, 2]", "[2, 3]", "[0, 255]"))
MAP_AMOUNTS = Domain("nested", "Array(UInt64)", ("[1, 5]", "[4294967295, 2]"))
VERSION = Domain("narrow", "UInt8", ("0", "1", "2", "255"))
IS_DELETED = Domain("narrow", "UInt8", ("0", "0", "0", "1"))
SIGN = Domain("narrow", "Int8", ("1", "1", "-1"))


class Rule(Enum):
    """What becomes of rows with equal keys."""

    KEEP = auto()
    SUM = auto()
    AGGREGATE = auto()
    REPLACE = auto()
    COLLAPSE = auto()


@dataclass
class Table:
    name: str
    columns: list[Column]
    rule: Rule = Rule.KEEP
    is_merge_tree: bool = True
    # It gets thousands of rows, for the code that few rows never reach.
    is_large: bool = False
    # The columns that tell rows apart, under a rule that folds.
    key: list[Column] = field(default_factory=list)
    # The sorting key is those columns and nothing else.
    is_sorted_by_columns: bool = False
    # The partition key's value for some of the rows. Empty if no partition command may be used.
    partitions: list[str] = field(default_factory=list)
    # Rows of one key may lie in several partitions.
    has_spread_keys: bool = False
    # Its merges are stopped for good, so it takes any sequence of signs, and nothing but inserts.
    is_frozen: bool = False
    # The last sign that each key was given.
    signs: dict[tuple[str, ...], str] = field(default_factory=dict)
    # For a view, the subquery that reads it.
    subquery: str = ""

    def relation(self, alias: str = "") -> str:
        """What follows FROM."""
        named = f" AS {alias}" if alias else ""
        if self.subquery:
            return f"({self.subquery}){named}"
        return f"{self.name}{named}{'' if self.rule is Rule.KEEP else ' FINAL'}"


def default_for(domain: Domain, expressions: Expressions) -> str:
    """A value for a DEFAULT or an UPDATE, which the type always holds."""
    random = expressions.random
    if random.random() < 0.6:
        if domain.kind in ("narrow", "wide"):
            return f"to{domain.base_type}(ifNull({expressions.of_kind('int', 1)}, 0))"
        if domain.kind == "string":
            return f"ifNull({expressions.of_kind('string', 1)}, '')"
        if domain.kind in ("date", "time"):
            return f"ifNull({expressions.of_kind(domain.kind, 1)}, {expressions.constant(domain)})"

    literal = random.choice(domain.literals)
    return differences.decimal_literal(literal) if domain.base_type.startswith("Decimal") else literal


class TableMaker:
    """Makes one table, in a session of the given zone."""

    def __init__(self, domains: Domains, name: str, zone: str, *, is_large: bool) -> None:
        self.domains = domains
        self.random = domains.random
        self.zone = zone
        self.table = Table(name, [], is_large=is_large)
        # The columns whose type is not declared as their domain's.
        self.declared_types: dict[str, str] = {}

    def make(self) -> tuple[Table, Change]:
        table = self.table
        engines = [self._plain] * 5 + [self._replacing] * 2
        engines += [self._summing, self._aggregating, self._collapsing, self._log]
        engine = self._plain() if table.is_large else self.random.choice(engines)()

        definitions = []
        for column in table.columns:
            type_name = self.declared_types.get(column.name, column.domain.type)
            definitions.append(f"{column.name} {type_name} {column.default}".strip())
        statements = [f"CREATE TABLE {table.name} ({', '.join(definitions)}) ENGINE = {engine}"]

        if table.is_frozen:
            statements.append(f"SYSTEM STOP MERGES {table.name}")
        return table, change(*statements)

    def _add(self, domain: Domain, name: str = "") -> Column:
        column = Column(name or f"c{len(self.table.columns)}", domain, pin=Pin.VALUES if name else Pin.NONE)
        self.table.columns.append(column)
        return column

    def _add_free_columns(self) -> list[Column]:
        """Adds columns of any type, and returns those that are inserted. The others are computed from these."""
        given = [self._add(self.domains.any()) for _ in range(self.random.randint(2, 5))]
        for _ in range(self.random.choice([0, 0, 1, 2])):
            column = self._add(self.domains.any())
            how = self.random.choice(["DEFAULT", "DEFAULT", "MATERIALIZED", "ALIAS"])
            inputs = Expressions(self.domains, given, self.zone, Pin.DEFINITION)
            value = default_for(column.domain, inputs)
            column.default = f"{how} {differences.alias_value(value) if how == 'ALIAS' else value}"
        return given

    def _add_key(self, rule: Rule) -> None:
        self.table.rule = rule
        for index in range(self.random.randint(1, 2)):
            domain = self.domains.key()
            self.table.key.append(self._add(replace(domain, literals=domain.literals[:5]), f"k{index}"))

    def _plain(self) -> str:
        self._add(ID, "id")
        given = self._add_free_columns()
        keyable = [column for column in given if column.domain.kind not in ("map", "nullables", "nested")]
        return self._engine("MergeTree") + self._keys(keyable, keyable)

    def _log(self) -> str:
        self.table.is_merge_tree = False
        self._add(ID, "id")
        self._add_free_columns()
        return differences.as_merge_tree(self.random.choice(["Memory", "Log", "TinyLog", "StripeLog"]))

    def _summing(self) -> str:
        self._add_key(Rule.SUM)
        self._add(HITS, "hits")
        for _ in range(self.random.randint(0, 3)):
            self._add(self.domains.amount())
        if self.random.random() < 0.3:
            self._add(MAP_KEYS, "`byMap.key`")
            self._add(MAP_AMOUNTS, "`byMap.amount`")
        return self._engine("SummingMergeTree") + self._keys(self.table.key, self.table.key)

    def _aggregating(self) -> str:
        self._add_key(Rule.AGGREGATE)
        is_stateless = self.random.random() < 0.5
        functions = self.random.choices(["sum", "min", "max"], k=self.random.randint(2, 3))
        for function in functions:
            makers = [self.domains.amount] if function == "sum" else [self.domains.integer, self.domains.string]
            column = self._add(self.random.choice(makers)())
            if is_stateless:
                self.declared_types[column.name] = differences.stateless_column(function, column.domain.type)
            else:
                self.declared_types[column.name] = f"SimpleAggregateFunction({function}, {column.domain.type})"

        engine = differences.stateless_engine(functions) if is_stateless else self._engine("AggregatingMergeTree")
        return engine + self._keys(self.table.key, self.table.key)

    def _replacing(self) -> str:
        self._add_key(Rule.REPLACE)
        arguments = [("version", VERSION), ("is_deleted", IS_DELETED)][: self.random.randint(0, 2)]
        for name, domain in arguments:
            self._add(domain, name)
        self._add_free_columns()

        self.table.has_spread_keys = self.random.random() < 0.5
        partitioned_by = [self._add(self.domains.key())] if self.table.has_spread_keys else self.table.key
        engine = self._engine("ReplacingMergeTree", ", ".join(name for name, _ in arguments))
        return engine + self._keys(self.table.key, partitioned_by)

    def _collapsing(self) -> str:
        self._add_key(Rule.COLLAPSE)
        self._add(SIGN, "sign")
        self._add_free_columns()
        self.table.is_frozen = self.random.random() < 0.5
        return self._engine("CollapsingMergeTree", "sign") + self._keys(self.table.key, self.table.key)

    def _engine(self, name: str, arguments: str = "") -> str:
        if self.random.random() < 0.15:
            return differences.replicated(name, f"/tables/{{database}}/{self.table.name}", arguments)
        return f"{name}({arguments})"

    def _keys(self, sorted_by: list[Column], partitioned_by: list[Column]) -> str:
        expressions = Expressions(self.domains, sorted_by, self.zone, Pin.VALUES)
        members = []
        for column in self.random.sample(sorted_by, self.random.randint(0, min(2, len(sorted_by)))):
            members.append(expressions.key_function(column).replace("@", expressions.read(column)))

        if self.table.rule is Rule.KEEP:
            order = f"tuple({listed(members)})"
        else:
            # Functions of the key's columns may lead, since they tell no further rows apart.
            leading = [optional(f"{member}, ") for member in members if member.endswith(")")]
            self.table.is_sorted_by_columns = not leading
            order = f"({''.join(leading)}{', '.join(column.name for column in sorted_by)})"

        if self.random.random() < 0.2:
            column = self.random.choice(self.table.columns if self.table.rule is Rule.KEEP else self.table.key)
            if not column.default and column.domain.kind != "map":
                order += optional(differences.shard_by(expressions.read(column)))

        granularity = self.random.choice([50, 1000, 8192] if self.table.is_large else [1, 1, 2, 3, 8, 8192])
        settings = f"SETTINGS index_granularity = {granularity}{differences.NULLABLE_KEYS}"
        return f"{self._partition_clause(partitioned_by)} ORDER BY {order} {settings}"

    def _partition_clause(self, candidates: list[Column]) -> str:
        unfit = ("float", "ints", "strings", "pair")
        candidates = [column for column in candidates if column.domain.kind not in unfit]
        if not candidates or (self.random.random() < 0.4 and not self.table.has_spread_keys):
            return ""

        column = self.random.choice(candidates)
        expressions = Expressions(self.domains, [column], self.zone, Pin.VALUES)
        function = expressions.key_function(column)
        if "toFloat" in function:
            # A partition key cannot be a float.
            function = "@"
        clause = f" PARTITION BY {function.replace('@', expressions.read(column))}"
        if self.table.has_spread_keys:
            return differences.partitions_that_share_keys(clause)

        # The constants name their zone, so that they mean the same partition to a session in another one.
        domain = column.domain
        for literal in domain.literals:
            value = domain.typed(literal)
            if domain.follows_session_zone:
                value = f"toTimeZone({value}, '{self.zone}')"
            self.table.partitions.append(f"tuple({function.replace('@', value)})")
        return optional(clause)
