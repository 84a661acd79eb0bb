# Each alert has a section of its own name in docs/runbook.md.
groups:
  - name: diagate-service
    rules:
      - alert: DiagateEmergencyRefused
        # The second line covers instances of release 0.1.0, which lack the first metric.
        expr: |
          sum by (job, instance, reason) (increase(diagate_requests_failed_total{class="emergency"}[2m])) > 0
            or sum by (job, instance, reason) (increase(diagate_requests_refused_total{class="emergency", cause!="redirect"}[2m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Emergency requests are failing at {{ $labels.instance }} ({{ $labels.reason }})."

      - alert: DiagatePriorityRefused
        expr: |
          sum by (job, instance, reason) (increase(diagate_requests_failed_total{class="priority"}[2m])) > 0
            or sum by (job, instance, reason) (increase(diagate_requests_refused_total{class="priority", cause!="redirect"}[2m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Priority requests are failing at {{ $labels.instance }} ({{ $labels.reason }})."

      - alert: DiagateShedding
        expr: |
          sum by (job, instance) (rate(diagate_requests_refused_total{cause="overload"}[2m]))
            / sum by (job, instance) (rate(diagate_requests_received_total[2m])) > 0.01
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} sheds {{ $value | humanizePercentage }} of its requests."

      - alert: DiagateRequestsFailing
        expr: |
          sum by (job, instance) (rate(diagate_requests_refused_total{cause="unavailable"}[2m]))
            / sum by (job, instance) (rate(diagate_requests_received_total[2m])) > 0.01
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests at {{ $labels.instance }} find no server to answer."

      - alert: DiagateRequestsRejected
        expr: |
          sum by (job, instance) (rate(diagate_requests_refused_total{cause="request"}[5m]))
            / sum by (job, instance) (rate(diagate_requests_received_total[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests at {{ $labels.instance }} cannot be routed."

      - alert: DiagateClientLost
        expr: max_over_time(diagate_clients_connected[1h]) - diagate_clients_connected > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $value }} of its connections with {{ $labels.peer }}."

      - alert: DiagateNoClients
        expr: sum by (job, instance) (diagate_clients_connected) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No client is connected to {{ $labels.instance }}."

  - name: diagate-servers
    rules:
      - alert: DiagatePoolDown
        expr: sum by (job, instance, pool) (diagate_server_up{pool!=""}) == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no server in use in pool {{ $labels.pool }}."

      - alert: DiagateServerDown
        expr: diagate_server_up == 0 unless ignoring (state) diagate_server_state{state="draining"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.server }}."

      - alert: DiagateServerLeftDrained
        expr: sum without (state) (diagate_server_state{state="draining"}) > 0
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has been drained at {{ $labels.instance }} for hours."

      - alert: DiagateServerSlow
        expr: histogram_quantile(0.99, rate(diagate_server_latency_seconds_bucket[2m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} takes over a second for more than 1% of its answers."

      - alert: DiagateServerAsksForLess
        expr: group without (scope) (diagate_server_reduction_ratio > 0 or diagate_server_allowed_requests_per_second)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} keeps reporting overload."

  - name: diagate-relay
    rules:
      - alert: DiagateDown
        expr: up{job="diagate"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: DiagateNotReadyForTraffic
        expr: diagate_ready_for_traffic == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} runs, but lacks a table or has no server in use."

      - alert: DiagateCertificateExpiring
        expr: diagate_certificate_expiry_timestamp_seconds - time() < 21 * 86400 > 0
        labels: { severity: warning }
        annotations:
          summary: "A certificate in tls.{{ $labels.file }} of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}."

      - alert: DiagateCertificateExpired
        expr: diagate_certificate_expiry_timestamp_seconds - time() <= 0
        labels: { severity: critical }
        annotations:
          summary: "A certificate in tls.{{ $labels.file }} of {{ $labels.instance }} has expired."

      - alert: DiagateWorkerBusy
        expr: max without (worker) (avg_over_time(diagate_worker_load_ratio[2m])) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A worker of {{ $labels.instance }} is at {{ $value | humanizePercentage }} of its limit."

      - alert: DiagateDescriptorsLow
        expr: diagate_process_open_fds / diagate_process_max_fds > 0.8
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."

      - alert: DiagatePeersRejected
        expr: increase(diagate_connections_closed_total{reason=~"unknown_peer|wrong_identity|tls|capabilities|too_many_.*"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps turning peers away ({{ $labels.reason }})."

      - alert: DiagateReloadFailed
        expr: diagate_last_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not load its configuration, and should not be restarted."

      - alert: DiagateRestartNeeded
        expr: diagate_restart_needed == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has changed settings that only a restart applies."

      - alert: DiagateTableStale
        expr: diagate_table_stale == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot follow {{ $labels.table }}."

      - alert: DiagateUnusableRows
        expr: diagate_table_unusable_rows > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot route the users of {{ $value }} rows in {{ $labels.table }}."
