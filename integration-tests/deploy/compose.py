"""Starts deploy/compose.yaml from a local binary, and loses its containers in several ways: compose.py BINARY"""

import json
import os
import secrets
import sys
import tempfile
from pathlib import Path

import yaml

from harness import (
    DEPLOY,
    Failure,
    Ledger,
    Server,
    built_image,
    expect,
    fetch,
    free_port,
    inspect,
    run,
    skip,
    step,
    succeeds,
    wait_for,
)


class Project:
    def __init__(self, name: str, folder: Path) -> None:
        programs = [program for program in (["docker", "compose"], ["docker-compose"]) if succeeds(*program, "version")]
        if not programs:
            skip("Docker Compose is not installed")
        # Docker would ask the outside world for the name of a stopped container.
        services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
        override = folder / "override.yaml"
        override.write_text(json.dumps({"services": {service: {"dns": ["127.0.0.1"]} for service in services}}))
        self.command = [*programs[0], "-p", name, "-f", str(DEPLOY / "compose.yaml"), "-f", str(override)]
        self.network = f"{name}_default"

    def __call__(self, *arguments: str) -> str:
        return run(*self.command, *arguments)

    def container(self, service: str) -> str:
        filters = [f"--filter=network={self.network}", f"--filter=label=com.docker.compose.service={service}"]
        return run("docker", "ps", "--quiet", *filters)


def exercise(compose: Project, server: Server) -> None:
    step("start two shards of three replicas")
    compose("up", "-d")
    wait_for("/ready", lambda: fetch(f"{server.url}/ready"))
    server.wait_until_whole(6)
    ledger = Ledger(server)
    ledger.load_and_check()
    expect(inspect(compose.container("coordinator"), ".Config.User"), "65532:65532")

    step("load Parquet, which needs a temporary file, and run the shell in the image")
    server.query("CREATE TABLE copy AS sales")
    server.send("INSERT INTO copy FORMAT Parquet", server.send("SELECT * FROM sales FORMAT Parquet"))
    shell = ["docker", "exec", compose.container("coordinator"), "tallyhouse", "client"]
    expect(run(*shell, "--query", "SELECT count() FROM copy"), "1000")

    step("stop the leader of shard 1, and kill that of shard 2")
    stopped, killed = (compose.container(server.leader(shard)) for shard in (1, 2))
    run("docker", "stop", stopped)
    expect(inspect(stopped, ".State.ExitCode"), "0")
    run("docker", "kill", killed)
    ledger.load_and_check()
    run("docker", "start", stopped, killed)
    server.wait_until_whole(6)

    step("cut off the leader of shard 1")
    name = server.leader(1)
    cut = compose.container(name)
    run("docker", "network", "disconnect", compose.network, cut)
    ledger.load_and_check()
    run("docker", "network", "connect", "--alias", name, compose.network, cut)
    server.wait_until_whole(6)

    step("without a majority of shard 2, give no answer")
    majority = [compose.container(f"shard-2-{replica}") for replica in (0, 1)]
    run("docker", "kill", *majority)
    try:
        raise AssertionError(f"answered {server.query('SELECT count() FROM sales', max_execution_time='3')}")
    except Failure as failure:
        expect("TIMEOUT_EXCEEDED" in str(failure), True)

    step("replace every container, keeping the volumes")
    compose("down")
    compose("up", "-d")
    server.wait_until_whole(6)
    ledger.check()
    ledger.load_and_check()


def main() -> None:
    with built_image(sys.argv[1]) as image, tempfile.TemporaryDirectory() as folder:
        step(f"built an image of {int(inspect(image, '.Size')) / 1e6:.0f} MB")
        compose, port = Project(image, Path(folder)), free_port()
        os.environ.update(
            TALLYHOUSE_IMAGE=image,
            TALLYHOUSE_CLUSTER_SECRET=secrets.token_hex(),
            TALLYHOUSE_HTTP_PORT=str(port),
            TALLYHOUSE_TCP_PORT=str(free_port()),
            TALLYHOUSE_GRPC_PORT=str(free_port()),
        )
        try:
            exercise(compose, Server(f"http://127.0.0.1:{port}"))
        except Exception:
            print(compose("logs", "--tail=15"))
            raise
        finally:
            compose("down", "--volumes", "--timeout=0")
    step("passed")


if __name__ == "__main__":
    main()
