apiVersion: 1
providers:
  - name: flexwatch
    folder: flexwatch
    type: file
    options:
      path: /etc/grafana/dashboards
