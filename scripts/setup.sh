#!/bin/sh
# Build .venv with everything that the demos and the tests need. Safe to run again.
#
# ROUTE=wheel takes DOLFINx from its wheel, and ROUTE=conda from conda-forge. With neither, .venv
# keeps the route that it has, and a new one takes conda-forge only if the wheel cannot be had.
# EXTRAS names extras of pyproject.toml, with spaces between them.
set -eu
cd "$(dirname "$0")/.."

extras=${EXTRAS:-test}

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

pip_install() {
    .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"
}

# Its caller may go on after a failure, which turns `set -e` off, so each step is checked here.
install_from_wheel() {
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        say "DOLFINx's wheel exists for Linux on x86-64 only."
        return 1
    fi
    if [ "$present" != conda ] && .venv/bin/python -m pip --version >/dev/null 2>&1; then
        python=.venv/bin/python
        install_packages || return
    else
        python=$(find_python) && install_packages && "$python" -m venv --clear .venv || return
    fi
    pip_install --editable ".[$(echo "$extras" | tr ' ' ,)]"
}

find_conda() {
    # These are often shell functions, which a script cannot see, and then a variable names the
    # program. conda goes before mamba, whose first version needs conda to activate.
    for candidate in micromamba conda "${CONDA_EXE:-}" mamba "${MAMBA_EXE:-}"; do
        [ -n "$candidate" ] && command -v "$candidate" && return
    done
    say "Installing from conda-forge needs micromamba, mamba or conda, and none is on PATH."
    say "Install one, then try again. Homebrew has micromamba (brew install micromamba), and"
    say "conda-forge's Miniforge installer brings mamba and conda to Linux and macOS."
    return 1
}

install_from_conda() {
    conda=$(find_conda)
    case $(basename "$conda") in
        conda) activate="shell.posix activate" ;;
        *) activate="shell activate --shell bash --prefix" ;;
    esac
    # The copy of environment.yml says what .venv was made from, and that it was finished.
    if [ "$present" != conda ] || ! cmp -s environment.yml .venv/environment.yml; then
        say "Installing DOLFINx from conda-forge with $conda. This downloads about 500 MB."
        rm -rf .venv
        "$conda" env create --quiet --yes --prefix "$PWD/.venv" --file environment.yml
        cp environment.yml .venv
    fi
    # So that `. .venv/bin/activate` serves both routes.
    cat >.venv/bin/activate <<ACTIVATE
eval "\$("$conda" $activate "$PWD/.venv" || echo false)"
ACTIVATE
    # shellcheck disable=SC2086  # one argument for each extra
    .venv/bin/python scripts/requirements.py $extras >.venv/extras.txt
    pip_install --requirement .venv/extras.txt
    # With its dependencies, pip would put the wheel over conda-forge's DOLFINx.
    pip_install --no-deps --editable .
}

if [ -d .venv/conda-meta ]; then
    present=conda
elif .venv/bin/python -m pip show --quiet dolfinx-solver-real 2>/dev/null; then
    present=wheel
else
    present=""
fi
case ${ROUTE:-$present} in
    wheel) install_from_wheel ;;
    conda) install_from_conda ;;
    "")
        install_from_wheel && exit
        say "The wheel cannot be installed here, so conda-forge is tried."
        install_from_conda
        ;;
    *)
        say "ROUTE must be wheel or conda, not '$ROUTE'."
        exit 2
        ;;
esac
