#!/usr/bin/env bats
# Faults that reach a LUN's users.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

KEEP_DIRTY=on

has_hit() { # COUNT
    [[ $(attribute luns/lun0/faults) == *"hits=$1" ]]
}

# Sets $!.
read_in_background() { # BLOCK
    in_background dd if="$LUN" of="read$1" bs=4k skip="$1" count=1 status=none
}

outcomes() { # READS
    local i
    for ((i = 0; i < $1; i++)); do
        read -rn1 <"$LUN" 2>/dev/null && echo -n . || echo -n x
    done
}

@test "a thousand times, the read after a fault sees it and the read after heal does not" {
    up_raid 5 3
    stamp 0 a
    # shellcheck disable=SC2016
    guarded bash -ec 'for ((i = 0; i < 1000; i++)); do
        echo fault error >"$0/control"
        if read -rn1 <"$1" 2>/dev/null; then exit 1; fi
        echo heal >"$0/control"
        read -rn1 <"$1"
    done' "$CTL/luns/lun0" "$LUN"
}

@test "a media fault fails reads of its sectors on every path, until each is rewritten" {
    up_with_pool
    fill
    ctl 'lun fault lun0 media offset=4k length=1k'
    fails "$EIO" read_at "$LUN" 4096 512
    fails "$EIO" read_at "$MNT/paths/b/lun0" 5119 1
    intact_at 0 4096
    intact_at 5120 4096
    put 4096 600
    intact_at 4096 512
    fails "$EIO" read_at "$LUN" 4608 1
    zero 4608 512 --punch-hole
    is luns/lun0/faults ''
    intact
}

@test "errors hit the chosen operations with the chosen errno, several at once" {
    up_raid 5 3
    fill
    ctl 'lun fault lun0 error op=write offset=1M length=1M errno=ENOSPC' \
        'lun fault lun0 error op=read offset=2M errno=etimedout' 'lun fault lun0 soft op=read'
    fails "$ENOSPC" put "$M" 512
    fails "$ENOSPC" guarded fallocate --punch-hole --offset 1M --length 4k "$LUN"
    fails 'timed out' read_at "$LUN" $((2 * M)) 1
    put 0 512 conv=fsync
    intact_at "$M" 512
    is luns/lun0/faults 'error offset=1048576 length=1048576 op=write errno=ENOSPC hits=2
error offset=2097152 length=512 op=read errno=ETIMEDOUT hits=1
soft op=read hits=2'

    ctl 'lun heal lun0' 'lun fault lun0 error op=flush errno=EHOSTDOWN'
    put 0 512
    fails 'Host is down' guarded sync "$LUN"
    fails 'Host is down' put 0 512 oflag=dsync
    ctl 'lun heal lun0'
    intact
}

@test "after, count and a seeded rate choose the same requests each time" {
    up_raid 5 3
    stamp 0 a
    ctl 'lun fault lun0 error after=2 count=3'
    same "$(outcomes 7)" ..xxx..
    ctl 'lun heal lun0' 'lun fault lun0 error rate=0.3 seed=7'
    first=$(outcomes 100)
    between "$(tr -cd x <<<"$first" | wc -c)" 15 45
    ctl 'lun heal lun0' 'cache flush' 'cache drop' 'lun fault lun0 error rate=0.3 seed=7'
    same "$(outcomes 100)" "$first"
    ctl 'lun heal lun0' 'lun fault lun0 error rate=0.3 seed=8'
    [[ $(outcomes 100) != "$first" ]]
}

@test "a lost write is acknowledged and dropped, and a misdirected one lands 64K further on" {
    up_raid 5 3
    ctl 'lun fault lun0 lost-write count=1'
    stamp 0 a oflag=dsync
    stamp 1 b
    ctl 'lun fault lun0 lost-write offset=12k length=4k' 'lun fault lun0 misdirect offset=16k length=4k'
    printf '%16384s' '' | tr ' ' c | write_at "$LUN" 8192
    same "$(stamps "$LUN" 22)" .bc..c..............c.
    ctl 'lun fault lun0 misdirect'
    stamp 2038 d
    same "$(stamps "$LUN" 8)" .bc..cd.
}

@test "corrupt flips stored bits, which stay after heal" {
    up_raid 5 3
    fails 'no data to corrupt' lunbox lun fault lun0 corrupt
    put $((3 * M)) 2048
    same "$(lunbox lun fault lun0 corrupt offset=100)" 'offset=100 flipped=1'
    same "$(lunbox lun fault lun0 corrupt offset=1M length=1M count=3)" 'offset=1048576 flipped=3'
    ctl 'lun heal lun0'
    restart
    same "$(cmp -l "$LUN" model | awk '{ printf "%d ", $1 - 1 }')" '100 1048576 1049088 1049600 '
    contains "$(lunbox lun fault lun0 corrupt seed=5)" flipped=1
    same "$(cmp -l "$LUN" model | awk '$2 != 0' | wc -l)" 5
}

@test "a slow request takes its delay, unless it is healed first" {
    up_raid 5 3
    ctl 'lun fault lun0 slow delay=300ms count=1'
    started=${EPOCHREALTIME/./}
    intact_at 0 512
    ((${EPOCHREALTIME/./} - started >= 300000))
    ctl 'lun fault lun0 slow delay=1h'
    read_in_background 0
    eventually has_hit 1
    ctl 'lun heal lun0'
    wait $!
}

@test "more stalled requests than threads hold up nothing else, and heal lets them finish" {
    up_raid 5 3
    fill
    ctl 'lun create other size=1M group=rg0' 'lun fault lun0 stall offset=0 length=1M'
    readers=()
    for ((i = 0; i < 100; i++)); do
        read_in_background "$i"
        readers+=($!)
    done
    eventually has_hit 100
    write_at "$MNT/luns/other" 0 conv=fsync <<<data
    put "$M" 4096
    ctl 'cache flush' 'cache drop'
    intact_at "$M" 4096
    contains "$(lunbox status)" lun0
    ctl 'lun heal lun0'
    for ((i = 0; i < 100; i++)); do
        wait "${readers[i]}"
    done
    cmp read99 <(read_at model $((99 * 4096)) 4096)
}

@test "a signal ends a stalled read, write or flush, and the write never happens" {
    up_raid 5 3
    ctl 'lun fault lun0 stall'
    hits=0
    for request in "dd if=$LUN count=1" "dd if=/dev/urandom of=$LUN count=1 conv=notrunc" "sync $LUN"; do
        # shellcheck disable=SC2086
        in_background $request
        eventually has_hit $((++hits))
        kill "$!"
        eventually has_ended "$!"
    done
    ctl 'lun heal lun0'
    intact
}

@test "a stall with a delay ends by the array clock" {
    up_raid 5 3
    ctl 'lun fault lun0 stall op=read delay=1m' 'clock advance 1h'
    read_in_background 0
    eventually has_hit 1
    ctl 'clock advance 59s'
    has_hit 1
    ctl 'clock advance 1s'
    is luns/lun0/faults ''
    wait $!
}

@test "faults survive a restart but for stalls, which do not keep a forced stop waiting" {
    up_raid 5 3
    ctl 'lun fault lun0 media offset=1M' 'lun fault lun0 stall offset=0'
    fails "$EIO" read_at "$LUN" "$M" 1
    read_in_background 0
    eventually has_hit 1
    lunbox down --force
    up
    is luns/lun0/faults 'media offset=1048576 length=512 hits=1'
    crash
    up
    fails "$EIO" read_at "$LUN" "$M" 1
    ctl 'lun destroy lun0' 'lun create lun0 size=8M group=rg0'
    intact
}

@test "a fault that makes no sense is refused, and none is left behind" {
    up_with_pool
    ctl 'lun snapshot lun0 as=old' 'lun create big size=1T pool=pool0 thin=on'
    fails 'outside its 8388608 bytes' lunbox lun fault lun0 error offset=8M
    fails 'outside its' lunbox lun fault lun0 corrupt offset=7M length=2M
    fails 'at most 64M' lunbox lun fault big corrupt length=2G
    fails 'no data to corrupt' lunbox lun fault big corrupt
    fails 'use another errno=' lunbox lun fault lun0 error errno=ENOSYS
    fails 'is a snapshot' lunbox lun fault old corrupt offset=0
    fails "see 'lun list'" lunbox lun fault none error
    exits 2 'such as EIO' lunbox lun fault lun0 error errno=EWHAT
    is luns/lun0/faults ''
    intact
}

@test "a thousand and more stalled asynchronous requests hold up no other LUN" {
    needs_root "the kernel's whole allowance of asynchronous requests"
    up_raid 5 3
    ctl 'lun create other size=1M group=rg0' 'lun fault lun0 stall'
    reads=(--name=reads --direct=1 --ioengine=libaio --rw=randread --bs=4k --output=/dev/null)
    in_background fio "${reads[@]}" "--filename=$LUN" --iodepth=1100
    eventually has_hit 1100
    guarded fio "${reads[@]}" "--filename=$MNT/luns/other"
    ctl 'lun heal lun0'
    wait $!
}
