#!/usr/bin/env bash
# Builds the library for the chosen server, as target/pgNN/inversions.so.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

# A library that is up to date needs no Rust, which "sudo make install" may not find.
if [ -n "$(find_pg_config)" ]; then
    stale=$(
        choose_postgres
        [ -f "$LIBRARY" ] && [ "$(cat "$LIBRARY.for")" = "$PG_CONFIG" ] &&
            find Cargo.* build.rs src core wire -name fuzz -prune -o -type f -newer "$LIBRARY.for" -print || echo all
    )
    [ -n "$stale" ] || exit 0
fi

scripts/setup.sh build
choose_postgres
say "Building for PostgreSQL $PG_MAJOR"
mkdir -p "$(dirname "$LIBRARY")"
echo "$PG_CONFIG" >"$LIBRARY.started"
cargo_for_postgres build
cp target/release/libinversions.so "$LIBRARY"
mv "$LIBRARY.started" "$LIBRARY.for"
