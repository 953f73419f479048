#!/bin/sh
# Turn a bare Debian 13, with the checkout in /opt/fracdolfinx, into the image. Run as root.
set -eu
export DEBIAN_FRONTEND=noninteractive

apt-get update
apt-get install -y --no-install-recommends make python3
PIP_NO_CACHE_DIR=1 make -C /opt/fracdolfinx setup
apt-get clean
rm -rf /var/lib/apt/lists/*
chmod -R a+rX /opt/fracdolfinx

useradd --create-home --uid 1000 user
install -d -o user -g user /results
