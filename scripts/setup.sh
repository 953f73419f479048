#!/bin/sh
# Build .venv with everything that the demos and the tests need. Safe to run again.
set -eu
cd "$(dirname "$0")/.."

say() { printf '%s\n' "$*" >&2; }

find_python() {
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    # pyenv's shims fail for versions that are not selected, so its folders are searched too.
    for candidate in ${PYTHON:-} python3 python3.12 python3.13 python3.14 \
        "$pyenv_root"/versions/3.*/bin/python3 "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    if command -v uv >/dev/null && uv python install 3.12 >&2; then
        uv python find 3.12
        return
    fi
    say "fracdolfinx needs Python 3.12 or later, and none is on PATH or known to pyenv or uv."
    say "Install one (with uv: uv python install 3.12), or name it: make PYTHON=/path/to/python"
    return 1
}

# Prints "Debian's package:Fedora's package" for each thing that is missing.
missing_packages() {
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    "$python" -c 'import ensurepip' 2>/dev/null || echo "python$version-venv:python$version"
    # Forms are compiled at run time.
    [ -f "$headers/Python.h" ] || echo "python$version-dev:python$version-devel"
    echo '#include <math.h>' | cc -E - >/dev/null 2>&1 || echo gcc:gcc libc6-dev:glibc-devel
    # gmsh's wheel loads these.
    while read -r library packages; do
        "$python" -c "import ctypes; ctypes.CDLL('$library')" 2>/dev/null || echo "$packages"
    done <<LIBRARIES
libGLU.so.1 libglu1-mesa:mesa-libGLU
libGL.so.1 libgl1:libglvnd-glx
libOpenGL.so.0 libopengl0:libglvnd-opengl
libXcursor.so.1 libxcursor1:libXcursor
libXft.so.2 libxft2:libXft
libXinerama.so.1 libxinerama1:libXinerama
libXrender.so.1 libxrender1:libXrender
libXfixes.so.3 libxfixes3:libXfixes
libfontconfig.so.1 libfontconfig1:fontconfig
libgomp.so.1 libgomp1:libgomp
LIBRARIES
}

install_packages() {
    missing=$(missing_packages)
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] && sudo="" || sudo="sudo "
    debian=$(for pair in $missing; do printf ' %s' "${pair%:*}"; done)
    fedora=$(for pair in $missing; do printf ' %s' "${pair#*:}"; done)
    if command -v apt-get >/dev/null; then
        line="${sudo}apt-get update && ${sudo}apt-get install -y --no-install-recommends$debian"
    elif command -v dnf >/dev/null; then
        line="${sudo}dnf install -y$fedora"
    else
        say "Install your system's equivalents of these Debian packages, then try again:$debian"
        return 1
    fi
    if [ -z "$sudo" ] || sudo -n true 2>/dev/null; then
        say "Installing system packages: $line"
        DEBIAN_FRONTEND=noninteractive sh -c "$line" >&2 && return 0
    fi
    say "System packages are missing. Run this line, then try again:"
    say "    $line"
    return 1
}

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    say "DOLFINx's wheel exists for Linux on x86-64 only. For other systems see docs/install.md."
    exit 1
fi
if .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=.venv/bin/python
    install_packages
else
    python=$(find_python)
    install_packages
    "$python" -m venv --clear .venv
fi
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[${EXTRAS:-test}]"
