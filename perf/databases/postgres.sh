# shellcheck shell=bash disable=SC2034,SC2154
# For record.sh: pgbench's own transaction at scale 20, from four clients, with a cache for a tenth of the data.
# pgbench pads its rows with spaces. In `postgres-tokens` that column has random hexadecimal digits, which LZ4 cannot shorten.
PACKAGES=(postgresql)
TRANSACTIONS=60000

load() {
    local programs=(/usr/lib/postgresql/*/bin) pages=on
    export PATH=${programs[-1]}:$PATH PGHOST=$PWD/socket PGDATABASE=postgres
    [[ $name != *-no-fpw ]] || pages=off
    as_nobody initdb --pgdata fs/db >/dev/null
    cat >>fs/db/postgresql.conf <<END
unix_socket_directories = '$PGHOST'
listen_addresses = ''
shared_buffers = 32MB
max_wal_size = 256MB
full_page_writes = $pages
END
    as_nobody pg_ctl start --silent --pgdata fs/db --log socket/log
    if [[ $name == *-tokens* ]]; then
        as_nobody pgbench --quiet --initialize --init-steps dtg --scale 20
        as_nobody psql --quiet --command 'TRUNCATE pgbench_accounts' --command "INSERT INTO pgbench_accounts
            SELECT n, 1 + (n - 1) / 100000, 0, left(md5(n || 'a') || md5(n || 'b') || md5(n || 'c'), 84)
            FROM generate_series(1, 2000000) n"
        as_nobody pgbench --quiet --initialize --init-steps vp
    else
        as_nobody pgbench --quiet --initialize --scale 20
    fi
    as_nobody psql --quiet --command CHECKPOINT
}

run() {
    as_nobody pgbench --client 4 --transactions $((TRANSACTIONS / 4))
    as_nobody psql --quiet --command CHECKPOINT
}

stop() { [ ! -e fs/db/postmaster.pid ] || as_nobody pg_ctl stop --silent --pgdata fs/db; }
