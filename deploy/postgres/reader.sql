-- Grafana runs whatever SQL a panel holds, so its login can only read.
\getenv password READER_PASSWORD
CREATE ROLE grafana LOGIN PASSWORD :'password' IN ROLE pg_read_all_data;
