#!/usr/bin/env bash
# A LUN as a QEMU image. A guest takes it as -drive file=mnt/luns/lun0,format=raw,cache=none.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
cd "$LUNBOX_DIR"

qemu-img create -q -f qcow2 guest.qcow2 8G
qemu-io -c 'write -q -P 0x5a 1G 4M' guest.qcow2
qemu-img convert -n --target-is-zero -O raw guest.qcow2 mnt/luns/lun0
lunbox drive fail 0_0_5
qemu-io -f raw -t none -c 'read -q -P 0x5a 1G 4M' mnt/luns/lun0
qemu-img compare -q -F raw guest.qcow2 mnt/luns/lun0
echo intact
