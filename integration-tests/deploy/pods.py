"""Starts containers from the Kubernetes overlays' own commands, variables and host names: pods.py BINARY"""

import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from harness import DEPLOY, Ledger, Server, built_image, expect, fetch, run, step, wait_for
from kubelet import Kubelet
from manifests import KUBERNETES, render

PASSWORD = secrets.token_hex()
NAMES = ["tallyhouse", *(f"shard-{shard}-{n}.shard-{shard}" for shard in (1, 2) for n in range(3))]


def make_secrets(binary: str, tls: Path | None) -> dict[str, dict[str, str]]:
    """As docs/deployment.md makes them."""
    config = f'[users.admin]\nrole = "admin"\npassword_hash = "{run(binary, "hash-password", text=PASSWORD)}"\n'
    made = {}
    if tls:
        run(DEPLOY / "certificates", tls, *NAMES)
        made["tallyhouse-tls"] = {name: (tls / name).read_text() for name in ("ca.crt", "tls.crt", "tls.key")}
        config += '[tls]\ncertificate = "/etc/tls/tls.crt"\nkey = "/etc/tls/tls.key"\n'
    made["tallyhouse"] = {"cluster-secret": secrets.token_hex(), "admin-password": PASSWORD, "config.toml": config}
    return made


def await_probe(kubelet: Kubelet, authority: Path | None, probe: str, *names: str) -> None:
    for name in names:
        wait_for(f"the {probe} of {name}", partial(kubelet.probe, name, probe, authority))


def connect(kubelet: Kubelet, authority: Path | None, name: str) -> Server:
    return Server(kubelet.url(name), {"user": "admin", "password": PASSWORD}, authority)


def single(kubelet: Kubelet, authority: Path | None) -> None:
    kubelet.start(*kubelet.pods)
    await_probe(kubelet, authority, "readinessProbe", *kubelet.pods)
    Ledger(connect(kubelet, authority, "coordinator-0")).load_and_check()
    expect("sales" in kubelet.run_job("backup"), True)


def production(kubelet: Kubelet, authority: Path | None) -> None:
    passes = partial(await_probe, kubelet, authority)
    step("pods that come before their peers are alive, and not ready")
    early = ["shard-2-1", "coordinator-0"]
    kubelet.start(*early)
    passes("startupProbe", *early)
    passes("livenessProbe", *early)
    expect([kubelet.probe(name, "readinessProbe", authority) for name in early], [False, False])

    step("with the rest, all get ready, and each has read its memory limit")
    kubelet.start(*(name for name in kubelet.pods if name not in early))
    passes("readinessProbe", *kubelet.pods)
    for name, pod in kubelet.pods.items():
        metrics = fetch(f"{kubelet.url(name)}/metrics", authority=authority).decode().splitlines()
        expect(f"tallyhouse_memory_limit_bytes {pod.memory_bytes // 10 * 8}" in metrics, True)
    ledger = Ledger(connect(kubelet, authority, "coordinator-0"))
    ledger.load_and_check()

    step("roll shard 1, loading all the while")
    for name in ("shard-1-2", "shard-1-1", "shard-1-0"):
        kubelet.delete(name)
        ledger.load_and_check()
        kubelet.start(name)
        passes("readinessProbe", name)

    step("lose a volume and a coordinator")
    kubelet.delete("shard-2-0")
    run("docker", "volume", "rm", kubelet.docker_name("shard-2-0"))
    kubelet.start("shard-2-0")
    passes("readinessProbe", "shard-2-0")
    kubelet.delete("coordinator-0")
    ledger.server = connect(kubelet, authority, "coordinator-1")
    ledger.load_and_check()

    step("run the backup job, and restore from it")
    kubelet.run_job("backup")
    (backup,) = ledger.server.query("SELECT DISTINCT name FROM system.backups").split()
    ledger.server.query("TRUNCATE TABLE sales")
    ledger.server.query(f"ALTER TABLE sales RESTORE FROM '{backup}'")
    ledger.check()


def check(binary: str, image: str, exercise: Callable[[Kubelet, Path | None], None], has_tls: bool) -> None:
    step(f"the overlay {exercise.__name__}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary) / exercise.__name__
        tls = folder / "certificates" if has_tls else None
        manifests = render(KUBERNETES / "overlays" / exercise.__name__)
        with closing(Kubelet(image, manifests, make_secrets(binary, tls), folder)) as kubelet:
            try:
                exercise(kubelet, tls / "ca.crt" if tls else None)
            except Exception:
                for name in kubelet.pods:
                    print(f"-- {name}", flush=True)
                    subprocess.run(["docker", "logs", "--tail=15", kubelet.docker_name(name)], check=False)
                raise


def main() -> None:
    binary = str(Path(sys.argv[1]).resolve())
    with built_image(binary) as image:
        check(binary, image, single, has_tls=False)
        check(binary, image, production, has_tls=True)
    step("passed")


if __name__ == "__main__":
    main()
