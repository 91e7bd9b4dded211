"""One shard of three replicas: small inserts beside ClickHouse with ZooKeeper, failover, and a long steady load."""

import http.client
import io
import json
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise
from pathlib import Path

from debian import spawn, start_server, wait
from engines import Connection, Tallyhouse, folder_bytes, free_port, resident_mib
from report import table
from sections import CLIENTS

ROWS = 100
RATE_SECONDS = 12
CREATE = (
    "CREATE TABLE hits (site UInt32, sent UInt64, n UInt64) "
    "ENGINE = ReplicatedSummingMergeTree('/hits', '{replica}') ORDER BY site"
)
ZOOKEEPER_CLASSES = os.environ.get("ZOOKEEPER_CLASSPATH", "/usr/share/java/zookeeper.jar")


class Load:
    """Clients that send inserts of ROWS rows without pause, each unlike any other, until closed."""

    def __init__(self, port: int) -> None:
        self.acknowledged: list[float] = []
        self.errors = 0
        self.over = threading.Event()
        self.threads = [threading.Thread(target=self._send, args=(port,)) for _ in range(CLIENTS)]
        for thread in self.threads:
            thread.start()

    def _send(self, port: int) -> None:
        connection, rest = Connection(port), "".join(f"{site}\t0\t1\n" for site in range(1, ROWS))
        while not self.over.is_set():
            data = f"0\t{int.from_bytes(os.urandom(6))}\t1\n{rest}".encode()
            try:
                connection.post("INSERT INTO hits FORMAT TabSeparated", io.BytesIO(data), len(data))
                self.acknowledged.append(time.monotonic())
            except (RuntimeError, OSError, http.client.HTTPException):
                self.errors += 1
                connection = Connection(port)

    def close(self) -> None:
        self.over.set()
        for thread in self.threads:
            thread.join()

    def longest_pause(self, since: float) -> float:
        times = [since, *sorted(moment for moment in self.acknowledged if moment > since), time.monotonic()]
        return max(later - earlier for earlier, later in pairwise(times))


def _rate(name: str, port: int) -> list[str]:
    with closing(Load(port)) as load:
        start = time.monotonic()
        time.sleep(RATE_SECONDS)
    count, stored = len(load.acknowledged), int(Connection(port).post("SELECT sum(n) FROM hits"))
    if stored != count * ROWS:
        raise RuntimeError(f"{name} acknowledged {count * ROWS} rows and holds {stored}")
    return [name, f"{count / (time.monotonic() - start):.0f}", str(load.errors)]


@contextmanager
def _clickhouse(folder: Path) -> Iterator[int]:
    """Three replicas and one ZooKeeper on loopback. Gives the first replica's HTTP port."""
    folder.mkdir()
    with ExitStack() as stack:
        keeper, ports = free_port(), []
        options = f"dataDir={folder}/zookeeper\nclientPort={keeper}\nclientPortAddress=127.0.0.1\ntickTime=2000\n"
        (folder / "zoo.cfg").write_text(options + "admin.enableServer=false\n")
        main = "org.apache.zookeeper.server.ZooKeeperServerMain"
        spawn(stack, ["java", "-cp", ZOOKEEPER_CLASSES, main, str(folder / "zoo.cfg")], folder / "log")
        for replica in range(1, 4):
            config = (
                f"<zookeeper><node><host>127.0.0.1</host><port>{keeper}</port></node></zookeeper>"
                f"<macros><replica>{replica}</replica></macros>"
            )
            ports.append(start_server(stack, folder / f"replica-{replica}", free_port(), config))
            wait(lambda: Connection(ports[-1]).post(CREATE) == "")
        yield ports[0]


class Replicas:
    """The nodes of a running cluster, to be stopped and started again."""

    def __init__(self, engine: Tallyhouse, stack: ExitStack) -> None:
        processes = json.loads((engine.folder / "cluster.json").read_text())["processes"]
        self.engine, self.stack = engine, stack
        self.nodes = {process["replica"]: process for process in processes if process["role"] == "node"}

    def number(self, sql: str) -> int:
        return int(Connection(self.engine.port).post(sql) or 0)

    def await_ready(self, count: int) -> None:
        wait(lambda: self.number("SELECT uniqExact(replica) FROM system.replicas WHERE is_ready") == count)

    def restart(self, replica: int, how: signal.Signals) -> None:
        node = self.nodes[replica]
        os.kill(node["pid"], how)
        self.await_ready(2)
        time.sleep(4)
        node["pid"] = spawn(self.stack, node["command"], self.engine.folder / "restarts.log").pid
        self.await_ready(3)

    def levels(self) -> list[str]:
        parts = self.number("SELECT count() FROM system.parts")
        log_mib = folder_bytes(Path(self.nodes[1]["data_dir"]) / "raft") / 2**20
        return [str(parts), f"{log_mib:.0f}", f"{max(resident_mib(node['pid']) for node in self.nodes.values()):.0f}"]


@contextmanager
def _tallyhouse(folder: Path, binary: Path) -> Iterator[Replicas]:
    shutil.rmtree(folder, ignore_errors=True)
    with closing(Tallyhouse(folder, binary, 1, replicas=3)) as engine, ExitStack() as stack:
        engine.text(CREATE)
        replicas = Replicas(engine, stack)
        replicas.await_ready(3)
        yield replicas


def small_inserts(folder: Path, binary: Path) -> str:
    with _tallyhouse(folder, binary) as replicas:
        rows = [_rate("Tallyhouse", replicas.engine.port)]
    if shutil.which("clickhouse-server"):
        with _clickhouse(folder / "clickhouse") as port:
            rows.append(_rate("ClickHouse " + Connection(port).post("SELECT version()").strip(), port))
    else:
        rows.append(["ClickHouse: install Debian's clickhouse-server and zookeeper", "", ""])
    return f"## {ROWS}-row inserts from {CLIENTS} clients\n\n" + table(["", "inserts a second", "errors"], rows)


def failover(folder: Path, binary: Path) -> str:
    rows = []
    with _tallyhouse(folder, binary) as replicas, closing(Load(replicas.engine.port)) as load:
        for name, how in (("kill -9 of the leader", signal.SIGKILL), ("rolling restart", signal.SIGTERM)):
            start, errors = time.monotonic(), load.errors
            for replica in replicas.nodes:
                leader = replicas.number("SELECT max(replica) FROM system.replicas WHERE is_leader")
                replicas.restart(leader if how == signal.SIGKILL else replica, how)
            rows.append([name, f"{load.longest_pause(start):.2f}", str(load.errors - errors)])
        load.close()
        if replicas.number("SELECT sum(n) FROM hits") != len(load.acknowledged) * ROWS:
            raise RuntimeError("the table does not hold exactly the acknowledged rows")
    return "## Failover, three times each\n\n" + table(["", "longest pause in writes, s", "client errors"], rows)


def steady_load(folder: Path, binary: Path, minutes: float) -> str:
    rows = []
    with _tallyhouse(folder, binary) as replicas, closing(Load(replicas.engine.port)) as load:
        for fifth in range(1, 6):
            time.sleep(minutes * 12)
            rows.append([f"{minutes * fifth / 5:g}", str(len(load.acknowledged)), str(load.errors), *replicas.levels()])
    return "## Steady load\n\n" + table(
        ["minutes", "inserts", "errors", "parts", "logs, MiB", "largest node, MiB"], rows
    )
