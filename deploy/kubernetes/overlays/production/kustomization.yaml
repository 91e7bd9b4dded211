# Mutual TLS inside the cluster, from the Secret `tallyhouse-tls`, and each shard's replicas in different zones.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
configMapGenerator:
  - name: tallyhouse
    behavior: merge
    literals: [TALLYHOUSE_CLUSTER_TLS_DIR=/etc/tls]
patches:
  - target: { group: apps }
    patch: |-
      - { op: add, path: /spec/template/spec/volumes/-, value: { name: tls, secret: { secretName: tallyhouse-tls } } }
      - { op: add, path: /spec/template/spec/containers/0/volumeMounts/-, value: { name: tls, mountPath: /etc/tls, readOnly: true } }
  - target: { kind: StatefulSet }
    patch: |-
      - op: add
        path: /spec/template/spec/topologySpreadConstraints
        value:
          - maxSkew: 1
            topologyKey: topology.kubernetes.io/zone
            whenUnsatisfiable: DoNotSchedule
            labelSelector: { matchLabels: { app.kubernetes.io/component: node } }
            matchLabelKeys: [shard]
