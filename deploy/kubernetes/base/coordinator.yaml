apiVersion: v1
kind: Service
metadata: { name: tallyhouse }
spec:
  selector: { app.kubernetes.io/component: coordinator }
  # Sessions live in one coordinator.
  sessionAffinity: ClientIP
  ports: [{ name: http, port: 8123 }, { name: native, port: 9000 }, { name: grpc, port: 9100 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: coordinator }
spec:
  replicas: 2
  minReadySeconds: 10
  selector: { matchLabels: { app.kubernetes.io/component: coordinator } }
  template:
    metadata:
      labels: { app.kubernetes.io/component: coordinator }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8123" }
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set TALLYHOUSE_PORT and more for the Service of that name.
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      terminationGracePeriodSeconds: 60
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector: { matchLabels: { app.kubernetes.io/component: coordinator } }
      containers:
        - name: tallyhouse
          image: tallyhouse
          args: [coordinator, --config=/etc/tallyhouse/config.toml]
          envFrom: [{ configMapRef: { name: tallyhouse } }]
          env:
            - name: TALLYHOUSE_CLUSTER_SECRET
              valueFrom: { secretKeyRef: { name: tallyhouse, key: cluster-secret } }
          ports:
            - { name: http, containerPort: 8123 }
            - { name: native, containerPort: 9000 }
            - { name: grpc, containerPort: 9100 }
          startupProbe: { httpGet: { path: /ping, port: http }, periodSeconds: 2, failureThreshold: 300 }
          livenessProbe: { httpGet: { path: /ping, port: http }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /ready, port: http }, periodSeconds: 3, timeoutSeconds: 5 }
          # Keeps serving until the Service has stopped sending it clients.
          lifecycle: { preStop: { sleep: { seconds: 5 } } }
          resources: { requests: { cpu: "1", memory: 2Gi }, limits: { cpu: "4", memory: 2Gi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: spill, mountPath: /data }, { name: config, mountPath: /etc/tallyhouse, readOnly: true }]
      volumes:
        - { name: spill, emptyDir: {} }
        - { name: config, secret: { secretName: tallyhouse, items: [{ key: config.toml, path: config.toml }] } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: coordinator }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app.kubernetes.io/component: coordinator } }
