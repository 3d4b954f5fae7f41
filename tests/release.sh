#!/usr/bin/env bash
# Uses the working tree as a release: from a git URL, from its packages, and by `cargo install`.
#
# The programs are in tests/release/. They are built in a temporary folder, but with the workspace's
# lock file and target folder, so this is quickest after tests/run.sh.
set -euo pipefail
cd "$(dirname "$0")/.."
tests/install.sh cc postgres

published=(shardis shardis-core shardis-feed shardis-monitor shardis-probes shardis-query)

CARGO_TARGET_DIR=$(cargo metadata --no-deps --format-version 1 |
    sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
# The workspace's own profile, or none of its build could be reused.
export CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0
# A git hook sets these, and they would point every git command below at the checkout.
unset GIT_DIR GIT_INDEX_FILE GIT_WORK_TREE

work=$(mktemp -d)
# Apart from $work, because another user may own it.
server=$(mktemp -d)
# Cargo names its clone after the last part of the URL, so this name finds it for removal.
repository=$work/shardis-release-${work##*.}

clean_up() {
    cd /
    if [[ -f $server/data/postmaster.pid ]]; then
        postgres_tool pg_ctl stop -D data -m immediate >/dev/null || true
    fi
    rm -rf "$work" "$server" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"${repository##*/}"-*
}
trap clean_up EXIT

heading() { printf '\n-- %s (at %d s)\n' "$1" "$SECONDS"; }

fail() {
    echo "tests/release.sh: $1" >&2
    exit 1
}

# expect OUTPUT COMMAND...
expect() {
    local output
    output=$("${@:2}") || fail "\`${*:2}\` failed"
    diff -u <(echo "$1") <(echo "$output") || fail "\`${*:2}\` printed the wrong output"
}

# Looks where the harness does: distributions keep the server programs off PATH.
postgres_tool() (
    for folder in /usr/lib/postgresql/*/bin "$(pg_config --bindir 2>/dev/null)"; do
        if [[ -x $folder/postgres ]]; then PATH=$folder:$PATH; fi
    done
    # They could name another server, or change this one's settings.
    unset "${!PG@}"
    tool=$(command -v "$1")
    cd "$server"
    # Postgres refuses to run as root.
    if ((EUID == 0)); then
        setpriv --reuid postgres --regid postgres --clear-groups "$tool" "${@:2}"
    else
        "$tool" "${@:2}"
    fi
)

# Starts a server with the databases `a` and `b`, and sets $postgres to its URL.
start_postgres() {
    local password=$RANDOM$RANDOM$RANDOM$RANDOM port shard
    echo "$password" >"$server/password"
    if ((EUID == 0)); then chown -R postgres "$server"; fi
    postgres_tool initdb -D data -U app -A scram-sha-256 --pwfile password --no-sync --no-locale >/dev/null
    # Below the ephemeral ports. One that is taken fails the start, before anything connects to it.
    for _ in 1 2 3 4 5; do
        port=$((20000 + RANDOM % 10000))
        postgres_tool pg_ctl start -D data -l log -o "-h 127.0.0.1 -p $port -k '' -F" >/dev/null || continue
        postgres=postgres://app:$password@127.0.0.1:$port
        for shard in a b; do
            postgres_tool psql -Xq "$postgres/postgres" -c "create database $shard"
            postgres_tool psql -Xq "$postgres/$shard" -c "create table orders (id bigint not null)"
        done
        return
    done
    fail "Postgres did not start: $(<"$server/log")"
}

# new_program NAME: makes tests/release/NAME.rs a package, and enters it. The rest of its manifest
# comes from standard input, since cargo would take a Cargo.toml in the tree for one of shardis's.
new_program() {
    mkdir -p "$work/$1/src"
    cd "$work/$1"
    cp "$repository/tests/release/$1.rs" src/main.rs
    cp "$repository/Cargo.lock" .
    printf '[package]\nname = "release-%s"\nedition = "2024"\n' "$1" >Cargo.toml
    cat >>Cargo.toml
}

heading "Commit the working tree to a new repository"
# So that it does not matter whether the tree is dirty, shallow or under git at all.
(
    export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
    git init --quiet --initial-branch main "$repository"
    git --git-dir "$repository/.git" --work-tree . add --all
    cd "$repository"
    git -c user.name=test -c user.email=test@example.invalid commit --quiet --message Release
    git checkout --quiet -- .
)

heading "Postgres alone, from a git URL, without sqlx's default features"
new_program postgres <<EOF
[workspace]

[features]
sqlx-defaults = ["sqlx/default"]

[dependencies]
shardis = { git = "file://$repository", features = ["postgres"] }
sqlx = { version = "0.9", default-features = false }
tokio = { version = "1", features = ["macros", "rt"] }
EOF
crates=$(cargo tree --all-features --prefix none --format '{p}' | cut -d ' ' -f 1 | sort -u)
grep -qx sqlx-postgres <<<"$crates" || fail "cargo tree does not list sqlx-postgres"
if grep -E 'mongo|bson|redis|http|hyper|axum|reqwest|^h2$' <<<"$crates"; then
    fail "the postgres feature pulls in the crates above"
fi
cargo check --quiet

for features in sqlx/mysql sqlx/any,sqlx/derive,sqlx/json,sqlx/mysql,sqlx/sqlite; do
    heading "The same with $features"
    cargo check --quiet --features "$features"
done

heading "The same with sqlx's default features, and its macros"
start_postgres
SQLX_OFFLINE=false DATABASE_URL=$postgres/a cargo build --quiet --features sqlx-defaults
expect "[2, 4, 1, 3]; 2 of 2 shards answered" \
    "$CARGO_TARGET_DIR/debug/release-postgres" "$postgres/a" "$postgres/b"

heading "Package"
cd "$repository"
# The build below verifies them. Offline, or it would update the registry's index once for each.
cargo fetch --quiet --locked
# That sample starts its servers with the harness, which is not published.
cargo package --quiet --frozen --workspace --exclude failover-sample --no-verify --target-dir "$work/target"
patches=
for crate in "${published[@]}"; do
    folder=$work/packaged/crates/$crate
    mkdir -p "$folder"
    # -m: with the archive's fixed times, cargo would take an earlier run's build for this one's.
    tar -xzmf "$work/target/package/$crate"-[0-9]*.crate -C "$folder" --strip-components 1
    for licence in LICENSE-APACHE LICENSE-MIT; do
        cmp -s "$folder/$licence" "$licence" || fail "the package $crate lacks $licence"
    done
    patches+="$crate = { path = \"crates/$crate\" }"$'\n'
done
for folder in .ci benches ops samples tests; do
    if [[ -e $work/packaged/crates/shardis/$folder ]]; then fail "the package shardis holds $folder"; fi
done

tests/prebuilt.sh "$work/packaged/prebuilt"

heading "Every crate, from the packages"
new_program packaged <<EOF
[workspace]
members = ["crates/shardis"]

[dependencies]
prebuilt = { path = "prebuilt" }
shardis = { version = "*", features = ["cli", "etcd", "testing"] }
tokio = { version = "1", features = ["macros", "rt"] }

[patch.crates-io]
$patches
EOF
cargo build --quiet
expect "[1, 2]; 1 of 2 shards answered: b failed (connection refused)" \
    "$CARGO_TARGET_DIR/debug/release-packaged"

heading "Install the command from its package"
printf '\n[dependencies.prebuilt]\npath = "../../prebuilt"\n' >>crates/shardis/Cargo.toml
# Brings the lock file up to date: without --locked, an install would pick new versions.
cargo tree --quiet --depth 0 >/dev/null
cargo install --quiet --locked --debug --path crates/shardis --features cli --root "$work/installed"
cat >shards.toml <<EOF
version = 1

[clusters.orders]
routing = "modulo"
shards = [{ id = "a", url = "$postgres/a" }, { id = "b", url = "$postgres/b" }]
EOF
expect $'4\ta\n7\tb' "$work/installed/bin/shardis" route shards.toml --type int 4 7
"$work/installed/bin/shardis" check shards.toml

heading "Fit to release"
