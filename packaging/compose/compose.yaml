# The relay, Prometheus and Grafana. docs/install.md says how to use it.
#
# All services share one network stack, as programs on one machine do. So the files in config/ and grafana/, which
# name 127.0.0.1, work as they are. Prometheus owns the stack and its ports, so that the relay can restart alone.
name: diagate

x-diagate: &diagate
  image: diagate
  network_mode: service:prometheus
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  relay:
    <<: *diagate
    build:
      context: ../..
      dockerfile: packaging/container/Containerfile
    command: [run, --set, "admin.address=0.0.0.0:9868"]
    volumes:
      - ${CONFIG_FOLDER:-../../config}:/etc/diagate:ro
      - state:/var/lib/diagate
    healthcheck:
      test: [CMD, /usr/bin/diagate, status, --admin, "127.0.0.1:9868"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    volumes:
      - ../../grafana/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - "${DIAMETER_ADDRESS:-127.0.0.1}:3868:3868"
      - "127.0.0.1:9868:9868"
      - "127.0.0.1:9090:9090"
      - "127.0.0.1:3000:3000"
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    network_mode: service:prometheus
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/diagate/overview.json
    volumes:
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards/diagate:ro
    restart: unless-stopped

  hss:
    <<: *diagate
    profiles: [storm]
    depends_on: [relay]
    command: [hss, --servers=2, --capacity=1000]

  bench:
    <<: *diagate
    profiles: [storm]
    depends_on: [hss]
    command:
      - bench
      - --workload=registration
      - --rate=250
      - --rate-at=1m=5000
      - --rate-at=3m=250
      - --duration=5m
      - --emergency=1
      - --mps=1
      - --no-spin

volumes:
  state:
  prometheus:
