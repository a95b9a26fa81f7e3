#!/usr/bin/env bash
# Runs the demo, or with "flights" the queries on real data, in a cluster that is then removed.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

scripts/build.sh
[ "${1:-}" != flights ] || scripts/setup.sh flights

dir=$(mktemp -d /tmp/inversions.XXXXXX)
trap 'scripts/cluster.sh stop "$dir"; rm -rf "$dir"' EXIT
say "Starting a throw-away cluster"
scripts/cluster.sh create "$dir"
scripts/cluster.sh start "$dir" -o "-c session_preload_libraries=inversions"

psql() {
    env -i PGCLIENTENCODING=UTF8 "$dir/bin/psql" -h "$dir/run" -p 5432 -U postgres -Xq \
        -v ON_ERROR_STOP=1 -P pager=off "$@"
}

psql -c 'CREATE EXTENSION inversions'
if [ "${1:-}" = flights ]; then
    psql -f examples/demo/load_flights.sql <target/flights/flights.csv
    psql --echo-queries -f examples/demo/flights.sql
else
    psql -f examples/demo/data.sql
    psql -f examples/demo/tour.sql
fi
