"""Renders every Kustomize folder, validates it, and checks what a schema cannot know: manifests.py"""

import tempfile
from pathlib import Path
from typing import Any

import yaml

from harness import DEPLOY, expect, run, step

Manifest = dict[str, Any]
KUBERNETES = DEPLOY / "kubernetes"
# A node's hand-over and drain, or a coordinator's pause and drain, take at most this long.
SHUTDOWN_SECONDS = 25


def render(folder: Path) -> list[Manifest]:
    return list(yaml.safe_load_all(run("kubectl", "kustomize", folder)))


def of_kind(manifests: list[Manifest], *kinds: str) -> list[Manifest]:
    return [manifest for manifest in manifests if manifest["kind"] in kinds]


def named(manifests: list[Manifest], kind: str, name: str) -> Manifest:
    (found,) = (manifest for manifest in of_kind(manifests, kind) if manifest["metadata"]["name"] == name)
    return found


def template(workload: Manifest) -> Manifest:
    spec = workload["spec"]
    return dict(spec.get("jobTemplate", {"spec": spec})["spec"]["template"])


def selects(labels: dict[str, str], workload: Manifest) -> bool:
    own: dict[str, str] = template(workload)["metadata"]["labels"]
    return labels.items() <= own.items()


def check_restricted(pod: Manifest) -> None:
    """The Pod Security Standard of that name, and a limit for the server to read."""
    expect(pod["securityContext"]["runAsNonRoot"], True)
    expect(pod["securityContext"]["seccompProfile"], {"type": "RuntimeDefault"})
    for container in pod["containers"]:
        wanted = {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": {"drop": ["ALL"]}}
        expect(container["securityContext"], wanted)
        expect("memory" in container["resources"]["limits"], True)


def check(manifests: list[Manifest]) -> None:
    workloads = of_kind(manifests, "StatefulSet", "Deployment", "CronJob")

    def selected(labels: dict[str, str]) -> list[str]:
        return [workload["metadata"]["name"] for workload in workloads if selects(labels, workload)]

    for workload in workloads:
        check_restricted(template(workload)["spec"])
    for workload in of_kind(manifests, "StatefulSet", "Deployment"):
        name, pod = workload["metadata"]["name"], template(workload)["spec"]
        budget = named(manifests, "PodDisruptionBudget", name)["spec"]
        (apart,) = pod["affinity"]["podAntiAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"]
        for selector in (workload["spec"]["selector"], budget["selector"], apart["podAffinityTerm"]["labelSelector"]):
            expect(selected(selector["matchLabels"]), [name])
        expect(budget["maxUnavailable"], 1)
        expect(workload["spec"]["minReadySeconds"] > 0, True)
        expect(pod["terminationGracePeriodSeconds"] > SHUTDOWN_SECONDS, True)
    expect(selected(named(manifests, "Service", "tallyhouse")["spec"]["selector"]), ["coordinator"])

    shards = sorted(of_kind(manifests, "StatefulSet"), key=lambda shard: int(shard["metadata"]["labels"]["shard"]))
    topology = []
    for shard in shards:
        name, spec = shard["metadata"]["name"], shard["spec"]
        service = named(manifests, "Service", spec["serviceName"])["spec"]
        expect(selected(service["selector"]), [name])
        # Without either, the first replica would wait for ever for peers that wait for it.
        expect((spec["podManagementPolicy"], service["publishNotReadyAddresses"]), ("Parallel", True))
        # Kubernetes' own rolling update could then take two replicas, so deploy/roll does it, and finds pods by these.
        expect(spec["updateStrategy"], {"type": "OnDelete"})
        expect(selected({"app.kubernetes.io/component": "node", "shard": name.removeprefix("shard-")}), [name])
        expect(shard["metadata"]["labels"]["app.kubernetes.io/component"], "node")
        topology.append(",".join(f"{name}-{n}.{spec['serviceName']}:9200" for n in range(spec["replicas"])))
    (settings,) = of_kind(manifests, "ConfigMap")
    expect(settings["data"]["TALLYHOUSE_TOPOLOGY"], ";".join(topology))
    guarded = named(manifests, "NetworkPolicy", "nodes")["spec"]["podSelector"]["matchLabels"]
    expect(sorted(selected(guarded)), sorted(shard["metadata"]["name"] for shard in shards))


def main() -> None:
    for folder in [KUBERNETES / "base", *sorted((KUBERNETES / "overlays").iterdir())]:
        manifests = render(folder)
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            yaml.safe_dump_all(manifests, file)
            file.flush()
            expect(run("kubernetes-validate", "--strict", file.name).count(" passed "), len(manifests))
        check(manifests)
        step(f"{folder.name}: {len(manifests)} resources passed")


if __name__ == "__main__":
    main()
