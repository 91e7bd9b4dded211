# TLS for clients and inside the cluster, from the Secret `tallyhouse-tls`, and each shard's replicas in different zones.
# The coordinators' config.toml must have a [tls] table, or their probes fail: see docs/deployment.md.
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
  - target: { kind: Deployment }
    patch: |-
      - { op: add, path: /spec/template/metadata/annotations/prometheus.io~1scheme, value: https }
      - { op: add, path: /spec/template/spec/containers/0/startupProbe/httpGet/scheme, value: HTTPS }
      - { op: add, path: /spec/template/spec/containers/0/livenessProbe/httpGet/scheme, value: HTTPS }
      - { op: add, path: /spec/template/spec/containers/0/readinessProbe/httpGet/scheme, value: HTTPS }
      - op: add
        path: /spec/template/spec/topologySpreadConstraints
        value:
          - maxSkew: 1
            topologyKey: topology.kubernetes.io/zone
            whenUnsatisfiable: ScheduleAnyway
            labelSelector: { matchLabels: { app.kubernetes.io/component: coordinator } }
  # The backup job is a client: it gets the authority's certificate, and not the key.
  - target: { kind: CronJob }
    patch: |-
      - op: add
        path: /spec/jobTemplate/spec/template/spec/volumes
        value: [{ name: tls, secret: { secretName: tallyhouse-tls, items: [{ key: ca.crt, path: ca.crt }] } }]
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/volumeMounts
        value: [{ name: tls, mountPath: /etc/tls, readOnly: true }]
      - { op: add, path: /spec/jobTemplate/spec/template/spec/containers/0/args/-, value: --tls-ca=/etc/tls/ca.crt }
