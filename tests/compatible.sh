#!/usr/bin/env bash
# Checks that the working tree breaks no user of the release: tests/compatible.sh [api | samples]
#
#   api      compares each published crate's API with the release's
#   samples  builds the release's samples against the working tree; quickest after tests/run.sh
#
# With no argument it does both.
set -euo pipefail
cd "$(dirname "$0")/.."

release=7a4e19ec1522e6358b1827e1e366a89a4b69e0ca

fail() {
    echo "tests/compatible.sh: $1" >&2
    exit 1
}

[[ $* =~ ^(api|samples|)$ ]] || fail "the argument must be \`api\` or \`samples\`, or none for both"
git cat-file -e "$release^{commit}" 2>/dev/null ||
    fail "this clone lacks the release, commit $release; if it is shallow, run \`git fetch --unshallow\`"
tests/install.sh cc jq

tree=$PWD
cache=${XDG_CACHE_HOME:-$HOME/.cache}/shardis
CARGO_TARGET_DIR=$(cargo metadata --no-deps --format-version 1 | jq -r .target_directory)
export CARGO_TARGET_DIR
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# unpack FOLDER [PATH...]: writes out the release's files.
unpack() {
    mkdir -p "$1"
    # -m: with the commit's times, cargo could take an earlier build for this one's.
    git archive "$release" "${@:2}" | tar -xm -C "$1"
}

# describe FOLDER: writes CRATE.json and CRATE.names for each published crate of the workspace here.
#
# cargo-semver-checks could write the JSON, but would compile each crate's dependencies apart.
describe() {
    local manifests crate json
    mkdir -p "$1"
    manifests=$(cargo metadata --no-deps --format-version 1 | jq '.packages[] | select(.publish != [])')
    rm -f "$CARGO_TARGET_DIR"/doc/*.json
    # Cargo tracks only HTML. The flag that differs on each run makes it call rustdoc all the same.
    RUSTDOC=$tree/tests/compatible/rustdoc.sh \
        RUSTDOCFLAGS="-Z unstable-options --output-format json --document-private-items \
            --document-hidden-items --cap-lints allow --cfg run_$$_$RANDOM" \
        cargo doc --quiet --locked --workspace --all-features --no-deps
    for crate in $(jq -r .name <<<"$manifests"); do
        json=$1/$crate.json
        mv "$CARGO_TARGET_DIR/doc/${crate//-/_}.json" "$json"
        {
            jq -r -f "$tree/tests/compatible/names.jq" "$json"
            jq -r --arg crate "$crate" 'select(.name == $crate) | "the feature \(.features | keys[])"' \
                <<<"$manifests"
        } >"$1/$crate.names"
    done
}

check_api() {
    tests/install.sh cargo-semver-checks
    local old new=$work/new json crate broken=()
    old=$cache/api/$release-$({ rustdoc -V && cat tests/compatible.sh tests/compatible/*; } | git hash-object --stdin)
    if [[ ! -d $old ]]; then
        unpack "$work/release"
        (
            cd "$work/release"
            # Cargo names a member's build by its path within the workspace, and by this wrapper. With
            # none, the release's crates would take the place of the working tree's in the target folder.
            RUSTC_WORKSPACE_WRAPPER=$(command -v env) describe "$old.$$"
        )
        mv "$old.$$" "$old"
    fi
    describe "$new"

    for json in "$old"/*.json; do
        crate=$(basename "$json" .json)
        printf '\n-- %s\n' "$crate"
        [[ -f $new/$crate.json ]] || fail "$crate is no longer published"
        # As a minor release, so that raising the version excuses nothing.
        "$cache/cargo-semver-checks/bin/cargo-semver-checks" semver-checks --release-type minor \
            --baseline-rustdoc "$json" --current-rustdoc "$new/$crate.json" || broken+=("$crate")
        # It sees neither features nor what is re-exported from another crate, as most of `shardis` is.
        comm -23 <(sort -u "$old/$crate.names") <(sort -u "$new/$crate.names") >"$work/lost"
        if [[ -s $work/lost ]]; then
            sed "s/^/$crate has lost /" "$work/lost" >&2
            broken+=("$crate")
        fi
    done
    ((${#broken[@]} == 0)) || fail "the API is broken in: $(printf '%s\n' "${broken[@]}" | uniq | xargs)"
}

check_samples() {
    local samples=$work/samples
    # The samples' tests are not built, but their manifests name the harness.
    unpack "$samples" samples tests/harness
    tests/prebuilt.sh "$samples/prebuilt"
    cp Cargo.lock "$samples"
    # The release's versions of the samples' other dependencies, as a user's manifest would have them.
    {
        printf '[workspace]\nresolver = "3"\nmembers = ["prebuilt", "samples/*"]\n'
        git show "$release:Cargo.toml" | awk -v tree="$tree" '
            /^\[/ { inside = /^\[workspace\./ }
            /^shardis = / { $0 = "shardis = { path = \"" tree "\" }" }
            inside'
    } >"$samples/Cargo.toml"
    # The workspace's own profile, or none of its build could be reused.
    (cd "$samples" && CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 cargo build --workspace --all-features) ||
        fail "the release's samples do not build against the working tree"
}

if [[ $* != samples ]]; then check_api; fi
if [[ $* != api ]]; then check_samples; fi
echo "Compatible with ${release:0:7}."
