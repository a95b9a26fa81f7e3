#!/bin/sh
# Installs the files beside it into the server that PG_CONFIG names, under DESTDIR.
set -eu
pg_config=${PG_CONFIG:-pg_config}
case $("$pg_config" --version) in
    "PostgreSQL @MAJOR@"*) ;;
    *)
        echo "error: this package is for PostgreSQL @MAJOR@; set PG_CONFIG to its pg_config" >&2
        exit 1
        ;;
esac
from=$(dirname "$0")
install -v -m 755 "$from/inversions.so" "${DESTDIR:-}$("$pg_config" --pkglibdir)/"
install -v -m 644 "$from/inversions.control" "$from"/inversions--*.sql \
    "${DESTDIR:-}$("$pg_config" --sharedir)/extension/"
