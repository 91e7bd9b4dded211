# Prometheus alert rules. docs/monitoring.md says what to do in each case.
groups:
  - name: tallyhouse
    rules:
      - alert: TallyhouseDown
        expr: up{job=~".*tallyhouse.*"} == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not answer." }
      - alert: TallyhouseShardsUnavailable
        expr: tallyhouse_coordinator_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot read from every shard." }
      - alert: TallyhouseReplicaLagging
        expr: tallyhouse_raft_lag_entries > 1000
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }}, or one of its followers, is far behind in the log." }
      - alert: TallyhouseReplicaNotReady
        expr: tallyhouse_node_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has no leader, or is still catching up." }
      - alert: TallyhouseDiskStalled
        expr: tallyhouse_disk_stalled == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "The disk of {{ $labels.instance }} hangs, fails or has no room for the log." }
      - alert: TallyhouseLeadersFlapping
        expr: increase(tallyhouse_raft_leader_changes_total[15m]) > 10
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} keeps changing leaders; look at its network and disk." }
      - alert: TallyhouseDiskNearlyFull
        expr: tallyhouse_disk_free_bytes < 0.25 * tallyhouse_parts_bytes or tallyhouse_disk_free_bytes < 1e9
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} will soon lack room to merge, and then refuse inserts." }
      - alert: TallyhousePartBroken
        expr: increase(tallyhouse_parts_broken_total[1h]) > 0
        labels: { severity: critical }
        annotations: { summary: "A part on {{ $labels.instance }} failed its checksum; check that disk." }
      - alert: TallyhouseMergesBehind
        expr: rate(tallyhouse_inserts_delayed_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is slowing inserts because merges are behind." }
      - alert: TallyhouseMergesFailing
        expr: rate(tallyhouse_merge_failures_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Merges or mutations keep failing on {{ $labels.instance }}; see system.mutations." }
