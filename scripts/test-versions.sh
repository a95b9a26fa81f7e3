#!/usr/bin/env bash
# Runs clippy and the light server tests on PostgreSQL 16, 17 and 18, or on the versions given.
# The heavy tests run only in "make test".
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

scripts/setup.sh servers
[ $# -gt 0 ] || set -- 16 17 18
for major in "$@"; do
    PG_CONFIG=$PWD/target/servers/$major/bin/pg_config
    [ -x "$PG_CONFIG" ] || die "usage: $0 [16|17|18]..."
    choose_postgres
    cargo_for_postgres clippy -- -D warnings
    make --no-print-directory test-light PG_CONFIG="$PG_CONFIG"
done
