#!/usr/bin/env bash
# Two paths to one LUN under Linux's multipath target, each of which fails in turn. It needs root and the device mapper.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
cd "$LUNBOX_DIR"
head -c 1M /dev/urandom >data

# This does the part of multipathd: it makes the map, and puts a mended path back.
name=3$(<mnt/ctl/luns/lun0/wwn)
a=$(losetup --find --show --direct-io=on mnt/paths/a/lun0)
b=$(losetup --find --show --direct-io=on mnt/paths/b/lun0)
dmsetup create "$name" --noudevsync --table \
    "0 $(blockdev --getsz "$a") multipath 0 0 2 1 round-robin 0 1 1 $a 1 round-robin 0 1 1 $b 1"
trap 'dmsetup remove --retry --noudevsync "$name"' EXIT
device=/dev/$(dmsetup info --columns --noheadings -o blkdevname "$name")

# The kernel's opinion of a path is A for active or F for failed.
path_is() { # DEVICE STATE
    [[ $(dmsetup status "$name") == *" $(<"/sys/block/${1##*/}/dev") $2 "* ]]
}

lunbox lun fault lun0 error path=a
dd if=data of="$device" bs=256K oflag=direct conv=fsync status=none
path_is "$a" F
path_is "$b" A
echo "path a has failed, and the write went through b"

lunbox lun heal lun0 path=a
dmsetup message "$name" 0 "reinstate_path $a"
dmsetup message "$name" 0 "switch_group 2"
lunbox sp fail b
dd if="$device" bs=256K count=4 iflag=direct status=none | cmp - data
path_is "$a" A
path_is "$b" F
echo "controller b has failed, and the read went through a"

cmp -n 1M mnt/luns/lun0 data
echo intact
