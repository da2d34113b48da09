#!/bin/sh
# The volume begins as a copy of the image's empty database. Each start sets the password afresh, so a
# new secret takes effect.
set -eu
echo 'host all postgres all password' >"$PGDATA/pg_hba.conf"
password=$(sed "s/'/''/g" /run/secrets/db_password)
postgres --single -c fsync=on -c exit_on_error=on -c log_min_error_statement=panic postgres >/dev/null <<SQL
ALTER ROLE postgres PASSWORD '$password'
CREATE TABLE IF NOT EXISTS book (name text)
SQL
touch /tmp/started
exec postgres -c fsync=on
