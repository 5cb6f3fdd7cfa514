set shell := ["bash", "-euo", "pipefail", "-c"]

# List the recipes
default:
    @just --list

# Watch Muster scale two pools; needs no config, cloud or server
demo:
    cargo run -- demo

# The tests that need no server
test:
    cargo test --workspace

# Install the real servers, and run the tests against them
test-real filter="":
    .ci/install
    source .ci/env && cargo test --workspace --test muster -- --ignored {{ quote(filter) }}

# Formatting, lints and types
lint:
    .ci/install
    cargo fmt --check
    cargo clippy --workspace --all-targets -- -D warnings
    source .ci/env && ruff check && ruff format --check && mypy

# Score every policy on each *.csv in a folder, or else on the built-in workloads
[positional-arguments]
bench-policy *folder_and_flags:
    @cargo run --release --quiet -- simulate --benchmark "$@"
