#!/usr/bin/env bash
# Measures plain Postgres reads from a crate outside the workspace, as an application builds them:
# with only the `postgres` feature, and Cargo's default release profile.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD

tests/install.sh cc postgres procps
crate=$(mktemp -d)
trap 'rm -rf "$crate"' EXIT
mkdir "$crate/src"
cp benches/outside/main.rs benches/src/{clients,goal,orders,reads,runner,summary}.rs \
    benches/src/postgres/{contenders,shards}.rs "$crate/src"
cp Cargo.lock "$crate"
cat >"$crate/Cargo.toml" <<MANIFEST
[package]
name = "outside"
edition = "2024"

[dependencies]
shardis = { path = "$root", features = ["postgres"] }
shardis-harness = { path = "$root/tests/harness" }
fastrand = "2"
futures = "0.3"
itertools = "0.14"
tokio = { version = "1", features = ["full"] }
MANIFEST
CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target} cargo run --release --manifest-path "$crate/Cargo.toml"
