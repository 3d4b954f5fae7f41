# Run with: promtool test rules ops/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a shard that one pod has lost, and then two
    interval: 1m
    input_series:
      - series: shardis_health_shard_status{cluster="orders", shard_id="b", health_status="unhealthy", instance="p1"}
        values: 1x10
      - series: shardis_health_shard_status{cluster="orders", shard_id="b", health_status="unhealthy", instance="p2"}
        values: _x5 1x5
      - series: shardis_health_shard_status{cluster="orders", shard_id="a", health_status="healthy", instance="p1"}
        values: 1x10
    alert_rule_test:
      - { alertname: ShardisShardDown, eval_time: 0m, exp_alerts: [] }
      - alertname: ShardisShardDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, shard_id: b, health_status: unhealthy, instance: p1 }
            exp_annotations: { summary: p1 has no node of orders/b to ask }
      - { alertname: ShardisShardDownFromSeveralPods, eval_time: 3m, exp_alerts: [] }
      - alertname: ShardisShardDownFromSeveralPods
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, shard_id: b }
            exp_annotations: { summary: 2 pods find orders/b down }

  - name: one ejection is an outage, and many are flapping
    interval: 1m
    input_series:
      - series: shardis_health_node_ejections_total{cluster="orders", node_id="a"}
        values: 0x4 1x15
      - series: shardis_health_node_ejections_total{cluster="orders", node_id="b"}
        values: 0+1x20
      - series: shardis_health_node_ejections_total{cluster="orders", node_id="c", health_reason="failing"}
        values: _x10 1 2x5
      - series: shardis_health_node_ejections_total{cluster="orders", node_id="c", health_reason="error_rate"}
        values: _x13 1x3
    alert_rule_test:
      - alertname: ShardisNodeFlapping
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, node_id: b }
            exp_annotations: { summary: Node b of orders keeps being ejected }
          - exp_labels: { severity: warning, cluster: orders, node_id: c }
            exp_annotations: { summary: Node c of orders keeps being ejected }

  - name: only a configuration fault needs a person
    interval: 1m
    input_series:
      - series: shardis_health_node_status{cluster="orders", node_id="a", health_reason="failing"}
        values: 1x5
      - series: shardis_health_node_status{cluster="orders", node_id="b", health_reason="misconfigured"}
        values: 1x5
    alert_rule_test:
      - alertname: ShardisNodeMisconfigured
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, node_id: b, health_reason: misconfigured }
            exp_annotations: { summary: "Node b of orders needs a person: check its password and database" }

  - name: a quarter of the answers partial is many, and one in a hundred is not
    interval: 1m
    input_series:
      - { series: 'shardis_query_duration_count{cluster="orders", outcome="complete"}', values: 0+180x15 }
      - { series: 'shardis_query_duration_count{cluster="orders", outcome="partial"}', values: 0+60x15 }
      - { series: 'shardis_query_duration_count{cluster="users", outcome="complete"}', values: 0+99x15 }
      - { series: 'shardis_query_duration_count{cluster="users", outcome="partial"}', values: 0+1x15 }
    alert_rule_test:
      - alertname: ShardisManyPartialAnswers
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders }
            exp_annotations: { summary: 25% of the answers of orders are partial }

  - name: a feed that runs out of retries twice fires until it stops, and once is not enough
    interval: 1m
    input_series:
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="a", terminal_reason="max_retries"}
        values: 0x27 1x37 2x37 3x100
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="b", terminal_reason="max_retries"}
        values: 0x27 1x180
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="c", terminal_reason="non_retryable"}
        values: 0+1x200
    alert_rule_test:
      - { alertname: ShardisFeedRetriesExhausted, eval_time: 60m, exp_alerts: [] }
      - alertname: ShardisFeedRetriesExhausted
        eval_time: 67m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, shard_id: a, terminal_reason: max_retries }
            exp_annotations: { summary: "Feed cache keeps running out of retries on orders/a" }
      - alertname: ShardisFeedRetriesExhausted
        eval_time: 103m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, shard_id: a, terminal_reason: max_retries }
            exp_annotations: { summary: "Feed cache keeps running out of retries on orders/a" }
      - alertname: ShardisFeedRetriesExhausted
        eval_time: 141m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, shard_id: a, terminal_reason: max_retries }
            exp_annotations: { summary: "Feed cache keeps running out of retries on orders/a" }
      - { alertname: ShardisFeedRetriesExhausted, eval_time: 170m, exp_alerts: [] }

  - name: any non-retryable error fires, even one from before a pod's first scrape, and an old one does not
    interval: 1m
    input_series:
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="a", terminal_reason="non_retryable"}
        values: 0x4 1x24 stale _x2 1x70
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="b", terminal_reason="non_retryable"}
        values: _x60 1x40
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="c", terminal_reason="non_retryable"}
        values: 0x100
      - series: shardis_feed_terminal_errors_total{cluster="orders", feed="cache", shard_id="c", terminal_reason="max_retries"}
        values: 0+1x100
    alert_rule_test:
      - { alertname: ShardisFeedNonRetryableError, eval_time: 4m, exp_alerts: [] }
      - alertname: ShardisFeedNonRetryableError
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, shard_id: a, terminal_reason: non_retryable }
            exp_annotations: { summary: "Feed cache needs a person on orders/a: check its password, rights and pipeline" }
      - { alertname: ShardisFeedNonRetryableError, eval_time: 25m, exp_alerts: [] }
      - { alertname: ShardisFeedNonRetryableError, eval_time: 46m, exp_alerts: [] }
      - alertname: ShardisFeedNonRetryableError
        eval_time: 60m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, shard_id: b, terminal_reason: non_retryable }
            exp_annotations: { summary: "Feed cache needs a person on orders/b: check its password, rights and pipeline" }
      - { alertname: ShardisFeedNonRetryableError, eval_time: 80m, exp_alerts: [] }

  - name: three recoveries of a feed are flapping, and two are not
    interval: 1m
    input_series:
      - series: shardis_feed_recoveries_total{cluster="orders", feed="cache", shard_id="a"}
        values: 0x4 1x4 2x4 3x45
      - series: shardis_feed_recoveries_total{cluster="orders", feed="cache", shard_id="b"}
        values: 0x4 1x4 2x50
    alert_rule_test:
      - { alertname: ShardisFeedFlapping, eval_time: 14m, exp_alerts: [] }
      - alertname: ShardisFeedFlapping
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, feed: cache, shard_id: a }
            exp_annotations: { summary: "Feed cache keeps failing and recovering on orders/a" }
      - { alertname: ShardisFeedFlapping, eval_time: 50m, exp_alerts: [] }

  - name: a feed that fails on two shards of one pod, and then on another pod
    interval: 1m
    input_series:
      - series: shardis_feed_stream_status{cluster="orders", feed="cache", shard_id="a", instance="p1", health_status="unhealthy", health_reason="active_failing"}
        values: 1x20
      - series: shardis_feed_stream_status{cluster="orders", feed="cache", shard_id="b", instance="p1", health_status="degraded", health_reason="terminated_retrying"}
        values: 1x20
      - series: shardis_feed_stream_status{cluster="orders", feed="cache", shard_id="c", instance="p2", health_status="healthy", health_reason="healthy"}
        values: 1x9 stale
      - series: shardis_feed_stream_status{cluster="orders", feed="cache", shard_id="c", instance="p2", health_status="degraded", health_reason="active_failing"}
        values: _x10 1 1 stale
      - series: shardis_feed_stream_status{cluster="orders", feed="cache", shard_id="c", instance="p2", health_status="unhealthy", health_reason="active_failing"}
        values: _x12 1x8
    alert_rule_test:
      - { alertname: ShardisFeedFailingOnSeveralPods, eval_time: 9m, exp_alerts: [] }
      - { alertname: ShardisFeedFailingOnSeveralPods, eval_time: 14m, exp_alerts: [] }
      - alertname: ShardisFeedFailingOnSeveralPods
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache }
            exp_annotations: { summary: "Feed cache of orders is failing on 2 pods" }

  - name: a checkpoint store that keeps failing fires, and one failed call does not
    interval: 1m
    input_series:
      - series: shardis_feed_checkpoint_errors_total{cluster="orders", feed="cache", instance="p1"}
        values: 0+12x10 120x10
      - series: shardis_feed_checkpoint_errors_total{cluster="orders", feed="cache", instance="p2"}
        values: 0 1x20
    alert_rule_test:
      - { alertname: ShardisFeedCheckpointStoreFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: ShardisFeedCheckpointStoreFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, feed: cache, instance: p1 }
            exp_annotations: { summary: "The checkpoint store of feed cache of orders keeps failing" }
      - { alertname: ShardisFeedCheckpointStoreFailing, eval_time: 15m, exp_alerts: [] }

  - name: a gap fires, even one from before a pod's first scrape
    interval: 1m
    input_series:
      - series: shardis_feed_gaps_total{cluster="orders", feed="cache", shard_id="a"}
        values: 0x4 1x50
      - series: shardis_feed_gaps_total{cluster="orders", feed="cache", shard_id="b"}
        values: _x30 1x25
    alert_rule_test:
      - { alertname: ShardisFeedGap, eval_time: 4m, exp_alerts: [] }
      - alertname: ShardisFeedGap
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, feed: cache, shard_id: a }
            exp_annotations: { summary: "Feed cache lost history on orders/a: its consumer must resync" }
      - { alertname: ShardisFeedGap, eval_time: 25m, exp_alerts: [] }
      - alertname: ShardisFeedGap
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, feed: cache, shard_id: b }
            exp_annotations: { summary: "Feed cache lost history on orders/b: its consumer must resync" }
      - { alertname: ShardisFeedGap, eval_time: 50m, exp_alerts: [] }

  - name: lag that lasts fires, across a handoff too, and a burst does not
    interval: 1m
    input_series:
      - series: shardis_feed_lag{cluster="orders", feed="cache", shard_id="a", instance="p1"}
        values: 90x5 stale
      - series: shardis_feed_lag{cluster="orders", feed="cache", shard_id="a", instance="p2"}
        values: _x6 90x9
      - series: shardis_feed_lag{cluster="orders", feed="cache", shard_id="b", instance="p1"}
        values: 300x7 2x7
    alert_rule_test:
      - { alertname: ShardisFeedLagging, eval_time: 9m, exp_alerts: [] }
      - alertname: ShardisFeedLagging
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: orders, feed: cache, shard_id: a }
            exp_annotations: { summary: "Feed cache is 1m 30s behind on orders/a" }

  - name: a feed that stays unhealthy fires, unless another has taken its place
    interval: 1m
    input_series:
      - series: shardis_feed_status{cluster="orders", feed="cache", instance="p1", health_status="unhealthy"}
        values: 1x10
      - series: shardis_feed_status{cluster="orders", feed="cache", instance="p1", health_status="healthy"}
        values: _x6 1x4
      - series: shardis_feed_status{cluster="orders", feed="cache", instance="p2", health_status="degraded"}
        values: 1x10
    alert_rule_test:
      - { alertname: ShardisFeedUnhealthy, eval_time: 1m, exp_alerts: [] }
      - alertname: ShardisFeedUnhealthy
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache, instance: p1, health_status: unhealthy }
            exp_annotations: { summary: "Feed cache of orders is not delivering on p1" }
      - { alertname: ShardisFeedUnhealthy, eval_time: 7m, exp_alerts: [] }

  - name: a feed that no pod reports fires, and one that has moved to another pod does not
    interval: 1m
    input_series:
      - series: shardis_feed_status{cluster="orders", feed="cache", instance="p1", health_status="healthy"}
        values: 1x4 stale
      - series: shardis_feed_status{cluster="orders", feed="cache", instance="p2", health_status="healthy"}
        values: _x7 1x12 stale
    alert_rule_test:
      - { alertname: ShardisFeedGone, eval_time: 15m, exp_alerts: [] }
      - alertname: ShardisFeedGone
        eval_time: 26m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: orders, feed: cache }
            exp_annotations: { summary: "No pod reports feed cache of orders any more" }
