"""Runs random scripts on Tallyhouse, on one shard and on three, and compares every answer with ClickHouse's.

Exits with 1 if an answer differs, or if too little was compared. See docs/testing.md.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from engines import ClickHouse, Engine, Tallyhouse
from generate import generate
from script import Query, Step, as_sql
from shrink import Shrinker
from trial import Finding, ReferenceRefusedChange, Trial

# Below these the generator has gone stale, and a pass would mean little.
LEAST_SHARE_COMPARED = 0.8
LEAST_SHARE_WITH_ROWS = 0.6


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--seed", type=int, default=1, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="start no seed after this long")
    parser.add_argument("--shards", type=int, nargs="+", default=[1, 3], help="the deployments to test")
    parser.add_argument("--shrink-seconds", type=float, default=30, help="how long to shrink each failure")
    parser.add_argument("--verbose", action="store_true", help="show why a script ended early")
    return parser.parse_args()


def report(seed: int, steps: list[Step], finding: Finding) -> None:
    print(f"\n-- Seed {seed}, on {finding.engine.name}: {finding.symptom}")
    for line in finding.detail.splitlines():
        print(f"-- {line}")
    print(as_sql(steps, for_reference=False))

    print("-- ClickHouse was asked:")
    for line in as_sql(steps, for_reference=True).splitlines():
        print(f"-- {line}")
    sys.stdout.flush()


def run_seed(seed: int, reference: Engine, subjects: list[Engine], options: argparse.Namespace) -> Counter[str]:
    """Stops at the first finding, since later ones may only follow from it."""
    steps = generate(seed)
    trial = Trial(reference, subjects)
    trial.counts["seeds"] += 1
    trial.counts["queries generated"] += sum(isinstance(step, Query) for step in steps)

    for index, step in enumerate(steps):
        try:
            finding = trial.run(step)
        except ReferenceRefusedChange as refusal:
            trial.counts["scripts that the reference ended"] += 1
            if options.verbose:
                print(f"\n-- Seed {seed} ended early: {refusal}")
            break
        if finding:
            trial.counts["failed seeds"] += 1
            report(seed, *Shrinker(reference, steps[: index + 1], finding, options.shrink_seconds).shrink())
            break
    return trial.counts


def verdict(counts: Counter[str]) -> str | None:
    """Why the run fails, if it does."""
    compared = counts["queries compared"]
    if counts["failed seeds"]:
        return "Tallyhouse differs from ClickHouse. Run one seed again with --seed N --count 1."
    if compared == 0 or compared < LEAST_SHARE_COMPARED * counts["queries generated"]:
        return f"Fewer than {LEAST_SHARE_COMPARED:.0%} of the queries were compared."
    if counts["of them with rows"] < LEAST_SHARE_WITH_ROWS * compared:
        return f"Fewer than {LEAST_SHARE_WITH_ROWS:.0%} of the compared queries had rows."
    return None


def main() -> None:
    options = parse_arguments()
    counts: Counter[str] = Counter()

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="differential-")))
        servers = []
        for shards in options.shards:
            servers.append(stack.enter_context(closing(Tallyhouse(folder / str(shards), options.binary, shards))))
        reference = stack.enter_context(closing(ClickHouse(folder / "reference")))
        # So that a run that is told to stop still ends its servers.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        for server in servers:
            server.wait_until_ready()

        deadline = time.monotonic() + options.minutes * 60
        for seed in range(options.seed, options.seed + options.count):
            if time.monotonic() > deadline:
                break
            counts += run_seed(seed, reference, list(servers), options)

    print("\n" + ", ".join(f"{count} {what}" for what, count in counts.items()))
    sys.exit(verdict(counts))


if __name__ == "__main__":
    main()
