#!/bin/sh
# Run a command in the image's environment, as any user. `docker run --user` may name one with no
# home, and only the working folder and the temporary one need be writable.
set -eu
export PATH="/opt/fracdolfinx/.venv/bin:$PATH"
export LANG=C.UTF-8

if [ ! -w "${HOME:-/nonexistent}" ]; then
    HOME=$(mktemp -d)
    export HOME
    # Compiled forms are libraries, which do not load from a folder that is mounted `noexec`, as
    # Docker's `--tmpfs` is by default.
    install -m 700 /dev/null "$HOME/.executable"
    [ -x "$HOME/.executable" ] || export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$PWD/.cache}"
fi

# A new cache starts with the forms that the image was built with. It appears whole or not at all,
# since several containers may share it. If it cannot be written, the first solve says so.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/fenics
if [ ! -d "$cache/fracdolfinx" ] && mkdir -p "$cache" 2>/dev/null && [ -w "$cache" ]; then
    copy=$(mktemp -d "$cache/copy.XXXXXX")
    { cp -R /opt/fracdolfinx/forms "$copy/fracdolfinx" && mv "$copy/fracdolfinx" "$cache"; } \
        2>/dev/null || true
    rm -rf "$copy"
fi

# Process 1 ignores SIGTERM unless it has a handler. tini has one, and passes the signal on.
if [ $$ = 1 ]; then
    exec tini -g -- "$@"
fi
exec "$@"
