"""Measures what each role spends on each kind of work, for docs/sizing.md: sizing.py BINARY SHARDS REPLICAS

It counts CPU time and not seconds, so that many nodes can share a few cores. Linux only.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from harness import Server, expect, local_cluster

IDLE_SECONDS = 4
BULK_ROWS = 2_000_000
GROUPS = 20_000
GROUP_BY = "SELECT item, count(), sum(n) FROM wide GROUP BY item FORMAT Null"


def cpu_seconds(pid: int) -> float:
    """Reads the clock that clock_getcpuclockid would name."""
    return time.clock_gettime(~pid << 3 | 2)


def private_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0]) / 1024


class Meter:
    def __init__(self, folder: Path) -> None:
        processes = json.loads((folder / "cluster.json").read_text())["processes"]
        self.groups: list[list[int]] = [
            [process["pid"] for process in processes if min(process.get("shard", 0), 2) == group] for group in range(3)
        ]
        self.idle = [0.0] * len(self.groups)
        print("| CPU ms | coordinator | shard 1's nodes | all other nodes |\n|---|---|---|---|")
        self.idle = self.measure("idle, a second", lambda: time.sleep(IDLE_SECONDS), per=IDLE_SECONDS)
        self.print("private MiB when idle", [sum(map(private_mib, pids)) for pids in self.groups])

    def print(self, what: str, figures: list[float]) -> None:
        print(f"| {what} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)

    def used(self) -> list[float]:
        return [sum(map(cpu_seconds, pids)) for pids in self.groups]

    def measure(self, what: str, work: Callable[[], object], times: int = 1, per: float = 1) -> list[float]:
        """The CPU seconds for each time and unit, less what would have been spent idle."""
        before, started = self.used(), time.monotonic()
        for _ in range(times):
            work()
        seconds, spent = time.monotonic() - started, zip(before, self.used(), self.idle, strict=True)
        costs = [(after - start - idle * seconds) / times / per for start, after, idle in spent]
        self.print(what, [cost * 1000 for cost in costs])
        return costs


def measure_all(server: Server, folder: Path, shards: int) -> None:
    for table in ("small", "bulk", "wide"):
        server.query(f"CREATE TABLE {table} (id UInt64, item UInt32, n UInt64) ENGINE = MergeTree ORDER BY id")
    server.query("SYSTEM STOP MERGES")
    meter, times = Meter(folder), max(10, 200 // shards)

    def rows(count: int) -> bytes:
        return server.send(
            f"SELECT number, intHash32(number) % {GROUPS}, number % 1000 FROM numbers({count}) FORMAT CSV"
        )

    def insert(table: str, data: bytes) -> Callable[[], object]:
        return lambda: server.send(f"INSERT INTO {table} FORMAT CSV", data)

    insert("small", rows(1000))()
    meter.measure("SELECT 1", lambda: server.query("SELECT 1"), 200)
    meter.measure("a sum over a small table", lambda: server.query("SELECT sum(n) FROM small"), 3 * times)
    meter.measure("an insert of 1,000 rows", insert("small", rows(1000)), times)
    meter.measure("a million rows of CSV", insert("bulk", rows(BULK_ROWS)), per=BULK_ROWS / 1e6)

    # Every shard gets every group, which is the worst case.
    for shard in range(1, shards + 1):
        server.query(f"INSERT INTO wide SELECT number, number, 1 FROM numbers({GROUPS})", shard=str(shard))
    expect(server.query("SELECT count() FROM wide"), str(GROUPS * shards))
    meter.measure("a million groups sent by shards", lambda: server.query(GROUP_BY), 5, per=GROUPS * shards / 1e6)
    meter.print("private MiB at the end", [sum(map(private_mib, pids)) for pids in meter.groups])


def main() -> None:
    binary, shards, replicas = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    with tempfile.TemporaryDirectory() as folder, local_cluster(binary, Path(folder), shards, replicas) as server:
        server.wait_until_whole(shards * replicas)
        measure_all(server, Path(folder), shards)


if __name__ == "__main__":
    main()
