#!/usr/bin/env bash
# Makes and packs an array that was killed, and then lost the first copy of whatever has a second. Its data comes back
# only if journals, write ids, notes and a pool's copies of transactions are all understood.
#   make-torn.sh ARCHIVE
# `older/` in the archive has earlier copies of some files, which a start has to know for such.
set -euo pipefail
archive=$(realpath "$1")
# shellcheck source=tests/frozen/common.bash
source "$(dirname "$0")/common.bash"

TAGS_BYTES=4096 CELL_BYTES=69632 CHANGE_HEADER_BYTES=64
RING_PLACE=9748480 # of a pool's ring, in the image of a mirror of 128M

keep_older() { # SET FILE...
    mkdir -p "older/$1"
    (cd array && cp --parents --sparse=always "${@:2}" "../older/$1")
}

# In the end, the cell with the LUN's first element goes back to what it is now, on its own drive and on any others.
keep_cell() { # LUN [SLOT...]
    locate "$1" 0
    mkdir -p cells
    for slot in "$slot" "${@:2}"; do
        dd if="array/drives/$slot.img" of="cells/$slot@$((place - TAGS_BYTES))" bs=$CELL_BYTES count=1 \
            skip=$((place - TAGS_BYTES)) iflag=skip_bytes status=none
    done
}

# All but what is for a group with no power.
clean() {
    lunbox cache flush 2>/dev/null || true
}

overwrite() { # LUN TIMES
    for _ in $(seq "$2"); do
        put_unflushed "$1" 256 256
    done
}

# Stripes go aside while much of the log is unsynced, and `cache flush` would sync it.
move() { # LUN
    put "$1" 256 256
    clean
    locate "$1" 256K
    local before=$place
    overwrite "$1" 8
    ctl 'cache set max-age=10ms'
    lunbox wait lun "$1" dirty=0
    ctl 'cache set max-age=1h'
    locate "$1" 256K
    ((place != before))
}

has_at() { # FILE OFFSET TEXT
    cmp -s -n ${#3} -i "$2:0" "$1" <(echo "$3")
}

# Prints where the data is in nvram, of the last change whose data starts with that.
logged() { # TEXT
    local at
    for at in $(grep -aboF "$1" array/nvram | cut -d: -f1 | tac); do
        ! has_at array/nvram $((at - CHANGE_HEADER_BYTES)) LUNBOXCH || { echo "$at" && return; }
    done
    false
}

cat >profile <<'TEXT'
clock pause
cache set size=16M max-age=1h
spares set sniffer=off policy=none
drive add 0_0_4..0_0_22 size=128M
drive add 1_0_0..1_0_5 size=16G type=nl-sas
drive add 1_0_6,1_0_7 size=16T type=nl-sas
drive add 1_0_8..1_0_11 size=128M type=flash2
drive add 2_0_0,2_0_1,2_1_0,2_1_1 size=128M
group create moved level=5 drives=0_0_4..0_0_6
group create stale level=5 drives=0_0_7..0_0_9
group create undone level=6 drives=0_0_10..0_0_13
group create noted level=1 drives=0_0_14,0_0_15
group create outdated level=1 drives=0_0_16,0_0_17
group create logged level=1 drives=0_0_18,0_0_19
group create moving level=5 drives=0_0_20..0_0_22
group create stuck level=1 drives=2_1_0,2_1_1
group create wide level=6 drives=1_0_0..1_0_5
group create segmented level=1 drives=1_0_6,1_0_7
pool create ringed drives=1_0_8,1_0_9 raid=10:1+1 slice=4M
pool expand ringed drives=2_0_0,2_0_1 raid=10:1+1
pool create pool drives=1_0_10,1_0_11 raid=10:1+1 slice=4M
lun create before-wide size=40G group=wide
lun create before-segmented size=15400G group=segmented
TEXT
up --profile profile
compgen -G 'array/segments/*.1' >/dev/null
keep_older first-start drives/0_0_{0..3}.img

# The first run leaves what a checkpoint stores. The maps of the large groups have one and two levels of directories.
for group in moved stale undone noted outdated logged stuck wide segmented; do
    create "$group" 2M "group=$group"
done
create near 2M group=moving
ctl 'lun create before-far size=30M group=moving'
create far 2M group=moving
ctl 'lun destroy before-'{wide,segmented,far}
move moved
move near
keep_cell stale
put stale 0 64

# A pool takes no checkpoint while one of its groups is away, so its ring reaches the drives.
ctl 'lun create ringed size=2M pool=ringed thin=on tiering=highest' 'cache flush'
truncate -s 2M models/ringed
lunbox wait idle
put ringed 0 40
put ringed 1001 3
ctl 'enclosure off 2_0'
clean
lunbox down
for slot in 1_0_8 1_0_9; do
    has_at "array/drives/$slot.img" $RING_PLACE LUNBOXPT
    damage "array/drives/$slot.img" $RING_PLACE
done

# The second leaves a group with only older images, and the third two sectors that the log has lost.
keep_older outdated drives/0_0_{16,17}.img
up
echo newer | dd of=array/mnt/luns/outdated conv=notrunc status=none
lunbox down
mv older/outdated/drives/* array/drives
rm -r older/outdated
up
put stuck 300 1
put stuck 400 1
ctl 'enclosure off 2_1'
crash
damage array/nvram "$(logged 'stuck 300 1 ')"
forget stuck 307200
forget stuck 307712
up

# The last leaves journals. It takes the log once round its ring, so what is stuck there is logged again.
overwrite far 64
(($(<array/mnt/ctl/cache/relogged) > 0))
move far # to where `near` was, since their stripes have the same donors
put far 300 4
punch far 0 128K
keep_cell undone 0_0_{10..13}
put undone 3 9
put wide 70 9
put segmented 70 9
put noted 3 9
clean
keep_older journal drives/0_0_{14,15}.img
put noted 5 9
clean

# And it leaves dirty data. Small writes turn the leaves of the index, and after 256 each has its own note.
put logged 400 20
put_unflushed logged 1200 400 bs=512
punch logged 64K 64K
keep_older last-start drives/0_0_{0..3}.img
create packed 2M pool=pool compress=on
ctl 'lun snapshot packed as=before'
cp models/packed models/before
put packed 30 20
keep_older cache nvram
put logged 1890 20
put_unflushed logged 1700 150 bs=512
put_unflushed logged 1900 1
put_unflushed logged 1901 1
note_facts
crash

for cell in cells/*; do
    [[ $cell =~ /(.*)@(.*) ]]
    dd if="$cell" of="array/drives/${BASH_REMATCH[1]}.img" seek="${BASH_REMATCH[2]}" oflag=seek_bytes conv=notrunc \
        status=none
done
# The notes of these are in the ring, in the index, and after the change itself. That of a transaction has its data.
for write in 'logged 400 20 ' 'logged 1890 20 ' 'logged 1900 1 '; do
    at=$(logged "$write")
    damage array/nvram $((at - CHANGE_HEADER_BYTES))
done
at=$(logged LUNBOXPT)
damage array/nvram "$at"
pack "$archive" older
