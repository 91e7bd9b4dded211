"""Starts Tallyhouse for a module of tests."""

import http.client
import socket
import subprocess
import tempfile
import time
import unittest

START_SECONDS = 60


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_ready(port: int) -> bool:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=START_SECONDS)
    try:
        connection.request("GET", "/ready")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


def launch(command: list[str], http_port: int) -> None:
    """Runs a `server` or a `cluster` command on an empty folder, from when it is ready until the module ends."""
    folder = unittest.enterModuleContext(tempfile.TemporaryDirectory())
    flags = [f"--data-dir={folder}", f"--http-port={http_port}", f"--tcp-port={free_port()}", "--log=warn"]
    process = unittest.enterModuleContext(subprocess.Popen([*command, *flags]))
    unittest.addModuleCleanup(process.terminate)

    deadline = time.monotonic() + START_SECONDS
    while not is_ready(http_port):
        assert time.monotonic() < deadline and process.poll() is None, "Tallyhouse did not start"
        time.sleep(0.05)
