#!/usr/bin/env bash
# Makes and packs an array with what make.sh leaves out: it dumps to the vault, and then stops cleanly.
#   make-vaulted.sh ARCHIVE
set -euo pipefail
archive=$(realpath "$1")
# shellcheck source=tests/frozen/common.bash
source "$(dirname "$0")/common.bash"

# Overwrites the sector on its own drive, and at the same place on any others.
lose() { # LUN OFFSET [SLOT...]
    locate "$1" "$2"
    for slot in "$slot" "${@:3}"; do
        damage "array/drives/$slot.img" "$place"
    done
    forget "$1" "$2"
}

stamp() { # BLOCK LETTER
    for file in array/mnt/luns/recorded models/recorded; do
        printf '%4096s' '' | tr ' ' "$2" |
            dd of="$file" bs=4k seek="$1" iflag=fullblock conv=notrunc,fsync status=none
    done
}

cat >profile <<'TEXT'
clock pause
cache set size=16M max-age=1h
spares set sniffer=off
drive add 0_0_4..0_0_7 size=128M
drive add 0_0_8,0_0_9 size=128M type=flash2
drive add 0_0_10 size=128M type=flash3
drive add 1_0_0..1_0_2 size=4G type=nl-sas
group create system level=1 drives=0_0_2,0_0_3
group create holed level=5 drives=0_0_4..0_0_6
group create large level=5 drives=1_0_0..1_0_2
pool create pool drives=0_0_8,0_0_9 raid=10:1+1 slice=4M
lun create recorded size=16K group=system
TEXT
up --profile profile

for group in system holed large; do
    create "$group" 2M "group=$group"
done
create thin 2M pool=pool thin=on
ctl 'cache flush' 'cache drop'

# A rebuild past a bad sector loses that one, and the one that it was to rebuild.
lose holed 4096
forget holed $((65536 + 4096))
ctl 'drive fail 0_0_6' 'clock advance 5m'
lunbox wait group holed state=optimal

# Copying a shared chunk takes its loss into the pool's map.
lose thin 8192 0_0_8 0_0_9
ctl 'lun snapshot thin as=before'
put thin 0 4
ctl 'lun destroy before' 'cache flush'

# A group that loses its power keeps its journal.
put large 20 9
ctl 'cache flush' 'enclosure off 1_0'

ctl 'drive fault 0_0_10 media offset=1M length=4K' 'drive fault 0_0_10 soft op=read count=3' \
    'drive fault 0_0_10 error op=write after=2 rate=0.5 seed=7' 'drive fault 0_0_10 lost-write' \
    'drive fault 0_0_10 misdirect' 'drive fault 0_0_10 slow op=flush delay=20ms' \
    'power fault battery-link-a' 'power fault supply-b' 'power fault fan-a'

truncate -s 16K models/recorded
stamp 0 o
ctl 'lun record recorded on'
stamp 1 a
ctl 'lun mark recorded half'
stamp 0 b
for lun in system holed thin; do
    put "$lun" 1500 9
done
punch system 64K 64K
(($(<array/mnt/ctl/cache/dirty) > 0))

note_facts
ctl 'power off' 'clock advance 20s'
lunbox wait power state=off
lunbox down
rm array/nvram
pack "$archive"
