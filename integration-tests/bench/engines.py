"""The three engines behind one interface. Each keeps its data in a folder of its own."""

import csv
import http.client
import io
import json
import socket
import subprocess
import time
import urllib.parse
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import chdb.session
import duckdb

from workload import Table, Workload

Rows = list[list[str]]

START_SECONDS = 120


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def resident_mib(pid: int, field: str = "VmRSS") -> float:
    """With VmHWM, the peak."""
    (line,) = (line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


class Engine(ABC):
    name: str

    def step_peaks(self) -> dict[str, float]:
        """The most resident memory during each step so far, in MiB, where it is known."""
        return {}

    @abstractmethod
    def query(self, sql: str) -> Rows: ...

    @abstractmethod
    def load(self, workload: Workload) -> dict[str, float]:
        """Creates and fills every table, and gives the seconds that each step took."""

    @abstractmethod
    def merge_rollup(self, workload: Workload) -> dict[str, float]: ...

    @abstractmethod
    def stored_bytes(self) -> int: ...

    @abstractmethod
    def version(self) -> str: ...

    @abstractmethod
    def close(self) -> None: ...

    def hold_merges(self, workload: Workload) -> None:
        """Keeps the rollup unmerged after a restart."""
        return


class MergeTreeEngine(Engine):
    """An engine that takes the workload's SQL as it is."""

    @abstractmethod
    def text(self, sql: str) -> str:
        """The result as TabSeparated."""

    @abstractmethod
    def insert_file(self, table: Table, path: Path) -> str: ...

    def query(self, sql: str) -> Rows:
        return list(csv.reader(io.StringIO(self.text(sql)), delimiter="\t", quoting=csv.QUOTE_NONE))

    def create(self, table: Table) -> None:
        self.text(table.create())

    def maintain(self, statement: str, table: Table) -> None:
        """Runs the statement with the table's name in place of `{}`."""
        self.text(statement.format(table.name))

    def step(self, name: str, work: Callable[[], object]) -> dict[str, float]:
        return {name: seconds(work)}

    def load(self, workload: Workload) -> dict[str, float]:
        raw, rollup = workload.raw, workload.rollup
        for table in [*raw, rollup]:
            self.create(table)
        times = self.step("load", lambda: [self.insert_file(table, workload.parquet(table)) for table in raw])
        times |= self.step("merge raw", lambda: self._optimize(raw))
        self.hold_merges(workload)
        fills = [f"INSERT INTO {rollup.name} {select}" for select in rollup.fills()]
        return times | self.step("fill rollup", lambda: [self.text(statement) for statement in fills])

    def _optimize(self, tables: list[Table]) -> None:
        for table in tables:
            self.maintain("SYSTEM START MERGES {}", table)
            self.maintain("OPTIMIZE TABLE {} FINAL", table)

    def hold_merges(self, workload: Workload) -> None:
        self.maintain("SYSTEM STOP MERGES {}", workload.rollup)

    def merge_rollup(self, workload: Workload) -> dict[str, float]:
        return self.step("merge rollup", lambda: self._optimize([workload.rollup]))

    def stored_bytes(self) -> int:
        return int(self.text("SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = 'default'"))

    def version(self) -> str:
        return self.text("SELECT version()").strip()


class ClickHouse(MergeTreeEngine):
    name = "ClickHouse"

    def __init__(self, folder: Path) -> None:
        self.session = chdb.session.Session(str(folder))
        self.text("SET use_query_condition_cache = 0, session_timezone = 'UTC'")

    def text(self, sql: str) -> str:
        return bytes(self.session.query(sql, "TabSeparated").bytes()).decode()

    def insert_file(self, table: Table, path: Path) -> str:
        return self.text(f"INSERT INTO {table.name} SELECT * FROM file('{path}', Parquet, '{table.columns}')")

    def close(self) -> None:
        self.session.close()


class Connection:
    """One keep-alive HTTP connection to Tallyhouse."""

    def __init__(self, port: int) -> None:
        self.http = http.client.HTTPConnection("127.0.0.1", port, blocksize=1 << 20)

    def post(self, sql: str, data: BinaryIO | None = None, data_bytes: int = 0) -> str:
        path = "/?" + urllib.parse.urlencode({"query": sql})
        self.http.request("POST", path, data, {"Content-Length": str(data_bytes)})
        response = self.http.getresponse()
        body = response.read().decode()
        if response.status != 200:
            raise RuntimeError(f"{sql}: {body}")
        return body


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


class Tallyhouse(MergeTreeEngine):
    """`tallyhouse server`, or with several shards `tallyhouse cluster`."""

    name = "Tallyhouse"

    def __init__(self, folder: Path, binary: Path, shards: int, replicas: int = 1) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.shards = folder, free_port(), shards
        self.peaks: dict[str, float] = {}
        role = ["cluster", f"--shards={shards}", f"--replicas={replicas}"] if shards * replicas > 1 else ["server"]
        options = [f"--data-dir={folder}", f"--http-port={self.port}", f"--grpc-port={free_port()}"]
        log = folder.with_name(folder.name + ".log")
        with log.open("w") as output:
            self.process = subprocess.Popen([binary, *role, *options], stdout=output, stderr=output)
        deadline = time.monotonic() + START_SECONDS
        while not self._is_ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.close()
                raise RuntimeError(f"Tallyhouse did not start; see {log}")
            time.sleep(0.05)
        self.connection = Connection(self.port)

    def _is_ready(self) -> bool:
        probe = Connection(self.port).http
        try:
            probe.request("GET", "/ready")
            return probe.getresponse().status == 200
        except OSError:
            return False
        finally:
            probe.close()

    def step(self, name: str, work: Callable[[], object]) -> dict[str, float]:
        pid = self.coordinator_pid()
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # Forgets the peak so far.
        times = super().step(name, work)
        self.peaks[name] = resident_mib(pid, "VmHWM")
        return times

    def step_peaks(self) -> dict[str, float]:
        return self.peaks

    def coordinator_pid(self) -> int:
        if self.shards == 1:
            return self.process.pid
        processes = json.loads((self.folder / "cluster.json").read_text())["processes"]
        return int(next(process["pid"] for process in processes if process["role"] == "coordinator"))

    def text(self, sql: str) -> str:
        return self.connection.post(sql)

    def version(self) -> str:
        return self.text("SELECT tallyhouseVersion()").strip()

    def insert_file(self, table: Table, path: Path) -> str:
        with path.open("rb") as data:
            return self.connection.post(f"INSERT INTO {table.name} FORMAT Parquet", data, path.stat().st_size)

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()


class DuckDB(Engine):
    """Gets the same rows in the same order, and a GROUP BY wherever the others fold rows."""

    name = "DuckDB"

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.connection = folder, duckdb.connect(str(folder / "bench.duckdb"))
        self.connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")

    @staticmethod
    def _folded(source: str) -> str:
        sums = ", ".join(f"sum({name})::UBIGINT AS {name}" for name in ("hits", "clicks", "cents"))
        return f"SELECT day, site, country, {sums} FROM {source} GROUP BY day, site, country"

    def query(self, sql: str) -> Rows:
        rows = self.connection.execute(sql.replace("daily FINAL", f"({self._folded('daily')})")).fetchall()
        return [[str(value) for value in row] for row in rows]

    def _load_table(self, table: Table, path: Path) -> object:
        columns = ", ".join(f"{n}::TIMESTAMP AS {n}" if kind == "DateTime" else n for n, kind in table.fields())
        partition, key = table.engine.split("ORDER BY ")
        keys = ["date_trunc('month', ts)"] * ("toYYYYMM(ts)" in partition) + [key.strip("()")]
        order = "" if key == "tuple()" else "ORDER BY " + ", ".join(keys)
        select = f"SELECT {columns} FROM '{path}' {order}"
        return self.connection.execute(f"CREATE TABLE {table.name} AS {select}; CHECKPOINT")

    def _fill(self, rollup: Table) -> None:
        for index, select in enumerate(rollup.fills()):
            into = f"INSERT INTO {rollup.name}" if index else f"CREATE TABLE {rollup.name} AS"
            rows = select.replace("toDate(ts)", "ts::DATE").replace("toUInt64(1)", "1::UBIGINT")
            order = "date_trunc('month', day), site, day, country"
            self.connection.execute(f"{into} {self._folded(f'({rows})')} ORDER BY {order}")
        self.connection.execute("CHECKPOINT")

    def load(self, workload: Workload) -> dict[str, float]:
        load = seconds(lambda: [self._load_table(t, workload.parquet(t)) for t in workload.raw])
        return {"load": load, "fill rollup": seconds(lambda: self._fill(workload.rollup))}

    def merge_rollup(self, workload: Workload) -> dict[str, float]:
        return {}

    def stored_bytes(self) -> int:
        return folder_bytes(self.folder)

    def version(self) -> str:
        return str(duckdb.__version__)

    def close(self) -> None:
        self.connection.close()
