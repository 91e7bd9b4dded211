# Only nodes and coordinators reach the nodes' port. The HTTP port stays open, for probes and metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: nodes }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/component: node } }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: tallyhouse }
            matchExpressions: [{ key: app.kubernetes.io/component, operator: In, values: [node, coordinator] }]
      ports: [{ port: 9200 }]
    - ports: [{ port: 8123 }]
