#!/usr/bin/env bash
# Writes an empty crate, `prebuilt`, that asks for the workspace's dependencies just as the workspace
# builds them: tests/prebuilt.sh FOLDER
#
# A build outside the workspace that includes it reuses what the tests compiled. Without it, one
# feature's difference in libc or tokio would compile every driver again, which takes minutes. It could
# hide a feature that a crate forgot to ask for, but .ci/run checks each feature of shardis alone.
set -euo pipefail
prebuilt=${1:?name a folder}
if [[ $prebuilt != /* ]]; then prebuilt=$PWD/$prebuilt; fi
cd "$(dirname "$0")/.."

mkdir -p "$prebuilt/src"
touch "$prebuilt/src/lib.rs"
{
    printf '[package]\nname = "prebuilt"\nedition = "2024"\n[dependencies]\n'
    cargo tree --locked --workspace --edges normal,dev,no-proc-macro --prefix none --format '{p} {f}' |
        sed 's/ (\*)$//' | sort -u | awk '
        NF && !/\(/ {
            sub(/^v/, "=", $2)
            sub(/\+.*/, "", $2)
            gsub(/[^,]+/, "\"&\"", $3)
            printf "d%d = { package = \"%s\", version = \"%s\", ", NR, $1, $2
            printf "default-features = false, features = [%s] }\n", $3
        }'
} >"$prebuilt/Cargo.toml"
