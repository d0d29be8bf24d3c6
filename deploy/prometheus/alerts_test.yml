# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy cluster, with conflicts and a member that has just been wiped, raises nothing
    interval: 1m
    input_series:
      - {series: 'optcommit_leading{job="a",instance="m1"}', values: 1x20}
      - {series: 'optcommit_leading{job="a",instance="m2"}', values: 0x20}
      - {series: 'optcommit_info{job="a",instance="m1",cluster="4e698ed862c0fe45"}', values: 1x20}
      - {series: 'optcommit_info{job="a",instance="m2",cluster="0000000000000000"}', values: 1x20}
      - {series: 'optcommit_term{job="a",instance="m1"}', values: 9x20}
      - {series: 'optcommit_term{job="a",instance="m2"}', values: 0x15 9x4}
      - {series: 'optcommit_peer_ready{job="a",instance="m1",peer="m3"}', values: 1x20}
      - {series: 'optcommit_peer_ready{job="a",instance="m2",peer="m3"}', values: 0x20}
      - {series: 'optcommit_aborts_total{job="a",instance="m1",reason="conflict"}', values: 0+9x20}
      - {series: 'optcommit_decision_seconds_bucket{job="a",instance="m1",le="0.01"}', values: 0+9x20}
      - {series: 'optcommit_decision_seconds_bucket{job="a",instance="m1",le="+Inf"}', values: 0+9x20}
      - {series: 'optcommit_certificate_expiry_timestamp_seconds{job="a",instance="m1"}', values: 9000000x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'optcommit_leading{job="a",instance="m1"}', values: 1x20}
      - {series: 'optcommit_leading{job="leaderless",instance="m1"}', values: 0x20}
      - {series: 'optcommit_leading{job="down",instance="m1"}', values: 1x5 stale}
      - {series: 'optcommit_info{job="a",instance="m1",cluster="4e698ed862c0fe45"}', values: 1x20}
      - {series: 'optcommit_info{job="a",instance="m2",cluster="fcc1f3065cc9ac45"}', values: 1x20}
      - {series: 'optcommit_transactions{job="a",instance="m1",state="in_doubt"}', values: 2x20}
      - {series: 'optcommit_peer_ready{job="a",instance="m1",peer="m3"}', values: 0x20}
      - {series: 'optcommit_stuck_transactions{job="a",instance="m1"}', values: 2x20}
      - {series: 'optcommit_term{job="a",instance="m1"}', values: 1+1x20}
      - {series: 'optcommit_aborts_total{job="a",instance="m1",reason="vote_missing"}', values: 0+9x20}
      - {series: 'optcommit_decision_seconds_bucket{job="a",instance="m1",le="1"}', values: 0x20}
      - {series: 'optcommit_decision_seconds_bucket{job="a",instance="m1",le="+Inf"}', values: 0+9x20}
      - {series: 'optcommit_log_sync_seconds_bucket{job="a",instance="m1",le="1"}', values: 0x20}
      - {series: 'optcommit_log_sync_seconds_bucket{job="a",instance="m1",le="+Inf"}', values: 0+9x20}
      - {series: 'optcommit_peer_round_trip_seconds_bucket{job="a",instance="m1",peer="m2",le="1"}', values: 0x20}
      - {series: 'optcommit_peer_round_trip_seconds_bucket{job="a",instance="m1",peer="m2",le="+Inf"}', values: 0+9x20}
      - {series: 'optcommit_certificate_expiry_timestamp_seconds{job="a",instance="m1"}', values: 86400x20}
      - {series: 'optcommit_refused_connections_total{job="a",instance="m1",reason="expired"}', values: 0+9x20}
      - {series: 'optcommit_resolver_ready{job="a",instance="r",participant="bank"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="OptcommitNoLeader"}', value: 2}
          - {labels: '{alertname="OptcommitDifferentClusters"}', value: 1}
          - {labels: '{alertname="OptcommitTransactionsInDoubt"}', value: 1}
          - {labels: '{alertname="OptcommitMemberNotReady"}', value: 1}
          - {labels: '{alertname="OptcommitStuckTransactions"}', value: 1}
          - {labels: '{alertname="OptcommitRepeatedElections"}', value: 1}
          - {labels: '{alertname="OptcommitAborts"}', value: 1}
          - {labels: '{alertname="OptcommitSlowCommits"}', value: 1}
          - {labels: '{alertname="OptcommitSlowDisk"}', value: 1}
          - {labels: '{alertname="OptcommitSlowLink"}', value: 1}
          - {labels: '{alertname="OptcommitCertificateExpires"}', value: 1}
          - {labels: '{alertname="OptcommitConnectionsRefused"}', value: 1}
          - {labels: '{alertname="OptcommitResolverNotReady"}', value: 1}

  - name: so does a Prometheus that scrapes nothing
    interval: 1m
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="OptcommitNoMetrics"}', value: 1}]
