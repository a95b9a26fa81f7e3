#!/usr/bin/env bash
# Runs tests/regress on the server that PGHOST, PGPORT and PGUSER name, which has the extension's
# files. It replaces the database inversions_regression there.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

choose_postgres
regress=$(dirname "$("$PG_CONFIG" --pgxs)")/../test/regress/pg_regress
[ -x "$regress" ] || die "$regress is missing; it comes with the server's development files"
output=${REGRESS_OUTPUT:-target/regress}
mkdir -p "$output"
tests=(tests/regress/sql/*.sql)
tests=("${tests[@]##*/}")
"$regress" --bindir="$("$PG_CONFIG" --bindir)" --inputdir=tests/regress --outputdir="$output" \
    --dbname=inversions_regression --load-extension=inversions "${tests[@]%.sql}"
