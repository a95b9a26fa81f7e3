#!/usr/bin/env bash
# Runs the core's tests under AddressSanitizer. Arguments go to the test program.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

scripts/setup.sh build
host=$(rustc --print host-tuple)
compgen -G "$(rustc --print target-libdir)/librustc*_rt.asan.a" >/dev/null ||
    die "this Rust has no AddressSanitizer runtime for $host; install Rust with rustup"

# RUSTC_BOOTSTRAP lets a stable compiler take the unstable flag. Naming the target keeps the flag
# away from build scripts and procedural macros, and the build apart from the ordinary one.
export RUSTC_BOOTSTRAP=1 RUSTFLAGS="-Zsanitizer=address -Cforce-frame-pointers=yes"
cargo test --locked --target "$host" -p inversions-core --lib -- "$@"
