#!/usr/bin/env bash
# Lints and type-checks the JavaScript of the monitor's pages.
set -euo pipefail
cd "$(dirname "$0")/.."

# Outside the repository, which has no package.json and needs no build step.
tools=${XDG_CACHE_HOME:-$HOME/.cache}/shardis/npm
npm install --prefix "$tools" --loglevel error --no-audit --no-fund --ignore-scripts \
    --prefer-offline --save-exact eslint@9.39.1 @eslint/js@9.39.1 typescript@5.9.3

scripts=()
while IFS= read -r script; do
    scripts+=("$script")
done < <(find shardis-monitor/src -name '*.js' | sort)

NODE_PATH=$tools/node_modules "$tools/node_modules/.bin/eslint" \
    --config .ci/eslint.config.cjs --max-warnings 0 "${scripts[@]}"

# Each page's script is checked apart from the others, with the helpers that it is served with.
helpers=shardis-monitor/src/page.js
for script in "${scripts[@]}"; do
    if [[ $script == "$helpers" ]]; then continue; fi
    "$tools/node_modules/.bin/tsc" --allowJs --checkJs --noEmit --strict --skipLibCheck \
        --target es2022 --module es2022 --lib es2023,dom,dom.iterable "$helpers" "$script"
done
