#!/usr/bin/env bats
# FAST Cache through the mount.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# One pair on 0_1_0 and 0_1_1, with three more drives of the sort, and a full lun0.
up_fast() {
    up_raid 5 3
    ctl 'drive add 0_1_0..0_1_4 type=flash size=128M' 'fast-cache create drives=0_1_0..0_1_1' \
        'fast-cache set quiet=1h'
    fill
}

# Promotes the chunk, and then makes it dirty.
heat() { # OFFSET
    local round
    for round in 1 2 3; do
        ctl 'cache drop'
        read_at "$LUN" "$1" "$round" >/dev/null
    done
    await idle
    put "$1" 5000
}

@test "a dirty page survives kill -9, is cleaned when it is quiet, and is located on its disk" {
    up_fast
    heat "$M"
    is fast-cache/promotions 1
    crash
    up
    is fast-cache/dirty $((64 * K))
    is luns/lun0/fast-pages 1
    intact
    tell fast-cache/quiet 0
    await fast-cache dirty=0
    is fast-cache/pages 1
    corrupt "$M"
    intact
    is groups/rg0/repaired 1
}

is_clean_after_a_miss() {
    ctl 'cache drop'
    read_at "$LUN" $((RANDOM % 64 * 64 * K + 4 * M)) 4096 >/dev/null
    [[ $(attribute fast-cache/dirty) == 0 ]]
}

@test "a dirty page is cleaned under a light load that never stops (MCx, Figure 23)" {
    up_fast
    heat "$M"
    is fast-cache/dirty $((64 * K))
    tell fast-cache/quiet 1s
    eventually is_clean_after_a_miss
    intact
}

@test "it counts for each LUN's owner, and what it has flushed" {
    up_fast
    owner=$(attribute luns/lun0/owner)
    heat "$M"
    is drives/0_1_0/luns lun0
    lunbox fast-cache show --json >first
    jq -e --arg owner "$owner" '[.controllers[] | select(.name == $owner) | .dirty, .hits, .misses] == [65536, .hits, .misses]
        and .hits > 0 and ."hit-ratio" == (100 * .hits / (.hits + .misses) | floor)' first
    ctl 'lun trespass lun0' 'fast-cache set quiet=0'
    await fast-cache dirty=0
    is fast-cache/flushed $((64 * K))
    contains "$(attribute fast-cache/controllers)" "name=$(attribute luns/lun0/owner) dirty=0 flushed=65536 hits=0"
    contains "$(attribute metrics)" "lunbox_sp_fast_cache_hits_total{sp=\"$owner\"} $(jq .hits first)"
}

@test "a pair that is lost while the array is down leaves its dirty range lost" {
    up_fast
    heat "$M"
    lunbox down
    rm "$LUNBOX_DIR"/drives/0_1_[01].img
    up
    is fast-cache/state faulted
    is luns/lun0/state offline
    contains "$(alerts)" 'LUN lun0 may have dirty pages on a pair of FAST Cache'
    ctl 'lun accept-loss lun0'
    is luns/lun0/lost "$M $((64 * K))"
    fails "$EIO" read_at "$LUN" "$M" 1
    put "$M" $((64 * K))
    intact
    ctl 'fast-cache destroy'
    await fast-cache state=none
    is array/health ok
}

@test "a pair that is lost when it is clean costs nothing" {
    up_fast
    heat "$M"
    ctl 'fast-cache set quiet=0'
    await fast-cache dirty=0
    ctl 'drive fail 0_1_0,0_1_1'
    is luns/lun0/state online
    fill
    ctl 'drive heal 0_1_0' 'drive heal 0_1_1'
    await fast-cache state=enabled
    intact
}

@test "it expands, shrinks and is destroyed as jobs, which resume after kill -9" {
    up_fast
    same "$(lunbox fast-cache expand drives=0_1_2..0_1_3)" job=1
    await job 1 state=done
    heat "$M"
    heat $((2 * M))
    ctl 'fast-cache shrink count=2'
    await job 2 state=done
    is drives/0_1_2/state unbound
    is fast-cache/drives '0_1_0 0_1_1'
    ctl 'drive pull 0_0_4,0_0_5' 'fast-cache destroy'
    is fast-cache/state disabling
    await job 3 state=paused
    crash
    up
    ctl 'drive insert 0_0_4' 'drive insert 0_0_5'
    await job 3 state=done
    is fast-cache/state none
    is drives/0_1_0/state unbound
    intact
}

@test "dirty pages of both caches outlast a power failure" {
    KEEP_DIRTY=1
    up_fast
    empty_cache
    heat "$M"
    empty_cache
    put "$M" 100
    for _ in {1..20}; do
        ctl 'power off' 'clock advance 1m' 'power on'
        is luns/lun0/state online
    done
    intact
    is fast-cache/dirty $((64 * K))
    lacks "$(attribute events)" 'FAST Cache that is away'
}

@test "what is no FAST Cache is refused, with nothing changed" {
    up_raid 5 3 2
    ctl 'drive add 0_1_0..0_1_3 type=flash size=128M' 'drive add 0_1_4..0_1_5 type=flash size=256M' \
        'drive add 0_1_6 type=flash2 size=128M' 'drive add 0_1_7..0_1_8 type=flash3 size=128M'
    fails 'even number' lunbox fast-cache create drives=0_1_0..0_1_2
    fails '0_1_4 is flash of 256M' lunbox fast-cache create drives=0_1_0,0_1_4
    fails '0_1_6 is flash2' lunbox fast-cache create drives=0_1_0,0_1_6
    fails '0_0_7 is sas' lunbox fast-cache create drives=0_0_7..0_0_8
    fails '0_1_7 is flash3' lunbox fast-cache create drives=0_1_7..0_1_8
    fails 'there is no FAST Cache' lunbox fast-cache destroy
    is fast-cache/state none
    ctl 'fast-cache create drives=0_1_0..0_1_1'
    fails 'exists already' lunbox fast-cache create drives=0_1_2..0_1_3
    fails 'of one type and size' lunbox fast-cache expand drives=0_1_4..0_1_5
    fails 'keeps one pair' lunbox fast-cache shrink count=2
    fails 'go in pairs' lunbox fast-cache shrink count=1
    fails 'a pair of FAST Cache' lunbox group destroy fast-cache.0
    fails 'takes no LUNs' lunbox lun create x size=1M group=fast-cache.0
    is fast-cache/drives '0_1_0 0_1_1'
}
