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

  - name: shardis-feed
    rules:
      # Stopped, paused, refused by every shard, or stuck. A stopped feed may still be reported beside
      # the one that has taken its place.
      - alert: ShardisFeedUnhealthy
        expr: |
          shardis_feed_status{health_status="unhealthy"} == 1
            unless ignoring (health_status) shardis_feed_status{health_status!="unhealthy"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.cluster }} is not delivering on {{ $labels.instance }}"

      # A feed whose processes have ended cannot say so itself.
      - alert: ShardisFeedGone
        expr: |
          count by (cluster, feed) (last_over_time(shardis_feed_status[1h]))
            unless count by (cluster, feed) (shardis_feed_status)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No pod reports feed {{ $labels.feed }} of {{ $labels.cluster }} any more"

      # A round of retries takes about 28 minutes and the next begins within 10, so 90 minutes
      # hold two for as long as the outage lasts.
      - alert: ShardisFeedRetriesExhausted
        expr: increase(shardis_feed_terminal_errors_total{terminal_reason="max_retries"}[90m]) >= 2
        labels:
          severity: critical
        annotations:
          summary: "Feed {{ $labels.feed }} keeps running out of retries on {{ $labels.cluster }}/{{ $labels.shard_id }}"

      # A bad password fails before a new pod's first scrape, which `increase` would miss. The
      # second half finds that, and looks back an hour so that a missed scrape is no new pod.
      - alert: ShardisFeedNonRetryableError
        expr: |
          increase(shardis_feed_terminal_errors_total{terminal_reason="non_retryable"}[15m]) > 0
            or (
              shardis_feed_terminal_errors_total{terminal_reason="non_retryable"} > 0
                unless shardis_feed_terminal_errors_total
                  == last_over_time(shardis_feed_terminal_errors_total[1h] offset 15m)
            )
        labels:
          severity: critical
        annotations:
          summary: "Feed {{ $labels.feed }} needs a person on {{ $labels.cluster }}/{{ $labels.shard_id }}: check its password, rights and pipeline"

      - alert: ShardisFeedFlapping
        expr: increase(shardis_feed_recoveries_total[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: "Feed {{ $labels.feed }} keeps failing and recovering on {{ $labels.cluster }}/{{ $labels.shard_id }}"

      # By feed and not by shard: pods that share a feed read different shards.
      - alert: ShardisFeedFailingOnSeveralPods
        expr: |
          count by (cluster, feed) (
            count without (shard_id, health_status, health_reason) (
              shardis_feed_stream_status{health_reason!="healthy"} == 1
            )
          ) > 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.cluster }} is failing on {{ $value }} pods"

      # The window is shorter than the wait, so that one failed call is not enough.
      - alert: ShardisFeedCheckpointStoreFailing
        expr: increase(shardis_feed_checkpoint_errors_total[3m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The checkpoint store of feed {{ $labels.feed }} of {{ $labels.cluster }} keeps failing"

      # A checkpoint older than the oplog is found at start, so this too may precede the first scrape.
      - alert: ShardisFeedGap
        expr: |
          increase(shardis_feed_gaps_total[15m]) > 0
            or (
              shardis_feed_gaps_total > 0
                unless shardis_feed_gaps_total == last_over_time(shardis_feed_gaps_total[1h] offset 15m)
            )
        labels:
          severity: warning
        annotations:
          summary: "Feed {{ $labels.feed }} lost history on {{ $labels.cluster }}/{{ $labels.shard_id }}: its consumer must resync"

      # Over all pods, so that handing the shard to another does not start the wait again.
      - alert: ShardisFeedLagging
        expr: max by (cluster, feed, shard_id) (shardis_feed_lag) > 30
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Feed {{ $labels.feed }} is {{ $value | humanizeDuration }} behind on {{ $labels.cluster }}/{{ $labels.shard_id }}"
