apiVersion: 1

providers:
  - name: rdr-stream
    type: file
    options:
      path: /etc/grafana/dashboards
