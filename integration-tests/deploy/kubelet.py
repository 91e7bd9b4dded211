"""Runs rendered manifests as Docker containers, doing the little that they need of Kubernetes."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from harness import Failure, expect, fetch, inspect, run
from manifests import Manifest, named, of_kind, selects, template

UNITS = {"Mi": 1 << 20, "Gi": 1 << 30}


@dataclass
class Pod:
    name: str
    workload: Manifest

    @property
    def spec(self) -> Manifest:
        return dict(template(self.workload)["spec"])

    @property
    def container(self) -> Manifest:
        (container,) = self.spec["containers"]
        return dict(container)

    @property
    def memory_bytes(self) -> int:
        limit = self.container["resources"]["limits"]["memory"]
        return int(limit[:-2]) * UNITS[limit[-2:]]


class Kubelet:
    """One namespace is one network. Its containers and volumes carry its name as a label."""

    def __init__(self, image: str, manifests: list[Manifest], secrets: dict[str, dict[str, str]], folder: Path) -> None:
        self.image, self.manifests, self.secrets, self.folder = image, manifests, secrets, folder
        self.network = f"{image}-{folder.name}"
        self.pods = {
            pod.name: pod
            for workload in of_kind(manifests, "StatefulSet", "Deployment")
            for pod in (
                Pod(f"{workload['metadata']['name']}-{n}", workload) for n in range(workload["spec"]["replicas"])
            )
        }
        run("docker", "network", "create", self.network)

    def close(self) -> None:
        mine = f"--filter=label={self.network}"
        if containers := run("docker", "ps", "--all", "--quiet", mine).split():
            run("docker", "rm", "--force", "--volumes", *containers)
        if volumes := run("docker", "volume", "ls", "--quiet", mine).split():
            run("docker", "volume", "rm", *volumes)
        run("docker", "network", "rm", self.network)

    def docker_name(self, name: str) -> str:
        """Of a pod's container, and of its claimed volume."""
        return f"{self.network}-{name}"

    def _names(self, pod: Pod) -> list[str]:
        """What the Services call a pod in DNS."""
        names = []
        for service in of_kind(self.manifests, "Service"):
            name, spec = service["metadata"]["name"], service["spec"]
            if selects(spec["selector"], pod.workload):
                is_own = spec.get("clusterIP") == "None" and pod.workload["spec"].get("serviceName") == name
                names.append(f"{pod.name}.{name}" if is_own else name)
        return names

    def _environment(self, pod: Pod) -> dict[str, str]:
        found: dict[str, str] = {}
        for source in pod.container.get("envFrom", []):
            found |= named(self.manifests, "ConfigMap", source["configMapRef"]["name"])["data"]
        for variable in pod.container.get("env", []):
            secret = variable.get("valueFrom", {}).get("secretKeyRef")
            found[variable["name"]] = self.secrets[secret["name"]][secret["key"]] if secret else variable["value"]
        return found

    def _volume(self, pod: Pod, mount: Manifest) -> str:
        claims = [claim["metadata"]["name"] for claim in pod.workload["spec"].get("volumeClaimTemplates", [])]
        if mount["name"] in claims:
            volume = run("docker", "volume", "create", "--label", self.network, self.docker_name(pod.name))
            return f"{volume}:{mount['mountPath']}"
        (volume,) = (volume for volume in pod.spec["volumes"] if volume["name"] == mount["name"])
        if "emptyDir" in volume:
            return str(mount["mountPath"])
        return f"{self._secret_files(pod, volume)}:{mount['mountPath']}:ro"

    def _secret_files(self, pod: Pod, volume: Manifest) -> Path:
        folder, secret = Path(self.folder, pod.name, volume["name"]), self.secrets[volume["secret"]["secretName"]]
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o755)
        for item in volume["secret"].get("items", [{"key": key, "path": key} for key in secret]):
            (folder / item["path"]).write_text(secret[item["key"]])
            (folder / item["path"]).chmod(0o644)
        return folder

    def _arguments(self, pod: Pod) -> list[str]:
        container, security = pod.container, pod.container["securityContext"]
        expect((container["image"], container.get("command")), ("tallyhouse", None))
        return [
            f"--name={self.docker_name(pod.name)}",
            f"--label={self.network}",
            f"--hostname={pod.name}",
            f"--network={self.network}",
            # Docker would ask the outside world for the name of a stopped container.
            "--dns=127.0.0.1",
            *(f"--network-alias={name}" for name in self._names(pod)),
            *(
                f"--publish=127.0.0.1::{port['containerPort']}"
                for port in container.get("ports", [])
                if port["name"] == "http"
            ),
            *(f"--env={name}={value}" for name, value in self._environment(pod).items()),
            *(f"--volume={self._volume(pod, mount)}" for mount in container.get("volumeMounts", [])),
            f"--memory={pod.memory_bytes}",
            f"--user={pod.spec['securityContext']['runAsUser']}",
            f"--read-only={security['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges={not security['allowPrivilegeEscalation']}",
            *(f"--cap-drop={capability}" for capability in security["capabilities"]["drop"]),
            self.image,
            *container["args"],
        ]

    def start(self, *names: str) -> None:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda name: run("docker", "run", "--detach", *self._arguments(self.pods[name])), names))

    def delete(self, name: str) -> None:
        """With SIGTERM, after which the process must end well within its grace period."""
        container = self.docker_name(name)
        run("docker", "stop", "-t", str(self.pods[name].spec["terminationGracePeriodSeconds"]), container)
        expect(inspect(container, ".State.ExitCode"), "0")
        run("docker", "rm", "--volumes", container)

    def run_job(self, name: str) -> str:
        return run("docker", "run", "--rm", *self._arguments(Pod(name, named(self.manifests, "CronJob", name))))

    def url(self, name: str, probe: str = "readinessProbe") -> str:
        """Where a probe's port is published."""
        container = self.pods[name].container
        target = container[probe]["httpGet"]
        (port,) = (port["containerPort"] for port in container["ports"] if port["name"] == target["port"])
        published = json.loads(inspect(self.docker_name(name), "json .NetworkSettings.Ports")).get(f"{port}/tcp")
        if not published:
            raise Failure(f"{name} is not running")
        return f"{target.get('scheme', 'HTTP').lower()}://127.0.0.1:{published[0]['HostPort']}"

    def probe(self, name: str, probe: str, authority: Path | None) -> bool:
        try:
            fetch(self.url(name, probe) + self.pods[name].container[probe]["httpGet"]["path"], authority=authority)
        except Failure:
            return False
        return True
