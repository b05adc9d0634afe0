#!/usr/bin/env bash
# Runs bats files of this directory without privileges, whoever calls it.
set -euo pipefail

((EUID == 0)) || exec bats --tap "$@"
[[ -n ${IN_PRIVATE_MOUNTS:-} ]] || IN_PRIVATE_MOUNTS=1 exec unshare --mount "$0" "$@"

nobody=65534
here=$(cd "$(dirname "$0")" && pwd)
stage=$(mktemp -d)
trap 'umount --quiet --lazy "$stage/dev" || true; rm -rf --one-file-system "$stage"' EXIT

# That user may not be able to reach the checkout.
mkdir "$stage"/{bin,dev,tests,tmp}
for program in lunbox file-call forbid fs-compare mapper probe store store-static; do
    cp "$(command -v "$program")" "$stage/bin"
done
! command -v lmdb-client >/dev/null || cp "$(command -v lmdb-client)" "$stage/bin"
cp -r "$here" "$here/../frozen" "$here/../support" "$stage/tests"
cp -r "$here/../../examples" "$stage"
chmod -R a+rX "$stage"
chown "$nobody" "$stage/tmp"

# Containers often keep /dev/fuse for root. Only this namespace sees the usual mode.
mount -t tmpfs -o size=64k tmpfs "$stage/dev"
cp -a /dev/fuse "$stage/dev/fuse"
chmod 666 "$stage/dev/fuse"
mount --bind "$stage/dev/fuse" /dev/fuse

cd "$stage/tests/scenario"
PATH=$stage/bin:$PATH HOME=$stage/tmp TMPDIR=$stage/tmp GCOV_PREFIX=$stage/tmp \
    setpriv --reuid "$nobody" --regid "$nobody" --clear-groups bats --tap "${@##*/}"
