#!/usr/bin/env bats
# Enclosures and their power zones.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# RAID 6 with a member in each zone of 1_0, and a spare elsewhere.
up_across_zones() {
    up_with 'drive add 1_0_0,1_0_29,1_0_30,1_0_59,2_0_0 size=256M' \
        'group create rg0 level=6 drives=1_0_0,1_0_29,1_0_30,1_0_59' \
        'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
}

@test "an enclosure that is off faults its group, which takes no spare and returns with no rebuild" {
    up_across_zones
    ctl 'cache set max-age=1h'
    KEEP_DIRTY=on put 1000 $((2 * M))
    tell enclosures/1_0/control off
    is enclosures/1_0/state off
    is drives/1_0_29/state offline
    contains "$(attribute drives/1_0_29/reason)" 'zone of the enclosure is off'
    contains "$(alerts)" 'enclosure 1_0 is off'
    fails "$EIO" read_at "$LUN" 0 512
    ctl 'clock advance 1h'
    is drives/2_0_0/state unbound

    ctl 'enclosure on 1_0'
    is groups/rg0/state optimal
    is groups/rg0/rebuilt 0
    intact
    verifies_clean
}

@test "a zone takes only its own drives, which catch up on what they missed" {
    up_across_zones
    ctl 'enclosure off 1_0 zone=1' 'enclosure off 1_0 zone=2'
    is enclosures/1_0/state partial
    is enclosures/1_0/zones-off '1 2'
    is drives/1_0_0/state member
    is drives/1_0_59/state member
    is groups/rg0/state degraded
    put 0 $((64 * K))
    intact
    ctl 'enclosure on 1_0'
    await_optimal
    between "$(attribute groups/rg0/rebuilt)" 1 $((136 * K))
    ctl 'drive pull 1_0_0,1_0_59'
    intact
}

@test "a zone that stays off for the delay is spared" {
    up_across_zones
    ctl 'enclosure off 1_0 zone=3' 'clock advance 5m'
    await_optimal
    is groups/rg0/drives '1_0_0 1_0_29 1_0_30 2_0_0'
    ctl 'enclosure on 1_0 zone=3'
    is drives/1_0_59/state unbound
    intact
}

@test "zones stay off across a restart and a power cycle, and drives work once moved out of them" {
    up_across_zones
    ctl 'enclosure off 1_0'
    restart
    ctl 'power cut' 'power on'
    is enclosures/1_0/state off
    is groups/rg0/state faulted
    ctl 'drive move 1_0_0 to=2_0_1' 'drive pull 1_0_29' 'drive insert 2_0_2 from=1_0_29' \
        'drive move 1_0_30 to=2_0_3' 'drive move 1_0_59 to=2_0_4'
    # The journal is replayed as soon as two are back, so the others have that to catch up on.
    await_optimal
    intact
    ctl 'drive move 2_0_4 to=1_0_5'
    is drives/1_0_5/state offline
    ctl 'drive heal 1_0_5'
    is drives/1_0_5/state offline
}

@test "the system drives' enclosure can be switched on again, also after a crash" {
    up_raid 5 3
    fill
    ctl 'enclosure off 0_0'
    fails 'system drive' lunbox lun create other size=1M group=rg0
    crash
    up
    is enclosures/0_0/state off
    ctl 'enclosure on 0_0'
    is array/health ok
    intact
}

@test "an enclosure or zone that does not exist is refused by name" {
    up_raid 5 3
    fails 'enclosure 3_3 has no drives' lunbox enclosure off 3_3
    exits 2 "'8_0' is not an enclosure" lunbox enclosure off 8_0
    exits 2 "'0_0_1' is not an enclosure" lunbox enclosure off 0_0_1
    exits 2 'zone' lunbox enclosure off 0_0 zone=4
    same "$(guarded ls "$CTL/enclosures")" 0_0
    is enclosures/0_0/state on
    is enclosures/0_0/drives 7
}
