# Freezes every table each night, on the nodes' own volumes. docs/backup.md says how to take copies elsewhere.
apiVersion: batch/v1
kind: CronJob
metadata: { name: backup }
spec:
  schedule: 17 2 * * *
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: OnFailure
          automountServiceAccountToken: false
          # Kubernetes would otherwise set TALLYHOUSE_PORT and more for the Service of that name.
          enableServiceLinks: false
          securityContext: { runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
          containers:
            - name: tallyhouse
              image: tallyhouse
              args: [partition, freeze, --all-tables, --keep-days=7, --host=tallyhouse, --user=admin]
              env:
                - name: TALLYHOUSE_PASSWORD
                  valueFrom: { secretKeyRef: { name: tallyhouse, key: admin-password } }
              resources: { requests: { cpu: 50m, memory: 64Mi }, limits: { memory: 256Mi } }
              securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
