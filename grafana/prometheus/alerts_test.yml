# promtool test rules grafana/prometheus/alerts_test.yml
# In each test, instance "a" must raise the alert and instance "b" must not.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: one failed emergency or priority request is enough, whoever answered, and it raises one alert
    interval: 15s
    input_series:
      - { series: 'diagate_requests_failed_total{instance="a",class="emergency",reason="user_unknown"}', values: 0x8 1x40 }
      - { series: 'diagate_requests_refused_total{instance="a",class="emergency",cause="request",reason="user_unknown"}', values: 0x8 1x40 }
      - { series: 'diagate_requests_failed_total{instance="a",class="emergency",reason="answered_5012"}', values: 0x8 1x40 }
      - { series: 'diagate_requests_failed_total{instance="a",class="priority",reason="abandoned"}', values: 0x8 1x40 }
      - { series: 'diagate_requests_refused_total{instance="b",class="emergency",cause="redirect",reason="redirected"}', values: 0+5x48 }
      - { series: 'diagate_requests_failed_total{instance="b",class="ordinary",reason="overload"}', values: 0+900x48 }
    alert_rule_test:
      - { eval_time: 2m, alertname: DiagateEmergencyRefused }
      - eval_time: 2m15s
        alertname: DiagateEmergencyRefused
        exp_alerts:
          - exp_labels: { instance: a, reason: user_unknown, severity: critical }
            exp_annotations: { summary: Emergency requests are failing at a (user_unknown). }
          - exp_labels: { instance: a, reason: answered_5012, severity: critical }
            exp_annotations: { summary: Emergency requests are failing at a (answered_5012). }
      - eval_time: 2m15s
        alertname: DiagatePriorityRefused
        exp_alerts:
          - exp_labels: { instance: a, reason: abandoned, severity: critical }
            exp_annotations: { summary: Priority requests are failing at a (abandoned). }
      - { eval_time: 5m, alertname: DiagateEmergencyRefused }

  - name: an instance of release 0.1.0 still raises it
    interval: 15s
    input_series:
      - { series: 'diagate_requests_refused_total{instance="a",class="emergency",cause="overload",reason="overload"}', values: 0x8 1x8 }
    alert_rule_test:
      - eval_time: 2m15s
        alertname: DiagateEmergencyRefused
        exp_alerts:
          - exp_labels: { instance: a, reason: overload, severity: critical }
            exp_annotations: { summary: Emergency requests are failing at a (overload). }

  - name: a client that stays away is lost, and one that reconnects is not
    interval: 15s
    input_series:
      - { series: 'diagate_clients_connected{instance="a",peer="*.ims"}', values: 3x8 2x8 0x400 }
      - { series: 'diagate_clients_connected{instance="b",peer="*.ims"}', values: 3x8 2x2 3x400 }
      - { series: 'diagate_clients_connected{instance="b",peer="lab"}', values: 0x400 }
    alert_rule_test:
      - eval_time: 3m30s
        alertname: DiagateClientLost
        exp_alerts:
          - exp_labels: { instance: a, peer: "*.ims", severity: warning }
            exp_annotations: { summary: a has lost 1 of its connections with *.ims. }
      - { eval_time: 4m, alertname: DiagateNoClients }
      - { eval_time: 90m, alertname: DiagateClientLost }
      - eval_time: 90m
        alertname: DiagateNoClients
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: No client is connected to a. }

  - name: a certificate is about to expire, or has, and a relay runs without being of use
    interval: 1m
    input_series:
      - { series: 'diagate_certificate_expiry_timestamp_seconds{instance="a",file="certificate"}', values: 864120x5 }
      - { series: 'diagate_certificate_expiry_timestamp_seconds{instance="a",file="ca"}', values: 60x5 }
      - { series: 'diagate_certificate_expiry_timestamp_seconds{instance="b",file="certificate"}', values: 2592000x5 }
      - { series: 'diagate_ready_for_traffic{instance="a"}', values: 0x5 }
      - { series: 'diagate_ready_for_traffic{instance="b"}', values: 0 1x4 }
    alert_rule_test:
      - eval_time: 2m
        alertname: DiagateCertificateExpiring
        exp_alerts:
          - exp_labels: { instance: a, file: certificate, severity: warning }
            exp_annotations: { summary: A certificate in tls.certificate of a expires in 10d 0h 0m 0s. }
      - eval_time: 2m
        alertname: DiagateCertificateExpired
        exp_alerts:
          - exp_labels: { instance: a, file: ca, severity: critical }
            exp_annotations: { summary: A certificate in tls.ca of a has expired. }
      - eval_time: 2m
        alertname: DiagateNotReadyForTraffic
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: "a runs, but lacks a table or has no server in use." }

  - name: lasting refusals count by their cause, and a short burst does not
    interval: 15s
    input_series:
      - { series: 'diagate_requests_received_total{instance="a"}', values: 0+1000x80 }
      - { series: 'diagate_requests_refused_total{instance="a",cause="overload"}', values: 0+500x80 }
      - { series: 'diagate_requests_refused_total{instance="a",cause="unavailable"}', values: 0+50x80 }
      - { series: 'diagate_requests_refused_total{instance="a",cause="request"}', values: 0+200x80 }
      - { series: 'diagate_requests_received_total{instance="b"}', values: 0+1000x80 }
      - { series: 'diagate_requests_refused_total{instance="b",cause="overload"}', values: 0x8 900x72 }
      - { series: 'diagate_requests_refused_total{instance="b",cause="unavailable"}', values: 0+5x80 }
      - { series: 'diagate_requests_refused_total{instance="b",cause="request"}', values: 0+50x80 }
      - { series: 'diagate_requests_refused_total{instance="b",cause="redirect"}', values: 0+500x80 }
    alert_rule_test:
      - eval_time: 3m45s
        alertname: DiagateShedding
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a sheds 50% of its requests. }
      - eval_time: 4m
        alertname: DiagateRequestsFailing
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: 5% of the requests at a find no server to answer. }
      - eval_time: 11m
        alertname: DiagateRequestsRejected
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: 20% of the requests at a cannot be routed. }

  - name: a pool is down only without any server, and other instances are no pool
    interval: 15s
    input_series:
      - { series: 'diagate_server_up{instance="a",pool="east",server="hss1"}', values: 0x8 }
      - { series: 'diagate_server_up{instance="a",pool="east",server="hss2"}', values: 0x8 }
      - { series: 'diagate_server_up{instance="b",pool="east",server="hss1"}', values: 0x8 }
      - { series: 'diagate_server_up{instance="b",pool="east",server="hss2"}', values: 1x8 }
      - { series: 'diagate_server_up{instance="b",server="dra2"}', values: 0x8 }
    alert_rule_test:
      - eval_time: 30s
        alertname: DiagatePoolDown
        exp_alerts:
          - exp_labels: { instance: a, pool: east, severity: critical }
            exp_annotations: { summary: a has no server in use in pool east. }

  - name: a server that is out of use is down, unless it is under maintenance
    interval: 15s
    input_series:
      - { series: 'diagate_server_up{instance="a",server="hss1"}', values: 0x7 }
      - { series: 'diagate_server_state{instance="a",server="hss1",state="draining"}', values: 0x7 }
      - { series: 'diagate_server_up{instance="a",server="hss2"}', values: 1x7 }
      - { series: 'diagate_server_up{instance="b",server="hss1"}', values: 0x7 }
      - { series: 'diagate_server_state{instance="b",server="hss1",state="draining"}', values: 1x7 }
    alert_rule_test:
      - eval_time: 1m30s
        alertname: DiagateServerDown
        exp_alerts:
          - exp_labels: { instance: a, server: hss1, severity: warning }
            exp_annotations: { summary: a cannot use hss1. }

  - name: what was forgotten is brought up after a while
    interval: 1m
    input_series:
      - { series: 'diagate_server_state{instance="a",server="hss1",state="draining"}', values: 1x250 }
      - { series: 'diagate_server_state{instance="b",server="hss1",state="draining"}', values: 0x100 1x150 }
      - { series: 'diagate_restart_needed{instance="a"}', values: 1x70 }
      - { series: 'diagate_restart_needed{instance="b"}', values: 0x30 1x40 }
      - { series: 'diagate_last_reload_failed{instance="a"}', values: 1x10 }
      - { series: 'diagate_last_reload_failed{instance="b"}', values: 1x3 0x7 }
    alert_rule_test:
      - eval_time: 4h1m
        alertname: DiagateServerLeftDrained
        exp_alerts:
          - exp_labels: { instance: a, server: hss1, severity: warning }
            exp_annotations: { summary: hss1 has been drained at a for hours. }
      - eval_time: 1h1m
        alertname: DiagateRestartNeeded
        exp_alerts:
          - exp_labels: { instance: a, severity: info }
            exp_annotations: { summary: a has changed settings that only a restart applies. }
      - eval_time: 6m
        alertname: DiagateReloadFailed
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: "a could not load its configuration, and should not be restarted." }

  - name: a server is slow, or says that it is overloaded in either way
    interval: 15s
    input_series:
      - { series: 'diagate_server_latency_seconds_bucket{instance="a",server="hss1",le="1"}', values: 0+950x30 }
      - { series: 'diagate_server_latency_seconds_bucket{instance="a",server="hss1",le="2.5"}', values: 0+1000x30 }
      - { series: 'diagate_server_latency_seconds_bucket{instance="a",server="hss1",le="+Inf"}', values: 0+1000x30 }
      - { series: 'diagate_server_latency_seconds_bucket{instance="b",server="hss1",le="1"}', values: 0+995x30 }
      - { series: 'diagate_server_latency_seconds_bucket{instance="b",server="hss1",le="2.5"}', values: 0+1000x30 }
      - { series: 'diagate_server_latency_seconds_bucket{instance="b",server="hss1",le="+Inf"}', values: 0+1000x30 }
      - { series: 'diagate_server_reduction_ratio{instance="a",server="hss1",scope="host"}', values: 0.3x30 }
      - { series: 'diagate_server_reduction_ratio{instance="a",server="hss2",scope="host"}', values: 0x30 }
      - { series: 'diagate_server_allowed_requests_per_second{instance="a",server="hss2",scope="host"}', values: 500x30 }
      - { series: 'diagate_server_reduction_ratio{instance="b",server="hss1",scope="host"}', values: 0x30 }
    alert_rule_test:
      - eval_time: 6m
        alertname: DiagateServerSlow
        exp_alerts:
          - exp_labels: { instance: a, server: hss1, severity: warning }
            exp_annotations: { summary: hss1 takes over a second for more than 1% of its answers. }
      - eval_time: 6m
        alertname: DiagateServerAsksForLess
        exp_alerts:
          - exp_labels: { instance: a, server: hss1, severity: warning }
            exp_annotations: { summary: hss1 keeps reporting overload. }
          - exp_labels: { instance: a, server: hss2, severity: warning }
            exp_annotations: { summary: hss2 keeps reporting overload. }

  - name: the relay itself is in trouble
    interval: 15s
    input_series:
      - { series: 'up{job="diagate",instance="a"}', values: 0x60 }
      - { series: 'up{job="node",instance="b"}', values: 0x60 }
      - { series: 'diagate_worker_load_ratio{instance="a",worker="0"}', values: 0.1x60 }
      - { series: 'diagate_worker_load_ratio{instance="a",worker="1"}', values: 0.9x60 }
      - { series: 'diagate_worker_load_ratio{instance="b",worker="0"}', values: 0.7x60 }
      - { series: 'diagate_process_open_fds{instance="a"}', values: 900x60 }
      - { series: 'diagate_process_max_fds{instance="a"}', values: 1000x60 }
      - { series: 'diagate_process_open_fds{instance="b"}', values: 900x60 }
      - { series: 'diagate_process_max_fds{instance="b"}', values: 65536x60 }
      - { series: 'diagate_connections_closed_total{instance="a",reason="unknown_peer"}', values: 0+1x60 }
      - { series: 'diagate_connections_closed_total{instance="b",reason="unknown_peer"}', values: 0 1x59 }
      - { series: 'diagate_connections_closed_total{instance="b",reason="disconnect"}', values: 0+1x60 }
      - { series: 'diagate_table_stale{instance="a",table="redis://db"}', values: 1x60 }
      - { series: 'diagate_table_stale{instance="b",table="redis://db"}', values: 0x60 }
      - { series: 'diagate_table_unusable_rows{instance="a",table="redis://db"}', values: 0x60 }
      - { series: 'diagate_table_unusable_rows{instance="b",table="redis://db"}', values: 7x60 }
    alert_rule_test:
      - eval_time: 45s
        alertname: DiagateDown
        exp_alerts:
          - exp_labels: { job: diagate, instance: a, severity: critical }
            exp_annotations: { summary: a does not answer Prometheus. }
      - eval_time: 6m
        alertname: DiagateWorkerBusy
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: A worker of a is at 90% of its limit. }
      - eval_time: 2m
        alertname: DiagateDescriptorsLow
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a uses 90% of its file descriptors. }
      - eval_time: 11m
        alertname: DiagatePeersRejected
        exp_alerts:
          - exp_labels: { instance: a, reason: unknown_peer, severity: warning }
            exp_annotations: { summary: a keeps turning peers away (unknown_peer). }
      - eval_time: 2m
        alertname: DiagateTableStale
        exp_alerts:
          - exp_labels: { instance: a, table: "redis://db", severity: warning }
            exp_annotations: { summary: "a cannot follow redis://db." }
      - eval_time: 2m
        alertname: DiagateUnusableRows
        exp_alerts:
          - exp_labels: { instance: b, table: "redis://db", severity: critical }
            exp_annotations: { summary: "b cannot route the users of 7 rows in redis://db." }
