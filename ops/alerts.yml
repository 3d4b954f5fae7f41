# Prometheus alert rules for the series on a shardis monitor's /metrics page.
groups:
  - name: shardis
    rules:
      - alert: ShardisShardDown
        expr: shardis_health_shard_status{health_status="unhealthy"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no node of {{ $labels.cluster }}/{{ $labels.shard_id }} to ask"

      # One pod may have lost its network. Several agreeing means that the shard itself is down.
      - alert: ShardisShardDownFromSeveralPods
        expr: count by (cluster, shard_id) (shardis_health_shard_status{health_status="unhealthy"} == 1) > 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} pods find {{ $labels.cluster }}/{{ $labels.shard_id }} down"

      # A series starts at its first ejection, which `increase` would miss: a new one counts whole.
      - alert: ShardisNodeFlapping
        expr: |
          sum without (health_reason) (
            (shardis_health_node_ejections_total unless shardis_health_node_ejections_total offset 15m)
              or increase(shardis_health_node_ejections_total[15m])
          ) >= 3
        labels:
          severity: warning
        annotations:
          summary: "Node {{ $labels.node_id }} of {{ $labels.cluster }} keeps being ejected"

      - alert: ShardisNodeMisconfigured
        expr: shardis_health_node_status{health_reason="misconfigured"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Node {{ $labels.node_id }} of {{ $labels.cluster }} needs a person: check its password and database"

      - alert: ShardisManyPartialAnswers
        expr: |
          sum by (cluster) (rate(shardis_query_duration_count{outcome="partial"}[5m]))
            / sum by (cluster) (rate(shardis_query_duration_count[5m])) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the answers of {{ $labels.cluster }} are partial"
