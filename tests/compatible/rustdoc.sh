#!/bin/sh
# Rustdoc, writing JSON. The variable unlocks that on stable Rust. Build scripts watch it, so if cargo
# saw it too, nearly every dependency would be compiled again.
RUSTC_BOOTSTRAP=1 exec rustdoc "$@"
