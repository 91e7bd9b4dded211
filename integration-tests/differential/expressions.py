"""Random expressions and filters over the columns in scope."""

import re
from dataclasses import dataclass
from enum import IntEnum

import differences
from functions import AGGREGATES, KEY_FUNCTIONS, KINDS, TEMPLATES, WORDS
from script import listed
from values import Domain, Domains

PLACEHOLDER = re.compile(r"\{(\w+)\}")
SORTABLE_KINDS = ["narrow", "narrow", "wide", "decimal", "string", "date", "time", "time"]
CONSTANTS = {
    "narrow": ["0", "1", "2", "(-1)", "100", "255", "(-129)", "65536", "4294967295"],
    "wide": ["9007199254740993", "9223372036854775807", "18446744073709551615", "(-9223372036854775807)"],
    "float": ["0.5", "(-2.5)", "1e10", "255.5", "9007199254740992.", "18446744073709551616."],
    "decimal": ["toDecimal32('19.99', 2)", "toDecimal64('-0.5', 3)"],
    "string": ["''", "'a'", "'ab'", "'B'"],
    "enum": ["CAST('a' AS Enum8('a' = 1))"],
    "fixed": ["toFixedString('a', 2)"],
    "uuid": ["toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0')"],
    "ints": ["[1, 2]", "[0, -1, 0]"],
    "strings": ["['a', 'b']"],
    "nullables": ["[1, NULL]"],
    "nested": ["[[1], []]"],
    "bool": ["true", "false"],
    "pair": ["(1, 'a')"],
    "map": ["map('a', 1)"],
}


class Pin(IntEnum):
    """How much of a column must stay as it is."""

    NONE = 0
    # A view, or a default that is stored with the row, reads it.
    DEFINITION = 1
    # It is in a key or a merge rule, or old rows compute a default from it.
    VALUES = 2


@dataclass
class Column:
    name: str
    domain: Domain
    # What follows the type in CREATE, such as `DEFAULT 5`.
    default: str = ""
    pin: Pin = Pin.NONE

    @property
    def is_computed(self) -> bool:
        return self.default.startswith(("MATERIALIZED", "ALIAS"))


def includes(kind: str, other: str) -> bool:
    return other in KINDS.get(kind, [kind])


class Expressions:
    """Writes expressions over some columns, for a session in some zone."""

    def __init__(self, domains: Domains, columns: list[Column], zone: str, pin: Pin = Pin.NONE) -> None:
        self.domains = domains
        self.random = domains.random
        self.columns = [column for column in columns if differences.is_readable_alone(column.name)]
        self.zone = zone
        # Stored expressions pin the columns that they read.
        self.pin = pin

    def read(self, column: Column) -> str:
        column.pin = max(column.pin, self.pin)
        return self._zoned(column.name, column.domain)

    def constant(self, domain: Domain) -> str:
        """One of the domain's values, which behaves as its column does."""
        return self._zoned(domain.typed(self.random.choice(domain.literals)), domain)

    def _zoned(self, sql: str, domain: Domain) -> str:
        return differences.in_session_zone(sql, self.zone) if domain.follows_session_zone else sql

    def of_kind(self, kind: str, depth: int = 2) -> str:
        if kind == "condition":
            return self.condition(depth)
        if kind == "sortable":
            return self.of_kind(self.random.choice(SORTABLE_KINDS), depth)

        columns = [column for column in self.columns if includes(kind, column.domain.kind)]
        if columns and self.random.random() < (0.5 if depth > 0 else 0.9):
            return self.read(self.random.choice(columns))

        kind = self.random.choice(KINDS.get(kind, [kind])).removeprefix("far_")
        if depth > 0 and kind in TEMPLATES:
            return self.fill(self._fitting(TEMPLATES[kind]), depth - 1)
        if kind == "date":
            return f"toDate({self.domains.day()})"
        if kind == "time":
            return f"toDateTime({self.domains.instant()}{differences.session_zone_argument(self.zone)})"
        return self.random.choice(CONSTANTS[kind])

    def fill(self, template: str, depth: int = 1) -> str:
        def expand(placeholder: re.Match[str]) -> str:
            name = placeholder[1]
            if name in WORDS:
                return self.random.choice(WORDS[name])
            if name == "zone":
                return f"'{self.domains.zone()}'"
            if name == "session_zone":
                return differences.session_zone_argument(self.zone)
            if name == "roomy":
                return differences.exact_number(self.of_kind("exact", depth))
            return self.of_kind(name, depth)

        return PLACEHOLDER.sub(expand, template)

    def any(self) -> str:
        if self.random.random() < 0.3:
            return self.read(self.random.choice(self.columns))
        return self.fill(self._fitting([template for group in TEMPLATES.values() for template in group]))

    def aggregate(self) -> str:
        return self.fill(self._fitting(AGGREGATES), self.random.randint(0, 1))

    def _fitting(self, templates: list[str]) -> str:
        """Most likely a template that can take one of the columns, since constants have few values."""
        for template in self.random.choices(templates, k=8):
            for kind in PLACEHOLDER.findall(template):
                if kind == "sortable" or any(includes(kind, column.domain.kind) for column in self.columns):
                    return template
        return self.random.choice(templates)

    def key_function(self, column: Column) -> str:
        """A template in which `@` stands for the column, or for a constant like it."""
        templates = ["@"]
        for kind, functions in KEY_FUNCTIONS.items():
            if includes(kind, column.domain.kind):
                templates += functions
        return self.fill(self.random.choice(templates))

    def grouping_key(self) -> str:
        column = self.random.choice(self.columns)
        if column.domain.kind in ("float", "uuid", "map") or self.random.random() < 0.2:
            # It must read a column: a constant would be taken for a position.
            return f"materialize({self.of_kind('sortable', 1)})"
        return self.key_function(column).replace("@", self.read(column))

    def condition(self, depth: int = 2) -> str:
        draw = self.random.random()
        if depth > 0 and draw < 0.3:
            terms = [self.condition(depth - 1) for _ in range(self.random.randint(2, 3))]
            return f"({listed(terms, self.random.choice([' AND ', ' OR ', ' OR ']))})"
        if depth > 0 and draw < 0.4:
            return f"(NOT {self.condition(depth - 1)})"
        if depth > 0 and draw < 0.55:
            return self.fill(self._fitting(TEMPLATES["condition"]), depth - 1)
        return f"({self._range_condition(self.random.choice(self.columns))})"

    def _range_condition(self, column: Column) -> str:
        """A column against constants: what an index can answer."""
        domain = column.domain
        value = self.read(column)
        operator = self.random.choice(WORDS["op"])
        negation = self.random.choice(["", "", "NOT "])
        draw = self.random.random()

        if domain.is_nullable and draw < 0.15:
            return f"{value} IS {negation}NULL"
        if domain.kind == "uuid":
            return f"{differences.sortable_uuid(value)} {operator} {self.domains.bare_constant(domain)}"
        if domain.kind in ("map", "nullables", "nested"):
            return f"length({value}) {operator} 1"

        if draw < 0.25:
            return f"{value} {operator} {self.domains.bare_constant(domain)}"
        if draw < 0.35 and domain.kind not in ("ints", "strings"):
            return f"{value} {negation}IN ({listed(self.domains.bare_constant(domain) for _ in range(3))})"
        if draw < 0.55 and (mixed := self._against_another_type(column, operator)):
            return mixed

        function = self.key_function(column)
        left = function.replace("@", value)
        first, second = (function.replace("@", self.constant(domain)) for _ in range(2))
        if draw < 0.65:
            return f"{left} {negation}BETWEEN {first} AND {second}"
        if draw < 0.72:
            return f"{left} {negation}IN ({first}, {second})"
        if draw < 0.8:
            return f"{first} {operator} {left}"
        return f"{left} {operator} {first}"

    def _against_another_type(self, column: Column, operator: str) -> str | None:
        kind = column.domain.kind
        value = self.read(column)
        constants = Expressions(self.domains, [], self.zone)

        if includes("number", kind):
            return f"{value} {operator} {constants.of_kind('number', 0)}"
        if includes("any_decimal", kind):
            return f"{value} {operator} {differences.exact_number(constants.of_kind('exact', 0))}"
        if kind == "string":
            return self.fill(self.random.choice(["@ LIKE {pattern}", "startsWith(@, {needle})"])).replace("@", value)
        if includes("any_date", kind):
            return f"{differences.date_beside_time(value, self.zone)} {operator} {constants.of_kind('time', 0)}"
        if column.domain.follows_session_zone:
            date = self.domains.date()
            return f"{value} {operator} {differences.date_beside_time(constants.constant(date), self.zone)}"
        return None
