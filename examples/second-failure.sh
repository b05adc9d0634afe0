#!/usr/bin/env bash
# RAID 5 loses a second drive half-way through a rebuild, and recovers when that drive returns.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run --profile "$(dirname "$0")/raid5.profile" -- "$0" inside
cd "$LUNBOX_DIR"

head -c 16M /dev/urandom >data
dd if=data of=mnt/luns/lun0 bs=1M status=none
lunbox cache flush
lunbox cache drop # so that the read below goes to the drives

echo "A drive fails, and its rebuild is held at 50%."
lunbox group hold rg0 at=50%
lunbox drive fail 0_0_4
lunbox clock advance 5m
lunbox wait group rg0 progress=50

echo "Somebody pulls the wrong drive. The LUN goes offline."
lunbox drive pull 0_0_5
lunbox lun list

echo "It is put back, in another slot, and the rebuild goes on."
lunbox drive insert 0_0_12 from=0_0_5
lunbox group release rg0
lunbox wait group rg0 state=optimal
lunbox group list

dd if=mnt/luns/lun0 bs=1M status=none | cmp - data
echo intact
