#!/usr/bin/env bats
# A LUN with a volatile write cache, and its power cuts.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

KEEP_DIRTY=on

cut_power() { # OPTION...
    lunbox lun crash lun0 "$@" >settled && ctl 'lun online lun0'
}

@test "a crash keeps flushed and synchronous writes only, and gives EIO until the LUN is online" {
    up_with_pool
    stamp 0 a
    echo on >"$CTL/luns/lun0/volatile"
    stamp 1 b conv=fsync
    stamp 2 c
    stamp 3 x
    stamp 3 d oflag=dsync
    stamp 4 e oflag=sync
    stamp 4 y
    # fallocate(1) would flush as well.
    guarded fio --name=discard "--filename=$LUN" --ioengine=falloc --rw=trim --bs=8k --size=8k >/dev/null
    same "$(stamps "$LUN" 5)" ..cdy
    is luns/lun0/unflushed 20480

    same "$(lunbox lun crash lun0)" 'kept=0 lost=4 torn=0'
    is luns/lun0/state offline
    contains "$(alerts)" "'lun online lun0' brings it back"
    fails "$EIO" read_at "$LUN" 0 1
    fails "$EIO" read_at "$MNT/paths/b/lun0" 0 1
    fails "$EIO" stamp 0 z
    fails "$EIO" guarded sync "$LUN"
    restart
    is luns/lun0/state offline
    ctl 'lun online lun0'
    is array/health ok
    is luns/lun0/volatile on
    same "$(stamps "$LUN" 5)" ab.de
}

@test "a seed chooses which writes are kept, in any order" {
    up_raid 5 3
    ctl 'lun set lun0 volatile=on'
    for seed in 1 1 2; do
        guarded fallocate --punch-hole --length 8M "$LUN"
        guarded sync "$LUN"
        printf '%131072s' '' | tr ' ' a | write_at "$LUN" 0 bs=4k
        cut_power keep=random "seed=$seed"
        stamps "$LUN" 32 >>kept
        echo >>kept
    done
    same "$(uniq -c kept | awk '{ printf "%s", $1 }')" 21
    contains "$(tail -1 kept)" .a
    contains "$(<settled)" "kept=$(tail -1 kept | tr -cd a | wc -c) "
}

@test "keep=all loses nothing, and tear=on splits a write at sector bounds" {
    up_raid 5 3
    ctl 'lun set lun0 volatile=on'
    put 0 "$M"
    cut_power keep=all
    intact
    printf '%65536s' '' | tr ' ' a | write_at "$LUN" "$M"
    cut_power tear=on
    same "$(<settled)" 'kept=0 lost=0 torn=1'
    same "$(read_at "$LUN" "$M" 65536 | tr '\0' . | fold -w 512 | sort -u | tr -s a. | xargs)" '. a'
}

@test "only a crash of the LUN takes its writes" {
    up_with_pool
    ctl 'lun snapshot lun0 as=blank' 'lun set lun0 volatile=on'
    stamp 0 a
    ctl 'lun clone lun0 as=copy' 'lun set lun0 volatile=off' 'lun set lun0 volatile=on'
    is luns/copy/volatile off
    stamp 1 b
    crash
    up
    stamp 2 c
    ctl 'sp fail a'
    stamp 3 d
    ctl 'sp boot a'
    cut_power
    same "$(stamps "$LUN" 4) $(stamps "$MNT/luns/copy" 4)" 'ab.. a...'
    stamp 0 e
    ctl 'lun restore lun0 from=blank'
    cut_power
    same "$(stamps "$LUN" 4)" ....
}

@test "a crash fails the requests that a stall holds" {
    up_raid 5 3
    ctl 'lun set lun0 volatile=on' 'lun fault lun0 stall op=write'
    in_background dd if=/dev/urandom of="$LUN" count=1 conv=notrunc
    eventually is luns/lun0/faults 'stall op=write hits=1'
    cut_power
    wait $! && fail "the write succeeded"
    ctl 'lun heal lun0'
    intact
}

@test "lost sectors of a volatile LUN are healed by a write" {
    up_raid 0 3
    fill
    corrupt 4608
    ctl 'lun set lun0 volatile=on' 'lun record lun0 on'
    fails "$EIO" read_at "$LUN" 4608 512
    put 4096 4096 conv=fsync
    intact
    fails "$EIO" read_at "$MNT/states/lun0/0" 4608 512
    read_at "$MNT/states/lun0/0" 4096 512 >/dev/null
}

@test "a crash is refused, with the way out, unless it can be done" {
    up_raid 5 3
    fails "'lun set lun0 volatile=on'" lunbox lun crash lun0
    ctl 'lun online lun0' 'lun set lun0 volatile=on'
    stamp 0 a
    ctl 'cache flush' 'drive pull 0_0_4,0_0_5'
    fails 'group rg0 is faulted' lunbox lun crash lun0
    fails 'has not crashed' lunbox lun online lun0
    ctl 'drive insert 0_0_4,0_0_5'
    await_optimal
    cut_power
    intact
}

@test "a crash takes what was written to the last block before and after it grew" {
    up_raid 5 3
    ctl 'lun create odd size=512 group=rg0' 'lun set odd volatile=on' 'lun record odd on'
    echo a | write_at "$MNT/luns/odd" 0
    ctl 'lun expand odd size=8k' 'lun mark odd grown'
    same "$(stat -c %s "$MNT/states/odd/$(attribute luns/odd/record-steps)")" 8192
    echo b | write_at "$MNT/luns/odd" 512
    ctl 'lun crash odd' 'lun online odd'
    cmp -n 8192 "$MNT/luns/odd" /dev/zero
}

@test "corrupting an unflushed write does not make it safe" {
    up_raid 5 3
    ctl 'lun set lun0 volatile=on'
    stamp 0 a
    ctl 'lun fault lun0 corrupt offset=1 length=1k'
    cut_power
    same "$(cmp -l -n 4096 "$LUN" /dev/zero | awk '{ print $1 }' | xargs)" '2 514'
}

@test "sectors that are out of reach for a moment are not taken for lost" {
    up_with 'drive add 0_0_4,0_0_5 size=256M' 'pool create pool0 drives=0_0_4,0_0_5 raid=10:1+1 slice=4M' \
        'lun create lun0 size=8M pool=pool0'
    stamp 0 a
    empty_cache
    ctl 'lun set lun0 volatile=on' 'lun record lun0 on' 'drive fault 0_0_4 error op=read' \
        'drive fault 0_0_5 error op=read'
    fails "$EIO" stamp 0 b
    ctl 'drive heal 0_0_4,0_0_5'
    await pool pool0 state=optimal
    stamp 0 c
    cut_power
    same "$(stamps "$LUN" 1) $(stamps "$MNT/states/lun0/0" 1)" 'a a'
}

@test "a synchronous write is safe after a change whose originals could only partly be saved" {
    needs_root "a small tmpfs"
    up_raid 5 3
    fill
    mount_at "$LUNBOX_DIR/scratch" -t tmpfs -o size=2560k tmpfs
    ctl 'lun set lun0 volatile=on'
    fails "$ENOSPC" guarded fallocate --punch-hole --length 8M "$LUN"
    put 4096 4096 oflag=dsync
    cut_power
    intact
}

@test "an unflushed write takes only the room of what it replaces" {
    needs_root "a small tmpfs"
    up_raid 5 3
    fill
    mount_at "$LUNBOX_DIR/scratch" -t tmpfs -o size=2560k tmpfs
    ctl 'lun set lun0 volatile=on'
    guarded dd if=/dev/urandom of="$LUN" bs=1M count=2 iflag=fullblock conv=notrunc status=none
    cut_power
    intact
}

@test "a crash that has failed half-way can only be repeated as it was" {
    up_with 'drive add 0_0_4,0_0_5 size=256M' 'group create rg0 level=1 drives=0_0_4,0_0_5' \
        'lun create lun0 size=8M group=rg0' 'cache set write=off'
    stamp 0 a
    ctl 'lun set lun0 volatile=on'
    stamp 0 b
    ctl 'drive fault 0_0_4 error op=write' 'drive fault 0_0_5 error op=write'
    fails 'not all of its unflushed writes are settled' lunbox lun crash lun0
    ctl 'drive heal 0_0_4,0_0_5'
    await lun lun0 state=offline
    fails 'repeat it with keep=none' lunbox lun crash lun0 keep=all
    cut_power
    same "$(stamps "$LUN" 1) $(<settled)" 'a kept=0 lost=1 torn=0'
    cut_power keep=all
}

@test "a crash gets past a sector that is lost after part of it was written safely" {
    up_raid 0 3
    fill
    ctl 'lun set lun0 volatile=on'
    head -c 1000 /dev/urandom | write_at "$LUN" 4500
    put 4710 10 oflag=dsync
    empty_cache
    corrupt 4608
    cut_power
    fails "$EIO" read_at "$LUN" 4608 512
    put 4608 512
    intact
}
