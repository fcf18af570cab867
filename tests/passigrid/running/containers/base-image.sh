#!/usr/bin/env bash
# Prints the name of a base image to test on: the official one if it can be had, or else a
# stand-in made here. The stand-in is Debian's Python with the wheels inside it, so that the
# Dockerfile builds unchanged and with no network. Making it needs root and debootstrap.
set -euo pipefail
cd "$(dirname "$0")/../../../.."

official=${PASSIGRID_BASE_IMAGE:-python:3.11-slim}
stand_in=passigrid-stand-in:$(cat constraints.txt "$0" | sha256sum | cut -c1-12)
have() { docker image inspect "$1" >/dev/null 2>&1; }

if have "$official"; then echo "$official"; exit; fi
if have "$stand_in"; then echo "$stand_in"; exit; fi
if timeout 120 docker pull "$official" >&2; then echo "$official"; exit; fi

echo "Making $stand_in, since $official cannot be pulled." >&2
command -v debootstrap >/dev/null || { echo "Install debootstrap first." >&2; exit 1; }
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
timeout 1800 debootstrap --variant=minbase --include=python3,python3-pip bookworm "$root" >/dev/null
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/usr/share/{doc,locale,man}
packages=$(sed -n '/pip install/{n;p}' Dockerfile)
# shellcheck disable=SC2086
.venv/bin/pip download --quiet --only-binary :all: --python-version 3.11 \
  --constraint constraints.txt --dest "$root/opt/wheels" $packages >&2
printf '[global]\nno-index = true\nfind-links = /opt/wheels\nbreak-system-packages = true\n' \
  >"$root/etc/pip.conf"
tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin' - "$stand_in" >&2
echo "$stand_in"
