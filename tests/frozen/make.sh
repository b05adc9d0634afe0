#!/usr/bin/env bash
# Makes a small array with every RAID level, every kind of LUN, FAST Cache and jobs under way, with
# the lunbox on PATH, and packs it.
#   make.sh ARCHIVE crash|down [plain]
# The archive has the array's directory, its `facts`, and `sums`, what its LUNs hold. With `plain`, all
# their bytes are the same.
set -euo pipefail
archive=$(realpath "$1") ending=$2 plain=${3:-}
# shellcheck source=tests/frozen/common.bash
source "$(dirname "$0")/common.bash"

cat >profile <<'TEXT'
clock pause
cache set size=16M max-age=1h
spares set rules=zone delay=2m
drive add 0_0_4..0_0_31 size=128M
drive add 1_0_0..1_0_4 size=128M type=nl-sas
drive add 1_0_5,1_0_6 size=128M type=flash3
drive add 2_0_0,2_0_1 size=128M type=flash
group create r0 level=0 drives=0_0_4..0_0_6
group create r1 level=1 drives=0_0_7,0_0_8
group create r10 level=10 drives=0_0_9..0_0_12
group create r3 level=3 drives=0_0_13..0_0_17
group create r5 level=5 drives=0_0_18..0_0_20
group create r6 level=6 drives=0_0_21..0_0_26
pool create pool drives=1_0_0..1_0_4 raid=5:4+1 slice=4M
pool expand pool drives=1_0_5,1_0_6 raid=10:1+1
fast-cache create drives=2_0_0,2_0_1 pair-size=1M
fast-cache set quiet=1h
TEXT
up --profile profile

for group in r0 r1 r10 r3 r5 r6; do
    create "$group" 2M "group=$group"
done
create thick 2M pool=pool tiering=lowest
create thin 8M pool=pool thin=on
create packed 2M pool=pool compress=on
create moving 8M group=r10
create meta 2M group=r1
ctl 'lun create second size=2M group=r3' 'lun create third size=1M group=r0' 'lun join meta with=second layout=stripe'
lunbox wait lun meta size=4M
ctl 'lun join meta with=third layout=concat' 'lun snapshot thin as=before' 'lun clone before as=clone' \
    'consistency-group create both luns=thick,packed' 'consistency-group snapshot both as=then'
truncate -s 5M models/meta
for copy in thin:before thin:clone thick:then.thick packed:then.packed; do
    cp "models/${copy%:*}" "models/${copy#*:}"
done
put meta 4090 16
put thin 60 8
put clone 7000 4
put r6 1800 200

# Three random accesses that get past the cache promote a chunk, and the next write dirties it there.
for round in 1 2 3 4 5; do
    put r1 $((512 + 9 * round)) 4
    put thick $((512 + 9 * round)) 4
    ctl 'cache flush' 'cache drop'
    lunbox wait idle
done
(($(<array/mnt/ctl/fast-cache/dirty) > 0))

ctl 'group hold r6 at=50%' 'drive fail 0_0_22' 'clock advance 2m' 'drive pull 0_0_19' \
    'group hold r3 at=50%' 'drive copy 0_0_14'
lunbox wait group r6 state=rebuilding progress=50
lunbox wait group r3 progress=50
put r5 20 40
put moving 7000 8
ctl 'cache flush' 'cache drop'
start_paused 0_0_{9..12} -- lun migrate moving pool=pool thin=on
ctl 'drive fault 0_0_9 soft count=3' 'lun record r0 on' 'lun set r10 volatile=on' 'lun fault r10 soft'
for lun in r0 r5 r6 thin packed meta; do
    put "$lun" 1500 9
done
ctl 'lun mark r0 written'
(($(<array/mnt/ctl/cache/dirty) > 0))

note_facts
if [[ $ending == crash ]]; then
    crash
else
    lunbox down
fi
pack "$archive"
