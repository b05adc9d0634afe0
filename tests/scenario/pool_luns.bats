#!/usr/bin/env bats
# Pools and their LUNs, snapshots, migration and metaLUNs, through the mount.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Pool pool0 on 0_0_4..0_0_8, a spare, groups rg0 and rg1 of RAID 5, and a blank lun0 of 8M.
up_pool() { # LUN-SETTINGS
    up_with 'drive add 0_0_4..0_0_15 size=128M' 'pool create pool0 drives=0_0_4..0_0_8 slice=4M' \
        'group create rg0 level=5 drives=0_0_10..0_0_12' 'group create rg1 level=5 drives=0_0_13..0_0_15' \
        "lun create lun0 size=8M $1" || return
    truncate -s 8M model
}

image_kib() {
    du -kc "$LUNBOX_DIR"/drives/0_0_[4-8].img | tail -1 | cut -f1
}

holds() { # LUN FILE
    read_at "$MNT/luns/$1" 0 "$(stat -c %s "$2")" | cmp - "$2"
}

# The job's first read of pool0 or rg0 is slow, so the next command finds it at its start.
start_paused() { # COMMAND
    local slots=(0_0_4 0_0_5 0_0_10 0_0_11) slot
    empty_cache
    for slot in "${slots[@]}"; do
        ctl "drive fault $slot slow op=read delay=1s count=1"
    done
    ctl "$1" 'job pause 1' "${slots[@]/#/drive heal }"
    is jobs/1/state paused
}

@test "a thin LUN takes space as it is written, and gives it back to the host" {
    up_pool 'pool=pool0 thin=on'
    is luns/lun0/access asymmetric
    is luns/lun0/allocated 0
    fill
    is luns/lun0/allocated $((8 * M))
    is pools/pool0/used $((8 * M))
    is luns/lun0/tiers "extreme 0"$'\n'"performance $((8 * M))"$'\n'"capacity 0"
    await idle
    local before
    before=$(image_kib)
    zero 0 $((8 * M)) --punch-hole
    await idle
    is pools/pool0/used 0
    between $((before - $(image_kib))) 8192 16384
    ctl 'lun expand lun0 size=1T'
    same "$(guarded stat -c '%s %b' "$LUN")" "$((1024 * G)) 0"
    intact
}

@test "sparse copies of data that is only in the cache are identical" {
    KEEP_DIRTY=1
    up_pool 'pool=pool0 thin=on'
    put 1000 5000
    put $((5 * M - 1)) $((M + 2))
    is_dirty
    guarded cp --sparse=auto "$LUN" copy
    cmp copy model
    between "$(du -k copy | cut -f1)" 1024 2048
    guarded qemu-img convert -f raw -O raw "$LUN" converted
    cmp converted model
}

@test "a snapshot is read-only, a clone outlives its source, and restore needs a closed LUN" {
    up_pool pool=pool0
    fill
    cp model first
    ctl 'lun snapshot lun0 as=s1' 'lun clone s1 as=twin'
    put 100 "$M"
    ctl 'lun snapshot lun0 as=s2'
    is luns/s1/origin lun0
    fails 'Read-only file system' write_at "$MNT/luns/s1" 0 <model
    exec {held}<"$LUN"
    fails 'is open' lunbox lun restore lun0 from=s1
    exec {held}<&-
    fails 'not a snapshot of' lunbox lun restore lun0 from=twin
    fails 'has the snapshot s1' lunbox lun destroy lun0
    fails 'has the snapshot s1' lunbox lun migrate lun0 group=rg0
    ctl 'lun restore lun0 from=s1'
    crash
    up
    holds lun0 first
    holds s2 model
    is luns/lun0/type thick
    ctl 'lun destroy s1' 'lun destroy s2' 'lun destroy lun0'
    holds twin first
    same "$(lunbox pool check pool0 | cut -d' ' -f1,3)" "luns=1 stored=$((8 * M))"
}

@test "a consistency group snapshots and restores all its LUNs or none" {
    up_pool 'pool=pool0 thin=on'
    ctl 'lun create log size=8M pool=pool0' 'consistency-group create db luns=lun0,log'
    is consistency-groups/db/luns 'lun0 log'
    fill
    cp model first
    ctl 'consistency-group snapshot db as=one' 'consistency-group snapshot db as=two' 'lun destroy two.log'
    fill
    fails 'no LUN two.log' lunbox consistency-group restore db from=two
    fails 'two.lun0 exists' lunbox consistency-group snapshot db as=two
    absent "$MNT/luns/two.log"
    intact
    ctl 'consistency-group restore db from=one' 'consistency-group destroy db'
    holds lun0 first
}

@test "a full pool says so on the write and in an alert, and recovers when it is expanded" {
    up_pool 'pool=pool0 thin=on'
    ctl "lun create ballast size=$(($(attribute pools/pool0/free) - 2 * M)) pool=pool0"
    put 0 $((2 * M))
    fails "$ENOSPC" put $((2 * M)) 1
    contains "$(alerts)" 'pool pool0 is 100% full'
    fails 'does not fit' lunbox lun create more size=1M pool=pool0
    ctl 'drive add 0_1_0..0_1_1 type=flash size=128M' 'pool expand pool0 drives=0_1_0..0_1_1 raid=10:1+1'
    fill
    intact
    contains "$(attribute pools/pool0/tiers)" 'extreme raid=10:1+1'
}

@test "private groups fail, spare and rebuild, and go with their pool" {
    up_pool 'pool=pool0 compress=on'
    fill
    corrupt 5000
    intact
    ctl 'drive fail 0_0_5'
    is pools/pool0/state degraded
    ctl 'drive pull 0_0_6'
    is pools/pool0/state faulted
    is luns/lun0/reason 'group pool0.0 is faulted'
    fails "$EIO" read_at "$LUN" 0 1
    ctl 'drive insert 0_0_6' 'clock advance 5m'
    await pool pool0 state=optimal
    is drives/0_0_9/group pool0.0
    intact
    fails 'private to pool pool0' lunbox group destroy pool0.0
    fails 'use pool=pool0' lunbox lun create other size=1M group=pool0.0
    fails 'in use by LUN lun0' lunbox pool destroy pool0
    ctl 'lun destroy lun0' 'pool destroy pool0'
    is drives/0_0_9/state unbound
    absent "$CTL/groups/pool0.0"
}

@test "the other controller forwards to the owner, and takes over when that fails" {
    up_pool pool=pool0
    fill
    read_at "$MNT/paths/a/lun0" 0 1 >/dev/null
    is luns/lun0/forwarded 0
    read_at "$MNT/paths/b/lun0" 0 1 >/dev/null
    is luns/lun0/forwarded 1
    ctl 'sp fail a'
    is luns/lun0/owner b
    fails "$EIO" read_at "$MNT/paths/a/lun0" 0 1
    intact
    is luns/lun0/forwarded 1
}

@test "relocation can be paused and stopped, and resumes after SIGKILL and SIGTERM" {
    up_pool 'pool=pool0 tiering=lowest'
    fill
    ctl 'drive add 0_1_0..0_1_1 type=flash size=128M' 'pool expand pool0 drives=0_1_0..0_1_1 raid=10:1+1' \
        'pool set pool0 schedule=off window=02:30-03:00 rate=high' 'lun set lun0 tiering=highest'
    start_paused 'pool relocate pool0'
    crash
    up
    await pool pool0 relocation=paused
    put 100 $((6 * M))
    ctl 'pool stop pool0'
    is jobs/1/state cancelled
    is pools/pool0/relocation idle
    is pools/pool0/window 02:30-03:00
    local reply
    reply=$(lunbox pool relocate pool0)
    kill -TERM "$DAEMON"
    eventually has_ended "$DAEMON"
    up
    await job "${reply#job=}" state=done
    contains "$(attribute luns/lun0/tiers)" "extreme $((8 * M))"
    intact
}

@test "a LUN migrates under one descriptor, and its old group can go" {
    up_pool group=rg0
    fill
    fails "'lun migrate lun0 pool=pool0'" lunbox lun snapshot lun0 as=s1
    exec {held}<"$LUN"
    start_paused 'lun migrate lun0 pool=pool0 thin=on'
    put 100 $((6 * M))
    fails 'is migrating' lunbox lun expand lun0 size=9M
    ctl 'job resume 1'
    await job 1 state=done
    is luns/lun0/pool pool0
    ctl 'group destroy rg0' 'cache flush' 'cache drop'
    guarded cat <&"$held" | cmp - model
    exec {held}<&-
}

@test "a migration survives kill -9, and can be cancelled" {
    up_pool pool=pool0
    fill
    start_paused 'lun migrate lun0 group=rg1'
    put 100 $((6 * M))
    crash
    up
    fails 'in use by LUN lun0' lunbox group destroy rg1
    ctl 'job cancel 1'
    is jobs/1/state cancelled
    is groups/rg1/free "$(attribute groups/rg1/size)"
    is luns/lun0/pool pool0
    intact
}

@test "joining keeps the first LUN's data, and takes written LUNs only by force" {
    up_pool group=rg0
    fill
    ctl 'lun create b size=8M group=rg1' 'lun create c size=3M group=rg1'
    write_at "$MNT/luns/b" 0 <model
    fails 'force=on' lunbox lun join lun0 with=b layout=stripe
    fails 'of one size' lunbox lun join lun0 with=c layout=stripe
    start_paused 'lun join lun0 with=b layout=stripe force=on'
    absent "$MNT/luns/b"
    put 100 $((6 * M))
    crash
    up
    ctl 'job resume 1'
    await job 1 state=done
    ctl 'lun join lun0 with=c layout=concat' 'lun expand lun0 size=20M'
    is luns/lun0/parts "0 rg0 $((8 * M))"$'\n'"0 rg1 $((8 * M))"$'\n'"1 rg1 $((4 * M))"
    truncate -s 20M model
    intact
    put $((15 * M)) $((5 * M))
    corrupt $((17 * M))
    intact
    is groups/rg1/repaired 1
}

@test "what does not fit a pool or a metaLUN is refused, with nothing changed" {
    up_pool group=rg0
    ctl 'drive add 0_1_0..0_1_9 size=128M' 'group create rg6 level=6 drives=0_1_6..0_1_9' \
        'lun create safe size=8M group=rg6' 'lun create pooled size=8M pool=pool0'
    local before
    before=$(attribute status.json | jq -c '[.groups, .luns, .pools, .drives] | map(map(.name // .state))')
    fails 'such as 5 or 10, and not 6; that count fits raid=10:1+1, 10:3+3, 6:4+2' \
        lunbox pool create p drives=0_1_0..0_1_5
    fails 'cannot change; use raid=5:4+1' lunbox pool expand pool0 drives=0_1_0..0_1_5 raid=6:4+2
    fails 'smaller slice=' lunbox pool create p drives=0_1_0..0_1_1 raid=10:1+1
    fails 'multiple of 4M' lunbox pool create p drives=0_1_0..0_1_4 slice=1M
    fails 'is a system drive' lunbox pool create p drives=0_0_0..0_0_3 raid=10:2+2
    fails 'exists already' lunbox pool create pool0 drives=0_1_0..0_1_4
    fails 'mixes with no other level' lunbox lun join lun0 with=safe layout=concat
    fails 'in a pool' lunbox lun join lun0 with=pooled layout=concat
    fails 'use pool=' lunbox lun create x size=1M group=rg0 thin=on
    fails 'is thin' lunbox lun create x size=1M pool=pool0 thin=off compress=on
    fails 'not relocating' lunbox pool pause pool0
    exits 2 'not both' lunbox lun create x size=1M group=rg0 pool=pool0
    exits 2 'named twice' lunbox consistency-group create g luns=pooled,pooled
    exits 2 'times of day' lunbox pool set pool0 window=17:00
    same "$(attribute status.json | jq -c '[.groups, .luns, .pools, .drives] | map(map(.name // .state))')" "$before"
}

@test "the hybrid profile has three tiers, a thin LUN, FAST Cache and spares" {
    up --profile hybrid
    same "$(attribute pools/pool0/tiers | cut -d' ' -f1 | xargs)" 'extreme performance capacity'
    is luns/lun0/type thin
    is fast-cache/state enabled
    is array/health ok
    same "$(alerts)" ''
}
