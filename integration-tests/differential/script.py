"""Scripts of SQL, and the marks that the generators leave in their text.

A generator builds SQL with f-strings. Two kinds of mark ride along in it: where the reference must be asked in other
words (`either`), and what the shrinker may leave out (`optional`, `listed`).
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

EITHER = re.compile(r"⟦([^⟦⟧¦]*)¦([^⟦⟧¦]*)⟧")
LAST_SEPARATOR = re.compile(r"‹[^‹›]*›∎")
OTHER_MARKS = re.compile(r"[‹›∎]")


def either(ours: str, reference: str) -> str:
    """Text that Tallyhouse and the reference each get their own way. An empty statement is not sent."""
    return f"⟦{ours}¦{reference}⟧"


def optional(text: str) -> str:
    """Text that the statement can do without, and still have only one right answer."""
    return f"⟪{text}⟫" if text else ""


def listed(items: Iterable[str], separator: str = ", ") -> str:
    """A list in which every item is optional."""
    return "".join(optional(f"{item}‹{separator}›") for item in items) + "∎"


def render(text: str, *, for_reference: bool) -> str:
    """The SQL that one side is sent."""
    side = r"\2" if for_reference else r"\1"
    while EITHER.search(text):
        text = EITHER.sub(side, text)

    text = text.replace("⟪", "").replace("⟫", "")
    return OTHER_MARKS.sub("", LAST_SEPARATOR.sub("", text))


def optional_spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each optional piece starts and ends."""
    starts = []
    for position, character in enumerate(text):
        if character == "⟪":
            starts.append(position)
        elif character == "⟫":
            yield starts.pop(), position + 1


@dataclass(frozen=True)
class Query:
    sql: str
    is_ordered: bool = False


@dataclass(frozen=True)
class Change:
    """Statements that only make sense together, so the shrinker keeps or drops them as one."""

    statements: tuple[str, ...]
    # A query for the reference. If it counts any row, Tallyhouse must refuse the first statement and change nothing.
    refused_if: str = ""


def change(*statements: str) -> Change:
    return Change(statements)


Step = Query | Change


def as_sql(steps: list[Step], *, for_reference: bool) -> str:
    """The steps as a file for `--queries-file`."""
    lines = []
    for step in steps:
        for statement in [step.sql] if isinstance(step, Query) else step.statements:
            if sql := render(statement, for_reference=for_reference):
                lines.append(f"{sql};")
    return "\n".join(lines)
