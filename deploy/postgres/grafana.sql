-- Grafana runs whatever SQL a panel holds, so it gets a user that can only read.
-- The image runs this once, as the user who later makes the tables.
\getenv password POSTGRES_GRAFANA_PASSWORD
CREATE ROLE grafana LOGIN PASSWORD :'password';
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO grafana;
