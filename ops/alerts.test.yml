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
