#!/usr/bin/env bash
# A sector rots on a drive. The next read returns good data and repairs it.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run --profile "$(dirname "$0")/raid5.profile" -- "$0" inside
cd "$LUNBOX_DIR"

head -c 1M /dev/urandom >data
dd if=data of=mnt/luns/lun0 bs=1M conv=fsync status=none

# This also takes the place out of the cache, so that the read below goes to the drives.
read -r drive offset < <(lunbox lun locate lun0 offset=100k)
echo "Flipping a bit: $drive $offset"
lunbox drive fault "${drive#*=}" corrupt "$offset"

dd if=mnt/luns/lun0 bs=1M count=1 status=none | cmp - data
echo intact
echo "Sectors repaired: $(cat mnt/ctl/groups/rg0/repaired)"
