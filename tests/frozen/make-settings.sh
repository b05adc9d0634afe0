#!/usr/bin/env bash
# Makes and packs an array in which no setting has its default, with file systems, records and paused jobs. It stops
# cleanly. It needs root, to give files away.
#   make-settings.sh ARCHIVE
set -euo pipefail
archive=$(realpath "$1")
# shellcheck source=tests/frozen/common.bash
source "$(dirname "$0")/common.bash"

configuration_bytes() {
    od -An -tu8 -j 65568 -N 8 array/drives/0_0_0.img
}

# For the calls that the shell's tools cannot make. Meson needs Python anyway.
python() { # STATEMENT
    python3 -c "import ctypes, os, socket, stat; $1"
}

cat >profile <<'TEXT'
clock pause
clock set speed=3
cache set size=24M max-age=50m
sp add
sp add
drive add 0_0_4..0_0_19 size=128M
drive add 1_0_0..1_0_5 size=128M type=flash2
drive add 1_0_6,1_0_7 size=192M type=nl-sas
drive add 1_0_8..1_0_11 size=128M type=flash
drive add 2_1_20 size=128M type=flash4
drive add 3_0_0..3_0_2 size=160M
enclosure set 1_0 pair=2
enclosure off 2_1 zone=1
group create many level=1 drives=0_0_4,0_0_5
group create first level=1 drives=0_0_6,0_0_7
group create second level=1 drives=0_0_8,0_0_9
group create slow level=5 drives=0_0_10..0_0_12
group create worn level=1 drives=3_0_0,3_0_1
pool create settled drives=1_0_0,1_0_1 raid=10:1+1 slice=8M
pool create stopped drives=1_0_2,1_0_3 raid=10:1+1 slice=4M
pool create moving drives=1_0_4,1_0_5 raid=10:1+1 slice=4M
pool expand settled drives=0_0_13,0_0_14 raid=10:1+1
pool expand stopped drives=0_0_15,0_0_16 raid=10:1+1
pool expand moving drives=1_0_6,1_0_7 raid=10:1+1
pool set settled schedule=off window=02:30-04:00 days=tue,sat rate=low alert=55 fast-cache=off
pool set stopped schedule=off
pool set moving schedule=off
spares set delay=7h rules=bus fit=same method=permanent defer-service=off policy=1:7
spare-pool set flash2-128M policy=per-hundred
spare-pool set nl-sas-192M policy=none
spare-pool set flash-128M policy=1:3
array set drive-timeout=40s notify=/bin/true notify-on=alert,clear mttf=1234h error-rate=1e-14
lun create unsealed size=64K group=first
fs create killed
lun record unsealed on
fs record killed on
TEXT
up --profile profile
truncate -s 64K models/unsealed
put unsealed 0 4
echo killed >array/mnt/fs/killed/file
crash
up

# LUNs with settings and faults.
for number in {100..169}; do
    ctl "lun create l$number size=512 group=many"
done
truncate -s 512 models/l{100..102} models/l{104..169}
echo last | tee models/l169 1<>array/mnt/luns/l169
truncate -s 512 models/l169
ctl 'lun set l100 mode=640 fast-cache=off' 'lun trespass l101 to=f' 'lun set l102 volatile=on' \
    'lun fault l104 error op=write errno=ENOSPC after=3 count=2 rate=0.25 seed=9' \
    'lun fault l104 slow delay=1ms path=c' 'lun fault l105 lost-write offset=0 length=512' \
    'lun fault l106 misdirect' 'lun fault l107 media' 'lun set l108 volatile=on' 'lun crash l108'

# A record with each kind of step. The LUN grows beyond its neighbour, into a second extent.
create recorded 1M group=first
create joined 4M group=first
ctl 'lun set recorded volatile=on' 'lun record recorded on' 'lun expand recorded size=2M'
truncate -s 2M models/recorded
put recorded 1020 8
put_unflushed recorded 8 4 oflag=dsync
punch recorded 16K 8K
sync array/mnt/luns/recorded
echo risky 1<>array/mnt/luns/recorded
ctl 'lun mark recorded last' 'lun crash recorded' 'lun online recorded' 'lun record recorded off'

# Relocations that have ended, have been stopped, and are under way.
create tiered 2M pool=moving tiering=lowest
create unmoved 2M pool=stopped tiering=lowest
ctl 'cache flush' 'clock advance 3h' 'pool relocate settled'
lunbox wait pool settled status=completed timeout=20s
ctl 'clock advance 1h' 'fast-vp pause' 'lun set '{tiered,unmoved}' tiering=highest' 'pool relocate stopped' \
    'clock advance 1m' 'pool stop stopped' 'pool relocate moving rate=high for=9h'

# Drives in each condition, and a verify report.
create slow 2M group=slow
locate slow 0
ctl 'cache flush'
damage "array/drives/$slot.img" "$place"
lunbox wait job "$(lunbox group verify slow | cut -d= -f2)" state=done
ctl 'drive fault 0_0_11 slow delay=30ms'
until [[ $(<array/mnt/ctl/drives/0_0_11/slow) == on ]]; do
    ctl 'cache drop'
    head -c 128K array/mnt/luns/slow >/dev/null
done
create worn 2M group=worn
ctl 'group hold worn at=50%' 'drive fault 3_0_0 soft count=60' 'drive fault 3_0_1 soft count=2'
until [[ $(<array/mnt/ctl/drives/3_0_0/errors) == 60 ]]; do
    put worn 1001 3
    ctl 'cache flush'
done
lunbox wait group worn state=rebuilding progress=50 timeout=20s
lunbox down
up
ctl 'drive fail 0_0_19' 'drive pull 0_0_18' 'drive pull 0_0_5' 'clock advance 1h' 'group set slow rate=low' \
    'power fault fan-b'

# A pair of FAST Cache that the array goes on without, and jobs that are cancelled or under way.
ctl 'lun create other size=4M group=second' 'fast-cache create drives=1_0_8..1_0_11 pair-size=2M' \
    'fast-cache set quiet=9s' 'drive pull 1_0_10,1_0_11'
put joined 3000 70
ctl 'cache flush' 'cache drop'
start_paused 0_0_{6,7} -- lun migrate joined group=second
ctl "job cancel $job" 'cache drop'
start_paused 0_0_{6,7} -- group verify first
start_paused 0_0_{6,7} -- lun join joined with=other layout=stripe

# A file system with each kind of file, and a record with each kind of step. Everyone may read them.
umask 022
mkdir -p seed/directory
echo imported >seed/directory/file
ctl "fs create tree from=$PWD/seed model=xfs size=5M"
(
    cd array/mnt/fs/tree
    chmod 777 .
    seq 2000 >long
    seq 9 >short
    touch empty gone 'a name with ünicode'
    mkfifo fifo
    python 'socket.socket(socket.AF_UNIX).bind("socket")'
    echo far | dd of=sparse bs=1 seek=300000 status=none
    chown 1234:5678 long
    chmod 2775 directory
    python 'os.setxattr("long", "user.colour", b"blue"); os.setxattr("directory", "user.empty", b"")'
    touch -a -d @1000000000.123456789 empty
    touch -m -d @5000000000.5 empty

    lunbox fs record tree on
    echo over | dd of=long bs=5 seek=999 conv=notrunc,fdatasync status=none
    fallocate --punch-hole --offset 100 --length 4096 long
    fallocate --length 8192 short
    truncate -s 7 short
    chmod 664 short
    python 'os.setxattr("long", "user.colour", b"red")'
    mkdir made removed
    echo new >made/new
    sync made/new made
    ln -s ../long made/symbolic
    ln long made/hard
    rm gone
    rmdir removed
    mv made/new directory/file
    python 'assert ctypes.CDLL(None).renameat2(-100, b"short", -100, b"sparse", 2) == 0'
    lunbox fs mark tree named
    lunbox fs sync tree
    echo risky >>long
    lunbox fs fault tree error op=fsync count=1
    ! sync long 2>/dev/null || exit
    touch lost
)
ctl 'fs crash tree' 'fs online tree' 'fs heal tree' 'fs record tree off' \
    'fs fault tree error op=mkdir path=no* errno=EDQUOT' 'fs fault tree short path=*.log offset=4K length=1K after=2' \
    'fs fault tree crash op=rmdir keep=random tear=on seed=5' 'fs create crashed model=btrfs' \
    'fs create recording model=ext4' 'fs record recording on' 'lun record l109 on'
echo safe | tee array/mnt/fs/{crashed,recording}/file >/dev/null
ctl 'fs sync crashed' 'fs crash crashed' 'array set timing=realistic'

# This leaves a gap, which a start or any change of the later LUNs would close.
ctl 'cache flush'
before=$(configuration_bytes)
ctl 'lun destroy l103'
note_facts
lunbox down
(($(configuration_bytes) == before))
pack "$archive"
