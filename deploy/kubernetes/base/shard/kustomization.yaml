# What every shard is made of. A shard's own folder gives it a number.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [shard.yaml]
labels:
  - pairs: { app.kubernetes.io/component: node }
    includeSelectors: true
