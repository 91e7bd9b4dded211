"""Runs deploy/roll with the real kubectl against a model of one shard in Kubernetes: rollout.py"""

import json
import os
import subprocess
import tempfile
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from harness import DEPLOY, expect, step

# Time passes by one step whenever the StatefulSet is read.
READY_AT_AGE = 2
AVAILABLE_AT_AGE = 4


@dataclass
class Pod:
    revision: str = "old"
    age: int = AVAILABLE_AT_AGE
    is_broken: bool = False

    def has_reached(self, age: int) -> bool:
        return self.age >= age and not self.is_broken


@dataclass
class Shard:
    """It grants every eviction, so that the script alone must hold back."""

    pods: dict[str, Pod]
    evicted: list[str] = field(default_factory=list)
    took_a_second: bool = False

    def stateful_set(self) -> dict[str, Any]:
        for pod in self.pods.values():
            pod.age += 1
        available = sum(pod.has_reached(AVAILABLE_AT_AGE) for pod in self.pods.values())
        return {
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": {"name": "shard-1", "generation": 2},
            "spec": {"replicas": len(self.pods)},
            "status": {"observedGeneration": 2, "availableReplicas": available, "updateRevision": "new"},
        }

    def pod(self, name: str) -> dict[str, Any]:
        pod = self.pods[name]
        return {
            "metadata": {"name": name, "labels": {"controller-revision-hash": pod.revision}},
            "status": {"conditions": [{"type": "Ready", "status": str(pod.has_reached(READY_AT_AGE))}]},
        }

    def evict(self, name: str) -> None:
        others = [pod for other, pod in self.pods.items() if other != name]
        if self.pods[name].has_reached(READY_AT_AGE) and not all(pod.has_reached(AVAILABLE_AT_AGE) for pod in others):
            self.took_a_second = True
        self.evicted.append(name)
        self.pods[name] = Pod("new", age=0)

    def get(self, path: str) -> dict[str, Any]:
        apps = {"groupVersion": "apps/v1", "version": "v1"}
        match path.split("?")[0].split("/")[1:]:
            case ["api"]:
                return {"kind": "APIVersions", "versions": ["v1"]}
            case ["apis"]:
                return {
                    "kind": "APIGroupList",
                    "groups": [{"name": "apps", "versions": [apps], "preferredVersion": apps}],
                }
            case ["api", "v1"]:
                return resources("v1", "Pod")
            case ["apis", "apps", "v1"]:
                return resources("apps/v1", "StatefulSet")
            case [*_, "statefulsets"]:
                return {"apiVersion": "apps/v1", "kind": "StatefulSetList", "items": [self.stateful_set()]}
            case [*_, "statefulsets", "shard-1"]:
                return self.stateful_set()
            case [*_, "pods"]:
                return {"apiVersion": "v1", "kind": "PodList", "items": [self.pod(name) for name in self.pods]}
        return {}


def resources(group_version: str, kind: str) -> dict[str, Any]:
    resource = {"name": f"{kind.lower()}s", "singularName": kind.lower(), "kind": kind, "namespaced": True}
    return {"kind": "APIResourceList", "groupVersion": group_version, "resources": [resource | {"verbs": ["get"]}]}


def roll(shard: Shard, timeout_seconds: int) -> int:
    """Gives the script's exit code."""

    class Api(BaseHTTPRequestHandler):
        def answer(self, body: dict[str, Any]) -> None:
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def do_GET(self) -> None:
            self.answer(shard.get(self.path))

        def do_POST(self) -> None:
            # The body comes in chunks, of which the last is empty.
            body = b""
            while length := int(self.rfile.readline(), 16):
                body += self.rfile.read(length + 2)[:-2]
            self.rfile.readline()
            name = json.loads(body)["metadata"]["name"]
            expect(self.path.split("?")[0], f"/api/v1/namespaces/tally/pods/{name}/eviction")
            shard.evict(name)
            self.answer({})

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Api) as server, tempfile.TemporaryDirectory() as home:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "model", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "contexts": [{"name": "model", "context": {"cluster": "model"}}],
            "current-context": "model",
        }
        with open(f"{home}/config", "w") as file:
            json.dump(config, file)

        variables = {"PATH": os.environ["PATH"], "HOME": home, "KUBECONFIG": f"{home}/config"}
        variables |= {"ROLL_PAUSE": "0", "ROLL_TIMEOUT": str(timeout_seconds)}
        done = subprocess.run([DEPLOY / "roll", "tally"], env=variables, check=False)
        server.shutdown()
        return done.returncode


def main() -> None:
    step("an unready pod goes first, and each of the others once all are available")
    shard = Shard({"a": Pod(is_broken=True), "b": Pod(), "c": Pod()})
    expect((roll(shard, 60), shard.evicted, shard.took_a_second), (0, ["a", "c", "b"], False))

    step("no pod is taken while a new one does not get ready")
    shard = Shard({"a": Pod(), "b": Pod(), "c": Pod("new", is_broken=True)})
    expect((roll(shard, 1), shard.evicted), (1, []))
    step("passed")


if __name__ == "__main__":
    main()
