# What the stages share. Each of them runs from the root of the checkout, and installs nothing.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export PATH="$PATH:/usr/sbin" CARGO_INCREMENTAL=0
# Debug information only slows these builds down: a panic names its line without it.
export CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_BUILD_OVERRIDE_DEBUG=false
unset DATABASE_URL SCOPEPOOL_POSTGRES SCOPEPOOL_MYSQL

step() { printf '\n== [%4d s] %s\n' "$SECONDS" "$*"; "$@"; }

published=(--package scopepool --package scopepool-sqlx --package scopepool-diesel)
everything=(--locked --workspace --all-features)
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
built=$target/debug
# Where `install` puts the programs that Debian lacks. A server that does not run as root must be able to read it.
tools=${SCOPEPOOL_TOOLS:-/tmp/scopepool-tools-$EUID}
minimum_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)

# Builds every test, example and program. All stages that run one use this build, so that it is made once.
build_everything() { step cargo build "${everything[@]}" --quiet --tests --examples --bins; }

# The names of the features in a manifest.
features() { sed -n '/^\[features\]/,/^\[dependencies\]/s/^\([a-z][a-z0-9_-]*\) = .*/\1/p'; }
