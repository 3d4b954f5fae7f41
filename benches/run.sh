#!/usr/bin/env bash
# Runs the benchmarks: all of them, or those that are named. `--help` lists them.
#
# It first installs the servers that are missing (see tests/install.sh). Each benchmark starts its
# own on loopback.
set -euo pipefail
cd "$(dirname "$0")/.."

tests/install.sh cc mongod pgbouncer postgres procps redis
exec cargo run --locked --release -p shardis-benches --example benchmarks -- "$@"
