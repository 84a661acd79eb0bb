# prometheus --config.file grafana/prometheus/prometheus.yml
global:
  # A storm can rise and pass within a minute.
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert DiagateDown goes by this name.
  - job_name: diagate
    static_configs:
      - targets: ["127.0.0.1:9868"]
