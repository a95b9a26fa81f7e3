# Shared by the scripts beside it, which run from the top of the checkout.
# shellcheck shell=bash
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# rustup's Rust is preferred to the system's, which is often too old. "su" leaves out sbin.
PATH=${HOME:-}/.cargo/bin:$PATH:/usr/sbin:/sbin

say() { echo "== $*" >&2; }

die() {
    echo "error: $*" >&2
    exit 1
}

has() { command -v "$1" >/dev/null; }

# NO_INSTALL=1 forbids installing anything. rustup would otherwise fetch a toolchain by itself.
may_install() { [ "${NO_INSTALL:-0}" = 0 ]; }
may_install || export RUSTUP_AUTO_INSTALL=0

# Comes before each installation or download. The argument is what is missing.
require_leave_to_install() { may_install || die "NO_INSTALL is set, and this is missing: $*"; }

# Prints PG_CONFIG if it is set, or the pg_config of the newest server here, or nothing.
find_pg_config() {
    if [ -n "${PG_CONFIG:-}" ]; then
        command -v "$PG_CONFIG" || die "PG_CONFIG is $PG_CONFIG, which is not a program"
        return
    fi
    # Debian's own pg_config names the newest headers, even if that server is not installed.
    local found major
    found=$(command -v pg_config || true)
    if [ -z "$found" ] || [ "$found" = /usr/bin/pg_config ] || [ "$found" = /bin/pg_config ]; then
        for major in 15 16 17 18; do
            if [ -x /usr/lib/postgresql/$major/bin/postgres ]; then
                found=/usr/lib/postgresql/$major/bin/pg_config
            fi
        done
    fi
    echo "$found"
}

# Sets PG_CONFIG, PG_MAJOR and LIBRARY, the path of the library built for that server.
choose_postgres() {
    PG_CONFIG=$(find_pg_config)
    [ -n "$PG_CONFIG" ] || die "no PostgreSQL found; install one of 15 to 18, or set PG_CONFIG"
    PG_MAJOR=$("$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
    case $PG_MAJOR in
        15 | 16 | 17 | 18) ;;
        *) die "$PG_CONFIG is for PostgreSQL $PG_MAJOR; set PG_CONFIG to one of 15 to 18" ;;
    esac
    LIBRARY=target/pg$PG_MAJOR/inversions.so
    export PG_CONFIG LIBRARY
}

# Runs a cargo command on the extension, for the chosen server.
cargo_for_postgres() {
    PGRX_PG_CONFIG_PATH=$PG_CONFIG cargo "$1" --locked --release --target-dir target \
        --no-default-features --features "pg$PG_MAJOR" "${@:2}"
}
