"""Cuts the links between three replicas, both ways and one way, under writers that retry with tokens and read back.

Usage: partitions.py BINARY. Everything runs in network namespaces of its own; the machine's network is not touched.
Exits with 77 where the machine does not allow namespaces.
"""

import http.client
import os
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

NODES = [f"10.77.0.{number}" for number in (1, 2, 3)]
COORDINATOR = "10.77.0.100"
NODE_PORT = 9200
# Reads have a coordinator of their own, which goes on asking a deposed leader after writes have moved on.
WRITE_PORT, READ_PORT = 8123, 8124
WRITERS = 3
PATIENCE_SECONDS = 120
SKIPPED = 77


def run(command: str, namespace: int | None = None) -> None:
    subprocess.run(
        [*(["nsenter", f"--net=/proc/{namespace}/ns/net"] if namespace else []), *command.split()], check=True
    )


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.05)


def query(sql: str, token: str = "", port: int = WRITE_PORT) -> str:
    """Repeats a statement until it succeeds."""
    deadline, problem = time.monotonic() + PATIENCE_SECONDS, ""
    while time.monotonic() < deadline:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)
        try:
            connection.request("POST", "/?" + urllib.parse.urlencode({"insert_deduplication_token": token}), sql)
            response = connection.getresponse()
            problem = response.read().decode()
            if response.status == 200:
                return problem.strip()
        except (OSError, http.client.HTTPException) as error:
            problem = str(error)
        finally:
            connection.close()
        time.sleep(0.1)
    raise TimeoutError(f"{sql}: {problem}")


class Writer(threading.Thread):
    def __init__(self, number: int) -> None:
        super().__init__(daemon=True)
        self.number, self.acknowledged, self.is_over, self.has_finished = number, 0, False, False
        self.start()

    def run(self) -> None:
        while not self.is_over:
            query(f"INSERT INTO t VALUES ({self.number}, 1)", f"{self.number}/{self.acknowledged}")
            self.acknowledged += 1
            self.check()
        self.has_finished = True

    def check(self) -> None:
        stored = int(query(f"SELECT sum(n) FROM t WHERE writer = {self.number}", port=READ_PORT))
        if stored != self.acknowledged:
            raise AssertionError(f"writer {self.number}: {self.acknowledged} acknowledged, {stored} stored")


def start(stack: ExitStack, command: list[str]) -> int:
    process = subprocess.Popen(command)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process.pid


def start_cluster(stack: ExitStack, binary: str, folder: Path) -> dict[str, int]:
    """Gives the process that holds each node's namespace."""
    for setup in (
        "link set lo up",
        "link add hub type bridge",
        f"addr add {COORDINATOR}/24 dev hub",
        "link set hub up",
    ):
        run(f"ip {setup}")
    topology = ",".join(f"{node}:{NODE_PORT}" for node in NODES)
    common, namespaces = [f"--topology={topology}", "--cluster-secret=partitions", "--log=warn"], {}
    for index, node in enumerate(NODES):
        holder = namespaces[node] = start(stack, ["unshare", "--net", "sleep", "infinity"])
        own = os.readlink("/proc/self/ns/net")
        wait_for("a namespace", lambda: os.readlink(f"/proc/{holder}/ns/net") != own)  # noqa: B023
        run(f"ip link add port{index} type veth peer name eth0 netns {holder}")
        run(f"ip link set port{index} master hub up")
        for setup in (
            "ip link set lo up",
            f"ip addr add {node}/24 dev eth0",
            "ip link set eth0 up",
            "nft add table ip cuts",
        ):
            run(setup, holder)
        run("nft add chain ip cuts input { type filter hook input priority 0 ; }", holder)
        role = [binary, "node", f"--address={node}:{NODE_PORT}", f"--data-dir={folder / node}", *common]
        start(stack, ["nsenter", f"--net=/proc/{holder}/ns/net", *role])
    for port in (WRITE_PORT, READ_PORT):
        own_options = [f"--data-dir={folder / str(port)}", f"--http-port={port}", f"--grpc-port={port + 1000}"]
        start(stack, [binary, "coordinator", *own_options, *common])
    return namespaces


def await_progress(writers: list[Writer]) -> None:
    before = [writer.acknowledged for writer in writers]
    wait_for(
        "every writer to move on",
        lambda: all(w.acknowledged > count + 5 or not w.is_alive() for w, count in zip(writers, before, strict=True)),
    )
    if not all(writer.is_alive() for writer in writers):
        sys.exit("A writer saw a broken promise.")


def exercise(namespaces: dict[str, int]) -> None:
    query("CREATE TABLE IF NOT EXISTS t (writer UInt8, n UInt64) ENGINE = SummingMergeTree ORDER BY writer")
    writers = [Writer(number) for number in range(WRITERS)]
    cuts: dict[str, Callable[[str, list[str]], list[tuple[str, str]]]] = {
        "the leader reaches no replica, nor they it": lambda a, rest: [(a, b) for b in rest] + [(b, a) for b in rest],
        "the leader hears no replica": lambda a, rest: [(b, a) for b in rest],
        "no replica hears the leader": lambda a, rest: [(a, b) for b in rest],
        "one replica does not hear the leader": lambda a, rest: [(a, rest[0])],
        "the leader does not hear the coordinator or a replica": lambda a, rest: [(b, a) for b in [COORDINATOR, *rest]],
    }
    for name, links in cuts.items():
        wait_for("health", lambda: query("SELECT sum(is_ready), sum(is_leader) FROM system.replicas") == "3\t1")
        leader = query("SELECT argMax(address, (is_leader, term)) FROM system.replicas").split(":")[0]
        cut_at = time.monotonic()
        # Each node calls the others' port, so dropping the calls of one direction leaves those of the other.
        for caller, callee in links(leader, [node for node in NODES if node != leader]):
            run(f"nft add rule ip cuts input ip saddr {caller} tcp dport {NODE_PORT} drop", namespaces[callee])
        await_progress(writers)
        print(f"{name}: writes went on after {time.monotonic() - cut_at:.1f} s", flush=True)
        for holder in namespaces.values():
            run("nft flush chain ip cuts input", holder)
    await_progress(writers)
    for writer in writers:
        writer.is_over = True
        writer.join()
    if not all(writer.has_finished for writer in writers):
        sys.exit("A writer saw a broken promise.")
    wait_for(
        "equal parts", lambda: not query("SELECT name FROM system.replica_parts GROUP BY name HAVING count() != 3")
    )
    for writer in writers:
        writer.check()
    print(f"{sum(writer.acknowledged for writer in writers)} inserts, each stored once")


def isolated(binary: str) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        exercise(start_cluster(stack, binary, Path(folder)))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    isolate = ["unshare", "--map-root-user", "--net"]
    probe = "ip link add v0 type veth peer name v1 && ip link add hub type bridge && nft add table ip cuts"
    if subprocess.run(["sh", "-c", f"{' '.join(isolate)} sh -c '{probe}'"], check=False).returncode != 0:
        print("Skipped: this machine does not allow network namespaces, or lacks ip or nft.")
        sys.exit(SKIPPED)
    code = f"import partitions; partitions.isolated({str(Path(sys.argv[1]).resolve())!r})"
    sys.exit(subprocess.run([*isolate, sys.executable, "-c", code], cwd=Path(__file__).parent, check=False).returncode)


if __name__ == "__main__":
    main()
