"""Measurements beside the query table. Each gives a section of Markdown."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

from engines import Connection, Tallyhouse, resident_mib, seconds
from measure import Measurement
from report import table
from workload import Workload

CLIENTS = 16
LOOKUPS_PER_CLIENT = 200
SITES = 2000
REST_SECONDS = 10
MANY_GROUPS = 40_000_000
MEMORY_LIMITS = "max_memory_usage = 400000000, max_bytes_before_external_group_by = 200000000"


def _lookup_ms(port: int, client: int) -> list[float]:
    connection, times = Connection(port), []
    for index in range(LOOKUPS_PER_CLIENT):
        site = (client * LOOKUPS_PER_CLIENT + index) * 7 % SITES
        start = time.perf_counter()
        connection.post(f"SELECT day, sum(cents) FROM daily WHERE site = {site} GROUP BY day ORDER BY day")
        times.append(1000 * (time.perf_counter() - start))
    return times


def _percentiles(port: int) -> list[str]:
    with ThreadPoolExecutor(CLIENTS) as pool:
        times = sorted(ms for client in pool.map(_lookup_ms, [port] * CLIENTS, range(CLIENTS)) for ms in client)
    return [f"{times[len(times) * percent // 100]:.1f}" for percent in (50, 99)]


def lookups(engine: Tallyhouse, workload: Workload) -> str:
    """Adds rows to the rollup."""
    started_mib = resident_mib(engine.process.pid)
    rows, done = [["idle", *_percentiles(engine.port)]], threading.Event()

    def insert() -> None:
        connection, site = Connection(engine.port), 0
        while not done.is_set():
            site = (site + 1) % SITES
            connection.post(f"INSERT INTO daily {workload.rollup.select} WHERE site = {site}")

    with ThreadPoolExecutor(1) as pool:
        inserts = pool.submit(insert)
        try:
            rows.append(["during inserts", *_percentiles(engine.port)])
        finally:
            done.set()
        inserts.result()
    for sql in workload.queries.values():
        engine.text(sql)
    time.sleep(REST_SECONDS)
    return (
        f"## One-key lookups from {CLIENTS} clients\n\n"
        + table(["", "p50 ms", "p99 ms"], rows)
        + f"\nAn idle server holds {started_mib:.0f} MiB after its start, and "
        + f"{resident_mib(engine.process.pid):.0f} MiB {REST_SECONDS} s after all the queries.\n"
    )


def scaling(tenth: Measurement, whole: Measurement) -> str:
    small, large = tenth.query_seconds | tenth.step_seconds, whole.query_seconds | whole.step_seconds
    rows = [[n, f"{1000 * t:.1f}", f"{1000 * large[n]:.1f}", f"{large[n] / t:.1f}"] for n, t in small.items()]
    peaks = [[step, f"{mib:.0f}", f"{whole.step_peak_mib[step]:.0f}"] for step, mib in tenth.step_peak_mib.items()]
    return (
        "## From a tenth of the data to all of it\n\n"
        + table(["", "a tenth, ms", "all, ms", "growth"], rows)
        + "\n"
        + table(["peak resident memory", "a tenth, MiB", "all, MiB"], peaks)
    )


def _watched(engine: Tallyhouse, sql: str) -> tuple[float, float]:
    """A query's seconds, and how far it raised the coordinator's resident memory."""
    pid = engine.coordinator_pid()
    before = peak = resident_mib(pid)
    with ThreadPoolExecutor(1) as pool:
        query = pool.submit(seconds, lambda: engine.text(sql))
        while not query.done():
            peak = max(peak, resident_mib(pid))
            time.sleep(0.01)
    return query.result(), peak - before


def fill_spread(engine: Tallyhouse, scale: float) -> None:
    """A table in which every key has one row on each of two shards."""
    engine.text("CREATE TABLE spread (key UInt64, copy UInt8, n UInt32) ENGINE = MergeTree ORDER BY (copy, n)")
    for shard in (1, 2):
        select = f"SELECT intHash64(number), {shard}, number FROM numbers({int(MANY_GROUPS * scale)})"
        engine.text(f"INSERT INTO spread SETTINGS shard = {shard} {select}")
    engine.text("OPTIMIZE TABLE spread FINAL")


def bounded_memory(engine: Tallyhouse, groups: int) -> list[str]:
    """One row of the table under `BOUNDED_MEMORY_HEADER`. Call it on processes that have just started."""
    sql = f"SELECT key, count() AS c, sum(n) AS s FROM spread WHERE n < {groups} GROUP BY key ORDER BY s DESC LIMIT 1"
    limited, growth = _watched(engine, f"{sql} SETTINGS {MEMORY_LIMITS}")
    free, _ = _watched(engine, sql)
    if engine.query(f"{sql} SETTINGS {MEMORY_LIMITS}")[0][1:] != ["2", str(2 * (groups - 1))]:
        raise RuntimeError("the GROUP BY in bounded memory gave a wrong answer")
    return [f"{groups:,}", f"{free:.2f}", f"{limited:.2f}", f"{limited / free:.2f}", f"{growth:.0f}"]


BOUNDED_MEMORY_HEADER = ["groups", "no limit, s", "within 400 MB, s", "ratio", "coordinator's growth, MiB"]
