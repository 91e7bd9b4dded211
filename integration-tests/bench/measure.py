"""Times the workload on one engine."""

import json
import math
import shutil
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path

from engines import Engine, Rows, seconds
from workload import Workload

TIMED_RUNS = 3


@dataclass
class Measurement:
    engine: str
    version: str = ""
    stored_bytes: int = 0
    step_seconds: dict[str, float] = field(default_factory=dict)
    step_peak_mib: dict[str, float] = field(default_factory=dict)
    query_seconds: dict[str, float] = field(default_factory=dict)
    answers: dict[str, Rows] = field(default_factory=dict)

    @staticmethod
    def read(path: Path) -> "Measurement":
        return Measurement(**json.loads(path.read_text()))

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self)))


def best_seconds(engine: Engine, sql: str) -> float:
    return min(seconds(lambda: engine.query(sql)) for _ in range(TIMED_RUNS))


def record_of(folder: Path) -> Path:
    return folder.with_name(folder.name + ".json")


def measure(
    start: Callable[[Path], Engine], folder: Path, workload: Workload, queries: list[str], keep: bool
) -> Measurement:
    """With `keep`, uses the data that is loaded already, if any, and leaves the rollup unmerged for the next run."""
    marker = folder.with_name(folder.name + ".loaded")
    is_loaded = keep and marker.exists()
    if not is_loaded:
        marker.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
    with closing(start(folder)) as engine:
        if is_loaded:
            result = Measurement.read(record_of(folder))
            engine.hold_merges(workload)
        else:
            print(f"loading {folder}", file=sys.stderr)
            result = Measurement(engine.name, engine.version(), step_seconds=engine.load(workload))
            result.stored_bytes = engine.stored_bytes()
            result.write(record_of(folder))
            marker.touch()
        for name in queries:
            result.answers[name] = engine.query(workload.queries[name])
            result.query_seconds[name] = best_seconds(engine, workload.queries[name])
        if not keep:
            marker.unlink()
            result.step_seconds |= engine.merge_rollup(workload)
        result.step_peak_mib |= engine.step_peaks()
    result.write(record_of(folder))
    return result


def same_cell(left: str, right: str) -> bool:
    """Floats may differ by the order of their additions; all else must be equal."""
    if left == right or "." not in left + right:
        return left == right
    try:
        return math.isclose(float(left), float(right), rel_tol=1e-9)
    except ValueError:
        return False


def same_rows(left: Rows, right: Rows) -> bool:
    pairs = zip(left, right, strict=False)
    return len(left) == len(right) and all(len(a) == len(b) and all(map(same_cell, a, b)) for a, b in pairs)
