# shellcheck shell=bash disable=SC2034,SC2154
# For record.sh: sysbench's oltp_write_only on a million rows of random digits, from four clients, with a cache for an
# eighth of the data.
PACKAGES=(mariadb-server-core mariadb-client-core sysbench)
TRANSACTIONS=15000

sql() { mariadb --no-defaults --socket socket/db --user root --execute "$1"; }

workload() {
    sysbench oltp_write_only --db-driver=mysql --mysql-socket=socket/db --mysql-user=root --table-size=1000000 "$@"
}

start() {
    local doublewrite=1
    [[ $name != *-no-doublewrite ]] || doublewrite=0
    as_nobody /usr/sbin/mariadbd --no-defaults --datadir="$PWD/fs/db" --socket="$PWD/socket/db" --skip-networking \
        --innodb-buffer-pool-size=32M --innodb-doublewrite=$doublewrite &
    server=$!
    until sql 'DO 0' 2>/dev/null; do
        kill -0 "$server"
        sleep 0.2
    done
}

# The server's stop writes out what each part has left dirty.
load() {
    as_nobody mariadb-install-db --no-defaults --datadir="$PWD/fs/db" --auth-root-authentication-method=normal >/dev/null
    start
    sql 'CREATE DATABASE sbtest'
    workload prepare
    stop
}

run() {
    start
    workload --threads=4 --events=$TRANSACTIONS --time=0 run
    stop
}

stop() {
    [ -n "${server:-}" ] || return 0
    sql SHUTDOWN
    wait "$server"
    server=''
}
