apiVersion: 1
providers:
  - name: Tailback
    type: file
    options: { path: /etc/grafana/dashboards }
