apiVersion: 1
datasources:
  - name: Warehouse
    uid: warehouse
    type: grafana-postgresql-datasource
    access: proxy
    isDefault: true
    url: postgres:5432
    user: grafana
    jsonData:
      database: edgehost
      sslmode: disable
      postgresVersion: 1500
    secureJsonData:
      # With braces, Grafana would expand a dollar sign in the password as well.
      password: $POSTGRES_GRAFANA_PASSWORD
