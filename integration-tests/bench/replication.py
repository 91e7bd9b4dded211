"""One shard of three replicas: small inserts beside ClickHouse with ZooKeeper, failover, and a long steady load."""

import http.client
import io
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from engines import START_SECONDS, Connection, Tallyhouse, folder_bytes, free_port
from report import table
from sections import CLIENTS, resident_mib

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
        return max(later - earlier for earlier, later in zip(times, times[1:], strict=False))


def _wait(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        with suppress(RuntimeError, OSError):
            if condition():
                return
        time.sleep(0.1)
    raise RuntimeError("a server did not become ready")


def _rate(name: str, port: int) -> list[str]:
    with closing(Load(port)) as load:
        start = time.monotonic()
        time.sleep(RATE_SECONDS)
    count, stored = len(load.acknowledged), int(Connection(port).post("SELECT sum(n) FROM hits"))
    if stored != count * ROWS:
        raise RuntimeError(f"{name} acknowledged {count * ROWS} rows and holds {stored}")
    return [name, f"{count / (time.monotonic() - start):.0f}", str(load.errors)]


def _spawn(stack: ExitStack, command: list[str], log: Path) -> subprocess.Popen[bytes]:
    output = stack.enter_context(log.open("a"))
    process = subprocess.Popen(command, stdout=output, stderr=output)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


@contextmanager
def _clickhouse(folder: Path) -> Iterator[int]:
    """Three replicas and one ZooKeeper on loopback. Gives the first replica's HTTP port."""
    folder.mkdir()
    with ExitStack() as stack:
        keeper, ports = free_port(), [free_port() for _ in range(3)]
        options = f"dataDir={folder}/zookeeper\nclientPort={keeper}\nclientPortAddress=127.0.0.1\ntickTime=2000\n"
        (folder / "zoo.cfg").write_text(options + "admin.enableServer=false\n")
        main = "org.apache.zookeeper.server.ZooKeeperServerMain"
        _spawn(stack, ["java", "-cp", ZOOKEEPER_CLASSES, main, str(folder / "zoo.cfg")], folder / "log")
        for port in ports:
            config = folder / f"{port}.xml"
            config.write_text(
                f"<yandex><path>{folder}/{port}/</path><listen_host>127.0.0.1</listen_host>"
                f"<http_port>{port}</http_port><tcp_port>{free_port()}</tcp_port>"
                f"<interserver_http_port>{free_port()}</interserver_http_port>"
                "<interserver_http_host>127.0.0.1</interserver_http_host><mark_cache_size>5368709120</mark_cache_size>"
                f"<logger><level>warning</level><console>1</console></logger><users_config>{config}</users_config>"
                f"<zookeeper><node><host>127.0.0.1</host><port>{keeper}</port></node></zookeeper>"
                f"<macros><replica>{port}</replica></macros><profiles><default/></profiles><quotas><default/></quotas>"
                "<users><default><password/><networks><ip>127.0.0.1</ip></networks><profile>default</profile>"
                "<quota>default</quota></default></users></yandex>"
            )
            _spawn(stack, ["clickhouse-server", f"--config-file={config}"], folder / "log")
            _wait(lambda port=port: Connection(port).post(CREATE) == "")  # type: ignore[misc]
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
        _wait(lambda: self.number("SELECT uniqExact(replica) FROM system.replicas WHERE is_ready") == count)

    def restart(self, replica: int, how: signal.Signals) -> None:
        node = self.nodes[replica]
        os.kill(node["pid"], how)
        self.await_ready(2)
        time.sleep(4)
        node["pid"] = _spawn(self.stack, node["command"], self.engine.folder / "restarts.log").pid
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
