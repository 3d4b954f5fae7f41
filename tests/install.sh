#!/usr/bin/env bash
# Makes sure that the named tools are there, for example: tests/install.sh postgres shellcheck
#
# On Debian and Ubuntu it installs the missing ones. Elsewhere it lists them and fails.
# What Debian lacks comes from conda-forge or from its makers, at a pinned version, and goes into a
# folder of its own in the user's cache.
set -euo pipefail

cache=${XDG_CACHE_HOME:-${HOME:-}/.cache}/shardis

has() { command -v "$1" >/dev/null; }

# Looks where the harness does: distributions keep the server programs off PATH.
has_postgres() {
    # Postgres refuses to run as root.
    if ((EUID == 0)) && ! id postgres &>/dev/null; then return 1; fi
    local folder
    for folder in "$(pg_config --bindir 2>/dev/null)" /usr/lib/postgresql/*/bin; do
        if [[ -x $folder/postgres && -x $folder/initdb && -x $folder/psql ]]; then return 0; fi
    done
    has postgres && has initdb && has psql
}

# The harness looks in the same folder. A mongod there that is not conda-forge's is replaced.
has_mongod() {
    { has mongod && has mongos; } ||
        { [[ -d $cache/mongodb-6.0/conda-meta ]] && "$cache/mongodb-6.0/bin/mongod" --version &>/dev/null; }
}

# Each of these takes a folder and packages, and puts the programs in FOLDER/bin.

from_conda() {
    if has micromamba; then
        micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge "${@:2}"
    else
        "$0" py-rattler
        "$cache/py-rattler/bin/python" "$(dirname "$0")/from_conda.py" "$@"
    fi
}

from_crates() {
    "$0" cc
    # Unoptimized: a tool that runs for seconds would not repay the minutes.
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
        cargo install --quiet --locked --root "$1" --target-dir "$1/build" "${@:2}"
    rm -rf "$1/build"
}

from_pypi() {
    "$0" python
    python3 -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: "${@:2}"
}

# pinned FOLDER SOURCE PACKAGE...: fills a folder of the cache, unless it holds just these packages.
pinned() {
    local folder=$cache/$1 source=$2
    shift 2
    if [[ -f $folder/.packages && $(<"$folder/.packages") == "$*" ]]; then return; fi
    echo "Installing $* in $folder"
    rm -rf "$folder"
    case $source in
    conda-forge) from_conda "$folder" "$@" ;;
    crates) from_crates "$folder" "$@" ;;
    pypi) from_pypi "$folder" "$@" ;;
    esac
    # Last, so that an interrupted run starts again.
    echo "$*" >"$folder/.packages"
}

wanted=()
packages=()
missing() {
    wanted+=("$1")
    packages+=("${@:2}")
}

for tool in "$@"; do
    case $tool in
    cargo-deny) pinned cargo-deny conda-forge cargo-deny==0.19.0 ;;
    # It reads rustdoc's JSON, whose format changes with Rust: a newer Rust may need a newer one.
    cargo-semver-checks) pinned cargo-semver-checks crates cargo-semver-checks@0.51.0 ;;
    cc) has cc || missing "a C compiler" gcc libc6-dev ;;
    chromium)
        { has chromium && has chromedriver; } ||
            missing "Chromium and its driver: chromium and chromedriver" chromium chromium-driver
        ;;
    etcd) has etcd || missing "etcd 3.4 or 3.5" etcd-server ;;
    jq) has jq || missing jq jq ;;
    mongod) has_mongod || pinned mongodb-6.0 conda-forge mongodb==6.0.16 ;;
    npm) has npm || missing "Node.js 18 or later, with npm" nodejs npm ;;
    patroni) has patroni || missing "Patroni 3 or later, with its etcd client" patroni python3-etcd ;;
    # Debian puts it in /usr/sbin, which is on root's PATH alone.
    pgbouncer) PATH=$PATH:/usr/sbin has pgbouncer || missing "PgBouncer 1.18 or later" pgbouncer ;;
    postgres) has_postgres || missing "PostgreSQL 14 or later: postgres, initdb and psql" postgresql ;;
    procps) { has ps && has pgrep; } || missing "ps and pgrep" procps ;;
    prometheus) has promtool || missing "promtool, from Prometheus" prometheus ;;
    py-rattler) pinned py-rattler pypi py-rattler==0.28.0 ;;
    python)
        python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null ||
            missing "Python 3.10 or later, with venv" python3-venv
        ;;
    python-lints) pinned python-lints pypi mypy==2.5.0 ruff==0.17.8 ;;
    redis) has redis-server || missing "Redis 7 or later: redis-server" redis-server ;;
    valkey) has valkey-server || pinned valkey-9 conda-forge valkey-server==9.0.3 ;;
    shellcheck) has shellcheck || missing ShellCheck shellcheck ;;
    *)
        echo "$0: unknown tool '$tool'" >&2
        exit 2
        ;;
    esac
done

if ((${#packages[@]} == 0)); then exit 0; fi

give_up() {
    echo "$1 Install the following, and run this again:" >&2
    printf '  - %s\n' "${wanted[@]}" >&2
    exit 1
}
has apt-get || give_up "Only Debian and Ubuntu packages are installed automatically."
((EUID == 0)) || has sudo || give_up "Installing packages needs root, and there is no sudo."

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Writes a system file for as long as this script runs, unless the machine has its own.
temporary=()
trap '((${#temporary[@]} == 0)) || as_root rm -f "${temporary[@]}"' EXIT
put_temporarily() {
    local path=$1 mode=$2
    if [[ -e $path ]]; then return; fi
    temporary+=("$path")
    printf '%s\n' "${@:3}" | as_root install -D -m "$mode" /dev/stdin "$path"
}

echo "Installing ${packages[*]}"
# The tests need only the programs: no service should start now, nor a database at the next boot.
put_temporarily /usr/sbin/policy-rc.d 755 '#!/bin/sh' 'exit 101'
if [[ " ${packages[*]} " == *" postgresql "* ]]; then
    put_temporarily /etc/postgresql-common/createcluster.d/shardis.conf 644 'create_main_cluster = false'
fi
# One broken third-party source fails the update, though the install may not need it.
as_root apt-get update -qq || echo "$0: going on with the package lists at hand" >&2
as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends -o DPkg::Lock::Timeout=120 "${packages[@]}"
