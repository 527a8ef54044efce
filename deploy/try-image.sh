#!/bin/bash
# Builds the image with no container engine or registry, plans in it, and runs the unit under real systemd.
#
#   sudo deploy/try-image.sh FOLDER [base] [image] [plan] [unit]     (by default all four)
#
# It needs debootstrap, buildah, qemu-user-static and systemd-container, and 4 GB in FOLDER. It downloads Debian
# and every dependency, so CI leaves it out. BUILD_OPTIONS goes to buildah, say to mount a pip.conf.
set -euo pipefail
work=$(realpath -m "${1:?name a folder to work in}")
shift
cd "$(dirname "$0")/.."
mkdir -p "$work"
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/storage" --runroot "$work/run" "$@"; }
# Leaves nothing mounted, so that FOLDER can be deleted.
trap 'buildah rm --all >/dev/null; umount -qR "$work/storage/overlay" || true' EXIT

# A stand-in under the name of the Dockerfile's base: the same Debian, with Debian's Python and systemd.
base() {
  debootstrap --variant=minbase --include=python3,python3-venv,python-is-python3,ca-certificates,systemd,dbus \
    trixie "$work/debian" >"$work/debootstrap.log"
  cp /etc/ssl/certs/ca-certificates.crt "$work/debian/etc/ssl/certs/"
  local container
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$work/debian" /
  buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
  buildah commit --quiet --rm "$container" "docker.io/library/$(awk '/^FROM/ {print $2; exit}' deploy/Dockerfile)"
  rm -rf "$work/debian"
}

image() {
  # shellcheck disable=SC2086
  buildah bud --pull-never --format docker ${BUILD_OPTIONS:-} -f deploy/Dockerfile -t iesd . >"$work/build.log"
  buildah images iesd
}

# As the image's own user: on this processor, and on an Atom, which has no AVX.
plan() {
  local container plan=(/opt/iesd/bin/iesd plan site.toml --forecast series.csv --json)
  container=$(buildah from --pull-never iesd)
  install -d -m 777 "$work/plan"
  install -m 755 "$(command -v qemu-x86_64-static)" "$work/plan/qemu"
  rm -f "$work"/plan/{site.toml,series.csv}
  inside() { buildah run -v "$work/plan:/try" --workingdir /try "$container" -- "$@"; }
  inside iesd init site.toml --sample series.csv
  inside "${plan[@]}" >"$work/plan/native.json"
  inside ./qemu -cpu Denverton /opt/iesd/bin/python "${plan[@]}" >"$work/plan/atom.json"
  inside python -c '
import json, math, asyncua, paho.mqtt, pymodbus
native, atom = (json.load(open(f"{name}.json"))["cost"]["total"] for name in ("native", "atom"))
print(f"The plan costs {native:.2f} here and {atom:.2f} on Denverton.")
assert math.isclose(native, atom, rel_tol=0.01)'
  buildah rm "$container" >/dev/null
}

# Boots the image with no network. try-unit.sh does its checks inside, and powers off.
unit() {
  local container root
  container=$(buildah from --pull-never iesd)
  root=$(buildah mount "$container")
  install -m 644 deploy/systemd/iesd@.service "$root/etc/systemd/system/"
  install -m 755 deploy/systemd/try-unit.sh "$root/"
  rm -rf "$root/var/lib/iesd" # the image's volume; on a host, systemd makes this folder
  printf '%s\n' '[Unit]' 'SuccessAction=poweroff' 'FailureAction=poweroff' '[Service]' 'Type=oneshot' \
    'ExecStart=/try-unit.sh' 'StandardOutput=file:/try-unit.log' >"$root/etc/systemd/system/try.service"
  timeout 900 systemd-nspawn --quiet -D "$root" --boot --private-network --register=no --keep-unit \
    --console=read-only systemd.unit=try.service >"$work/boot.log" 2>&1
  cp "$root/try-unit.log" "$work/unit.log"
  buildah rm "$container" >/dev/null
  cat "$work/unit.log"
  grep -q '^The unit works' "$work/unit.log"
}

(($#)) || set -- base image plan unit
for stage in "$@"; do
  case $stage in
    base | image | plan | unit) echo "== $stage"; "$stage" ;;
    *) echo "unknown stage $stage; use base, image, plan or unit" >&2 && exit 2 ;;
  esac
done
