#!/usr/bin/env bash
# Runs every linter. A warning is an error.
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"

scripts/setup.sh lint
choose_postgres
set -x
cargo fmt --all --check
rustfmt --edition 2024 --check wire/fuzz/*.rs
cargo_for_postgres clippy --workspace --all-targets -- -D warnings
cargo clippy --locked --manifest-path wire/fuzz/Cargo.toml -- -D warnings
RUSTDOCFLAGS='-D warnings' cargo_for_postgres doc --workspace --no-deps --document-private-items
shellcheck -x scripts/*.sh .ci/run
target/venv/bin/ruff check
target/venv/bin/ruff format --check
target/venv/bin/mypy
