#!/usr/bin/env bash
# Installs the extension in the chosen server's directories, under DESTDIR, or removes it.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

[ "${1:-}" = --remove ] || scripts/build.sh
choose_postgres
lib=${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)
share=${DESTDIR:-}$("$PG_CONFIG" --sharedir)/extension

if [ "${1:-}" = --remove ]; then
    rm -fv "$lib/inversions.so" "$share/inversions.control" "$share"/inversions--*.sql
    exit
fi
umask 022
mkdir -p "$lib" "$share"
# install replaces the file, so backends that have the old library loaded keep it.
install -m 755 "$LIBRARY" "$lib/"
install -m 644 inversions.control sql/inversions--*.sql "$share/"
[ -n "${DESTDIR:-}" ] || say "Installed for PostgreSQL $PG_MAJOR. Now run: CREATE EXTENSION inversions;"
