"""What the checks of this folder share: commands, waiting, an image, and a table whose sums are known."""

import http.client
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
PATIENCE_SECONDS = 60
STARTED = time.monotonic()

# So that a check that is told to stop still removes what it made.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))


class Failure(Exception):
    """A command or a request failed."""


def run(*command: str | Path, text: str = "") -> str:
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, timeout=3 * PATIENCE_SECONDS, check=False
    )
    if done.returncode:
        raise Failure(f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def step(what: str) -> None:
    print(f"{time.monotonic() - STARTED:4.0f}s  {what}", flush=True)


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        raise AssertionError(f"found {found!r}, and wanted {wanted!r}")


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """The first true value of `probe`, which may fail until then."""
    deadline, last = time.monotonic() + PATIENCE_SECONDS, None
    while time.monotonic() < deadline:
        try:
            if found := probe():
                return found
        except Failure as failure:
            last = failure
        time.sleep(0.1)
    raise AssertionError(f"gave up waiting for {what}") from last


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def fetch(url: str, body: bytes | None = None, authority: Path | None = None, method: str | None = None) -> bytes:
    context = None
    if authority:
        # A published port is reached by its number, and not by a name in the certificate.
        context = ssl.create_default_context(cafile=authority)
        context.check_hostname = False
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(urllib.request.Request(url, body, method=method), timeout=PATIENCE_SECONDS) as reply:
            return bytes(reply.read())
    except urllib.error.HTTPError as error:
        raise Failure(f"{error.code}: {error.read().decode()}") from None
    except (OSError, http.client.HTTPException) as error:
        raise Failure(f"{url.split('?')[0]}: {error}") from None


@dataclass
class Server:
    """A coordinator's HTTP interface."""

    url: str
    parameters: dict[str, str] = field(default_factory=dict)
    authority: Path | None = None

    def send(self, sql: str, data: bytes = b"", **settings: str) -> bytes:
        parameters = urllib.parse.urlencode({**self.parameters, **settings, "query": sql})
        return fetch(f"{self.url}/?{parameters}", data, self.authority)

    def query(self, sql: str, **settings: str) -> str:
        return self.send(sql, b"", **settings).decode().strip()

    def leader(self, shard: int) -> str:
        sql = f"SELECT address FROM system.replicas WHERE is_leader AND shard = {shard}"
        return wait_for("a leader", lambda: self.query(sql)).split(":")[0]

    def wait_until_whole(self, nodes: int) -> None:
        sql = "SELECT countIf(is_ready) FROM system.replicas"
        wait_for(f"{nodes} ready replicas", lambda: self.query(sql) == str(nodes))


class Ledger:
    """Loads sales into a table and its rollup, and knows what their sums must be."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.cents: Counter[int] = Counter()
        self.batches = 0
        server.query("CREATE TABLE sales (id UInt64, shop UInt8, cents UInt64) ENGINE = MergeTree ORDER BY id")
        server.query("CREATE TABLE shops (shop UInt8, cents UInt64) ENGINE = SummingMergeTree ORDER BY shop")
        server.query("CREATE MATERIALIZED VIEW feed TO shops AS SELECT shop, cents FROM sales")

    def load(self) -> None:
        """Sends one batch twice, as a client does that missed the first answer."""
        rows = [(n, n % 7, n * n % 9973 + 1) for n in range(self.batches * 1000, (self.batches + 1) * 1000)]
        self.batches += 1
        data = "".join(f"{n},{shop},{cents}\n" for n, shop, cents in rows).encode()
        for _ in range(2):
            self.server.send("INSERT INTO sales FORMAT CSV", data, insert_deduplication_token=str(self.batches))
        for _, shop, cents in rows:
            self.cents[shop] += cents

    def check(self, tables: tuple[str, ...] = ("sales", "shops")) -> None:
        wanted = "\n".join(f"{shop}\t{cents}" for shop, cents in sorted(self.cents.items()))
        for table in tables:
            expect(self.server.query(f"SELECT shop, sum(cents) FROM {table} GROUP BY shop ORDER BY shop"), wanted)

    def load_and_check(self) -> None:
        self.load()
        self.check()


@contextmanager
def local_cluster(binary: str, folder: Path, shards: int, replicas: int, *flags: str) -> Iterator[Server]:
    """`tallyhouse cluster`, which may not be ready yet."""
    port = free_port()
    shape = [f"--shards={shards}", f"--replicas={replicas}", f"--data-dir={folder}"]
    command = [binary, "cluster", *shape, f"--http-port={port}", "--grpc-port=0", "--log=error", *flags]
    with subprocess.Popen(command) as process:
        try:
            yield Server(f"http://127.0.0.1:{port}")
        finally:
            process.terminate()


def skip(reason: str) -> None:
    print(f"Skipped: {reason}.")
    sys.exit(0)


def succeeds(*command: str) -> bool:
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True, check=False).returncode == 0


@contextmanager
def built_image(binary: str) -> Iterator[str]:
    """Gives the tag, which is new each time and also names whatever else the check makes."""
    if not succeeds("docker", "info"):
        skip("no Docker engine answers")
    tag = f"tallyhouse-check-{secrets.token_hex(4)}"
    run(DEPLOY / "image", binary, tag)
    try:
        yield tag
    finally:
        run("docker", "rmi", tag)


def inspect(name: str, path: str) -> str:
    return run("docker", "inspect", "--format", "{{" + path + "}}", name)
