"""Cuts a failing script down, for as long as its last step fails in the same way."""

import time
from dataclasses import replace

from engines import Engine
from script import Change, Query, Step, optional_spans
from trial import Finding, ReferenceRefusedChange, Trial

# A script opens with the session's settings, on which the meaning of the rest depends.
SETTING = "⟦SET "


class Shrinker:
    def __init__(self, reference: Engine, steps: list[Step], finding: Finding, seconds: float) -> None:
        self.reference = reference
        self.steps = steps
        self.finding = finding
        self.deadline = time.monotonic() + seconds
        # The steps whose effects the engines hold now. Another query can be tried on them without a replay.
        self.loaded: tuple[list[Step], Trial] | None = None

    def shrink(self) -> tuple[list[Step], Finding]:
        *earlier, last = self.steps
        self._adopt([*(step for step in earlier if isinstance(step, Change)), last])
        self._shrink_step(len(self.steps) - 1)

        for index in reversed(range(len(self.steps) - 1)):
            step = self.steps[index]
            if not (isinstance(step, Change) and step.statements[0].startswith(SETTING)):
                self._adopt(self.steps[:index] + self.steps[index + 1 :])

        for index in reversed(range(len(self.steps))):
            self._shrink_step(index)
        return self.steps, self.finding

    def _shrink_step(self, index: int) -> None:
        step = self.steps[index]
        for statement in range(1 if isinstance(step, Query) else len(step.statements)):
            self._shrink_statement(index, statement)

    def _shrink_statement(self, index: int, statement: int) -> None:
        """Drops optional pieces: many at a time first, since most rows of an insert do not matter."""
        size = max(1, len(list(optional_spans(self._text(index, statement)))) // 2)
        while size > 0:
            position = 0
            while spans := sorted(optional_spans(self._text(index, statement)))[position : position + size]:
                shorter = without(self._text(index, statement), spans)
                if not self._adopt(self._with_text(index, statement, shorter)):
                    position += size
            size //= 2

    def _text(self, index: int, statement: int) -> str:
        step = self.steps[index]
        return step.sql if isinstance(step, Query) else step.statements[statement]

    def _with_text(self, index: int, statement: int, text: str) -> list[Step]:
        steps = list(self.steps)
        step = steps[index]
        if isinstance(step, Query):
            steps[index] = replace(step, sql=text)
        else:
            statements = list(step.statements)
            statements[statement] = text
            steps[index] = replace(step, statements=tuple(statements))
        return steps

    def _adopt(self, candidate: list[Step]) -> bool:
        """Takes the candidate for the script if it fails alike."""
        if time.monotonic() > self.deadline:
            return False
        try:
            finding = self._last_finding(candidate)
        except ReferenceRefusedChange:
            return False

        if not finding or finding.symptom != self.finding.symptom:
            return False
        self.steps = candidate
        self.finding = finding
        return True

    def _last_finding(self, steps: list[Step]) -> Finding | None:
        *earlier, last = steps
        if self.loaded and self.loaded[0] == earlier and isinstance(last, Query):
            return self.loaded[1].run(last)

        self.loaded = None
        trial = Trial(self.reference, [self.finding.engine])
        if any(trial.run(step) for step in earlier):
            return None
        if isinstance(last, Query):
            self.loaded = (earlier, trial)
        return trial.run(last)


def without(text: str, spans: list[tuple[int, int]]) -> str:
    """The spans are in order of their starts, and may lie within one another."""
    kept = []
    position = 0
    for start, end in spans:
        if start >= position:
            kept.append(text[position:start])
            position = end
    return "".join(kept) + text[position:]
