#!/bin/sh
# Build the image, and run docker/check.py in it as a user whom it does not know.
#
# ENGINE is docker, podman or buildah; by default, the first of them that works.
# IMAGE is the image's name, and BUILD_FLAGS are passed to the build.
set -eu
cd "$(dirname "$0")/.."
image=${IMAGE:-fracdolfinx}
stranger=54321:54321

find_engine() {
    # `info` fails where docker is only a client, with no engine behind it.
    for candidate in docker podman buildah; do
        "$candidate" info >/dev/null 2>&1 && echo "$candidate" && return
    done
    echo "The image needs docker, podman or buildah, and none of them answers to 'info'." >&2
    echo "Install one, or start Docker's engine, then try again." >&2
    return 1
}

engine=${ENGINE:-$(find_engine)}
# DOLFINx's wheel is for x86-64, which other machines emulate.
# shellcheck disable=SC2086  # one argument for each flag
set -- --platform linux/amd64 --file docker/Dockerfile --tag "$image" ${BUILD_FLAGS:-} .
check=/opt/fracdolfinx/docker/check.py
case $engine in
    docker | podman)
        "$engine" build "$@"
        "$engine" run --rm --platform linux/amd64 --shm-size=1g --read-only --tmpfs /tmp:exec \
            --user "$stranger" "$image" python "$check"
        ;;
    buildah)
        buildah build --layers "$@"
        container=$(buildah from --pull-never --shm-size=1g "$image")
        trap 'buildah rm "$container" >/dev/null' EXIT
        # `buildah run` ignores the entry point.
        buildah run --user "$stranger" "$container" -- \
            sh /opt/fracdolfinx/docker/entrypoint.sh python "$check"
        ;;
    *)
        echo "ENGINE must be docker, podman or buildah, not '$engine'." >&2
        exit 2
        ;;
esac
