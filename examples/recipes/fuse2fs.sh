#!/usr/bin/env bash
# ext4 with no root, through fuse2fs, which cannot write to a journal.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
cd "$LUNBOX_DIR"
head -c 8M /dev/urandom >data
mkdir fs

mkfs.ext4 -q -O ^has_journal -E root_owner mnt/luns/lun0
fuse2fs mnt/luns/lun0 fs -f -o fakeroot >/dev/null &
trap '! mountpoint -q fs || fusermount3 -u fs' EXIT
until mountpoint -q fs; do
    kill -0 $!
    sleep 0.02
done
cp data fs
lunbox drive fail 0_0_5
fusermount3 -u fs
wait

e2fsck -fn mnt/luns/lun0 >/dev/null 2>&1
debugfs -R 'cat data' mnt/luns/lun0 2>/dev/null | cmp data
echo intact
