# Alert rules for Prometheus. They expect one job for each cluster.
# docs/operations.md describes the metrics, and docs/repair.md the repairs.
groups:
  - name: optcommit
    rules:
      - alert: OptcommitNoLeader
        # The second half covers a cluster of which no member has answered for up to an hour.
        expr: |
          max by (job) (optcommit_leading) == 0
          or (group by (job) (max_over_time(optcommit_leading[1h])) unless on (job) optcommit_leading)
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no leader"
          description: Nothing commits, and prepared branches keep their locks. Run "commitsrv status".

      - alert: OptcommitNoMetrics
        expr: absent(optcommit_leading)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No member of any optcommit cluster is scraped
          description: Either all members are down, or the other alerts cannot fire.

      - alert: OptcommitDifferentClusters
        # A member that waits to be added has no cluster yet.
        expr: count by (job) (count by (job, cluster) (optcommit_info{cluster!="0000000000000000"})) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The members of {{ $labels.job }} are not all in one cluster
          description: See "Members of different clusters" in docs/repair.md.

      - alert: OptcommitTransactionsInDoubt
        expr: max by (job) (optcommit_transactions{state="in_doubt"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has {{ $value }} transactions in doubt"
          description: Their branches hold locks until an operator settles them. See "Settling" in docs/repair.md.

      - alert: OptcommitMemberNotReady
        expr: min by (job, peer) (optcommit_peer_ready and on (job, instance) optcommit_leading == 1) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Member {{ $labels.peer }} of {{ $labels.job }} is not ready
          description: It is down, cut off or behind, or has lost its data directory. Run "commitsrv status".

      - alert: OptcommitStuckTransactions
        expr: max by (job) (optcommit_stuck_transactions) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has {{ $value }} stuck transactions"
          description: Usually a store is down and owes acknowledgements. Run "commitsrv txn list".

      - alert: OptcommitRepeatedElections
        # A member that has lost its data directory starts again from term 0, so only the highest term counts.
        expr: max by (job) (optcommit_term) - max by (job) (optcommit_term offset 10m) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has had {{ $value }} elections in 10 minutes"
          description: Look for a slow disk, a lossy link, a limit on CPU, or an election timeout that is too short.

      - alert: OptcommitAborts
        expr: |
          max by (job, reason) (rate(optcommit_aborts_total{
            reason=~"vote_missing|process_gone|overloaded|wrong_store|store_behind"
          }[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Transactions in {{ $labels.job }} keep aborting as {{ $labels.reason }}
          description: These aborts are not caused by conflicts over locks. Run "commitsrv participant list".

      - alert: OptcommitSlowCommits
        # Set the bound to a few times your usual figure.
        expr: histogram_quantile(0.99, sum by (job, le) (rate(optcommit_decision_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commits in {{ $labels.job }} are slow
          description: If syncs and round trips are as usual, a store is slow to prepare.

      - alert: OptcommitSlowDisk
        # Half of the default election timeout, here and in the next rule.
        expr: histogram_quantile(0.99, rate(optcommit_log_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} is slow
          description: Every commit waits for a sync on the leader, and on enough followers to make a majority.

      - alert: OptcommitSlowLink
        expr: histogram_quantile(0.99, rate(optcommit_peer_round_trip_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The link from {{ $labels.instance }} to {{ $labels.peer }} is slow
          description: Keep the election timeout above four round trips.

      - alert: OptcommitCertificateExpires
        expr: optcommit_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The certificate of {{ $labels.instance }} expires within 14 days
          description: See "Renewing" in docs/operations.md.

      - alert: OptcommitConnectionsRefused
        expr: sum by (job, reason) (rate(optcommit_refused_connections_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps refusing connections as {{ $labels.reason }}"
          description: The members' logs name the callers.

      - alert: OptcommitResolverNotReady
        expr: optcommit_resolver_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The resolver of {{ $labels.participant }} is not ready
          description: Its /readyz and its log say why.
