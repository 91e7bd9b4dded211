# Two shards of three replicas, and two coordinators. It needs the Secret `tallyhouse`: see docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [shard-1, shard-2, coordinator.yaml, network-policy.yaml, backup.yaml]
labels:
  - pairs: { app.kubernetes.io/name: tallyhouse }
    includeSelectors: true
configMapGenerator:
  - name: tallyhouse
    literals:
      - TALLYHOUSE_LOG_JSON=true
      - TALLYHOUSE_TOPOLOGY=shard-1-0.shard-1:9200,shard-1-1.shard-1:9200,shard-1-2.shard-1:9200;shard-2-0.shard-2:9200,shard-2-1.shard-2:9200,shard-2-2.shard-2:9200
