#!/usr/bin/env bash
# The mains fail while data is only in the cache. The array dumps it to the vault, and restores it.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run --profile "$(dirname "$0")/raid5.profile" -- "$0" inside
cd "$LUNBOX_DIR"

report() {
    echo "$1: power $(cat mnt/ctl/power/state), cache $(cat mnt/ctl/cache/state)," \
        "$(cat mnt/ctl/cache/dirty) bytes dirty"
}

lunbox cache set max-age=1h
head -c 4M /dev/urandom >data
dd if=data of=mnt/luns/lun0 bs=1M status=none

lunbox power off
report "The mains fail"
lunbox clock advance 15s
report "After 15s"
lunbox clock advance 5s
report "After 20s"

rm nvram # the vault on the system drives is enough
lunbox power on
report "The mains return"

dd if=mnt/luns/lun0 bs=1M count=4 status=none | cmp - data
echo intact
