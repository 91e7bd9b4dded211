"""Runs steps on the reference and on Tallyhouse, and says where they part."""

from collections import Counter
from dataclasses import dataclass

import compare
from engines import Answer, Engine, Refusal
from script import Change, Query, Step, render

# Errors that are a fault whatever the statement: an internal error, and none at all.
CRASH_CODES = (49, None)


@dataclass(frozen=True)
class Finding:
    engine: Engine
    # The shrinker keeps this the same, so that it does not wander to another fault.
    symptom: str
    detail: str


class ReferenceRefusedChange(Exception):
    """The script cannot go on: its later steps assume the change, and the reference may have made half of it."""


def refused(engine: Engine, sql: str, refusal: Refusal) -> Finding:
    return Finding(engine, f"refused with code {refusal.code}", f"{sql[:200]}\n{refusal.message}")


class Trial:
    """One pass over a script, from empty databases."""

    def __init__(self, reference: Engine, subjects: list[Engine]) -> None:
        self.reference = reference
        self.subjects = subjects
        self.counts: Counter[str] = Counter()
        for engine in [reference, *subjects]:
            engine.reset()

    def run(self, step: Step) -> Finding | None:
        return self._query(step) if isinstance(step, Query) else self._change(step)

    def _query(self, query: Query) -> Finding | None:
        expected = self.reference.ask(render(query.sql, for_reference=True))
        if isinstance(expected, Refusal):
            self.counts["queries that the reference refused"] += 1
        else:
            self.counts["queries compared"] += 1
            self.counts["of them with rows"] += compare.has_rows(expected)

        for engine in self.subjects:
            if finding := self._check(engine, query, expected):
                return finding
        return None

    def _check(self, engine: Engine, query: Query, expected: Answer) -> Finding | None:
        sql = render(query.sql, for_reference=False)
        answer = engine.ask(sql)
        if isinstance(answer, Refusal):
            is_allowed = isinstance(expected, Refusal) and answer.code not in CRASH_CODES
            return None if is_allowed else refused(engine, sql, answer)

        # We answer many calls that ClickHouse refuses.
        if isinstance(expected, Refusal):
            return None
        if found := compare.difference(answer, expected, is_ordered=query.is_ordered):
            return Finding(engine, *found)
        return None

    def _change(self, change: Change) -> Finding | None:
        if change.refused_if and compare.parse(self._on_reference(change.refused_if))[1] != [["0"]]:
            return self._expect_refusal(render(change.statements[0], for_reference=False))

        for statement in change.statements:
            if sql := render(statement, for_reference=True):
                self._on_reference(sql)
            if sql := render(statement, for_reference=False):
                self.counts["changes"] += 1
                for engine in self.subjects:
                    answer = engine.ask(sql)
                    if isinstance(answer, Refusal):
                        return refused(engine, sql, answer)
        return None

    def _on_reference(self, sql: str) -> str:
        answer = self.reference.ask(sql)
        if isinstance(answer, Refusal):
            raise ReferenceRefusedChange(f"{sql}\n{answer.message}")
        return answer

    def _expect_refusal(self, sql: str) -> Finding | None:
        self.counts["changes"] += 1
        for engine in self.subjects:
            answer = engine.ask(sql)
            if not isinstance(answer, Refusal):
                return Finding(engine, "accepted what must be refused", sql)
            if answer.code in CRASH_CODES:
                return refused(engine, sql, answer)
        return None
