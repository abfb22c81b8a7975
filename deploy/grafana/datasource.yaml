apiVersion: 1
datasources:
  - name: Tailback
    uid: tailback
    type: grafana-postgresql-datasource
    url: postgres:5432
    user: grafana
    jsonData: { database: tailback, sslmode: disable }
    secureJsonData:
      password: $READER_PASSWORD
