apiVersion: 1
providers:
  - name: edgehost
    type: file
    options:
      path: /etc/grafana/dashboards
