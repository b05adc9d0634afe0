#!/usr/bin/env bash
# Makes the archives of the format that a build of lunbox stores. Those of a released format are never made again.
#   freeze.sh BUILD-DIRECTORY [NAME...]
# It needs root, and a $TMPDIR that holds no file of 16T, as on ext4, so that an image is segmented.
set -euo pipefail
[[ -n ${IN_PRIVATE_MOUNTS:-} ]] || IN_PRIVATE_MOUNTS=1 exec unshare --mount "$0" "$@"
PATH=$(realpath "$1"):$PATH
cd "$(dirname "$0")"
format=format-$(sed -n 's/^#define FORMAT_VERSION \([0-9]*\)U$/\1/p' ../../src/base/codec.h)

# The arrays are made in a boot that no host has, so the tests find the same on each. frozen_root.bats knows its id.
boot_id=$(mktemp)
echo 00000000-0000-4000-8000-000000000001 >"$boot_id"
mount --bind "$boot_id" /proc/sys/kernel/random/boot_id
rm "$boot_id"

names=("${@:2}")
((${#names[@]} > 0)) || names=(crashed vaulted torn settings upgraded)
for name in "${names[@]}"; do
    if [[ $name == crashed ]]; then
        ./make.sh "$format.tar.xz" crash
    else
        "./make-$name.sh" "$format-$name.tar.xz"
    fi
done
