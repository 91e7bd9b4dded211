"""ClickHouse and Tallyhouse behind one interface: a session with a database of its own."""

import http.client
import re
import socket
import subprocess
import time
import urllib.parse
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import chdb.session

from differences import REFERENCE_SETTINGS

FORMAT = "TabSeparatedWithNamesAndTypes"
PATIENCE_SECONDS = 120
# Left alone, ClickHouse rests for up to seconds between the parts of a mutation.
REFERENCE_CONFIGURATION = {
    "background_pool_size": 64,
    "background_processing_pool_thread_sleep_seconds_if_nothing_to_do": 0.01,
    "background_processing_pool_task_sleep_seconds_when_no_work_random_part": 0,
}


@dataclass(frozen=True)
class Refusal:
    message: str

    @property
    def code(self) -> int | None:
        """None if there was no proper error, as when the server died or hung."""
        found = re.search(r"Code: (\d+)", self.message)
        return int(found[1]) if found else None


Answer = str | Refusal


def text_of(output: bytes) -> str:
    return output.decode(errors="backslashreplace")


class Engine(ABC):
    name: str

    @abstractmethod
    def ask(self, sql: str) -> Answer: ...

    @abstractmethod
    def reset(self) -> None:
        """Starts a new session in an empty database."""

    @abstractmethod
    def close(self) -> None: ...

    def require(self, sql: str) -> None:
        answer = self.ask(sql)
        if isinstance(answer, Refusal):
            raise RuntimeError(f"{self.name}: {sql}: {answer.message}")  # noqa: TRY004


class ClickHouse(Engine):
    name = "ClickHouse"

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        configuration = folder / "config.xml"
        elements = "".join(f"<{name}>{value}</{name}>" for name, value in REFERENCE_CONFIGURATION.items())
        configuration.write_text(f"<clickhouse>{elements}</clickhouse>")
        self.session = chdb.session.Session(f"{folder}?config-file={configuration}")

        settings = ", ".join(f"{name} = {value}" for name, value in REFERENCE_SETTINGS.items())
        self.require(f"SET session_timezone = 'UTC', {settings}")

    def ask(self, sql: str) -> Answer:
        try:
            return text_of(self.session.query(sql, FORMAT).bytes())
        except (RuntimeError, UnicodeDecodeError) as error:
            return Refusal(str(error))

    def reset(self) -> None:
        for sql in ("USE default", "DROP DATABASE IF EXISTS trial SYNC", "CREATE DATABASE trial", "USE trial"):
            self.require(sql)

    def close(self) -> None:
        self.session.close()


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


class Tallyhouse(Engine):
    """`tallyhouse server`, or with several shards `tallyhouse cluster`."""

    def __init__(self, folder: Path, binary: Path, shards: int) -> None:
        self.name = "one shard" if shards == 1 else f"{shards} shards"
        self.sessions = 0
        port = free_port()
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)

        role = ["server"] if shards == 1 else ["cluster", f"--shards={shards}", "--replicas=1"]
        options = [f"--data-dir={folder}", f"--http-port={port}", "--grpc-port=0", "--log=error"]
        self.process = subprocess.Popen([binary, *role, *options], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while isinstance(self._request("GET", "/ready"), Refusal):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Tallyhouse did not start on {self.name}")
            time.sleep(0.05)

    def _request(self, method: str, path: str, body: bytes | None = None) -> Answer:
        try:
            self.connection.request(method, path, body)
            response = self.connection.getresponse()
            text = text_of(response.read())
        except (OSError, http.client.HTTPException) as error:
            self.connection.close()
            return Refusal(f"no answer: {error!r}")
        return text if response.status == 200 else Refusal(text.strip())

    def ask(self, sql: str) -> Answer:
        parameters = urllib.parse.urlencode({"session_id": self.sessions, "default_format": FORMAT})
        return self._request("POST", f"/?{parameters}", sql.encode())

    def reset(self) -> None:
        # The server may have closed the connection while it was idle.
        self.connection.close()
        self.sessions += 1
        for sql in ("DROP DATABASE IF EXISTS trial", "CREATE DATABASE trial", "USE trial"):
            self.require(sql)

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()
