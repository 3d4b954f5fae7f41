#!/usr/bin/env bash
# Runs every test: those that need a server, the doctests and the sample.
#
# It first installs what is missing (see install.sh). The tests start their own servers on
# loopback. Arguments go to the test programs, so `tests/run.sh frozen` runs only the tests with
# "frozen" in their names.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! command -v cargo >/dev/null; then
    echo "Install Rust (https://rustup.rs), and run this again." >&2
    exit 1
fi
tests/install.sh cc chromium etcd mongod patroni pgbouncer postgres procps prometheus redis valkey

# Doctests run apart, because --include-ignored would also compile examples marked `ignore`.
cargo test --locked --workspace --all-targets --no-fail-fast -- --include-ignored "$@"
cargo test --locked --workspace --doc --no-fail-fast -- "$@"

if (($# == 0)); then
    cargo run --locked -p health-sample
fi
