# One node and one coordinator, for trying things out.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
replicas: [{ name: shard-1, count: 1 }, { name: coordinator, count: 1 }]
configMapGenerator:
  - name: tallyhouse
    behavior: merge
    literals: ["TALLYHOUSE_TOPOLOGY=shard-1-0.shard-1:9200"]
patches:
  - target: { labelSelector: shard=2 }
    patch: '{ "$patch": delete, apiVersion: v1, kind: Any, metadata: { name: any } }'
