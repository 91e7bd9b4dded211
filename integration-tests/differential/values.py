"""Column types, and the values that fill them: a few for each column, so that keys repeat and filters match."""

import datetime
from dataclasses import dataclass, replace
from random import Random

import differences

# A zone, and an instant at which its clocks changed or its month ended.
MOMENTS = [
    ("Europe/Berlin", 1761440400),  # An hour repeats.
    ("Europe/Berlin", 1743296400),  # An hour is skipped.
    ("America/New_York", 1762063200),
    ("America/New_York", 1741503600),
    ("America/Sao_Paulo", 1550368800),  # Midnight becomes 23:00.
    ("America/Havana", 1762059600),  # Midnight comes twice.
    ("Australia/Lord_Howe", 1743865200),  # Half an hour repeats.
    ("Asia/Tokyo", 1738335600),
    ("Asia/Kathmandu", 1735668900),  # The year ends at a quarter past in UTC.
    ("UTC", 1709251200),  # A leap day ends.
]
NEARBY_SECONDS = [0, 1, 59, 600, 1799, 1800, 3599, 3600, 5400, 7200, 30000, 86400, 90000, 40 * 86400]
INTEGER_TYPES = [f"{sign}Int{bits}" for sign in ("U", "") for bits in (8, 16, 32, 64)]
STRINGS = [
    "",
    "a",
    "ab",
    "abc",
    "b",
    "B",
    "a b ",
    "a%",
    "a_c",
    "a\\\\",
    "it\\'s",
    "é",
    "日本",
    "a\\0",
    "\\xff",
    "12",
    "-7",
]
FLOATS = ["0", "1", "-1", "0.5", "2.5", "-2.5", "0.1", "19.99", "255", "256", "16777216"]
EXTREME_FLOATS = ["nan", "inf", "-inf", "1e38", "-1e38", "1e-30", "9007199254740992.", "9223372036854775808."]
UUIDS = [
    "00000000-0000-0000-0000-000000000000",
    "00000000-0000-0001-ffff-ffffffffffff",
    "61f0c404-5cb3-11e7-907b-a6006ad3dba0",
    "ffffffff-ffff-ffff-0000-000000000001",
]


@dataclass(frozen=True)
class Domain:
    """A type and some of its values."""

    # Which expressions can use it: see `functions.KINDS`.
    kind: str
    # Without Nullable and LowCardinality.
    base_type: str
    # As VALUES takes them.
    literals: tuple[str, ...]
    is_nullable: bool = False
    is_low_cardinality: bool = False

    @property
    def type(self) -> str:
        name = f"Nullable({self.base_type})" if self.is_nullable else self.base_type
        return f"LowCardinality({name})" if self.is_low_cardinality else name

    @property
    def is_time(self) -> bool:
        return self.base_type.startswith("DateTime")

    @property
    def follows_session_zone(self) -> bool:
        return self.is_time and "'" not in self.base_type

    def with_default(self) -> "Domain":
        """This domain and its type's default, which for dates and times is at the end of the range."""
        return replace(self, kind=f"far_{self.kind}") if self.kind in ("date", "time") else self

    def typed(self, literal: str) -> str:
        """The literal as a constant of this type."""
        if self.base_type.startswith("Decimal"):
            literal = f"'{literal}'"
        return f"CAST({literal} AS {self.base_type})"


def integer_range(type_name: str) -> tuple[int, int]:
    bits = int(type_name.removeprefix("U").removeprefix("Int"))
    if type_name.startswith("U"):
        return 0, 2**bits - 1
    return -(2 ** (bits - 1)), 2 ** (bits - 1) - 1


class Domains:
    """Makes the domains of one script. Its times gather round two moments, so that its tables have some in common."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.moments = random.sample(MOMENTS, 2)

    def zone(self) -> str:
        return self.random.choice(self.moments)[0]

    def instant(self) -> int:
        _, instant = self.random.choice(self.moments)
        return instant + self.random.choice([-1, 1]) * self.random.choice(NEARBY_SECONDS)

    def day(self) -> str:
        return f"'{datetime.datetime.fromtimestamp(self.instant(), datetime.UTC).date()}'"

    def any(self) -> Domain:
        makers = [self.key] * 7 + [self.float, self.float, self.decimal, self.composite, self.composite]
        domain = self.random.choice(makers)()
        is_scalar = not domain.base_type.startswith(("Array", "Map", "Tuple"))
        if is_scalar and self.random.random() < 0.25:
            domain = replace(domain, is_nullable=True)
        if domain.kind in ("string", "narrow") and self.random.random() < 0.25:
            domain = replace(domain, is_low_cardinality=True)
        return domain

    def key(self) -> Domain:
        """A domain in which different literals are different values."""
        makers = [self.integer, self.time] * 3 + [self.string, self.date] * 2 + [self.time64, self.decimal, self.label]
        return self.random.choice(makers)()

    def _domain(self, kind: str, type_name: str, candidates: list[str]) -> Domain:
        distinct = list(dict.fromkeys(candidates))
        count = min(len(distinct), self.random.randint(3, 9))
        return Domain(kind, type_name, tuple(self.random.sample(distinct, count)))

    def _sometimes(self) -> bool:
        return self.random.random() < 0.35

    def integer(self) -> Domain:
        type_name = self.random.choice(INTEGER_TYPES)
        low, high = integer_range(type_name)
        numbers = [low, low + 1, high - 1, high, -7, -1, 0, 1, 2, 3, 10, 100, 255, 256, 2**31, 2**53 + 1, 2**63]
        kind = "wide" if type_name.endswith("64") else "narrow"
        return self._domain(kind, type_name, [str(number) for number in numbers if low <= number <= high])

    def float(self) -> Domain:
        extremes = EXTREME_FLOATS if self.random.random() < 0.6 else []
        return self._domain("float", self.random.choice(["Float32", "Float64"]), FLOATS + extremes)

    def decimal(self) -> Domain:
        precision, scale = self.random.choice([(9, 2), (12, 2), (18, 4), (30, 6), (38, 10)])
        amounts = ["0", "1", "-1", "19.99", "0.07", "-0.29", "1.15", "2.5", "-2.5", "1000.01"]
        if not self._sometimes():
            return self._domain("decimal", f"Decimal({precision}, {scale})", amounts)

        greatest = "9" * min(precision - scale, 24) + "." + "9" * scale
        return self._domain("far_decimal", f"Decimal({precision}, {scale})", [*amounts[:5], greatest, f"-{greatest}"])

    def string(self) -> Domain:
        return self._domain("string", "String", [f"'{text}'" for text in STRINGS])

    def label(self) -> Domain:
        return self.random.choice(
            [
                Domain("enum", "Enum8('z' = -128, 'a' = 0, 'b' = 1, 'ab' = 127)", ("'z'", "'a'", "'b'", "'ab'")),
                Domain("enum", "Enum16('b' = -300, 'a' = 7, 'ab' = 32767)", ("'a'", "'b'", "'ab'")),
                Domain("fixed", "FixedString(3)", ("''", "'a'", "'ab'", "'abc'", "'é'")),
                Domain("uuid", "UUID", tuple(f"'{uuid}'" for uuid in UUIDS)),
                Domain("bool", "Bool", ("true", "false")),
            ]
        )

    def date(self) -> Domain:
        type_name = self.random.choice(["Date", "Date", "Date32"])
        days = [self.day() for _ in range(10)]
        if not self._sometimes():
            return self._domain("date", type_name, days)

        ends = ["'1970-01-01'", "'2106-02-08'", "'2149-06-06'"]
        if type_name == "Date32":
            ends += ["'1900-01-01'", "'1969-12-31'", "'2299-12-31'"]
        return self._domain("far_date", type_name, days[:4] + ends)

    def time(self) -> Domain:
        type_name = self.random.choice(["DateTime", f"DateTime('{self.zone()}')"])
        instants = [str(self.instant()) for _ in range(12)]
        if not self._sometimes():
            return self._domain("time", type_name, instants)
        return self._domain("far_time", type_name, [*instants[:5], "0", "2147483648", "4294967295"])

    def time64(self) -> Domain:
        scale = self.random.choice([3, 6])
        type_name = self.random.choice([f"DateTime64({scale})", f"DateTime64({scale}, '{self.zone()}')"])
        texts = []
        for _ in range(8):
            time = datetime.datetime.fromtimestamp(self.instant(), datetime.UTC)
            texts.append(f"{time:%Y-%m-%d %H:%M:%S}.{self.random.choice(['000', '001', '999'])}")

        kind = "time"
        if self._sometimes():
            kind = "far_time"
            texts[4:] = ["1925-01-02 00:00:00.000", "1969-12-31 23:59:59.500", "2200-01-01 00:00:00.001"]
        return self._domain(kind, type_name, [f"toDateTime64('{text}', {scale}, 'UTC')" for text in texts])

    def composite(self) -> Domain:
        return self.random.choice(
            [
                Domain("ints", "Array(Int32)", ("[]", "[0]", "[1, 2, 3]", "[3, 1, 3]", "[-2147483648, 2147483647]")),
                Domain("ints", "Array(UInt8)", ("[]", "[1]", "[1, 2]", "[255, 255, 0]")),
                Domain("strings", "Array(String)", ("[]", "['']", "['a', 'b']", "['b', 'a', 'b']", "['é']")),
                Domain("nullables", "Array(Nullable(Int16))", ("[]", "[NULL]", "[1, NULL]", "[1, 2]", "[-1]")),
                Domain("nested", "Array(Array(UInt8))", ("[]", "[[]]", "[[1], [2, 3]]", "[[1, 2]]")),
                Domain("pair", "Tuple(Int32, String)", ("(0, '')", "(1, 'a')", "(1, 'b')", "(-5, 'a')")),
                Domain("map", "Map(String, UInt32)", ("map()", "map('a', 1)", "map('b', 4294967295, 'a', 2)")),
            ]
        )

    def amount(self) -> Domain:
        """Numbers whose sums are exact in any order, and fit their own type."""
        return self.random.choice(
            [
                Domain("wide", "UInt64", ("0", "1", "7", "4294967295", "9007199254740993")),
                Domain("wide", "Int64", ("0", "1", "-1", "5", "-5", "-4294967296")),
                Domain("float", "Float64", ("0", "0.5", "-0.5", "1.25", "1024")),
                Domain("decimal", "Decimal(38, 2)", ("0", "19.99", "-19.99", "0.07", "1000.01")),
            ]
        )

    def bare_constant(self, domain: Domain) -> str:
        """A value of the domain as people write it in a filter: without its type."""
        literal = self.random.choice(domain.literals)
        if domain.base_type.startswith("Decimal"):
            return differences.decimal_literal(literal)
        if domain.is_time and self._sometimes():
            return f"'{self.random.choice(differences.WALL_CLOCK_TIMES)}'"
        if domain.base_type.startswith("DateTime") and literal.isdigit():
            return f"toDateTime({literal}, 'UTC')"
        return literal
