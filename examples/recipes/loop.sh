#!/usr/bin/env bash
# A kernel filesystem on a loop device, with a drive failing under it. It needs root.
#   loop.sh ext4|xfs
set -euo pipefail

[[ ${2:-} == inside ]] || exec lunbox run -- "$0" "${1:?ext4 or xfs}" inside
cd "$LUNBOX_DIR"
head -c 8M /dev/urandom >data

loop=$(losetup --find --show --direct-io=on mnt/luns/lun0)
trap 'umount --quiet fs || true; losetup --detach "$loop"' EXIT
"mkfs.$1" -q "$loop"
mount --mkdir "$loop" fs
cp data fs
lunbox drive fail 0_0_5
umount fs

lunbox cache flush
lunbox cache drop
mount "$loop" fs
cmp data fs/data
echo intact
