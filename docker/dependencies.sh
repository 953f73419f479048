#!/bin/sh
# Install all that the image needs but fracdolfinx, as root on a bare Debian 13.
# pyproject.toml and requirements.py lie beside this script.
set -eu
cd "$(dirname "$0")"
environment=/opt/fracdolfinx/.venv

# gmsh links to OpenGL, for which Debian installs Mesa's drivers and their compiler. No window is
# ever opened, so they are never loaded, and they would add about 200 MB.
cat >/etc/dpkg/dpkg.cfg.d/no-graphics-drivers <<PATHS
path-exclude=/usr/lib/*/libgallium*
path-exclude=/usr/lib/*/libLLVM*
path-exclude=/usr/lib/*/libz3*
PATHS

# The compiler stays, since a user's own forms are compiled at run time. The libraries are gmsh's.
apt-get update
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    gcc libc6-dev make python3-dev python3-venv tini \
    libfontconfig1 libgl1 libglu1-mesa libgomp1 libopengl0 libxcursor1 libxfixes3 libxft2 \
    libxinerama1 libxrender1
apt-get clean
rm -rf /var/lib/apt/lists/*

python3 -m venv "$environment"
python3 requirements.py dependencies test >all.txt
grep -vE '^(ipykernel|mypy|nbclient|ruff)\b' all.txt >requirements.txt
"$environment/bin/pip" install --no-cache-dir --requirement requirements.txt
# These libraries' own tests are a large part of them.
for library in pandas scipy; do
    find "$environment"/lib/python3*/site-packages/$library -name tests -prune -exec rm -r {} +
done
