# Copy to /etc/grafana/provisioning/dashboards/, and grafana/dashboards/*.json to the path below.
apiVersion: 1
providers:
  - name: diagate
    folder: diagate
    type: file
    options:
      path: /var/lib/grafana/dashboards/diagate
