"""Debian's clickhouse-server on loopback: the peer wherever several servers are needed."""

import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import chdb

from engines import START_SECONDS, Connection, MergeTreeEngine, free_port
from workload import Table


def wait(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        with suppress(RuntimeError, OSError):
            if condition():
                return
        time.sleep(0.1)
    raise RuntimeError("a server did not become ready")


def spawn(stack: ExitStack, command: list[str], log: Path) -> subprocess.Popen[bytes]:
    """Starts a process that is killed when the stack closes."""
    output = stack.enter_context(log.open("a"))
    process = subprocess.Popen(command, stdout=output, stderr=output)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def start_server(stack: ExitStack, folder: Path, tcp_port: int, more_config: str, profile: str = "") -> int:
    """Gives its HTTP port, once it answers there."""
    port, config = free_port(), folder / "config.xml"
    folder.mkdir(parents=True, exist_ok=True)
    config.write_text(
        f"<yandex><path>{folder}/</path><listen_host>127.0.0.1</listen_host><timezone>UTC</timezone>"
        f"<http_port>{port}</http_port><tcp_port>{tcp_port}</tcp_port><keep_alive_timeout>600</keep_alive_timeout>"
        f"<interserver_http_port>{free_port()}</interserver_http_port>"
        "<interserver_http_host>127.0.0.1</interserver_http_host><mark_cache_size>5368709120</mark_cache_size>"
        f"<logger><level>warning</level><console>1</console></logger><users_config>{config}</users_config>"
        f"<profiles><default>{profile}</default></profiles><quotas><default/></quotas>"
        "<users><default><password/><networks><ip>127.0.0.1</ip></networks><profile>default</profile>"
        f"<quota>default</quota></default></users>{more_config}</yandex>"
    )
    spawn(stack, ["clickhouse-server", f"--config-file={config}"], folder / "log")
    wait(lambda: Connection(port).post("SELECT 1"))
    return port


class TwoShards(MergeTreeEngine):
    """Each of the workload's tables is a Distributed one, with rows placed by their sorting key as ours are."""

    name = "ClickHouse, two shards"

    def __init__(self, folder: Path) -> None:
        self.folder, self.stack, ports = folder, ExitStack(), [free_port(), free_port()]
        shards = "".join(f"<shard><replica><host>127.0.0.1</host><port>{p}</port></replica></shard>" for p in ports)
        cluster = f"<remote_servers><two>{shards}</two></remote_servers>"
        profile = (
            "<distributed_product_mode>global</distributed_product_mode>"
            "<insert_distributed_sync>1</insert_distributed_sync>"
        )
        self.shards = [
            Connection(start_server(self.stack, folder / f"shard-{number}", port, cluster, profile))
            for number, port in enumerate(ports, 1)
        ]

    def text(self, sql: str) -> str:
        return self.shards[0].post(sql.replace("INNER JOIN", "GLOBAL ALL INNER JOIN"))

    def maintain(self, statement: str, table: Table) -> None:
        for shard in self.shards:
            shard.post(statement.format(f"{table.name}_local"))

    def create(self, table: Table) -> None:
        key = table.engine.split("ORDER BY ")[1].strip("()")
        placement = "rand()" if key == "tuple" else f"cityHash64({key})"
        for shard in self.shards:
            shard.post(f"CREATE TABLE {table.name}_local ({table.columns}) ENGINE = {table.engine}")
            engine = f"Distributed(two, default, {table.name}_local, {placement})"
            shard.post(f"CREATE TABLE {table.name} ({table.columns}) ENGINE = {engine}")

    def insert_file(self, table: Table, path: Path) -> str:
        """This version reads no Parquet, so its time to load includes a conversion and is not comparable."""
        converted = self.folder / "rows.bin"
        converted.unlink(missing_ok=True)
        source = f"file('{path}', Parquet, '{table.columns}')"
        chdb.query(f"INSERT INTO FUNCTION file('{converted}', RowBinary, '{table.columns}') SELECT * FROM {source}")
        with converted.open("rb") as data:
            return self.shards[0].post(f"INSERT INTO {table.name} FORMAT RowBinary", data, converted.stat().st_size)

    def stored_bytes(self) -> int:
        return sum(int(shard.post("SELECT sum(bytes_on_disk) FROM system.parts WHERE active")) for shard in self.shards)

    def close(self) -> None:
        self.stack.close()
