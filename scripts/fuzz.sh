#!/usr/bin/env bash
# Fuzzes the decoders of partial states and sketches, each for FUZZ_SECONDS. Needs a nightly Rust.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

PATH=$PATH:$PWD/target/tools/bin
if ! has cargo-fuzz; then
    require_leave_to_install cargo-fuzz
    say "Installing cargo-fuzz in target/tools"
    cargo install --quiet --locked --root target/tools cargo-fuzz
fi
for decoder in decode sketch; do
    cargo +nightly fuzz run --fuzz-dir wire/fuzz "$decoder" -- -max_total_time="${FUZZ_SECONDS:-45}"
done
