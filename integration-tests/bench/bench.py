"""Times Tallyhouse beside ClickHouse and DuckDB, checks that their answers agree, and prints Markdown."""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import debian
import flights
import replication
import report
import sections
from engines import ClickHouse, DuckDB, Tallyhouse
from measure import Measurement, measure, record_of, same_rows
from workload import Workload

ROOT = Path(__file__).resolve().parents[2]
SECTIONS = ["flights", "queries", "lookups", "scaling", "shards", "memory", "inserts", "failover", "steady"]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}, or all; by default, queries")
    add("--only", default="", metavar="REGEX", help="time only the queries whose names match")
    add("--scale", type=float, default=1.0, help="the share of the full data to use")
    add("--shards", type=int, default=1, help="above 1, run `tallyhouse cluster` in place of `server`")
    add("--data", type=Path, default=ROOT / "target/bench", help="the folder for generated and loaded data")
    add("--binary", type=Path, help="use this binary instead of building one")
    add("--label", default="tallyhouse", help="names Tallyhouse's data folder, to keep two builds apart")
    add("--keep", action="store_true", help="reuse loaded data, and leave the rollup unmerged for the next run")
    add("--cached-peers", action="store_true", help="take the peers' times from their last run; for tuning only")
    add("--minutes", type=float, default=10, help="how long the steady load lasts")
    add("--chart", type=Path, help="write the query times here as SVG")
    options = parser.parse_args()
    options.sections = SECTIONS if options.sections == ["all"] else options.sections or ["queries"]
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()}")
    return options


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.workload = options, Workload.read(options.data.resolve(), options.scale)
        self.queries = [name for name in self.workload.queries if re.search(options.only, name)]
        self.binary: Path = options.binary or ROOT / "target/release/tallyhouse"
        self.measured: dict[Path, Measurement] = {}
        self.disagreements: list[str] = []

    def folder(self, workload: Workload, shards: int) -> Path:
        return workload.folder / f"{self.options.label}-{shards}"

    def ours(self, workload: Workload, shards: int) -> Measurement:
        folder = self.folder(workload, shards)
        if folder not in self.measured:
            workload.generate()
            start = partial(Tallyhouse, binary=self.binary, shards=shards)
            self.measured[folder] = measure(start, folder, workload, self.queries, self.options.keep)
        return self.measured[folder]

    def peer(self, engine: type[ClickHouse | DuckDB | debian.TwoShards]) -> Measurement:
        folder = self.workload.folder / engine.__name__.lower()
        if self.options.cached_peers and record_of(folder).exists():
            cached = Measurement.read(record_of(folder))
            if set(self.queries) <= set(cached.query_seconds):
                return cached
        return measure(engine, folder, self.workload, self.queries, self.options.keep)

    def compare(self, results: list[Measurement]) -> str:
        """A difference fails the run, except one from the old ClickHouse, whose FINAL can miscount."""
        notes: list[str] = []
        for other in results[1:]:
            found = notes if other.engine == debian.TwoShards.name else self.disagreements
            for name in self.queries:
                ours, theirs = results[0].answers[name], other.answers[name]
                if not same_rows(ours, theirs):
                    found.append(f"{name}: {results[0].engine} has {ours}, {other.engine} {theirs}")
        return "\n".join([report.query_table(results, self.queries), report.step_table(results), *notes])

    def query_section(self) -> str:
        results = [self.ours(self.workload, self.options.shards), self.peer(ClickHouse), self.peer(DuckDB)]
        if self.options.chart:
            self.options.chart.write_text(report.chart(results, self.queries))
        return "## Queries\n\n" + self.compare(results)

    def lookup_section(self) -> str:
        """On a copy, because it inserts."""
        self.ours(self.workload, 1)
        copy = self.workload.folder / f"{self.options.label}-lookups"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(self.folder(self.workload, 1), copy)
        with closing(Tallyhouse(copy, self.binary, 1)) as engine:
            engine.text(f"SYSTEM START MERGES {self.workload.rollup.name}")
            text = sections.lookups(engine, self.workload)
        shutil.rmtree(copy)
        return text

    def scaling_section(self) -> str:
        tenth = Workload.read(self.options.data.resolve(), self.options.scale / 10)
        return sections.scaling(self.ours(tenth, self.options.shards), self.ours(self.workload, self.options.shards))

    def shard_section(self) -> str:
        two, one = (self.ours(self.workload, shards) for shards in (2, 1))
        results = [replace(two, engine="two shards"), replace(one, engine="server")]
        if shutil.which("clickhouse-server"):
            results.append(self.peer(debian.TwoShards))
        return "## Two shards\n\n" + self.compare(results)

    def memory_section(self) -> str:
        folder, rows = self.workload.folder / f"{self.options.label}-spread", []
        if not (self.options.keep and folder.exists()):
            shutil.rmtree(folder, ignore_errors=True)
            with closing(Tallyhouse(folder, self.binary, 2)) as engine:
                sections.fill_spread(engine, self.options.scale)
        for share in (0.1, 1):
            with closing(Tallyhouse(folder, self.binary, 2)) as engine:
                rows.append(sections.bounded_memory(engine, int(sections.MANY_GROUPS * self.options.scale * share)))
        return "## GROUP BY over two shards in bounded memory\n\n" + report.table(sections.BOUNDED_MEMORY_HEADER, rows)


def main() -> None:
    options = arguments()
    if not options.binary:
        subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    benchmark = Benchmark(options)

    replicated = (options.data.resolve() / f"{options.label}-replicated", benchmark.binary)
    run: dict[str, Callable[[], str]] = {
        "flights": partial(flights.check, options.data.resolve() / "flights", benchmark.binary),
        "queries": benchmark.query_section,
        "lookups": benchmark.lookup_section,
        "scaling": benchmark.scaling_section,
        "shards": benchmark.shard_section,
        "memory": benchmark.memory_section,
        "inserts": partial(replication.small_inserts, *replicated),
        "failover": partial(replication.failover, *replicated),
        "steady": partial(replication.steady_load, *replicated, options.minutes),
    }
    for section in options.sections:
        print(run[section](), flush=True)
    if benchmark.disagreements:
        sys.exit("The answers differ:\n" + "\n".join(benchmark.disagreements))


if __name__ == "__main__":
    main()
