apiVersion: v1
kind: Service
metadata: { name: shard }
spec:
  clusterIP: None
  # A replica is ready only once it has found the others, so they must resolve before that.
  publishNotReadyAddresses: true
  selector: {}
  ports: [{ name: node, port: 9200 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: shard }
spec:
  serviceName: shard
  replicas: 3
  # Started one at a time, the first would wait for a majority for ever.
  podManagementPolicy: Parallel
  # Under that policy a rolling update may take a replica while another is unready. deploy/roll does not.
  updateStrategy: { type: OnDelete }
  # Time for a new pod to show that it stays ready, before the next is taken.
  minReadySeconds: 15
  template:
    metadata:
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8123" }
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set TALLYHOUSE_PORT and more for the Service of that name.
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      terminationGracePeriodSeconds: 60
      # Kustomize fills the empty selectors in this file with the shard's labels.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm: { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: {} } }
      containers:
        - name: tallyhouse
          image: tallyhouse
          args: [node, --http-port=8123]
          envFrom: [{ configMapRef: { name: tallyhouse } }]
          env:
            - name: TALLYHOUSE_CLUSTER_SECRET
              valueFrom: { secretKeyRef: { name: tallyhouse, key: cluster-secret } }
          ports: [{ name: node, containerPort: 9200 }, { name: http, containerPort: 8123 }]
          startupProbe: { httpGet: { path: /ping, port: http }, periodSeconds: 2, failureThreshold: 300 }
          livenessProbe: { httpGet: { path: /ping, port: http }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /ready, port: http }, periodSeconds: 3, timeoutSeconds: 5 }
          resources: { requests: { cpu: "1", memory: 4Gi }, limits: { cpu: "4", memory: 4Gi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes: []
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 100Gi } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: shard }
spec:
  maxUnavailable: 1
  selector: { matchLabels: {} }
