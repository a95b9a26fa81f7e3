#!/bin/sh
# A rustc wrapper that makes pgrx use the bindings that it ships for its documentation. With them
# the code can be checked against a version of PostgreSQL whose headers are not here.
[ "${CARGO_CRATE_NAME:-}" != pgrx_pg_sys ] || set -- "$@" --cfg docsrs
exec "$@"
