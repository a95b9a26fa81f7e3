#!/usr/bin/env bash
# A throw-away cluster in an empty directory DIR, on a socket in DIR/run and no TCP port.
#
#   stage DIR    copies the server to DIR/root, to install into with DESTDIR
#   create DIR   stages it, installs the extension there, and makes the cluster
#   init DIR     only makes the cluster
#   start DIR    starts it. The superuser is "postgres", and the log is DIR/run/log.
#   stop DIR     stops it
#   run DIR ...  runs a command as the cluster's owner
#
# PostgreSQL finds its files relative to its executable, so the copy needs no privileges and the
# real installation is not touched. The server refuses to run as root, so root uses "nobody".
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

[ $# -ge 2 ] || die "usage: $0 stage|create|init|start|stop|run DIR"
dir=$2
choose_postgres
bindir=$("$PG_CONFIG" --bindir)
umask 022

as_owner() {
    # An empty environment, so that no PGPORT or PGDATA points at one of the user's clusters.
    local command=(env -i -C "$dir" "PATH=$PATH" LC_ALL=C "$@")
    if [ "$(id -u)" = 0 ]; then runuser -u nobody -- "${command[@]}"; else "${command[@]}"; fi
}

copy_server() {
    local prefix=${bindir%/bin}
    # A server from conda has its own place written into it, so it is installed again.
    if [ -d "$prefix/conda-meta" ]; then
        micromamba create --quiet --yes --offline --prefix "$dir/root$prefix" --clone "$prefix" >&2
        return
    fi
    "$PG_CONFIG" --bindir --pkglibdir --sharedir |
        tar -cf - -P --exclude=bitcode --exclude=man --exclude='inversions.*' --exclude='inversions--*' -T - |
        tar -xf - -C "$dir/root" --no-same-owner 2> >(grep -v 'Removing leading' >&2)
}

stage() {
    chmod 755 "$dir"
    mkdir "$dir/root"
    copy_server
    chmod -R a+rX "$dir/root"
    ln -s "root$bindir" "$dir/bin"
}

init() {
    mkdir -m 700 "$dir/run"
    [ "$(id -u)" != 0 ] || chown nobody "$dir/run"
    as_owner "$dir/bin/initdb" -D "$dir/run/data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null
    cat >>"$dir/run/data/postgresql.conf" <<END
listen_addresses = ''
unix_socket_directories = '$dir/run'
port = 5432
timezone = 'UTC'
fsync = off
autovacuum = off
max_wal_size = 4GB
END
}

case $1 in
    stage) stage ;;
    create)
        stage
        DESTDIR=$dir/root scripts/install.sh
        init
        ;;
    init) init ;;
    start) as_owner "$dir/bin/pg_ctl" -D "$dir/run/data" -l "$dir/run/log" -s -w -t 300 "${@:3}" start ;;
    stop)
        [ ! -f "$dir/run/data/postmaster.pid" ] || as_owner "$dir/bin/pg_ctl" -D "$dir/run/data" -s -m immediate stop
        ;;
    run) as_owner "${@:3}" ;;
    *) die "unknown command $1" ;;
esac
