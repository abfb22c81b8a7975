-- A user for Grafana that can only read. Run it with psql 15 or later as the daemon's user, who needs
-- CREATEROLE for that; or leave the CREATE USER to an administrator.
\getenv password READER_PASSWORD
CREATE USER grafana PASSWORD :'password';
GRANT SELECT ON ALL TABLES IN SCHEMA public TO grafana;
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO grafana;
