#!/usr/bin/env bats
# The names and values that scripts rely on, jobs that are stopped part-way, and the limits.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Pool pool0 on a mirror, group rg0 on another, and a blank lun0 of 8M.
up_small() { # LUN-SETTINGS [COMMAND...]
    up_with 'cache set size=16M' 'drive add 0_0_4..0_0_7 size=128M' \
        'pool create pool0 drives=0_0_4,0_0_5 raid=10:1+1 slice=4M' \
        'group create rg0 level=1 drives=0_0_6,0_0_7' "lun create lun0 size=8M $1" "${@:2}" || return
    truncate -s 8M model
}

ask() { # DIRECTORY COMMAND
    { echo "$2" >&0 && guarded cat; } <>"$CTL/$1/control"
}

stop_with() { # SIGNAL
    kill "-$1" "$DAEMON"
    eventually has_ended "$DAEMON"
}

has_hit() { # SLOT...
    local slot
    for slot; do
        [[ $(attribute "drives/$slot/faults") == *hits=0 ]] || return 0
    done
    return 1
}

# A stall keeps the job from ending, and the next start clears it. Sets JOB.
start_stalled() { # COMMAND FAULT-SETTINGS SLOT...
    local slot
    empty_cache
    for slot in "${@:3}"; do
        ctl "drive fault $slot stall $2"
    done
    ctl "$1"
    JOB=$(last_job)
    eventually has_hit "${@:3}"
    is "jobs/$JOB/state" running
}

finishes_after() { # SIGNAL
    stop_with "$1"
    up
    await job "$JOB" state=done
    is luns/lun0/size "$(stat -c %s model)"
    intact
}

is_all_in() { # LUN TIER
    same "$(attribute "luns/$1/tiers" | awk '$2 > 0 { print $1 }')" "$2"
}

@test "every kind has show, list where there are several, and a control file that knows its object" {
    up_small pool=pool0 'consistency-group create db luns=lun0'
    verify
    for object in drive/0_0_4 group/rg0 lun/lun0 pool/pool0 consistency-group/db sp/b enclosure/0_0 job/1; do
        kind=${object%/*} name=${object#*/}
        lunbox "$kind" list | grep -qw "^ *$name"
        same "$(lunbox "$kind" list --json | jq length)" "$(guarded ls "$CTL/${kind}s" | wc -l)"
        shown=$(lunbox "$kind" show "$name" --json)
        contains "$shown" "$name"
        same "$(ask "${kind}s/$name" 'show --json')" "$shown"
    done
    for kind in cache fast-cache spares power clock array; do
        shown=$(lunbox "$kind" show --json)
        jq -e 'length > 1' <<<"$shown"
        same "$(ask "$kind" 'show --json')" "$shown"
    done
}

@test "drives and groups show their type and level, and every choice of a setting reads back" {
    up_small pool=pool0
    for slot in 0_0_{0..3}; do
        is "drives/$slot/type" sas
        is "drives/$slot/size" $((64 * G))
    done
    disk=0
    for type in sas nl-sas flash flash2 flash3 flash4; do
        ctl "drive add 1_0_$((++disk)) size=128M type=$type"
        is "drives/1_0_$disk/type" "$type"
    done
    ctl 'drive add 2_0_1..2_0_5 size=128M'
    for shape in 0:3 1:2 10:4 3:5 5:3 6:4; do
        ctl "group create shaped level=${shape%:*} drives=2_0_1..2_0_${shape#*:}"
        is groups/shaped/level "${shape%:*}"
        ctl 'group destroy shaped'
    done
    for setting in groups/rg0/rate={low,medium,high,max} spares/rules={bus,zone,nearest} \
        array/timing={realistic,off} luns/lun0/tiering={highest,auto,lowest,high-then-auto}; do
        file=${setting%=*}
        tell "${file%/*}/control" "set ${setting##*/}"
        is "$file" "${setting#*=}"
    done
}

@test "a pool has slices of 256M unless told, and a new LUN goes to the tier that its policy names" {
    up_with 'drive add 1_0_0..1_0_4 size=512M' 'pool create pool0 drives=1_0_0..1_0_4' \
        'drive add 1_1_0,1_1_1 size=1G type=flash3' 'pool expand pool0 drives=1_1_0,1_1_1 raid=10:1+1' \
        'drive add 1_2_0,1_2_1 size=1G type=nl-sas' 'pool expand pool0 drives=1_2_0,1_2_1 raid=10:1+1' \
        'lun create usual size=1M pool=pool0' 'lun create high size=1M pool=pool0 tiering=highest' \
        'lun create low size=1M pool=pool0 tiering=lowest'
    is pools/pool0/slice $((256 * M))
    is luns/usual/tiering high-then-auto
    for lun in usual high low; do
        write_at "$MNT/luns/$lun" 0 <<<data
    done
    is_all_in usual extreme
    is_all_in high extreme
    is_all_in low capacity
    is pools/pool0/used $((3 * M))
    is pools/pool0/size $((3 * M + $(attribute pools/pool0/free)))
}

@test "FAST Cache shows its size, hits and misses, and is degraded with one drive of a pair" {
    up_small group=rg0 'drive add 1_0_0,1_0_1 size=128M type=flash2' 'fast-cache create drives=1_0_0,1_0_1'
    between "$(attribute fast-cache/size)" $((32 * M)) $((128 * M))
    fill
    misses=$(attribute fast-cache/misses)
    for length in 1 2 3; do
        ctl 'cache drop'
        intact_at "$M" "$length"
    done
    await fast-cache promotions=1 hits=0 misses=$((misses + 3))
    ctl 'cache drop'
    intact_at "$M" 4096
    is fast-cache/hits 1
    is fast-cache/misses $((misses + 3))
    ctl 'drive fail 1_0_0'
    is fast-cache/state degraded
    intact
}

@test "what is written inside a punched part of a stripe survives kill -9 and a pulled drive" {
    KEEP_DIRTY=on
    up_raid 5 4
    fill
    empty_cache
    zero $((M + 8 * K)) $((100 * K)) --punch-hole
    put $((M + 40 * K)) 512
    ctl 'cache flush'
    zero $((2 * M + 8 * K)) $((100 * K)) --punch-hole
    put $((2 * M + 40 * K)) 512
    crash
    up
    verifies_clean
    locate $((M + 40 * K))
    ctl "drive pull $SLOT"
    intact
}

@test "a pool that is full under a snapshot or of incompressible data restarts, reads and expands" {
    for cause in snapshot compression; do
        use_array "$WORK/$cause"
        up_small 'pool=pool0 compress=on'
        yes | head -c 8M >model
        write_at "$LUN" 0 <model
        [[ $cause != snapshot ]] || ctl 'lun set lun0 compress=off' 'lun snapshot lun0 as=old'
        await idle
        ctl "lun create ballast size=$(($(attribute pools/pool0/free) / M * M)) pool=pool0"
        head -c 8M /dev/urandom >noise
        fails "$ENOSPC" write_at "$LUN" 0 bs=64k status=noxfer <noise
        # shellcheck disable=SC2154
        head -c $(($(sed -n 's/+0 records out//p' <<<"$message") * 64 * K)) noise | write_at model 0
        restart
        intact
        ctl 'drive add 1_0_0,1_0_1 size=128M' 'pool expand pool0 drives=1_0_0,1_0_1'
        fill
        intact
        ctl 'pool check pool0'
        lunbox down
    done
}

@test "a rebuild goes on by itself after SIGTERM and SIGKILL at its start, middle and end" {
    up_raid 5 3 1
    fill
    ctl 'group hold rg0 at=0%' 'drive fail 0_0_4' 'clock advance 5m'
    for percent in 0 50 99; do
        ctl "group hold rg0 at=$percent%"
        await job 1 state=held "progress=$percent"
        for signal in TERM KILL; do
            stop_with "$signal"
            up
            await job 1 state=held "progress=$percent"
        done
    done
    ctl 'group release rg0'
    await_optimal
    verifies_clean
    ctl 'drive pull 0_0_5'
    intact
}

@test "a running migration finishes by itself after SIGTERM and SIGKILL" {
    up_small group=rg0
    fill
    start_stalled 'lun migrate lun0 pool=pool0' op=read 0_0_6 0_0_7
    is "jobs/$JOB/kind" migrate
    finishes_after TERM
    is luns/lun0/pool pool0
    start_stalled 'lun migrate lun0 group=rg0' 'op=read after=2' 0_0_4 0_0_5
    finishes_after KILL
    is luns/lun0/group rg0
    is pools/pool0/used 0
}

@test "a running relocation is active, and it and an expansion finish by themselves after either signal" {
    for signal in TERM KILL; do
        use_array "$WORK/$signal"
        up_small 'pool=pool0 tiering=highest' 'pool set pool0 schedule=off' \
            'drive add 1_0_0,1_0_1 size=128M type=flash'
        fill
        start_stalled 'pool expand pool0 drives=1_0_0,1_0_1 raid=10:1+1' 'op=read after=2' 0_0_4 0_0_5
        size=$(attribute pools/pool0/size)
        finishes_after "$signal"
        is pools/pool0/size "$size"
        is_all_in lun0 extreme
        ctl 'lun set lun0 tiering=lowest'
        start_stalled 'pool relocate pool0' 'op=read after=2' 1_0_0 1_0_1
        is pools/pool0/relocation active
        finishes_after "$signal"
        is_all_in lun0 performance
        ctl 'pool check pool0'
        lunbox down
    done
}

@test "a running striped join finishes by itself after either signal" {
    up_small group=rg0 'lun create TERM size=8M group=rg0' 'lun create KILL size=8M group=rg0'
    for signal in TERM KILL; do
        fill
        start_stalled "lun join lun0 with=$signal layout=stripe" 'op=read after=2' 0_0_6 0_0_7
        truncate -s +8M model
        finishes_after "$signal"
    done
}

@test "names, labels, a pool's LUNs and explore's options are refused just past their limits" {
    up_small 'pool=pool0 thin=on' 'lun record lun0 on'
    name=0$(printf '%59s' '' | tr ' ' n)._-
    ctl "lun create $name size=512 group=rg0"
    is "luns/$name/size" 512
    exits 2 63 lunbox lun create "${name}n" size=512 group=rg0
    label=$(printf %0255d 0)
    ctl "lun mark lun0 $label"
    exits 2 255 lunbox lun mark lun0 "${label}0"
    same "$(lunbox lun trace lun0)" "1 mark $label"
    fails 'at most 256T' lunbox lun create huge "size=$(((256 << 40) + 512))" pool=pool0 thin=on
    fails 'at most 256T' lunbox lun expand lun0 size=257T
    is luns/lun0/size $((8 * M))
    exits 2 'from 1 to 256' lunbox explore lun0 --jobs 257 -- true
    exits 2 'from 0 to 1000000' lunbox explore lun0 --subsets 1000001 -- true
}

@test "the clock stops short of 1,000 years, and its speed has bounds" {
    up_with 'spares set sniffer=off'
    for speed in 0.000001 1000000; do
        ctl "clock set speed=$speed"
    done
    exits 2 'is too large' lunbox clock set speed=1000001
    exits 2 'is not a speed' lunbox clock set speed=0.0000009
    is clock/speed 1000000
    last=$((1000 * 365 * 24 * 3600 - 1))
    ctl "clock advance $((last - $(attribute clock/now)))s"
    fails 'cannot pass 1000 years' lunbox clock advance 2s
    is clock/now "$last"
}

@test "a metaLUN takes 32 parts and no more" {
    up_small group=rg0
    ctl "lun create part"{1..32}" size=1M group=rg0"
    fails 'at most 32 LUNs' lunbox lun join lun0 "with=$(seq -s, -f part%g 32)" layout=concat
    ctl "lun join lun0 with=$(seq -s, -f part%g 31) layout=concat"
    fails 'at most 32 LUNs' lunbox lun join lun0 with=part32 layout=concat
    is luns/lun0/size $((39 * M))
    is luns/part32/state online
}

@test "too many groups or slices for a pool, too large a slice and too many pairs are refused" {
    up_with 'drive add 2_0_0,2_0_1 size=18T'
    fails 'at most 4194304 slices' lunbox pool create p drives=2_0_0,2_0_1 raid=10:1+1 slice=4M
    fails 'to 1G' lunbox pool create p drives=2_0_0,2_0_1 raid=10:1+1 slice=1028M
    ctl 'pool create p drives=2_0_0,2_0_1 raid=10:1+1 slice=1G'
    slots=1_0_0..1_0_59,1_1_0..1_1_59,1_2_0..1_2_9
    more=1_3_0..1_3_59,1_4_0..1_4_59,1_5_0..1_5_7
    ctl "drive add $slots,$more size=128M type=flash"
    fails 'at most 128 drives' lunbox fast-cache create "drives=$slots"
    fails 'at most 128 private groups' lunbox pool create q "drives=$slots,$more" raid=10:1+1 slice=4M
    is fast-cache/state none
    same "$(guarded ls "$CTL/groups")" p.0
}

@test "a drive and a LUN take 1,024 faults and no more" {
    up_small group=rg0
    for object in drive/0_0_6 lun/lun0; do
        directory=${object/\//s/}
        seq -f 'fault stall op=read offset=%gk' 7001 8024 | feed "$directory/control"
        fails 'has 1024 faults already' lunbox "${object%/*}" fault "${object#*/}" soft
        same "$(attribute "$directory/faults" | wc -l)" 1024
        tell "$directory/control" heal 'fault soft'
    done
}

@test "an array takes 8,192 LUNs, snapshots included, and no more" {
    up_small 'pool=pool0 thin=on' "lun create lun"{1..511}" size=1M pool=pool0 thin=on" \
        "consistency-group create all luns=$(seq -s, -f lun%g 0 511)"
    ctl "consistency-group snapshot all as=s"{1..15}
    fails 'at most 8192 LUNs' lunbox lun create more size=1M group=rg0
    fails 'at most 8192 LUNs' lunbox lun clone lun0 as=more
    ctl 'lun destroy s1.lun0'
    fails 'at most 8192 LUNs' lunbox consistency-group snapshot all as=more
    absent "$MNT/luns/more.lun0"
    ctl 'lun snapshot lun0 as=more'
}
