"""Measures how long writes pause when a shard's leader is killed, is stopped, or has its disk hang.

Each round starts a new cluster on loopback, and ends by checking that every insert is stored exactly once.
Needs Linux, a C compiler and no Python package. It fails if a pause is over its limit.
"""

import argparse
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

LIMIT_SECONDS = {"kill -9": 2, "SIGSTOP": 3, "hung disk": 10, "hung parts": 10}
WRITERS = 4
# Enough for an insert to reach every shard.
ROWS = 16
PATIENCE_SECONDS = 90
STALL_SOURCE = Path(__file__).resolve().parents[1] / "src" / "stall.c"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError):
            if holds():
                return
        time.sleep(0.05)
    raise RuntimeError(f"gave up waiting for {what}")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


@contextmanager
def loop_disk(folder: Path) -> Iterator[None]:
    """A file system of the folder's own, which can be frozen without touching any other."""
    image = folder.with_suffix(".image")
    folder.mkdir(parents=True)
    run("truncate", "--size=1G", image)
    run("mkfs.ext4", "-q", image)
    run("mount", "-o", "loop", image, folder)
    try:
        yield
    finally:
        run("umount", "--lazy", folder)


class Cluster:
    def __init__(self, stack: ExitStack, binary: Path, shards: int, freezes: bool) -> None:
        self.stack = stack
        self.freezes = freezes
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        self.port = free_port()
        data = self.folder / "data"

        run("cc", "-shared", "-fPIC", "-o", self.folder / "stall.so", STALL_SOURCE)
        if freezes:
            for shard in range(1, shards + 1):
                for replica in (1, 2, 3):
                    stack.enter_context(loop_disk(data / f"shard-{shard}-replica-{replica}"))

        options = [f"--shards={shards}", "--replicas=3", f"--data-dir={data}", "--log-json=true"]
        self.spawn([str(binary), "cluster", *options, f"--http-port={self.port}", f"--grpc-port={free_port()}"])
        self.node_count = 3 * shards
        self.await_ready()
        self.nodes: list[dict[str, Any]] = json.loads((data / "cluster.json").read_text())["processes"][:-1]

    def spawn(self, command: list[str]) -> None:
        stall = {"LD_PRELOAD": str(self.folder / "stall.so"), "STALL_FILE": str(self.folder / "glob")}
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(command, env=os.environ | stall, stderr=log, start_new_session=True)
        self.stack.callback(process.wait)
        self.stack.callback(os.killpg, process.pid, signal.SIGKILL)

    def query(self, sql: str, **settings: str) -> str:
        url = f"http://127.0.0.1:{self.port}/?{urllib.parse.urlencode(settings)}"
        with OPENER.open(url, sql.encode(), PATIENCE_SECONDS) as answer:
            return str(answer.read().decode().strip())

    def await_ready(self) -> None:
        wait("every node", lambda: self.query("SELECT sum(is_ready) FROM system.replicas") == str(self.node_count))

    def leader(self, shard: int) -> dict[str, Any]:
        sql = f"SELECT address FROM system.replicas WHERE is_leader AND shard = {shard}"
        wait("a leader", lambda: self.query(sql) != "")
        address = self.query(sql)
        return next(node for node in self.nodes if address in node["command"])

    def leads_catalog(self, node: dict[str, Any]) -> bool:
        lines = [line for line in (self.folder / "log").read_text().splitlines() if '"group":"catalog"' in line]
        return json.loads(lines[-1]).get("leader") in node["command"]

    @contextmanager
    def fault(self, name: str, node: dict[str, Any]) -> Iterator[None]:
        """Mends the node on the way out."""
        with ExitStack() as mend:
            if name == "kill -9":
                os.kill(node["pid"], signal.SIGKILL)
                mend.callback(self.spawn, node["command"])
            elif name == "SIGSTOP":
                os.kill(node["pid"], signal.SIGSTOP)
                mend.callback(os.kill, node["pid"], signal.SIGCONT)
            elif name == "hung disk" and self.freezes:
                # Given a plain folder, fsfreeze would freeze the file system that it lies in.
                if not os.path.ismount(node["data_dir"]):
                    raise RuntimeError(f"{node['data_dir']} has no file system of its own")
                mend.callback(run, "fsfreeze", "--unfreeze", node["data_dir"])
                run("fsfreeze", "--freeze", node["data_dir"])
            else:
                paths = "*" if name == "hung disk" else "parts*"
                (self.folder / "glob").write_text(f"{node['data_dir']}/{paths}")
                mend.callback((self.folder / "glob").unlink)
            yield


class Writer(threading.Thread):
    """Sends one insert after another, each under its token until it is acknowledged."""

    def __init__(self, cluster: Cluster, number: int) -> None:
        super().__init__(daemon=True)
        self.cluster = cluster
        self.number = number
        self.acknowledged: list[float] = []
        self.errors = 0
        self.over = threading.Event()

    def run(self) -> None:
        while not self.over.is_set():
            batch = len(self.acknowledged)
            rows = ", ".join(f"({self.number}, {batch}, {row})" for row in range(ROWS))
            token = f"{self.number}/{batch}"
            try:
                self.cluster.query(f"INSERT INTO events VALUES {rows}", insert_deduplication_token=token)
                self.acknowledged.append(time.monotonic())
            except OSError:
                self.errors += 1
                time.sleep(0.05)

    def longest_pause(self, start: float, end: float) -> float:
        moments = [start, *(moment for moment in self.acknowledged if start < moment < end), end]
        return max(later - earlier for earlier, later in pairwise(moments))


def await_progress(writers: list[Writer]) -> None:
    goals = [(writer, len(writer.acknowledged) + 5) for writer in writers]
    wait("every writer to go on", lambda: all(len(writer.acknowledged) >= goal for writer, goal in goals))


@dataclass
class Outcome:
    pause_seconds: float
    errors: int
    led_catalog: bool


def measure(binary: Path, shards: int, shard: int, fault: str, freezes: bool) -> Outcome:
    with ExitStack() as stack:
        cluster = Cluster(stack, binary, shards, freezes)
        cluster.query(
            "CREATE TABLE events (writer UInt8, batch UInt32, row UInt8) ENGINE = MergeTree ORDER BY (writer, batch, row)"
        )
        writers = [Writer(cluster, number) for number in range(WRITERS)]
        for writer in writers:
            stack.callback(writer.over.set)
            writer.start()
        await_progress(writers)

        leader = cluster.leader(shard)
        led_catalog = cluster.leads_catalog(leader)
        start = time.monotonic()
        with cluster.fault(fault, leader):
            await_progress(writers)
            # A second pause, as when a connection to the old leader times out, must be seen too.
            time.sleep(max(0.0, start + 7 - time.monotonic()))
            pause_seconds = max(writer.longest_pause(start, time.monotonic()) for writer in writers)

        cluster.await_ready()
        await_progress(writers)
        for writer in writers:
            writer.over.set()
        for writer in writers:
            writer.join()

        rows = ROWS * sum(len(writer.acknowledged) for writer in writers)
        stored = cluster.query("SELECT count(), uniqExact(writer, batch, row) FROM events")
        if stored != f"{rows}\t{rows}":
            raise RuntimeError(f"{rows} rows were acknowledged; the rows and the distinct rows are {stored}")
        return Outcome(pause_seconds, sum(writer.errors for writer in writers), led_catalog)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=3, help="for each line of the table")
    parser.add_argument("--fault", action="append", choices=LIMIT_SECONDS, help="only this one; may be repeated")
    parser.add_argument("--freeze", action="store_true", help="hang disks with fsfreeze on loop devices; needs root")
    arguments = parser.parse_args()
    # So that a run that is told to stop still thaws and unmounts.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    print("| cluster | leader of | fault | median pause, s | longest, s | limit, s | led the catalog too | errors |")
    print("|---|---|---|---:|---:|---:|---:|---:|")
    is_within_limits = True
    for shards, shard in ((1, 1), (2, 1), (2, 2)):
        for fault in arguments.fault or LIMIT_SECONDS:
            binary, rounds = arguments.binary.resolve(), arguments.rounds
            outcomes = [measure(binary, shards, shard, fault, arguments.freeze) for _ in range(rounds)]
            pauses = [outcome.pause_seconds for outcome in outcomes]
            is_within_limits &= max(pauses) <= LIMIT_SECONDS[fault]
            cells = [
                f"{shards} x 3 | shard {shard} | {fault}",
                f"{statistics.median(pauses):.2f} | {max(pauses):.2f} | {LIMIT_SECONDS[fault]}",
                f"{sum(outcome.led_catalog for outcome in outcomes)} of {rounds}",
                str(sum(outcome.errors for outcome in outcomes)),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)

    if not is_within_limits:
        sys.exit("A pause was over its limit.")


if __name__ == "__main__":
    main()
