#!/bin/sh
# Run a command in the image's environment, as any user: `docker run --user` may name one with
# no home, and none but root can write in the checkout.
set -eu
[ -w "${HOME:-/nonexistent}" ] || HOME=$(mktemp -d)
export HOME
export PATH="/opt/fracdolfinx/.venv/bin:$PATH"
export LANG=C.UTF-8
export MYPY_CACHE_DIR="$HOME/.cache/mypy" RUFF_CACHE_DIR="$HOME/.cache/ruff"
exec "$@"
